"""The kind that tools imply: a reply's calls. A reply with no call is read and compared as another kind."""

import asyncio
import json
import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from pacer_graph.answers.kinds.base import AnswerKind, Ballots, BareReply, Unusable
from pacer_graph.answers.kinds.objects import ObjectAnswer, check_parses
from pacer_graph.answers.own_results import finished
from pacer_graph.answers.structured.calls_as_text import parser_needed
from pacer_graph.answers.structured.fields import Fields, fields_of, of_calls
from pacer_graph.answers.structured.mending import is_echo, mend
from pacer_graph.answers.structured.reading import compact, is_json_of, read_arguments, read_json
from pacer_graph.answers.structured.schema import described, undeclared
from pacer_graph.answers.structured.tools import Tools
from pacer_graph.answers.structured.vote import FieldVote, unknown_names
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.records import Completion, ToolCall

_Call = dict[str, Any]
"""A name and its arguments, as an answer lists them."""

Effect = Callable[[Any], Hashable | None]
"""Is given one LangChain `ToolCall`, and says what it would do. With None, its arguments are compared."""

NO_CALL = "[]"
_GARBLED = (
    "If this is frequent, the server garbles the fragments of streamed calls: update its tool parser, "
    "or give the model disable_streaming=True"
)


class ToolCallAnswer(AnswerKind):
    """The vote is first on which tools to call, or none, and then on the arguments or the prose within the winner."""

    is_whole_reply = reads_calls = True

    def __init__(
        self,
        tools: Any,
        choice: Any,
        otherwise: AnswerKind,
        parse: Callable[[str], object] | None = None,
        free_text: Sequence[str] = (),
        *,
        ordered: bool = False,
        already_run: Collection[str] = (),
        effect: Effect | None = None,
    ) -> None:
        """`parse` is a check of each call's arguments, which raises on invalid ones. Hidden `tools` are None."""
        super().__init__()
        self._tools = Tools(tools, choice)
        self._otherwise = otherwise
        self._parse = parse
        self._free_text = free_text
        self._ordered, self._already_run = ordered, already_run
        self._effect = effect
        self._effects: dict[Hashable, int] = {}
        """A number for each effect, because a user's values may have no order."""
        self._effect_of = cache(self._number_of_effect)
        self._effect_failures: dict[str, str] = {}
        self._written = cache(lambda answer: of_calls([*map(self._fields_of, _calls_in(answer))], ordered=ordered))
        self._fields = self._written
        """What the vote compares. Grading compares what is written."""
        if effect:
            self._fields = cache(lambda answer: of_calls([*map(self._doing, _calls_in(answer))], ordered=ordered))
        self._vote = FieldVote([], self._fields)
        self.insists = otherwise.insists
        self.instruction = otherwise.instruction and f"When you need no more tools: {otherwise.instruction}"
        self.review_instruction = "Now take the step that you find right. If it is a tool call, make that call."
        if not self._tools.must_call:
            self.review_instruction += f" If not: {otherwise.instruction or otherwise.review_instruction}"
        if self._tools.are_hidden:  # there may be none, so the prompts must not speak of them
            self.instruction, self.review_instruction = otherwise.instruction, otherwise.review_instruction
            self.longest_shown = otherwise.longest_shown

    def answer_of(self, said: Completion, prompt: str, *, review: bool = False) -> str | None:
        try:
            calls = self._calls_of(said)
        except Unusable:
            return None
        if calls:
            return self._in_order(calls)
        answer = self._otherwise.answer_of(said, prompt, review=review)
        return f"{answer}\n" if answer and _calls_in(answer) else answer  # prose must not pass for calls

    def why_no_answer(self, said: Completion) -> Unusable | None:
        try:
            return None if self._calls_of(said) else self._otherwise.why_no_answer(said)
        except Unusable as why:
            return why

    def doubt(self, said: Completion, answer: str) -> tuple[str, str] | None:
        return None if said.tool_calls else self._otherwise.doubt(said, answer)

    def is_guess(self, said: Completion, answer: str, prompt: str) -> bool:
        if not self._fields(answer).tools:
            return self._otherwise.is_guess(said, answer, prompt)
        return any(compact(call) in self._effect_failures for call in _calls_in(answer))

    def read(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt)

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.answer_of(Completion("finished", text=text), prompt, review=True)

    def same(self, a: str, b: str) -> bool:
        first, second = self._fields(a), self._fields(b)
        return first.key == second.key and (bool(first.tools) or self._otherwise.same(a, b))

    async def fit(self, answers: Sequence[str]) -> None:
        self._vote = await asyncio.to_thread(FieldVote, answers, self._fields)
        await self._otherwise.fit(self._prose(answers))

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        given = list(answers)
        groups = await asyncio.to_thread(self._vote.groups, given)
        return groups | (await self._otherwise.group(self._prose(given)) if self._no_call_leads(given) else {})

    async def group_for_stopping(self, answers: Iterable[str]) -> dict[str, str]:
        given = list(answers)
        groups = await asyncio.to_thread(self._vote.groups, given, for_stopping=True)
        if self._no_call_leads(given):
            groups |= await self._otherwise.group_for_stopping(self._prose(given))
        return groups

    async def matching(self, answer: str, others: Iterable[str | None]) -> set[str]:
        if self._fields(answer).tools:
            return await super().matching(answer, others)
        return await self._otherwise.matching(answer, self._prose(other for other in others if other is not None))

    def read_gold(self, gold: str) -> str:
        """A list of calls, which may be empty, or else the answer of a reply that makes none."""
        listed = None
        with suppress(ValueError):
            listed = read_json(gold)
        if not (isinstance(listed, list) and all(isinstance(one, dict) and "name" in one for one in listed)):
            return self._otherwise.read_gold(gold)
        written = ((str(one["name"]), json.dumps(one.get("arguments"))) for one in listed)
        return self._in_order([self._mended(ToolCall(id="", name=name, arguments=text)) for name, text in written])

    async def grade(self, gold: str, answers: Iterable[str]) -> set[str]:
        if _calls_in(gold):
            return await asyncio.to_thread(
                lambda: {a for a in answers if self._written(a).key == self._written(gold).key}
            )
        prose = self._prose(answers)
        return set(prose) if gold == NO_CALL else await self._otherwise.grade(gold, prose)

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        """Arguments are graded only if the right tools were called."""
        wanted, given = self._written(gold), self._written(answer)
        if wanted.tools != given.tools:
            return {"(tool)": False}
        if wanted.tools or gold == NO_CALL:
            return {"(tool)": True, **wanted.compared_with(given)}
        within = self._otherwise.grade_fields(gold, answer)
        return within if self._tools.are_hidden else {"(tool)": True, **within}

    def scores(self, ballots: Ballots) -> dict[str, tuple[float, ...]]:
        scores: dict[str, tuple[float, ...]] = {}
        for order, tools in enumerate(dict.fromkeys(self._fields(answer).tools for answer, _ in ballots)):
            alike = [(answer, weight) for answer, weight in ballots if self._fields(answer).tools == tools]
            within = self._vote.scores(alike) if tools else self._otherwise.scores(alike) or {}
            first = (math.fsum(weight for _, weight in alike), len(alike), -order)
            scores |= {answer: (*first, *within.get(answer, ())) for answer, _ in alike}
        return scores

    def fields(self, answer: str) -> dict[str, float] | None:
        return self._vote.agreement(answer) if self._fields(answer).tools else self._otherwise.fields(answer)

    def warnings(self) -> list[tuple[str, str]]:
        called = {tool for tools in self._vote.sizes for tool in tools}
        broken = [
            ("tool_schema_invalid", f"The calls of `{tool}` were neither checked nor mended. {why}")
            for tool, why in self._tools.broken.items()
            if tool in called
        ]
        unknown = unknown_names(name for name in self._free_text if not self._has_field(name))
        of_prose = [warning for warning in self._otherwise.warnings() if warning[0] != "free_text_unknown"]
        failed = [("comparison_failed", why) for why in self._effect_failures.values()]
        return [*self._vote.warnings(), *broken, *unknown, *failed[:1], *of_prose]

    def bare_reply(self, answer: str) -> BareReply | None:
        if not (calls := _calls_in(answer)):
            return self._otherwise.bare_reply(answer)
        return BareReply("", [ToolCall(id="", name=c["name"], arguments=json.dumps(c["arguments"])) for c in calls])

    def mended_reply(self, answer: str, text: str, tool_calls: Sequence[ToolCall]) -> BareReply:
        if not tool_calls:
            return self._otherwise.mended_reply(answer, text, tool_calls)
        mended = [call.copy() for call in tool_calls]
        for call in mended:
            with suppress(Unusable):
                read = self._read_call(call)
                call["name"] = read["name"]
                if not is_json_of(call["arguments"], read["arguments"]):
                    call["arguments"] = json.dumps(read["arguments"], ensure_ascii=False)
        return BareReply(text, mended)

    def tool_calls_of(self, answer: str) -> list[dict[str, Any]]:
        return [{"name": call["name"], "args": call["arguments"]} for call in _calls_in(answer)]

    def is_prose(self, answer: str) -> bool:
        return not self._fields(answer).tools and self._otherwise.is_prose(answer)

    def as_used(self, answer: str) -> object:
        calls = [{**call, "id": None, "type": "tool_call"} for call in self.tool_calls_of(answer)]
        return calls or self._otherwise.as_used(answer)

    def _calls_of(self, said: Completion) -> list[_Call]:
        """Raises if the reply is neither usable calls nor a choice to make none."""
        if said.tool_calls:
            return [self._read_call(call) for call in said.tool_calls]
        if self._tools.are_hidden:
            return []
        parser = parser_needed(split_thinking(said.text)[1].strip() or said.text, self._tools, self._already_run)
        if parser is not None and not self._is_the_asked_object(said.text):
            raise Unusable(
                "the server left a tool call as text: turn on its tool parser, in vLLM with --enable-auto-tool-choice "
                f"--tool-call-parser {parser or 'NAME'}, in llama.cpp with --jinja",
                "call_left_as_text",
            )
        if self._tools.must_call:
            raise Unusable("the reply calls no tool, though tool_choice requires it")
        return []

    def _is_the_asked_object(self, text: str) -> bool:
        """A schema may ask for an object that looks like a call, such as a step of a plan."""
        if not isinstance(self._otherwise, ObjectAnswer) or not (answer := self._otherwise.read(text)):
            return False
        value = json.loads(answer)
        return isinstance(value, dict) and all(self._otherwise.schema.declares([key]) for key in value)

    def _in_order(self, calls: Sequence[_Call]) -> str:
        if len(calls) > 1 and not self._ordered:
            calls = sorted(calls, key=lambda call: (self._fields_of(call).order, compact(call)))
        return compact(calls)

    def _read_call(self, call: ToolCall) -> _Call:
        read = self._mended(call)
        name, arguments = read["name"], read["arguments"]
        if missing := [error for error in self._tools.schema(name).errors(arguments) if error.kind.name == "required"]:
            raise Unusable(f"the call of `{name}` lacks an argument: {described(missing[0])}")
        check_parses(self._parse, arguments)
        return read

    def _mended(self, call: ToolCall) -> _Call:
        name = self._tools.named(call["name"])
        if not call["name"]:
            raise Unusable(f"a call came with no name. {_GARBLED}")
        if name is None:
            raise Unusable(f"there is no tool {call['name']!r:.80}")
        if not (name in self._tools.allowed or self._tools.are_hidden):
            raise Unusable(f"tool_choice does not allow `{name}`")
        schema = self._tools.schema(name)
        try:
            arguments = mend(schema, read_arguments(call["arguments"]), name)
        except ValueError as error:
            hint = "" if _is_json(call["arguments"]) else f". {_GARBLED}"
            raise Unusable(f"the text of the arguments of `{name}` cannot be read: {error}{hint}") from None
        if not isinstance(arguments, dict) or is_echo(schema, arguments):
            raise Unusable(f"the arguments of `{name}` are not an object of values")
        return {"name": name, "arguments": arguments}

    def _fields_of(self, call: _Call) -> Fields:
        schema = self._tools.schema(call["name"])
        # `Makefile` and `makefile` are two files. Only a call that carries the user's object is compared as one.
        fields = fields_of(call["arguments"], schema, self._free_text, call["name"], exact=self._parse is None)
        if errors := schema.errors(call["arguments"]):
            fields.misfit = f"{call['name']}: {described(errors[0])}"
        elif (unknown := next(undeclared(schema, call["arguments"]), None)) is not None:
            fields.misfit = f"{call['name']}: there is no argument {unknown!r:.80}"
        return fields

    def _doing(self, call: _Call) -> Fields:
        """The call's effect in place of its arguments, if the user's function knows it."""
        written, number = self._fields_of(call), self._effect_of(compact(call))
        return written if number is None else Fields(written.tools, {("(effect)",): number}, misfit=written.misfit)

    def _number_of_effect(self, spelled: str) -> int | None:
        assert self._effect
        call = json.loads(spelled)
        try:
            found = finished(
                self._effect({"name": call["name"], "args": call["arguments"], "id": None, "type": "tool_call"})
            )
            return None if found is None else self._effects.setdefault(found, len(self._effects))
        except Exception as error:
            self._effect_failures[spelled] = (
                f"A call of {call['name']} agrees with no other, because your `effect` failed with {error!r:.200}."
            )
            return None

    def _has_field(self, name: str) -> bool:
        of_object = isinstance(self._otherwise, ObjectAnswer) and self._otherwise.has_field(name)
        return of_object or self._tools.are_hidden or name in self._vote.found_names() or self._tools.declares(name)

    def _prose(self, answers: Iterable[str]) -> list[str]:
        return [answer for answer in answers if not self._fields(answer).tools]

    def _no_call_leads(self, answers: Sequence[str]) -> bool:
        """Sorting out the prose costs calls to the model, so it stays one candidate until then."""
        among_these = Counter(self._fields(answer).tools for answer in answers)
        return () in among_these and any(n[()] == max(n.values(), default=-1) for n in (self._vote.sizes, among_these))


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except json.JSONDecodeError:
        return False
    except (ValueError, RecursionError):  # it is well formed, but too large to read
        pass
    return True


def _calls_in(answer: str) -> list[_Call]:
    """Empty for a reply with no call."""
    if answer.startswith('[{"arguments":') and answer.endswith("]"):
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            compact(calls := json.loads(answer)).encode()  # prose could hold what no call can, such as NaN
            return [{"name": str(call["name"]), "arguments": call["arguments"]} for call in calls]
    return []
