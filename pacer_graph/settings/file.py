"""Finding and reading settings that are kept in a TOML file or in `PACER_SETTINGS`."""

import json
import os
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes

PRESETS = ("paper", "adaptive")
_VARIABLE = "PACER_SETTINGS"


class Stored(NamedTuple):
    """Settings as they were written down. `settings.from_stored` checks their values."""

    source: str
    preset: str | None
    fields: dict[str, Any]


def read_file(path: Path) -> Stored:
    return _stored(str(path), read_toml(path))


def read_toml(path: Path) -> dict[str, Any]:
    """An error names the line and does not quote it, because it may hold a key."""
    text = decode_text(read_bytes(path, limit_mb=1), path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = "" if "at line" in str(error) else f", on line {len(text.rstrip().splitlines())}"
        raise InputError(f"{path}: not valid TOML: {error}{line}.") from None


def read_environment() -> Stored:
    value = os.environ.get(_VARIABLE, "").strip()
    if value and not value.startswith(("{", "[")):
        try:
            return read_file(Path(value).expanduser())
        except InputError as error:
            raise InputError(f"{_VARIABLE}: {error}") from None
    try:
        fields = json.loads(value or "{}")
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f"""{_VARIABLE} must be a file's path or a JSON object, such as '{{"attempts": 16}}'.""")
    return _stored(_VARIABLE, fields)


def _stored(source: str, fields: dict[str, Any]) -> Stored:
    preset = fields.pop("preset", None)
    if preset not in (None, *PRESETS):
        raise InputError(f"{source}: preset must be {' or '.join(PRESETS)}, not {preset!r:.80}.")
    if isinstance(schema := fields.get("answer_schema"), str):  # as JSON text, because TOML has no null
        try:
            fields["answer_schema"] = json.loads(schema)
        except (ValueError, RecursionError):
            raise InputError(f"{source}: answer_schema must be a table, or the text of a JSON Schema.") from None
    return Stored(source, preset, fields)
