"""The only code that knows a stored format, or what an earlier release did."""
