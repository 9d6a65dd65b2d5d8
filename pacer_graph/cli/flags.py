"""The flags that commands share: where to connect, and one for each setting."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from pacer_graph.cli.functions import CheckFlag, EffectFlag, Function, KeyFlag, function_from, version_of
from pacer_graph.cli.help import OTHER_SETTINGS, HelpAllFlag
from pacer_graph.errors import InputError
from pacer_graph.settings import ADAPTIVE, Preset, Settings, SettingsFile, read_environment, read_file, use_of

_CONNECTION: dict[str, tuple[type, str]] = {
    "base_url": (str, "The server's address. Default: PACER_BASE_URL, else http://localhost:8000/v1."),
    "model": (
        str,
        "Default: PACER_MODEL, else the one that the server lists. With --local: a GGUF file, "
        "OWNER/REPO/FILE.gguf on the Hugging Face hub, or a SmolLM2 or SmolLM3 checkpoint.",
    ),
    "models": (
        Path,
        "A TOML file that names models, for --voters, --escalate-to and --reviewer. Default: PACER_MODELS.",
    ),
    "extra_body": (str, "A JSON object of more fields for every request."),
    "timeout": (
        float,
        "Seconds that any model may stay silent before it is asked again. "
        "Default: 300, or its own for a model that goes through LangChain.",
    ),
    "local": (bool, "Run a model on this machine, with settings to suit."),
}
_FUNCTIONS = {"check": CheckFlag, "key": KeyFlag, "effect": EffectFlag}
_FUNCTIONS_OF = {"doctor": (), "audit": ("check", "effect")}
"""The commands that do not take them all."""
_LONGEST_TIMEOUT = 7 * 24 * 3600
LIST_SETTINGS = ("labels", "free_text", "voters")
SETTINGS_HELP = "A TOML file of settings. Flags win over it. Default: PACER_SETTINGS."


@dataclass(frozen=True)
class Shared:
    base_url: str | None
    model: str | None
    models: Path | None
    extra_body: str | None
    timeout: float | None
    local: bool | None
    settings: dict[str, Any]
    """Only those that were given as flags."""
    file: SettingsFile
    """Those of the settings file that this command takes."""
    check: Function | None
    key: Function | None
    effect: Function | None
    function_versions: dict[str, str]
    """Of those three, if given. Stored work that they have shaped must be filed under this."""


def with_shared_flags(
    command_name: str, *, preset: str | None = None, also: Collection[str] = (), defaults: Mapping[str, str] = {}
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Add the flags to a command, which gets them as its `shared` argument.

    `preset` is its default one, if it takes presets. `also` are settings for which it has flags of its own.
    `defaults` are the words for `--help` where the command's default is not the preset's.
    """
    names = [name for name in Settings.model_fields if command_name in use_of(name).commands]
    flags = [_flag(name, kind, text) for name, (kind, text) in _CONNECTION.items()]
    flags.append(_flag("settings", Path, SETTINGS_HELP))
    functions = {name: _FUNCTIONS[name] for name in _FUNCTIONS_OF.get(command_name, _FUNCTIONS)}
    flags += [_parameter(name, annotation) for name, annotation in functions.items()]
    flags += [_setting_flag(name, defaults.get(name) or _default_of(name, preset)) for name in names]
    flags.append(_parameter("help_all", HelpAllFlag))

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            del values["help_all"]
            given = {name: value for name in names if (value := values.pop(name)) is not None}
            if given.get("preset", "paper") not in get_args(Preset):
                raise InputError(f"--preset must be paper or adaptive, not {given['preset']!r}.")
            connection = {name: values.pop(name) for name in _CONNECTION}
            if connection["timeout"] is not None and not 0 < connection["timeout"] <= _LONGEST_TIMEOUT:
                raise InputError(f"--timeout must be above 0 and at most {_LONGEST_TIMEOUT} seconds.")
            file = settings_file(values.pop("settings"))
            taken = {name: value for name, value in file.fields.items() if name in names or name in also}
            named = {name: value for name in functions if (value := values.pop(name)) is not None}
            shared = Shared(
                **connection,
                settings=given,
                file=SettingsFile(file.source, taken),
                check=function_from("--check", named.get("check")),
                key=function_from("--key", named.get("key")),
                effect=function_from("--effect", named.get("effect")),
                function_versions={name: version_of(value) for name, value in named.items()},
            )
            command(shared=shared, **values)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "shared"]
        run.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *flags]}
        return run

    return decorate


def settings_file(path: Path | None) -> SettingsFile:
    """The settings of `--settings`, or else of `PACER_SETTINGS`, checked before anything else is done."""
    file = read_environment() if path is None else read_file(path)
    if file.fields:
        from pacer_graph.engine.run_settings import checked_file

        checked_file(file)
    return file


def _default_of(name: str, preset: str | None) -> str | None:
    paper = preset if name == "preset" else Settings.model_fields[name].default
    if preset is None or name not in ADAPTIVE:
        return None if paper is None else str(paper)
    values = {"paper": "unset" if paper is None else paper, "adaptive": ADAPTIVE[name]}
    (other,) = values.keys() - {preset}
    return f"{values[preset]}, or {values[other]} with --preset {other}"


def _setting_flag(name: str, default: str | None) -> inspect.Parameter:
    field = Settings.model_fields[name]
    kind = next((kind for kind in (bool, int, float) if kind in (field.annotation, *get_args(field.annotation))), str)
    text = f"{field.description} Or a file." if name.endswith(("_prompt", "_schema")) else str(field.description)
    if name in LIST_SETTINGS:
        return _flag(name, list[str], f"{text} Separate them with commas, or repeat the flag.", is_setting=True)
    return _flag(name, kind, f"{text} Default: {default}." if default else text, is_setting=True)


def _flag(name: str, kind: type, text: str, *, is_setting: bool = False) -> inspect.Parameter:
    flag = name.replace("_", "-")
    option = typer.Option(
        f"--{flag}/--no-{flag}" if kind is bool and is_setting else f"--{flag}",
        help=text,
        show_default=False,
        rich_help_panel=OTHER_SETTINGS if is_setting else None,
    )
    return _parameter(name, Annotated[kind | None, option])


def _parameter(name: str, annotation: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
