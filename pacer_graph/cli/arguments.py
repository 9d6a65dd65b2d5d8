"""From flags to settings, prompts and an endpoint."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from pacer_graph.answers.choosing import shapes_replies
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.local.embedded import embedded_server, local_defaults
from pacer_graph.apps.reports.terminal import note
from pacer_graph.cli.flags import LIST_SETTINGS, Shared
from pacer_graph.engine.run_settings import with_answer_format, with_overrides
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes
from pacer_graph.models.models_file import read_models
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.team import Team, listed_team
from pacer_graph.prompts.templates import BUILT_IN, Kind, checked, placeholders
from pacer_graph.settings import Settings, merged, overlaid

T = TypeVar("T")


def settings_from(shared: Shared, preset: str = "paper", *, for_whole_reply: bool = False) -> Settings:
    """Flags win over the file, the file over the preset, and the preset over the local model's values.

    `preset` applies if neither names one. A local model keeps its fewer attempts under any preset.
    """
    local = local_fields(shared)
    attempts, given = local.pop("attempts", None), {"preset": preset, **given_fields(shared)}
    settings = with_overrides(Settings(), overlaid(local, given))
    if not (
        settings.attempts or settings.round_size(len(settings.voters or [None]), escalates=bool(settings.escalate_to))
    ):
        settings = merged(settings, {"attempts": attempts})
    return with_answer_format(settings, extra_body_of(shared), for_whole_reply=for_whole_reply)


def own_functions(shared: Shared) -> OwnFunctions:
    return OwnFunctions(key=shared.key, check=shared.check, effect=shared.effect)


def named_format(shared: Shared) -> str | None:
    """The kind of answer that the user has asked for, if any."""
    given = given_fields(shared)
    if shapes_replies(extra_body_of(shared)):
        given.setdefault("answer_format", "auto")
    return "labels" if given.get("labels") else "json" if given.get("answer_schema") else given.get("answer_format")


def local_fields(shared: Shared) -> dict[str, Any]:
    return local_defaults(shared.model) if shared.local else {}


def given_fields(shared: Shared) -> dict[str, Any]:
    given = dict(shared.settings)
    for kind in BUILT_IN:
        if f"{kind}_prompt" in given:
            given[f"{kind}_prompt"] = prompt_from(kind, given[f"{kind}_prompt"])
    for name in LIST_SETTINGS:
        if len(values := given.get(name, ())) == 1:
            given[name] = [value.strip() for value in values[0].split(",")]
    if "answer_schema" in given:
        given["answer_schema"] = _schema_from(given["answer_schema"])
    # The preset's values must not count as named, nor replace those of the file.
    preset = {"preset": given.pop("preset")} if "preset" in given else {}
    given = {**overlaid(shared.file.fields, given), **preset}
    if shared.model and not shared.local:
        if "voters" in shared.settings:
            raise InputError("--model would not be asked beside --voters: give only one of them.")
        given.pop("voters", None)  # the flag wins over the file
    return given


def _schema_from(value: str) -> object:
    is_text = value.lstrip().startswith("{")
    try:
        return json.loads(value if is_text else decode_text(read_bytes(Path(value), limit_mb=1), value))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{'--answer-schema' if is_text else value}: not valid JSON ({error}).") from None


def prompt_from(kind: Kind, value: str) -> str:
    """A built-in name, a file or template text. Only the command line reads files."""
    if value in BUILT_IN[kind] or (kind, value) == ("solve", "auto"):
        return value
    is_file = os.path.exists(value)  # noqa: PTH110  (Path.exists raises on long template text)
    text = decode_text(read_bytes(Path(value), limit_mb=1), value).strip() if is_file else value
    try:
        checked(kind, text)
    except InputError as error:
        if is_file:
            raise InputError(f"{value}: {error}") from None
        raise error if placeholders(text) else InputError(f"{str(error).rstrip('.')}, nor a file.") from None
    return text


def review_prompts_from(values: Sequence[str] | None) -> dict[str, str]:
    """Each prompt under a short label."""
    prompts = {value: prompt_from("review", value) for value in values or ()}
    return {f"prompt {n}" if placeholders(value) else value: prompts[value] for n, value in enumerate(prompts, 1)}


def listed(flag: str, values: Sequence[str] | None, kind: Callable[[str], T]) -> list[T]:
    """A flag that may be repeated, or hold a list with commas."""
    items = [item for value in values or () for item in value.replace(",", " ").split()]
    try:
        return [kind(item) for item in items]
    except ValueError:
        raise InputError(f"{flag} must be a list of numbers such as 8,16, not {','.join(items)!r}.") from None


@contextmanager
def team_from(shared: Shared, settings: Settings) -> Iterator[Team]:
    listed = read_models(shared.models)
    with connected(shared) as connection:
        is_named = shared.local or shared.base_url or connection.model or os.environ.get("PACER_BASE_URL")
        yield listed_team(listed, connection, settings.concurrency, has_default=bool(is_named), timeout=shared.timeout)


@contextmanager
def connected(shared: Shared) -> Iterator[Connection]:
    if not shared.local:
        yield Connection.from_environment(shared.base_url, shared.model, extra_body_of(shared))
        return
    if shared.base_url:
        raise InputError("--local starts a server of its own: leave out either it or --base-url.")
    body = extra_body_of(shared)
    with embedded_server(shared.model, note) as server:
        yield Connection(server.base_url, body=body)


def extra_body_of(shared: Shared) -> dict[str, Any]:
    try:
        body = json.loads(shared.extra_body or "{}")
    except ValueError:
        body = None
    if not isinstance(body, dict):
        raise InputError("""--extra-body must be a JSON object, such as '{"min_p": 0.05}'.""")
    return body
