"""How much a problem file may hold. A few compressed bytes can stand for more than any memory."""

from pacer_graph.apps.problems.rows import BadLine

MB = 10**6
MAX_FILE_BYTES = 100 * MB
MAX_ROW_SIZE = 10 * MB
MAX_LINES = 5_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 20_000
MAX_OBJECTS_IN_ROW = 100_000
MAX_CELLS = 20_000_000

ROW_TOO_LARGE = f"a row is above the limit of {MAX_ROW_SIZE // MB} MB"


def unpacked_limit(file_bytes: int) -> int:
    return max(200 * MB, 10 * file_bytes)


def workbook_xml_limit(file_bytes: int) -> int:
    """Lower than `unpacked_limit`, because parsed XML takes many times its size in memory."""
    return max(10 * MB, min(20 * file_bytes, unpacked_limit(file_bytes)))


def check_unpacked(size: int, limit: int, line: int = 1) -> None:
    if size > limit:
        raise BadLine(line, f"the file unpacks to more than the limit of {limit // MB:,} MB; split it")


def check_count(count: int, limit: int, things: str, line: int = 1) -> None:
    if count > limit:
        raise BadLine(line, f"the file has more than the limit of {limit:,} {things}")
