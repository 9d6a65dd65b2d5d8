"""A JSON Schema: what fits it, and which of its parts describe which part of a value."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NoReturn
from urllib.parse import quote, unquote

import jsonschema_rs

from pacer_graph.errors import InputError

Path = tuple[str | int, ...]

_ROOT = "urn:pacer:schema"
_MAY_ALLOW_MORE = ("additionalProperties", "unevaluatedProperties", "if", "dependentSchemas", "dependencies")


class Schema:
    """A whole schema, or a part of one. Make one with `schema_of`."""

    def __init__(self, content: Any, root: "Schema | None" = None, pointer: str = "") -> None:
        self.keywords: Mapping[str, Any] = content if isinstance(content, dict) else {}
        self._content = content
        self._root = root or self
        self._pointer = pointer
        self._below: dict[str, Schema] = {}

    def fits(self, value: Any) -> bool:
        return self._validator.is_valid(value)

    def errors(self, value: Any) -> list[jsonschema_rs.ValidationError]:
        return list(self._validator.iter_errors(value))

    def joined(self) -> list["Schema"]:
        """The schemas that a value must fit as well."""
        found, reference = self._listed("allOf"), self.keywords.get("$ref")
        if isinstance(reference, str) and reference.partition("/")[0] == "#":
            steps = unquote(reference).split("/")[1:]
            found.append(self._root._at(*(step.replace("~1", "/").replace("~0", "~") for step in steps)))
        return found

    def branches(self) -> list["Schema"]:
        """The schemas of which a value must fit one."""
        return self._listed("anyOf") or self._listed("oneOf")

    def of_item(self, step: str | int) -> "Schema | None":
        """What this schema itself says about one key of an object, or one position of a list."""
        if isinstance(step, str):
            if step in self.properties:
                return self._at("properties", step)
            for pattern in self.keywords.get("patternProperties", ()):
                if schema_of({"pattern": pattern}).fits(step):
                    return self._at("patternProperties", pattern)
            rest = "additionalProperties"
        else:
            first = self._listed("prefixItems") or self._listed("items")
            if step < len(first):
                return first[step]
            rest = "items"
        return self._at(rest) if isinstance(self.keywords.get(rest), dict) else None

    @property
    def properties(self) -> Mapping[str, Any]:
        return self.keywords.get("properties") or {}

    def declares(self, names: Sequence[str]) -> bool:
        """Whether some value could have a field at this path, which leaves out the positions in lists."""
        if not names:
            return True
        parts = reachable([self], lambda part: [*part.branches(), *filter(None, [part.of_item(0)])])
        return any(
            part._at("properties", names[0]).declares(names[1:]) for part in parts if names[0] in part.properties
        )

    def _listed(self, keyword: str) -> list["Schema"]:
        listed = self.keywords.get(keyword)
        return [self._at(keyword, str(n)) for n in range(len(listed))] if isinstance(listed, list) else []

    def _at(self, *steps: str) -> "Schema":
        if not steps:
            return self
        step, content = steps[0], self._content
        if step not in self._below:
            below = content[int(step)] if isinstance(content, list) else self.keywords.get(step)
            escaped = quote(step.replace("~", "~0").replace("/", "~1"))
            self._below[step] = Schema(below, self._root, f"{self._pointer}/{escaped}")
        return self._below[step]._at(*steps[1:])

    @cached_property
    def _registry(self) -> jsonschema_rs.Registry:
        return jsonschema_rs.Registry([(_ROOT, self._content)], retriever=_refuse)

    @cached_property
    def _validator(self) -> jsonschema_rs.Validator:
        is_part = self._root is not self
        return jsonschema_rs.validator_for(
            {"$ref": f"{_ROOT}#{self._pointer}"} if is_part else self._content,
            registry=self._root._registry if is_part else None,
            retriever=_refuse,
            validate_formats=False,
            keywords={"multipleOf": _MultipleOf},
        )


def reachable(schemas: Iterable[Schema], also: Callable[[Schema], Iterable[Schema]] = Schema.branches) -> list[Schema]:
    """These schemas, and all that `$ref`, `allOf` and `also` lead to from them, once each."""
    found = list(dict.fromkeys(schemas))
    for schema in found:
        found.extend(part for part in dict.fromkeys([*schema.joined(), *also(schema)]) if part not in found)
    return found


def walk(value: Any, schemas: Iterable[Schema], path: Path = ()) -> Iterator[tuple[Path, Any, list[Schema]]]:
    """The value and all that it holds, each with the schemas that describe it."""
    parts = reachable(schemas, lambda schema: [branch for branch in schema.branches() if branch.fits(value)])
    yield path, value, parts
    for step, item in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield from walk(item, filter(None, [part.of_item(step) for part in parts]), (*path, step))


def undeclared(schema: Schema, arguments: Any) -> Iterator[str]:
    """The keys that a tool would drop: its schema lists the properties, and does not say that there may be more."""
    for path, value, parts in walk(arguments, [schema]):
        # Empty properties mean "no arguments" at the top, and "any object" further down.
        lists_them = any(part.properties if path else "properties" in part.keywords for part in parts)
        is_open = any(part.keywords.get(word, False) is not False for part in parts for word in _MAY_ALLOW_MORE)
        if isinstance(value, dict) and lists_them and not is_open:
            for key in value:
                if not any(part.of_item(key) or key in part.keywords.get("required", ()) for part in parts):
                    yield ".".join(map(str, (*path, key)))


def schema_of(schema: Mapping[str, Any]) -> Schema:
    """Raises if the schema is broken. A `$ref` may only point inside the schema: nothing is ever fetched."""
    return _checked(json.dumps(schema, default=str))


def described(error: jsonschema_rs.ValidationError) -> str:
    where = ".".join(map(str, error.instance_path))
    return f"{where}: {error.message[:200]}" if where else error.message[:200]


@lru_cache(256)
def _checked(text: str) -> Schema:
    schema = Schema(json.loads(text, object_hook=_allowing_null))
    try:
        schema.fits(None)
    except jsonschema_rs.ValidationError as error:
        if error.kind.name == "$ref":
            raise InputError(f"The JSON Schema refers to something that is not inside it: {error.message}.") from None
        where = ".".join(map(str, ["$", *error.instance_path]))
        raise InputError(f"The JSON Schema is not valid at {where}: {error.message[:200]}.") from None
    return schema


def _allowing_null(part: dict[str, Any]) -> dict[str, Any]:
    """OpenAPI says `nullable: true`, which a validator of JSON Schema would ignore."""
    if part.get("nullable") is not True:
        return part
    if isinstance(part.get("type"), str) and part.keys().isdisjoint(("enum", "const", "$ref", "allOf")):
        return {**part, "type": list(dict.fromkeys([part["type"], "null"]))}
    beside: dict[str, Any] = {name: part[name] for name in ("default", "$defs", "definitions") if name in part}
    return {**beside, "anyOf": [part, {"type": "null"}]}


def _refuse(uri: str) -> NoReturn:
    raise LookupError("a schema is never fetched")


class _MultipleOf:
    """The library's own check rounds integers above 2**53, such as an amount in wei."""

    def __init__(self, parent_schema: dict[str, Any], value: Any, schema_path: list[str | int]) -> None:
        self._step = value

    def validate(self, instance: Any) -> None:
        if type(instance) in (int, float) and Fraction(str(instance)) % Fraction(str(self._step)):
            raise ValueError(f"{instance} is not a multiple of {self._step}")
