"""The kind that tools imply: a reply's calls. A reply with no call is read and compared as another kind."""

import json
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from pacer_graph.answers.kinds.base import AnswerKind, Ballots, BareReply
from pacer_graph.answers.kinds.objects import validator_of
from pacer_graph.answers.structured.fields import (
    Fields,
    FieldVote,
    closed_names,
    compact,
    dotted,
    fields_of,
    named_groups,
)
from pacer_graph.errors import InputError
from pacer_graph.records import Completion, ToolCall
from pacer_graph.runtime.workers import off_loop


class _Calls(NamedTuple):
    names: tuple[str, ...]
    """Empty for a reply with no call."""
    fields: Fields


class ToolCallAnswer(AnswerKind):
    """The vote is first on which tools to call, or none, and then on the arguments or the prose within the winner."""

    is_whole_reply = True

    def __init__(
        self, tools: Any, choice: Any, otherwise: AnswerKind, parse: Callable[[str], object] | None = None
    ) -> None:
        """`parse` is a check of each call's arguments, which raises on invalid ones."""
        super().__init__()
        self._parse = parse
        try:
            self._names = {tool["function"]["name"] for tool in tools}
            self._names &= (
                {choice["function"]["name"]} if isinstance(choice, dict) and "function" in choice else self._names
            )
        except (LookupError, TypeError):
            raise InputError(
                """Each of tools must look like {"type": "function", "function": {"name": ...}}."""
            ) from None
        if not self._names:
            raise InputError("tool_choice names a tool that is not among the tools.")
        self._must_call = choice == "required" or (isinstance(choice, dict) and "function" in choice)
        self._otherwise = otherwise
        self._schemas = {tool["function"]["name"]: tool["function"].get("parameters") or {} for tool in tools}
        self._fits = cache(self._fits_schemas)
        self._closed = closed_names(tools)
        self._calls = cache(_calls_in)
        self._attempts: Counter[tuple[str, ...]] = Counter()
        self._votes: dict[tuple[str, ...], FieldVote] = {}
        self.insists = otherwise.insists
        self.instruction = otherwise.instruction and f"When you need no more tools: {otherwise.instruction}"
        self.review_instruction = "Now take the step that you find right. If it is a tool call, make that call."
        if not self._must_call:
            self.review_instruction += f" If not: {otherwise.instruction or otherwise.review_instruction}"

    def answer_of(self, said: Completion, prompt: str, *, review: bool = False) -> str | None:
        if said.tool_calls:
            calls = [self._call(call) for call in said.tool_calls]
            return None if None in calls else f"[{','.join(sorted(filter(None, calls), key=_call_order))}]"
        # A review that only talks about the calls has not chosen to make none, unless an attempt did.
        if self._must_call or (review and not self._attempts[()]):
            return None
        answer = self._otherwise.answer_of(said, prompt, review=review)
        return f"{answer}\n" if answer and self._calls(answer).names else answer  # prose must not pass for calls

    def read(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt)

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt, review=True)

    def same(self, a: str, b: str) -> bool:
        return self._key(a) == self._key(b) and (bool(self._calls(a).names) or self._otherwise.same(a, b))

    async def fit(self, answers: Sequence[str]) -> None:
        parsed = await off_loop(lambda: list(map(self._calls, answers)))
        self._attempts = Counter(calls.names for calls in parsed)
        self._votes = {
            names: FieldVote([calls.fields for calls in parsed if calls.names == names], self._closed)
            for names in self._attempts
        }
        await self._otherwise.fit(self._prose(answers))

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        given = list(answers)
        groups = await off_loop(named_groups, given, self._key, self._usualness)
        # Sorting out the prose costs calls to the model, so it waits until "no call" leads.
        if prose := self._prose(given):
            among_these = Counter(self._calls(answer).names for answer in given)
            if any(counts[()] == max(counts.values(), default=-1) for counts in (self._attempts, among_these)):
                groups.update(await self._otherwise.group(prose))
        return groups

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        given = [other for other in others if other is not None]
        if self._calls(answer).names:
            return {other for other in given if self._key(other) == self._key(answer)}
        return await self._otherwise.matching(answer, self._prose(given))

    def scores(self, ballots: Ballots) -> dict[str, tuple[float, ...]]:
        scores: dict[str, tuple[float, ...]] = {}
        for order, names in enumerate(dict.fromkeys(self._calls(answer).names for answer, _ in ballots)):
            alike = [(answer, weight) for answer, weight in ballots if self._calls(answer).names == names]
            support = self._vote(names).support([(self._calls(answer).fields, weight) for answer, weight in alike])
            within = {} if names else self._otherwise.scores(alike) or {}
            first = (math.fsum(weight for _, weight in alike), len(alike), -order)
            scores |= {a: (*first, self._fits(a), support(self._calls(a).fields), *within.get(a, ())) for a, _ in alike}
        return scores

    def fields(self, answer: str) -> dict[str, float] | None:
        names, fields = self._calls(answer)
        if not names:
            return self._otherwise.fields(answer)
        shares = self._vote(names).agreement(fields).items()
        if len(names) == 1:
            return {dotted(path[1:]): share for path, share in shares if path[1:]}
        return {dotted((path[0], names[int(path[0])], *path[1:])): share for path, share in shares}

    def bare_reply(self, answer: str) -> BareReply | None:
        if not self._calls(answer).names:
            return self._otherwise.bare_reply(answer)
        calls = json.loads(answer)
        return BareReply("", [ToolCall(id="", name=c["name"], arguments=json.dumps(c["arguments"])) for c in calls])

    def _call(self, call: ToolCall) -> str | None:
        try:
            arguments = json.loads(call["arguments"].strip() or "{}")
            if self._parse:
                self._parse(call["arguments"].strip() or "{}")
        except Exception:  # a user's validator may raise anything
            return None
        readable = call["name"] in self._names and isinstance(arguments, dict)
        return compact({"name": call["name"], "arguments": arguments}) if readable else None

    def _fits_schemas(self, answer: str) -> bool:
        """Calls that do not fit can still vote, since a tool may convert "2" to 2, but they lose to those that do."""
        calls = json.loads(answer) if self._calls(answer).names else ()
        try:
            return all(validator_of(self._schemas.get(call["name"], {}))(call["arguments"]) for call in calls)
        except InputError:  # the server took this schema, so it is not ours to refuse
            return True

    def _prose(self, answers: Iterable[str]) -> list[str]:
        return [answer for answer in answers if not self._calls(answer).names]

    def _vote(self, names: tuple[str, ...]) -> FieldVote:
        return self._votes.get(names) or FieldVote([], self._closed)

    def _key(self, answer: str) -> Hashable:
        names, fields = self._calls(answer)
        return names, self._vote(names).key(fields)

    def _usualness(self, answer: str) -> int:
        names, fields = self._calls(answer)
        return self._vote(names).usualness(fields)


def _call_order(text: str) -> tuple[str, str, str]:
    """Calls of one tool are lined up by their numbers first, because their free text differs between attempts."""
    call: Mapping[str, Any] = json.loads(text, parse_int=float)
    values = sorted(fields_of(call["arguments"]).items(), key=lambda field: str(field[0]))
    return call["name"], str([field for field in values if not isinstance(field[1], str)]), str(values)


def _calls_in(answer: str) -> _Calls:
    if answer.startswith('[{"arguments":') and answer.endswith("]"):
        try:
            calls = json.loads(answer)
            return _Calls(tuple(str(call["name"]) for call in calls), fields_of([call["arguments"] for call in calls]))
        except (ValueError, LookupError, TypeError, RecursionError):
            pass
    return _Calls((), {})
