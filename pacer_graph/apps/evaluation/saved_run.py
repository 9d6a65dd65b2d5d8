"""The file of `pacer solve --save`: a run's result, and all that it takes to review it again."""

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from pacer_graph import background
from pacer_graph.answers.kinds import KINDS
from pacer_graph.apps.evaluation.damage import damage_to_numbers, damage_to_report, damage_to_sampling
from pacer_graph.engine.old_reports import upgraded
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes
from pacer_graph.nodes.saving import RUN_FORMAT, Result, SavedRun
from pacer_graph.settings import Settings, merged
from pacer_graph.state import line_up_of

_MAX_FILE_MB = 2000

R = TypeVar("R", bound=Result)


def load_result(path: Path) -> Result:
    """A saved run, or the bare output of `--json`."""
    data = _read(path)
    return _saved(path, data) if "format" in data else _checked(path, data, Result)


def load_run(path: Path) -> SavedRun:
    data = _read(path)
    if "format" not in data:
        raise InputError(f"{path}: not a saved run; make one with `pacer solve --save`.")
    return _saved(path, data)


def _read(path: Path) -> dict[str, Any]:
    text = decode_text(read_bytes(path, _MAX_FILE_MB), path)
    try:
        data = json.loads(text, parse_constant=lambda _: "not finite")
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (RecursionError, ValueError):
        data = None
    if not isinstance(data, dict):
        raise InputError(f"{path}: not a saved run; make one with `pacer solve --save`.")
    return data


def _saved(path: Path, data: dict[str, Any]) -> SavedRun:
    if isinstance(data["format"], int) and data["format"] > RUN_FORMAT:
        raise InputError(f"{path}: format {data['format']} comes from a newer pacer-graph; upgrade to open it.")
    run = _checked(path, data, SavedRun)
    if damage := next(damage_to_sampling(run["sampled"], run["problem"], line_up_of(run)), None):
        raise InputError(f"{path}: not a whole run ({damage}).")
    try:
        run["settings"] = merged(Settings(), run["settings"]).model_dump()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return run


def _checked(path: Path, data: dict[str, Any], shape: type[R]) -> R:
    is_format_1 = isinstance(data.get("pacer"), dict) and "confidence" not in data["pacer"]
    if is_format_1:
        data["pacer"]["confidence"] = None
    try:
        run: R = _validator(shape).validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: not a whole run ({'.'.join(map(str, first['loc']))}: {first['msg']}).") from None
    if damage := next(damage_to_report(run["pacer"]), None) or next(damage_to_numbers(run), None):
        raise InputError(f"{path}: not a whole run ({damage}).")
    if is_format_1:
        kind = KINDS.get(str(data["settings"].get("answer_format")) if "settings" in run else "", KINDS["math"])()
        run["pacer"] = background.wait(upgraded(run["pacer"], kind))
    return run


_validator: Callable[[Any], TypeAdapter[Any]] = cache(TypeAdapter)
