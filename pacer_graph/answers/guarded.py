"""The kind that the guard votes on: a reply's calls of the guarded tools, and nothing else of it."""

import json
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pacer_graph.answers.custom import Effect
from pacer_graph.answers.fields import free_name
from pacer_graph.answers.kind import Answer, AnswerKind, Call, Grouping, Scores, Unusable, Warnings
from pacer_graph.answers.schema import Path
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.answers.tool_calls import NO_CALL, CallGrouping, ToolCallAnswer, as_written
from pacer_graph.records import Completion, Reply, ToolCall

_DISPATCHER = "call_tool"
"""Under LangChain's tool search, a model calls the tools that it has found through this one."""


class GuardedCalls(ToolCallAnswer):
    """An answer is a ballot. All replies with no guarded call cast the same one, so no prose is judged or kept."""

    def __init__(
        self,
        request: Mapping[str, Any],
        guarded: Container[str],
        free_text: Sequence[str] | None,
        effect: Effect | None,
        already_run: Collection[str] = (),
    ) -> None:
        tools, choice = request.get("tools", ()), request.get("tool_choice")
        super().__init__(tools, choice, _NoCall(), None, free_text or (), already_run=already_run, effect=effect)
        self._guarded = guarded

    def tools_of(self, answer: str) -> list[str]:
        return sorted(call["name"] for call in self.answer(answer).calls)

    def grouping(self, attempts: Sequence[str]) -> Grouping:
        return _BallotGrouping(self, attempts, self._fields, self._otherwise.grouping(()))

    def do_the_same(self, one: Call, other: Call) -> bool:
        with suppress(Unusable):
            first, second = (self._spelling_of([self._read_call(as_written(call))]) for call in (one, other))
            return self.same(first, second)
        return bool(one["name"] == other["name"] and one["args"] == other["args"])

    def as_compared(self, call: Call) -> Call:
        """The call with its mended arguments. Only those were backed: to a tool, "false" is not false."""
        with suppress(Unusable):
            return {**call, "args": self._mended(as_written(call))["args"]}
        return call

    def without_free_text(self, answer: str) -> list[Call]:
        """A voter's calls, fit to be shown. The user's filters never saw its prose."""
        return [self._with_free_text(call, {}) for call in self.answer(answer).calls]

    def edited(self, drafted: Sequence[Call], answer: str) -> list[Call]:
        """What takes the place of each drafted call. `answer` calls the same tools, equally often."""
        spare, kept = list(self.answer(answer).calls), set()
        for place, call in enumerate(drafted):
            if (twin := next((other for other in spare if self.do_the_same(call, other)), None)) is not None:
                spare.remove(twin)
                kept.add(place)

        def rival_of(call: Call) -> Call:
            spare.remove(rival := next(other for other in spare if other["name"] == call["name"]))
            return {**call, **self._with_free_text(rival, call["args"])}

        return [call if place in kept else rival_of(call) for place, call in enumerate(drafted)]

    def mended(self, reply: Reply) -> Reply:
        return super().mended(Reply("", self._guarded_among(reply.tool_calls)))

    def _calls_of(self, completion: Completion) -> list[Call]:
        if guarded := self._guarded_among(completion.tool_calls):
            return list(map(self._read_call, guarded))
        super()._calls_of(completion)  # a reply that is no answer is not a vote for making no call
        return []

    def _guarded_among(self, calls: Sequence[ToolCall]) -> list[ToolCall]:
        direct = (inner if self._guards(inner := _undispatched(call)) else call for call in calls)
        return list(filter(self._guards, direct))

    def _guards(self, call: ToolCall) -> bool:
        return (self._tools.named(call["name"]) or call["name"]) in self._guarded

    def _with_free_text(self, call: Call, own: Mapping[str, Any]) -> Call:
        args = _merged(call["args"], own, lambda path: bool(free_name(path, self._free_text, call["name"])), ())
        return {"name": call["name"], "args": args}


class _BallotGrouping(CallGrouping):
    def scores(self, ballots: Sequence[tuple[str, float]]) -> Scores:
        """Only whole ballots count, and never single fields."""
        return {}

    def warnings(self) -> Warnings:
        return [warning for warning in super().warnings() if warning[0] != "call_does_not_fit"]  # it quotes values


class _NoCall(AnswerKind):
    instruction = ""

    def read(self, completion: Completion, prompt: str = "") -> Answer:
        if not (completion.tool_calls or split_thinking(completion.text)[1].strip()):
            raise Unusable("its reply was empty")
        return self.answer(NO_CALL)

    def answer(self, text: str) -> Answer:
        return Answer(text, [], "calls")

    def same(self, a: str, b: str) -> bool:
        return a == b


def _undispatched(call: ToolCall) -> ToolCall:
    if call["name"] == _DISPATCHER:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            inner = json.loads(call["arguments"])
            return as_written({"name": str(inner["name"]), "args": inner.get("arguments")})
    return call


def _merged(value: Any, own: Any, is_free: Callable[[Path], bool], path: Path) -> Any:
    """`value`, with the free fields of `own` in place of its own."""
    if isinstance(value, list):
        others = dict(enumerate(own)) if isinstance(own, list) else {}
        return [_merged(item, others.get(n), is_free, (*path, n)) for n, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    own = own if isinstance(own, dict) else {}
    fixed = {
        key: _merged(item, own.get(key), is_free, (*path, key))
        for key, item in value.items()
        if not is_free((*path, key))
    }
    return fixed | {key: item for key, item in own.items() if is_free((*path, key))}
