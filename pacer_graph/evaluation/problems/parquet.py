"""Parquet (extra `eval`). Its rows are counted as lines."""

import math
from collections.abc import Iterator
from decimal import Decimal

from pacer_graph.errors import InputError
from pacer_graph.evaluation.problems.columns import BadLine, Columns, Row


def parquet_rows(data: bytes, columns: Columns) -> Iterator[Row]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Parquet needs the extra `eval`: in the project's folder, run pip install '.[eval]'."
        ) from None
    line = 1
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        names = file.schema_arrow.names
        for column in columns:
            if not any(map(column.matches, names)):
                raise BadLine(1, column.missing(names))
        for batch in file.iter_batches(columns=[name for name in names if any(c.matches(name) for c in columns)]):
            for record in batch.to_pylist():
                yield Row(line, [(name, _as_typed(value)) for name, value in record.items()])
                line += 1
    except (pyarrow.ArrowException, OSError) as error:
        raise BadLine(line, f"not a readable Parquet file ({error})") from None


def _as_typed(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return value
    return str(value) if math.isfinite(value) else None
