"""The kind `json`: an object, valid under a schema if there is one, and voted on field by field."""

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

from pacer_graph.answers.fields import Fields, FieldVote, fields_of, unknown_names
from pacer_graph.answers.kind import Answer, AnswerKind, Grouping, Unusable, Warnings
from pacer_graph.answers.mending import bracketed, compact, is_echo, is_json_of, mend, read_json, wrapper_key
from pacer_graph.answers.schema import described, schema_of, walk
from pacer_graph.answers.thinking import split_thinking, without_markers
from pacer_graph.records import Completion, Reply

_FENCED = re.compile(r"^(?:```|~~~)\w*[ \r]*\n *(\S.*)\n(?:```|~~~)", re.MULTILINE)
_HAS_KEY = re.compile(r"""\{\s*(?:["'/]|\w+\s*:)""")
_QUOTED_KEY = re.compile(r"""[\[\s]*\{\s*["']""")
_SUPPOSED = re.compile(
    r"(?m)(?:^|[.!?] )\W{0,3}(?:If|Unless)\b[^.!?\n]*?\b(?:would|were|had)\b[^.!?\n]*(?:\s*```\w*)?\s*\Z"
)
_PLACEHOLDER = re.compile(r":\s*\[?(?:\.\.\.|\u2026|<|(?:str|int|num|bool|float)\w*\b)|,\s*\.\.\.")
_LONGEST_LEAD_IN = 300


def json_instruction(schema: Mapping[str, Any] | None) -> str:
    if schema is None:
        return "Give your answer as one JSON object, and nothing else."
    shown = json.dumps(schema, ensure_ascii=False)
    return f"Give your answer as JSON, and nothing else. It must fit this JSON Schema:\n{shown}"


def validator_of(schema: Mapping[str, Any]) -> Callable[[Any], bool]:
    """Raises if the schema is broken."""
    return schema_of(schema).fits


def check_parses(parse: Callable[[str], object] | None, value: Any) -> None:
    try:
        if parse:
            parse(compact(value))
    except Exception as error:  # a user's validator may raise anything
        raise Unusable(f"the output model refused it: {' '.join(str(error).split()):.200}") from error


class ObjectAnswer(AnswerKind):
    insists = is_whole_reply = True

    def __init__(
        self,
        schema: Mapping[str, Any] | None = None,
        parse: Callable[[str], object] | None = None,
        free_text: Sequence[str] = (),
        name: str = "",
    ) -> None:
        """`parse` is a further check, which raises on an invalid answer. `name` is the response format's."""
        super().__init__()
        self.instruction = self.review_instruction = json_instruction(schema)
        self.schema = schema_of({"type": ["object", "array"]} if schema is None else schema)
        self._name = name
        self._parse = parse
        self._free_text = free_text
        self._fields = cache(self._fields_of)

    def read(self, completion: Completion, prompt: str = "") -> Answer:
        thinking, reply = split_thinking(completion.text)
        if not reply.strip() and self.object_in(without_markers(thinking)) is not None:
            raise Unusable(
                "the server sent the object as thinking, and left the reply empty: turn the model's thinking off, "
                "or serve it without its reasoning parser"
            )
        text = compact(self._last_valid(reply)[1])
        return replace(self.answer(text), doubt=self._doubt(reply, text))

    def object_in(self, reply: str) -> Any:
        """None if the reply holds no valid one."""
        with suppress(Unusable):
            return self._last_valid(reply)[1]
        return None

    def _doubt(self, reply: str, answer: str) -> str | None:
        with suppress(Unusable):
            for _, value in self._values(reply):
                with suppress(Unusable):
                    if not self.same(answer, compact(self._valid(value))):
                        return "the reply holds several objects that differ, and only one was taken"
        return None

    def answer(self, text: str) -> Answer:
        with suppress(ValueError):  # a user's `extract` may give any text
            return Answer(text, read_json(text), "object")
        return Answer(text, text, "object")

    def same(self, a: str, b: str) -> bool:
        return self._fields(a).key == self._fields(b).key

    def grouping(self, attempts: Sequence[str]) -> Grouping:
        return _ObjectGrouping(self, attempts, self._fields, self._free_text)

    def read_gold(self, gold: str) -> str:
        try:
            return compact(mend(self.schema, read_json(gold), self._name))
        except ValueError:
            raise Unusable("the replies are JSON, and it is not") from None

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        return self._fields(gold).compared_with(self._fields(answer))

    def mended(self, reply: Reply) -> Reply:
        with suppress(Unusable):
            text, (where, value) = reply.text, self._last_valid(reply.text)
            if not is_json_of(text[where], value):
                return reply._replace(
                    text=text[: where.start] + json.dumps(value, ensure_ascii=False) + text[where.stop :]
                )
        return reply

    def _last_valid(self, reply: str) -> tuple[slice, Any]:
        """The mended answer, and where the reply has it."""
        refusals: list[tuple[Any, Unusable]] = []
        for where, value in self._values(reply):
            try:
                valid = self._valid(value)
            except Unusable as why:
                refusals.append((value, why))
                continue
            for later, refusal in refusals:
                if _shape(later) & _shape(valid) and not is_echo(self.schema, later):
                    raise refusal  # the valid one may be a draft that the later one corrects
            return where, valid
        raise refusals[0][1] if refusals else Unusable("the reply holds no JSON object")

    def _values(self, reply: str) -> Iterator[tuple[slice, Any]]:
        """What could be the answer, from the end of the reply to its start. What is only supposed comes last."""
        with suppress(ValueError):
            yield slice(0, len(reply)), read_json(reply)
            return
        spans = list(bracketed(reply))
        fenced = [slice(*found.span(1)) for found in _FENCED.finditer(reply)]
        scalars = [line for line in fenced if not any(s.start <= line.start < s.stop for s in spans)]
        for where in sorted([*spans, *scalars], key=lambda span: (_is_supposed(reply, span), -span.start)):
            text = reply[where]
            # In prose, "[1]" and "{}" are a citation and a box, unless the schema wants a list.
            wants_list = text[0] == "[" and self.schema.keywords.get("type") == "array"
            if not (_HAS_KEY.search(text) or wants_list or reply[where.stop : where.stop + 9].lstrip()[:3] == "```"):
                continue
            try:
                yield where, read_json(text)
            except ValueError as error:
                # What came before a broken object may be the draft that it corrects.
                if _QUOTED_KEY.match(text) and not _PLACEHOLDER.search(text):
                    raise Unusable(f"the reply's last object cannot be read: {error}") from None

    def _valid(self, value: Any) -> Any:
        value = mend(self.schema, value, self._name)
        if is_echo(self.schema, value):
            raise Unusable("the reply only repeats the schema")
        if errors := self.schema.errors(value):
            raise Unusable(f"the object does not fit the schema: {described(errors[0])}")
        if key := wrapper_key(self.schema, value):  # it fits only because every field is optional
            raise Unusable(f"the object's fields lie under {key!r:.80}, which the schema does not have")
        check_parses(self._parse, value)
        return value

    def _fields_of(self, answer: str) -> Fields:
        try:
            return fields_of(read_json(answer), self.schema, self._free_text)
        except ValueError:  # what a user's `extract` gave
            return Fields(counted={(): answer})


class _ObjectGrouping(FieldVote):
    def __init__(
        self, kind: ObjectAnswer, attempts: Sequence[str], fields_of: Callable[[str], Fields], free_text: Sequence[str]
    ) -> None:
        super().__init__(kind, attempts, fields_of)
        self._schema, self._free_text = kind.schema, free_text

    def has_field(self, name: str) -> bool:
        return super().has_field(name) or self._schema.declares(name.split("."))

    def warnings(self) -> Warnings:
        return [*super().warnings(), *unknown_names(name for name in self._free_text if not self.has_field(name))]


def _is_supposed(reply: str, where: slice) -> bool:
    return bool(_SUPPOSED.search(reply[max(0, where.start - _LONGEST_LEAD_IN) : where.start]))


def _shape(value: Any) -> set[object]:
    """The keys at any depth or, if there are none, the types of the plain values."""
    held = [item for _, item, _ in walk(value, ())]
    keys: set[object] = {key.lower() for item in held if isinstance(item, dict) for key in item}
    return keys or {type(item) for item in held if not isinstance(item, list)}
