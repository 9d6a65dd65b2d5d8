"""Parquet (extra `eval`). Its rows are counted as lines."""

from collections.abc import Iterator
from decimal import Decimal
from typing import IO, Any

from pacer_graph.apps.problems.formats import limits
from pacer_graph.apps.problems.rows import BadLine, Names, Number, Record, Row
from pacer_graph.errors import InputError

_BATCH_ROWS = 256
_BYTES_A_VALUE = 16
"""What a value counts as beside its text, so that millions of empty ones are not free."""


def parquet_rows(file: IO[bytes], limit: int) -> Iterator[Row]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(
            "Parquet needs the extra `eval`: in the project's folder, run pip install '.[eval]'."
        ) from None
    line = 1
    try:
        metadata = pyarrow.parquet.read_metadata(file)
        batch_rows, as_dictionaries = _plan(metadata, limit)
        table = pyarrow.parquet.ParquetFile(file, metadata=metadata, read_dictionary=as_dictionaries, pre_buffer=False)
        names, total = Names(table.schema_arrow.names), 0
        for batch in _batches(table, batch_rows):
            total += sum(map(_unpacked_size, batch.columns))
            limits.check_unpacked(total, limit)
        for batch in _batches(table, batch_rows):
            for part, size in _in_parts(batch, line):
                for values in zip(*map(_values, part.columns), strict=True):
                    yield Row(line, Record(names, values), size // part.num_rows)
                    line += 1
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise BadLine(line, f"not a readable Parquet file ({error})") from None


def _plan(metadata: Any, limit: int) -> tuple[int, list[str]]:
    """Check the sizes that the file declares. Return how many rows to read at once, and which columns as dictionaries.

    A dictionary holds a repeated text once, so that it can be measured before it is unpacked.
    """
    limits.check_count(metadata.num_columns, limits.MAX_COLUMNS, "columns")
    total, largest_row, prefixed = 0, 1, set()
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        row_bound = 0
        for index in range(group.num_columns):
            chunk, width = group.column(index), metadata.schema.column(index).length
            total += chunk.total_uncompressed_size + chunk.num_values * max(width, _BYTES_A_VALUE)
            if total <= limit and chunk.total_uncompressed_size > max(1, group.num_rows) * limits.MAX_ROW_SIZE:
                raise BadLine(1, limits.ROW_TOO_LARGE)
            if any(encoding.startswith("DELTA") and "BYTE" in encoding for encoding in chunk.encodings):
                prefixed.add(chunk.path_in_schema)
            if "DELTA_BYTE_ARRAY" in chunk.encodings:  # each value may repeat all of the one before it
                row_bound += chunk.total_uncompressed_size * (chunk.num_values - group.num_rows + 1)
        largest_row = max(largest_row, row_bound)
    limits.check_unpacked(max(total, largest_row), limit)
    texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    return max(1, min(_BATCH_ROWS, limit // largest_row)), [path for path in texts if path not in prefixed]


def _batches(table: Any, batch_rows: int) -> Iterator[Any]:
    # Nested dictionaries cannot be read across two groups of rows.
    for group in range(table.num_row_groups):
        yield from table.iter_batches(batch_rows, row_groups=[group], use_threads=False)


def _unpacked_size(array: Any) -> int:
    import pyarrow
    from pyarrow import compute, types

    kind = array.type
    if isinstance(array, pyarrow.ExtensionArray):
        return _unpacked_size(array.storage)
    if types.is_struct(kind):
        return sum(map(_unpacked_size, array.flatten()))
    if types.is_map(kind):
        return _unpacked_size(array.cast(pyarrow.list_(pyarrow.struct([kind.key_field, kind.item_field]))))
    if types.is_nested(kind):
        return _unpacked_size(array.flatten())
    values = array.dictionary if types.is_dictionary(kind) else array
    if str(values.type).removeprefix("large_") not in ("string", "binary"):
        return max(int(array.nbytes), len(array) * _BYTES_A_VALUE)
    lengths = compute.binary_length(values)
    used = lengths.take(array.indices) if types.is_dictionary(kind) else lengths
    return int(compute.sum(used).as_py() or 0) + len(array) * _BYTES_A_VALUE


def _in_parts(batch: Any, line: int) -> Iterator[tuple[Any, int]]:
    """The batch in parts that are small enough to turn into Python's objects, each with its size."""
    size, half = sum(map(_unpacked_size, batch.columns)), batch.num_rows // 2
    if size <= limits.MAX_ROW_SIZE:
        yield batch, size
    elif not half:
        raise BadLine(line, limits.ROW_TOO_LARGE)
    else:
        yield from _in_parts(batch.slice(0, half), line)
        yield from _in_parts(batch.slice(half), line + half)


def _values(column: Any) -> list[object]:
    try:
        return [_as_typed(value) for value in column.to_pylist()]
    except UnicodeError:
        raise
    except (ValueError, OverflowError):  # such as times in nanoseconds, which Python has no type for
        return [column.slice(index, 1).to_string(skip_new_lines=True).strip("[]") for index in range(len(column))]


def _as_typed(value: object) -> object:
    if isinstance(value, dict):
        return Record.of((name, _as_typed(part)) for name, part in value.items())
    if isinstance(value, list):
        if value and isinstance(value[0], tuple):  # a map
            return Record.of((str(name), _as_typed(part)) for name, part in value)
        return [_as_typed(part) for part in value]
    return Number(value) if isinstance(value, int | float | Decimal) and not isinstance(value, bool) else value
