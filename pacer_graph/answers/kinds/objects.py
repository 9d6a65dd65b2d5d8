"""The kind `json`: an object, valid under a schema if there is one, and voted on field by field."""

import json
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any

from jsonschema import Draft202012Validator, SchemaError
from jsonschema.validators import validator_for
from referencing import Registry, Resource
from referencing.exceptions import Unresolvable
from referencing.jsonschema import DRAFT202012

from pacer_graph.answers.fences import last_fenced_block
from pacer_graph.answers.kinds.base import AnswerKind, Ballots, BareReply
from pacer_graph.answers.structured.fields import (
    Fields,
    FieldVote,
    closed_names,
    compact,
    dotted,
    fields_of,
    named_groups,
)
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.errors import InputError
from pacer_graph.runtime.workers import off_loop

_OPENING = re.compile(r'(?:\[\s*)?\{\s*"')
_NOTHING = object()


def json_instruction(schema: Mapping[str, Any] | None) -> str:
    if schema is None:
        return "Give your answer as one JSON object, and nothing else."
    shown = json.dumps(schema, ensure_ascii=False)
    return f"Give your answer as JSON, and nothing else. It must fit this JSON Schema:\n{shown}"


class ObjectAnswer(AnswerKind):
    insists = is_whole_reply = True

    def __init__(self, schema: Mapping[str, Any] | None = None, parse: Callable[[str], object] | None = None) -> None:
        """`parse` is a further check, which raises ValueError on an invalid answer."""
        super().__init__()
        self.instruction = self.review_instruction = json_instruction(schema)
        self._is_valid = validator_of({"type": ["object", "array"]} if schema is None else schema)
        self._parse = parse
        self._closed = closed_names(schema)
        self._fields = cache(_fields_of_text)
        self._vote = FieldVote([], self._closed)

    def read(self, text: str, prompt: str = "") -> str | None:
        value = _last_value(split_thinking(text)[1])
        answer = None if value is _NOTHING else compact(value)
        if answer is None or not self._is_valid(value):
            return None
        try:
            if self._parse:
                self._parse(answer)
        except Exception:  # a user's validator may raise anything
            return None
        return answer

    def read_review(self, text: str, prompt: str = "") -> str | None:
        return self.read(text)

    def same(self, a: str, b: str) -> bool:
        return self._key(a) == self._key(b)

    async def fit(self, answers: Sequence[str]) -> None:
        self._vote = await off_loop(lambda: FieldVote(list(map(self._fields, answers)), self._closed))
        self._verdicts = {}

    async def group(self, answers: Iterable[str]) -> dict[str, str]:
        return await off_loop(named_groups, list(answers), self._key, lambda a: self._vote.usualness(self._fields(a)))

    def scores(self, ballots: Ballots) -> dict[str, tuple[float, ...]]:
        support = self._vote.support([(self._fields(answer), weight) for answer, weight in ballots])
        return {answer: (support(self._fields(answer)),) for answer, _ in ballots}

    def fields(self, answer: str) -> dict[str, float]:
        return {dotted(path): share for path, share in self._vote.agreement(self._fields(answer)).items()}

    def bare_reply(self, answer: str) -> BareReply:
        return BareReply(answer)

    def _key(self, answer: str) -> Hashable:
        return self._vote.key(self._fields(answer))


def validator_of(schema: Mapping[str, Any]) -> Callable[[Any], bool]:
    """Raises if the schema is broken. A `$ref` may only point inside the schema: nothing is ever fetched."""
    return _validator(json.dumps(schema, default=str))


@lru_cache(64)
def _validator(text: str) -> Callable[[Any], bool]:
    schema = json.loads(text)
    kind = validator_for(schema, default=Draft202012Validator)
    try:
        kind.check_schema(schema)
        resolver = Registry().resolver_with_root(Resource.from_contents(schema, DRAFT202012))
        for reference in re.findall(r'"\$ref": ("(?:[^"\\]|\\.)*")', text):
            resolver.lookup(json.loads(reference))
    except SchemaError as error:
        raise InputError(
            f"The answer's JSON Schema is not valid at {error.json_path}: {error.message[:200]}."
        ) from None
    except Unresolvable as error:
        raise InputError(f"The answer's JSON Schema refers to {error.ref!r}, which is not inside it.") from None
    validator = kind(schema, registry=Registry())

    def is_valid(value: Any) -> bool:
        try:
            return bool(validator.is_valid(value))
        except (RecursionError, OverflowError):
            return False

    return is_valid


def _fields_of_text(answer: str) -> Fields:
    try:
        return fields_of(json.loads(answer))
    except (ValueError, RecursionError):  # a gold answer, or what a user's `extract` gave
        return fields_of(answer)


def _last_value(reply: str) -> Any:
    """The whole reply as JSON, or its last fenced block, or the last object in its prose."""
    for text in (reply, last_fenced_block(reply) or ""):
        try:
            return json.loads(text)
        except (ValueError, RecursionError):
            continue
    value, position, decoder = _NOTHING, 0, json.JSONDecoder()
    while opening := _OPENING.search(reply, position):
        try:
            value, position = decoder.raw_decode(reply, opening.start())
        except (ValueError, RecursionError):
            return _NOTHING  # what follows may be only a part of the broken object
    return value
