"""Traces that were recorded elsewhere. They are copied into the folder, and are then replayed like any pool."""

import gzip
import json
import math
import zlib
from array import array
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import msgspec

from pacer_graph.apps.evaluation.folder import Folder, Recording, key_of
from pacer_graph.apps.evaluation.set_ups import UNNAMED
from pacer_graph.apps.problems.chats import calls_in
from pacer_graph.apps.problems.conversations import conversation_key
from pacer_graph.apps.problems.gold import final_answer, structured_answer
from pacer_graph.apps.problems.logs import named_id
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.apps.problems.rows import BadCell, Record, decoder
from pacer_graph.errors import InputError
from pacer_graph.models.fields import SHAPING_FIELDS
from pacer_graph.records import NATURAL_ENDINGS, Completion, Status, ToolCall
from pacer_graph.settings import MAX_ATTEMPTS

_LONGEST_LINE_MB = 256

_Answer = str | int | float


_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**24)]


def _as_cell(value: object) -> object:
    """As the reader of problem files holds a value."""
    return decoder().decode(json.dumps(value))


def _call_of(call: dict[str, Any]) -> ToolCall:
    match call.get("function", call):
        case {"name": str(name), "arguments": str(text)}:  # as the model wrote it, because it may be broken
            return ToolCall(id="", name=name, arguments=text)
    (read,) = calls_in([_as_cell(call)])
    return ToolCall(id="", name=read["name"], arguments=json.dumps(read["arguments"]))


class _Trace(msgspec.Struct):
    tokens: _Count | list[str]
    answer: _Answer | msgspec.UnsetType | None = msgspec.UNSET
    text: str | None = None
    confidences: list[float | None] | None = None
    finish_reason: str | None = None
    model: str | None = None
    tool_calls: list[dict[str, Any]] | None = None
    prompt_tokens: _Count | None = None
    correct: bool | Literal[0, 1] | None = None

    @property
    def length(self) -> int:
        return self.tokens if isinstance(self.tokens, int) else len(self.tokens)

    def __post_init__(self) -> None:
        if self.text is None and self.answer is msgspec.UNSET and self.tool_calls is None:
            raise ValueError("a trace needs `answer` or `text`, or else `tool_calls`")
        try:
            for call in self.tool_calls or ():
                _call_of(call)
        except BadCell as error:
            raise ValueError(error) from None
        if not self.confidences:
            return
        # A server may count an ending token or two that it gives no logprobs for.
        if not 0 <= self.length - len(self.confidences) <= 2:
            raise ValueError(f"{len(self.confidences)} confidences for {self.length} tokens; write null for a gap")
        if min(filter(None, self.confidences), default=0) < 0:
            raise ValueError("confidences weigh the votes, so none may be negative; turn logprobs into probabilities")


class _Problem(msgspec.Struct):
    traces: Annotated[list[_Trace], msgspec.Meta(min_length=1, max_length=MAX_ATTEMPTS)]
    answer: _Answer | dict[str, Any] | list[Any] | None = None
    id: str | int | None = None
    question: str | None = None
    messages: list[dict[str, Any]] | None = None
    row: Any = None
    """The whole line but for its traces. `read_pools` sets it."""

    def __post_init__(self) -> None:
        if self.id is None and not (self.question or self.messages):
            raise ValueError("a problem needs `id` or `question`, or else `messages`")


class Recorded(NamedTuple):
    path: Path
    problems: list[GoldProblem]
    sizes: dict[str, list[int]]
    """For each model, how many traces each problem has. A file of one model is filed under no name."""
    lone_model: str | None
    """The name that the traces give that one model."""
    scored: set[str]
    """The models whose traces have confidences."""
    has_calls: bool
    can_be_priced: bool
    """Whether each prompt's size is given, or can be estimated from its text."""
    can_be_reviewed: bool
    """Whether every problem has its question and a way to grade new answers, and every trace its text."""

    def shortest(self, model: str) -> tuple[int, int]:
        """The fewest traces of this model that a problem has, and its line."""
        return min(zip(self.sizes[model], (problem.line for problem in self.problems), strict=True))

    def copy_into(self, folder: Folder) -> None:
        """The file may have gained problems, traces and other verdicts since the last time."""
        folder.claim({UNNAMED: {"recorded": True}})
        for gold, (line, problem) in zip(self.problems, read_pools(self.path), strict=False):
            log, counts, given = folder.attempts(key_of(gold)), Counter[str](), []
            for trace in problem.traces:
                model = UNNAMED if UNNAMED in self.sizes else str(trace.model)
                given.append(_recording(model, counts[model], trace))
                counts[model] += 1
            stored = [record for _, record in log.scan()]
            if not set(map(_said, stored)) <= set(map(_said, given)):
                raise InputError(
                    f"{self.path}, line {line}: {folder.path} holds other traces of this problem; use another --out."
                )
            if given != stored:
                log.write_all(given)


def _said(record: Recording) -> tuple[object, ...]:
    return record.tokens, record.text, record.confidences, record.answer


def survey(path: Path, limit: int | None, *, has_grader: bool = False) -> Recorded:
    problems: dict[str, GoldProblem] = {}
    sizes: list[Counter[str | None]] = []
    scored: list[set[str | None]] = []
    calls, prompts, reviewable = False, True, True
    for line, problem in islice(read_pools(path), limit):
        where, traces = f"{path}, line {line}", problem.traces
        gold = _gold_problem(problem, line, where)
        if not (gold.answer or has_grader or all(trace.correct is not None for trace in traces)):
            raise InputError(f"{where}: the problem needs an `answer`, or `correct` in every trace, or --grader.")
        if (key := key_of(gold)) in problems:
            raise InputError(f"{where}: the same problem as on line {problems[key].line}.")
        problems[key] = gold
        sizes.append(Counter(trace.model or None for trace in traces))
        scored.append({trace.model or None for trace in traces if trace.confidences})
        calls |= any(trace.tool_calls for trace in traces)
        counted = {trace.model for trace in traces if trace.prompt_tokens}
        prompts &= bool(problem.question or problem.messages) or all(t.model in counted for t in traces if t.length)
        reviewable &= bool(problem.question or problem.messages) and bool(gold.answer or has_grader)
        reviewable &= all(trace.text is not None or bool(trace.tool_calls) for trace in traces)
    if not problems:
        raise InputError(f"{path}: no problems in the file.")
    models = list(dict.fromkeys(model for counts in sizes for model in counts))
    for gold, counts in zip(problems.values(), sizes, strict=True) if len(models) > 1 else ():
        if None in counts:
            raise InputError(f"{path}, line {gold.line}: a trace has no `model`, though others in the file have.")
        if lacking := [model for model in models if model and not counts[model]]:
            raise InputError(f"{path}, line {gold.line}: no trace is of {lacking[0]!r:.80}; each model needs one.")
    names = {model: str(model) if len(models) > 1 else UNNAMED for model in models}
    return Recorded(
        path,
        list(problems.values()),
        {name: [counts[model] for counts in sizes] for model, name in names.items()},
        models[0] if len(models) == 1 else None,
        {names[model] for model in set.intersection(*scored)},
        calls,
        prompts,
        reviewable,
    )


def _gold_problem(problem: _Problem, line: int, where: str) -> GoldProblem:
    request = {name: problem.row[name] for name in SHAPING_FIELDS if problem.row.get(name) not in (None, [])}
    messages = None if problem.question else problem.messages
    texts = [one["content"] for one in messages or () if one.get("role") == "user" and one.get("content")]
    asked = next((text for text in reversed(texts) if isinstance(text, str)), None)
    question = problem.question or asked or str("(a conversation)" if problem.id is None else problem.id)
    may_call = "tools" in request or any(trace.tool_calls for trace in problem.traces)
    try:
        structured = _structured_gold(problem.answer, may_call=may_call)
        gold = structured or _gold(problem.answer)
    except BadCell as error:
        raise InputError(f"{where}: {error}.") from None
    name = named_id(Record.of(problem.row.items()))
    conversation = name and conversation_key(name, ())
    return GoldProblem(
        question, gold, line, messages, request, bool(structured), problem.row, conversation=conversation
    )


def _structured_gold(answer: object, *, may_call: bool) -> str | None:
    if not (may_call or isinstance(answer, dict | list)):
        return None
    cell = _as_cell(answer)
    if found := structured_answer(cell, may_call=may_call, is_json=None):
        return found
    if may_call and isinstance(cell, list) and all(isinstance(one, Record) and one.named("name") for one in cell):
        calls_in(cell)  # raises, or these would pass for calls with no arguments
    return json.dumps(answer, ensure_ascii=False) if isinstance(answer, dict | list) else None


def _gold(answer: object) -> str:
    if answer is None:
        return ""
    if not (gold := final_answer(str(answer).strip())):
        raise BadCell("the gold answer is empty")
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
                    problem, cells = decode(line), msgspec.json.decode(line, type=dict[str, msgspec.Raw])
                    problem.row = {name: msgspec.json.decode(cell) for name, cell in cells.items() if name != "traces"}
                    yield number, problem
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}, line {number}: not a recorded pool in JSON Lines and UTF-8 ({error}).") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: cannot be read ({error}).") from None


def _recording(model: str, attempt: int, trace: _Trace) -> Recording:
    text, ending = trace.text or "", (trace.finish_reason or "stop").lower()
    status: Status = "finished" if ending in NATURAL_ENDINGS else "failed" if ending == "error" else "truncated"
    # Where each token starts is not recorded, so excerpts are cut as if all were equally long.
    ends = (n * len(text) // max(1, trace.length) for n in range(max(1, trace.length) + 1 if text else 0))
    completion = Completion(
        status,
        None if status == "finished" else trace.finish_reason,
        text,
        trace.length,
        trace.prompt_tokens or 0,
        tool_calls=[_call_of(call) for call in trace.tool_calls or ()],
        token_lengths=array("I", (end - start for start, end in pairwise(ends))),
        confidences=array("d", (math.nan if value is None else value for value in trace.confidences or ())),
    )
    given = None if trace.answer in (None, msgspec.UNSET) else str(trace.answer).strip() or None
    correct = None if trace.correct is None else bool(trace.correct)
    return msgspec.structs.replace(Recording.of(attempt, completion, model=model), answer=given, correct=correct)
