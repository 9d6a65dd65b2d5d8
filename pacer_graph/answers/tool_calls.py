"""The kind that tools imply: a reply's calls. A reply with no call is read and compared as another kind."""

import json
import math
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import cache
from typing import Any

from pacer_graph.answers.custom import Effect, finished
from pacer_graph.answers.fields import Fields, FieldVote, fields_of, of_calls, unknown_names
from pacer_graph.answers.kind import Answer, AnswerKind, Call, Grouping, Groups, Scores, Unusable, Warnings
from pacer_graph.answers.mending import compact, is_echo, is_json_of, mend, read_arguments, read_json
from pacer_graph.answers.objects import ObjectAnswer, check_parses
from pacer_graph.answers.schema import described, undeclared
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.answers.tools import OfferedTools, parser_needed
from pacer_graph.records import Completion, Reply, ToolCall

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
        self._tools = OfferedTools(tools, choice)
        self._otherwise = otherwise
        self._parse = parse
        self._free_text = free_text
        self._ordered, self._already_run = ordered, already_run
        self._effect = effect
        self._effects: dict[Hashable, int] = {}
        """A number for each effect, because a user's values may have no order."""
        self._effect_of = cache(self._number_of_effect)
        self._failures: dict[str, str] = {}
        self._answers = cache(self._spelled_as)
        self._fields = cache(lambda text: of_calls([*map(self._doing, self.answer(text).calls)], ordered=ordered))
        self.insists = otherwise.insists
        self.instruction = otherwise.instruction and f"When you need no more tools: {otherwise.instruction}"
        self.review_instruction = "Now take the step that you find right. If it is a tool call, make that call."
        if not self._tools.must_call:
            self.review_instruction += f" If not: {otherwise.instruction or otherwise.review_instruction}"
        if self._tools.are_hidden:  # there may be none, so the prompts must not speak of them
            self.instruction, self.review_instruction = otherwise.instruction, otherwise.review_instruction
            self.longest_shown = otherwise.longest_shown

    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        return self._read(completion, prompt, self._otherwise.read)

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        return self._read(completion, prompt, self._otherwise.read_review)

    def _read(
        self, completion: Completion, prompt: str, read_words: Callable[[Completion, str], Answer | None]
    ) -> Answer | None:
        if calls := self._calls_of(completion):
            self._fields(text := self._spelling_of(calls))  # shows whether the user's effect fails on them
            stands_alone = any(_spelled([one]) in self._failures for one in calls)
            return replace(_of_calls(text, calls), stands_alone=stands_alone)
        answer = read_words(completion, prompt)
        # Words that happen to spell calls must not pass for them.
        return replace(answer, text=f"{answer.text}\n") if answer and self.answer(answer.text).calls else answer

    def answer(self, text: str) -> Answer:
        return self._answers(text)

    def _spelled_as(self, text: str) -> Answer:
        with suppress(ValueError, LookupError, TypeError, RecursionError):
            calls = [{"name": str(call["name"]), "args": call["arguments"]} for call in json.loads(text)]
            if calls and _spelled(calls).encode() == text.encode():
                return _of_calls(text, calls)
        return self._otherwise.answer(text)

    def mended(self, reply: Reply) -> Reply:
        if not reply.tool_calls:
            return self._otherwise.mended(reply)
        mended = [call.copy() for call in reply.tool_calls]
        for call in mended:
            with suppress(Unusable):
                read = self._read_call(call)
                call["name"] = read["name"]
                if not is_json_of(call["arguments"], read["args"]):
                    call["arguments"] = json.dumps(read["args"], ensure_ascii=False)
        return reply._replace(tool_calls=mended)

    def same(self, a: str, b: str) -> bool:
        first, second = self._fields(a), self._fields(b)
        return first.key == second.key and (bool(first.tools) or self._otherwise.same(a, b))

    def matching(self, answer: str, others: Iterable[str]) -> set[str]:
        if self.answer(answer).calls:
            return super().matching(answer, others)
        return self._otherwise.matching(answer, self.callless(others))

    def grouping(self, attempts: Sequence[str]) -> Grouping:
        return CallGrouping(self, attempts, self._fields, self._otherwise.grouping(self.callless(attempts)))

    def callless(self, answers: Iterable[str]) -> list[str]:
        return [answer for answer in answers if not self.answer(answer).calls]

    def warnings(self, called: Collection[str], has_field: Callable[[str], bool]) -> Warnings:
        """About the schemas of the `called` tools, and about the user's `free_text` and `effect`."""
        broken = [
            ("tool_schema_invalid", f"The calls of `{tool}` were neither checked nor mended. {why}")
            for tool, why in self._tools.broken.items()
            if tool in called
        ]
        unknown = [name for name in self._free_text if not (has_field(name) or self._tools.declares(name))]
        failed = [("comparison_failed", why) for why in self._failures.values()]
        return [*broken, *unknown_names(() if self._tools.are_hidden else unknown), *failed[:1]]

    def read_gold(self, gold: str) -> str:
        """A list of calls, which may be empty, or else the answer of a reply that makes none."""
        listed = None
        with suppress(ValueError):
            listed = read_json(gold)
        if not (isinstance(listed, list) and all(isinstance(one, dict) and "name" in one for one in listed)):
            return self._otherwise.read_gold(gold)
        written = (as_written({"name": str(one["name"]), "args": one.get("arguments")}) for one in listed)
        return self._spelling_of(list(map(self._mended, written)))

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        """Arguments are graded only if the right tools were called."""
        wanted, given = self._fields(gold), self._fields(answer)
        if wanted.tools != given.tools:
            return {"(tool)": False}
        if wanted.tools or gold == NO_CALL:
            return {"(tool)": True, **wanted.compared_with(given)}
        within = self._otherwise.grade_fields(gold, answer)
        return within if self._tools.are_hidden else {"(tool)": True, **within}

    def _calls_of(self, completion: Completion) -> list[Call]:
        """Raises if the reply is neither usable calls nor a choice to make none."""
        if completion.tool_calls:
            return [{**self._read_call(call), "id": call["id"] or None} for call in completion.tool_calls]
        if self._tools.are_hidden:
            return []
        parser = parser_needed(
            split_thinking(completion.text)[1].strip() or completion.text, self._tools, self._already_run
        )
        if parser is not None and not self._is_the_asked_object(completion.text):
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
        if not isinstance(self._otherwise, ObjectAnswer):
            return False
        value = self._otherwise.object_in(split_thinking(text)[1])
        return isinstance(value, dict) and all(self._otherwise.schema.declares([key]) for key in value)

    def _spelling_of(self, calls: Sequence[Call]) -> str:
        if len(calls) > 1 and not self._ordered:
            calls = sorted(calls, key=lambda call: (self._fields_of(call).order, _spelled([call])))
        return _spelled(calls)

    def _read_call(self, call: ToolCall) -> Call:
        read = self._mended(call)
        name, arguments = read["name"], read["args"]
        if missing := [error for error in self._tools.schema(name).errors(arguments) if error.kind.name == "required"]:
            raise Unusable(f"the call of `{name}` lacks an argument: {described(missing[0])}")
        check_parses(self._parse, arguments)
        return read

    def _mended(self, call: ToolCall) -> Call:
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
        return {"name": name, "args": arguments}

    def _fields_of(self, call: Call) -> Fields:
        schema = self._tools.schema(call["name"])
        # `Makefile` and `makefile` are two files. Only a call that carries the user's object is compared as one.
        fields = fields_of(call["args"], schema, self._free_text, call["name"], exact=self._parse is None)
        if errors := schema.errors(call["args"]):
            fields.misfit = f"{call['name']}: {described(errors[0])}"
        elif (unknown := next(undeclared(schema, call["args"]), None)) is not None:
            fields.misfit = f"{call['name']}: there is no argument {unknown!r:.80}"
        return fields

    def _doing(self, call: Call) -> Fields:
        """The call's effect in place of its arguments, if the user's function knows it."""
        written, number = self._fields_of(call), self._effect_of(_spelled([call])) if self._effect else None
        return written if number is None else Fields(written.tools, {("(effect)",): number}, misfit=written.misfit)

    def _number_of_effect(self, spelled: str) -> int | None:
        assert self._effect
        (call,) = deepcopy(tool_calls_of(self.answer(spelled).calls))
        try:
            found = finished(self._effect(call))
            return None if found is None else self._effects.setdefault(found, len(self._effects))
        except Exception as error:
            self._failures[spelled] = (
                f"A call of {call['name']} agrees with no other, because your `effect` failed with {error!r:.200}."
            )
            return None


class CallGrouping(FieldVote):
    def __init__(
        self, kind: ToolCallAnswer, attempts: Sequence[str], fields_of: Callable[[str], Fields], words: Grouping
    ) -> None:
        """`words` groups the replies that make no call."""
        super().__init__(kind, attempts, fields_of)
        self._calls, self._words = kind, words

    def groups(self, answers: Iterable[str]) -> Groups:
        given = list(answers)
        return {**super().groups(given), **self._words.groups(self._words_that_lead(given))}

    def groups_for_stopping(self, answers: Iterable[str]) -> Groups:
        given = list(answers)
        return {**super().groups_for_stopping(given), **self._words.groups_for_stopping(self._words_that_lead(given))}

    def _words_that_lead(self, answers: Sequence[str]) -> list[str]:
        """Sorting out prose costs requests, so "no call" stays one candidate until it leads."""
        if not (callless := self._calls.callless(answers)):
            return []
        among_these = Counter(self._fields_of(answer).tools for answer in answers)
        return callless if any(n[()] == max(n.values(), default=-1) for n in (self.sizes, among_these)) else []

    def scores(self, ballots: Sequence[tuple[str, float]]) -> Scores:
        scores: dict[str, tuple[float, ...]] = {}
        for order, tools in enumerate(dict.fromkeys(self._fields_of(answer).tools for answer, _ in ballots)):
            alike = [(answer, weight) for answer, weight in ballots if self._fields_of(answer).tools == tools]
            within = super().scores(alike) if tools else self._words.scores(alike) or {}
            first = (math.fsum(weight for _, weight in alike), len(alike), -order)
            scores |= {answer: (*first, *within.get(answer, ())) for answer, _ in alike}
        return scores

    def fields(self, answer: str) -> dict[str, float] | None:
        return super().fields(answer) if self._fields_of(answer).tools else self._words.fields(answer)

    def has_field(self, name: str) -> bool:
        return super().has_field(name) or (isinstance(self._words, FieldVote) and self._words.has_field(name))

    def warnings(self) -> Warnings:
        of_calls = self._calls.warnings({tool for tools in self.sizes for tool in tools}, self.has_field)
        return [
            *super().warnings(),
            *of_calls,
            *(one for one in self._words.warnings() if one[0] != "free_text_unknown"),
        ]


def _of_calls(text: str, calls: Sequence[Call]) -> Answer:
    """The ids go only to the user's `check`, because equal calls have different ones."""
    return Answer(text, tool_calls_of(calls), "calls", [{"name": call["name"], "args": call["args"]} for call in calls])


def _spelled(calls: Sequence[Call]) -> str:
    return compact([{"name": call["name"], "arguments": call["args"]} for call in calls])


def tool_calls_of(calls: Sequence[Call]) -> list[dict[str, Any]]:
    """As LangChain's `ToolCall`s."""
    return [{"name": call["name"], "args": call["args"], "id": call.get("id"), "type": "tool_call"} for call in calls]


def as_written(call: Call) -> ToolCall:
    return ToolCall(id="", name=call["name"], arguments=json.dumps(call["args"], default=str))


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except json.JSONDecodeError:
        return False
    except (ValueError, RecursionError):  # it is well formed, but too large to read
        pass
    return True
