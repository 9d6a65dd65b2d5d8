"""The user's own functions, which flags name as MODULE:FUNCTION."""

import hashlib
import sys
from collections.abc import Callable
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer

from pacer_graph.errors import InputError

Function = Callable[..., Any]

_FORM = "MODULE:FUNCTION"
CheckFlag = Annotated[
    str | None,
    typer.Option(
        "--check", metavar=_FORM, help="Your own test of an answer, which rejects it by returning false or by raising."
    ),
]
KeyFlag = Annotated[
    str | None,
    typer.Option("--key", metavar=_FORM, help="Turns an answer into a value. Answers with equal values vote together."),
]
EffectFlag = Annotated[
    str | None,
    typer.Option(
        "--effect", metavar=_FORM, help="Says what a tool call would do. Calls that do the same vote together."
    ),
]


def function_from(flag: str, value: str | None) -> Function | None:
    """None if the flag was not given. The module is an installed one, or lies in the working directory."""
    if value is None:
        return None
    module_name, _, name = value.partition(":")
    if module_name.endswith(".py") or not all(part.isidentifier() for part in f"{module_name}.{name}".split(".")):
        # The value is not quoted, because --key may have been taken for the place of an API key.
        raise InputError(f"{flag} must be {_FORM}, such as rules:is_valid for the function is_valid in ./rules.py.")
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a stray file cannot stand in for a library that we import later
    try:
        module = import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            raise InputError(f"{flag}: no module {module_name} is installed, or lies in {here}.") from None
        raise InputError(f"{flag}: importing {module_name} raised {type(error).__name__}: {error!s:.300}") from None
    try:
        function = reduce(getattr, name.split("."), module)
    except AttributeError:
        raise InputError(f"{flag}: {getattr(module, '__file__', None) or module_name} has no {name}.") from None
    if not callable(function):
        raise InputError(f"{flag}: {value} is not a function, but of type {type(function).__name__}.")
    return function


def version_of(value: str) -> str:
    """A loaded function's name with a digest of its module's file, so that work stored before an edit is told apart."""
    file = Path(getattr(sys.modules[value.partition(":")[0]], "__file__", None) or "")
    return f"{value} {hashlib.sha256(file.read_bytes()).hexdigest()[:12]}" if file.is_file() else value
