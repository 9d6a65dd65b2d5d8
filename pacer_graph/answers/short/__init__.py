"""Reading and comparing answers that are one short value: numbers, formulas, units, letters and phrases."""
