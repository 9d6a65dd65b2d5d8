"""A problem file, whatever its format."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pacer_graph.errors import InputError
from pacer_graph.evaluation.problems.columns import BadLine, Columns, Row
from pacer_graph.evaluation.problems.delimited import delimited_rows
from pacer_graph.evaluation.problems.json_rows import json_rows
from pacer_graph.evaluation.problems.parquet import parquet_rows
from pacer_graph.files import decode_text, read_bytes
from pacer_graph.settings import MAX_QUESTION_BYTES

MAX_FILE_MB = 100


class GoldProblem(NamedTuple):
    question: str
    answer: str
    line: int


def read_problems(
    path: Path, question_column: str | None = None, answer_column: str | None = None
) -> list[GoldProblem]:
    columns = Columns.named(question_column, answer_column)
    try:
        problems = [_problem(row, columns) for row in _rows(path, columns)]
        if not problems:
            raise BadLine(1, "no problems in the file")
    except BadLine as error:
        raise InputError(f"{path}, {error}.") from None
    return problems


def _rows(path: Path, columns: Columns) -> Iterator[Row]:
    data, suffix = read_bytes(path, MAX_FILE_MB), path.suffix.lower()
    if data.startswith(b"PAR1") or suffix == ".parquet":
        return parquet_rows(data, columns)
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise BadLine(1, "a workbook or an archive; save or unpack it as CSV or JSON Lines")
    text = decode_text(data, path)
    if not text.strip():
        return iter(())
    looks_like_json = suffix not in (".csv", ".tsv") and text.lstrip()[0] in "[{"
    if looks_like_json or suffix in (".json", ".jsonl", ".ndjson"):
        return json_rows(text, columns)
    return delimited_rows(text, columns)


def _problem(row: Row, columns: Columns) -> GoldProblem:
    question = columns.question.text_in(row)
    answer = columns.answer.text_in(row).rpartition("####")[2].strip()  # GSM8K's worked solutions
    if not answer:
        raise BadLine(row.line, "nothing follows #### in the answer")
    try:
        size, _ = len(question.encode()), answer.encode()
    except UnicodeEncodeError:
        raise BadLine(row.line, "half of a Unicode character (a lone surrogate)") from None
    if size > MAX_QUESTION_BYTES:
        raise BadLine(row.line, "the question is above the limit of 1 MB")
    return GoldProblem(question, answer, row.line)
