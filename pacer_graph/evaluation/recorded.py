"""Traces that were recorded elsewhere. They are copied into the folder, and are then replayed like any pool."""

import gzip
import math
import zlib
from array import array
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Annotated, NamedTuple

import msgspec

from pacer_graph.errors import InputError
from pacer_graph.evaluation.folder import Folder, Recording
from pacer_graph.problems.cells import BadCell
from pacer_graph.problems.gold import final_answer
from pacer_graph.problems.reader import GoldProblem
from pacer_graph.records import NATURAL_ENDINGS, Completion
from pacer_graph.settings import MAX_ATTEMPTS

_LONGEST_LINE_MB = 256

_Answer = str | int | float


class _Trace(msgspec.Struct):
    tokens: Annotated[int, msgspec.Meta(ge=0, lt=2**24)] | list[str]
    answer: _Answer | msgspec.UnsetType | None = msgspec.UNSET
    text: str | None = None
    confidences: list[float | None] | None = None
    finish_reason: str | None = None

    @property
    def length(self) -> int:
        return self.tokens if isinstance(self.tokens, int) else len(self.tokens)

    def __post_init__(self) -> None:
        if self.text is None and self.answer is msgspec.UNSET:
            raise ValueError("a trace needs `answer` or `text`")
        if not self.confidences:
            return
        # A server may count an ending token or two that it gives no logprobs for.
        if not 0 <= self.length - len(self.confidences) <= 2:
            raise ValueError(f"{len(self.confidences)} confidences for {self.length} tokens; write null for a gap")
        if min(filter(None, self.confidences), default=0) < 0:
            raise ValueError("confidences weigh the votes, so none may be negative; turn logprobs into probabilities")


class _Problem(msgspec.Struct):
    answer: _Answer
    traces: Annotated[list[_Trace], msgspec.Meta(min_length=1, max_length=MAX_ATTEMPTS)]
    id: str | int | None = None
    question: str | None = None

    def __post_init__(self) -> None:
        if self.id is None and not self.question:
            raise ValueError("a problem needs `id` or `question`")

    @property
    def name(self) -> str:
        return self.question or str(self.id)


class Recorded(NamedTuple):
    path: Path
    problems: list[GoldProblem]
    sizes: list[int]
    """How many traces each problem has."""
    has_confidences: bool
    can_be_reviewed: bool
    """Whether every problem has its question, and every trace its text."""

    @property
    def shortest(self) -> tuple[int, int]:
        """The fewest traces that a problem has, and its line."""
        return min(zip(self.sizes, (problem.line for problem in self.problems), strict=True))

    def copy_into(self, folder: Folder) -> None:
        """The file may have gained problems and traces since the last time."""
        folder.claim({"recorded": True})
        for line, problem in islice(read_pools(self.path), len(self.problems)):
            log = folder.attempts(problem.name)
            stored = [record for _, record in log.scan()]
            given = [_recording(attempt, trace) for attempt, trace in enumerate(problem.traces)]
            if stored != given[: len(stored)]:
                raise InputError(
                    f"{self.path}, line {line}: {folder.path} holds other traces of this problem; use another --out."
                )
            if len(given) > len(stored):
                log.write_all(given)


def survey(path: Path, limit: int | None) -> Recorded:
    problems: dict[str, GoldProblem] = {}
    sizes, confidences, texts = [], True, True
    for line, problem in islice(read_pools(path), limit):
        if problem.name in problems:
            raise InputError(f"{path}, line {line}: the same problem as on line {problems[problem.name].line}.")
        problems[problem.name] = GoldProblem(problem.name, _gold(problem, f"{path}, line {line}"), line)
        sizes.append(len(problem.traces))
        confidences &= any(trace.confidences for trace in problem.traces)
        texts &= bool(problem.question) and all(trace.text is not None for trace in problem.traces)
    if not problems:
        raise InputError(f"{path}: no problems in the file.")
    return Recorded(path, list(problems.values()), sizes, confidences, texts)


def _gold(problem: _Problem, where: str) -> str:
    try:
        gold = final_answer(str(problem.answer).strip())
    except BadCell as error:
        raise InputError(f"{where}: {error}.") from None
    if not gold:
        raise InputError(f"{where}: the gold answer is empty.")
    return gold


def read_pools(path: Path) -> Iterator[tuple[int, _Problem]]:
    """Each problem of a file as it was recorded, with its line."""
    number, decode, longest = 0, msgspec.json.Decoder(_Problem).decode, _LONGEST_LINE_MB * 10**6
    try:
        if not path.is_file():
            raise OSError("it is not a file")
        with path.open("rb") as plain, gzip.open(plain) if plain.peek(2)[:2] == b"\x1f\x8b" else plain as file:
            for number, line in enumerate(iter(partial(file.readline, longest), b""), 1):
                if len(line) == longest:
                    raise InputError(f"{path}, line {number}: above the limit of {_LONGEST_LINE_MB} MB.")
                if line := line.removeprefix(b"\xef\xbb\xbf").strip():
                    yield number, decode(line)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}, line {number}: not a recorded pool in JSON Lines and UTF-8 ({error}).") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from None


def _recording(attempt: int, trace: _Trace) -> Recording:
    text, finished = trace.text or "", (trace.finish_reason or "stop").lower() in NATURAL_ENDINGS
    # Where each token starts is not recorded, so excerpts are cut as if all were equally long.
    ends = (n * len(text) // max(1, trace.length) for n in range(max(1, trace.length) + 1 if text else 0))
    said = Completion(
        "finished" if finished else "truncated",
        None if finished else trace.finish_reason,
        text,
        trace.length,
        token_lengths=array("I", (end - start for start, end in pairwise(ends))),
        confidences=array("d", (math.nan if value is None else value for value in trace.confidences or ())),
    )
    given = None if trace.answer in (None, msgspec.UNSET) else str(trace.answer).strip() or None
    return msgspec.structs.replace(Recording.of(attempt, said), answer=given)
