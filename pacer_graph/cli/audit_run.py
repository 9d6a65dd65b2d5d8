"""The course of `pacer audit`: which models are asked, and what is written and printed."""

import json
import os
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import typer

from pacer_graph import background
from pacer_graph.apps.audit.cases import Case, case_of, recorded_vote
from pacer_graph.apps.audit.findings import Docket
from pacer_graph.apps.audit.labels import read_sheet
from pacer_graph.apps.audit.recounts import Rules, recounted_vote
from pacer_graph.apps.audit.source import Logged, Source, Survey
from pacer_graph.apps.audit.summary import LABELS, conclude
from pacer_graph.apps.audit.voting import NamedModel, Panel, Voting
from pacer_graph.apps.evaluation.folder import locked_folder
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.apps.reports.audit_page import PAGE, write_pages
from pacer_graph.apps.reports.audit_text import audit_progress, print_likely_price, print_told, told, what_was_read
from pacer_graph.apps.reports.figures import money
from pacer_graph.apps.reports.terminal import note, say
from pacer_graph.cli.arguments import own_functions, settings_from, team_from
from pacer_graph.cli.flags import Shared
from pacer_graph.engine.line_up import described
from pacer_graph.errors import InputError, PacerError
from pacer_graph.files import check_writable, create_private, write_text
from pacer_graph.hosts.guard.vote import same_name
from pacer_graph.models.base import CallOptions
from pacer_graph.models.models_file import ListedModel, read_models
from pacer_graph.models.team import Team
from pacer_graph.settings import Settings, SettingsFile, merged

_SUMMARY = "audit.json"
_REPLIES = "pools"
_OF_A_RECOUNT = ("free_text", "min_confidence")
_RECOUNTED = (
    "The recorded ballots are counted again, with no request. Give any effect or min_confidence that the guard had, "
    "too. An escalation counts only where the guard asked for one."
)
_VOTED_AGAIN = "These are new votes, which are paid for. To count the recorded ones for nothing, name no model."


class Goal(NamedTuple):
    """A dry run has none."""

    out: Path
    sample: int | None
    precision: float


def audit_recorded(source: Source, goal: Goal | None, shared: Shared) -> None:
    rules = _rules_of_a_recount(shared)
    if goal is None:
        _survey(source)
        say("The votes are recorded, so the audit sends nothing and costs nothing.")
        return
    with _cases_in(goal.out) as cases:
        for number, logged in enumerate(source):
            assert logged.kept
            vote = recounted_vote(logged.step, logged.kept, rules) if rules else recorded_vote(logged.step, logged.kept)
            cases.append(case_of(number, logged, [vote]))
        note("\n".join(what_was_read(source.survey)))
        _report(source, Docket(cases, [Panel()]), goal)


def _rules_of_a_recount(shared: Shared) -> Rules | None:
    """None if the votes are taken as they were."""
    if needs := [*(name for name in shared.settings if name not in _OF_A_RECOUNT), *["check"] * bool(shared.check)]:
        flag = needs[0].replace("_", "-")
        raise InputError(f"--{flag} needs new votes, which are paid for: name their models with --voters or --models.")
    if unused := [name for name in shared.file.fields if name not in _OF_A_RECOUNT]:
        note(f"Not applied from {shared.file.source}: {', '.join(unused)}. That needs new votes, with --voters.")
    fields = {name: value for name, value in shared.file.fields.items() if name in _OF_A_RECOUNT}
    if not (fields or shared.settings or shared.effect):
        return None
    settings = settings_from(
        replace(shared, file=SettingsFile(shared.file.source, fields)), "adaptive", for_whole_reply=True
    )
    note(_RECOUNTED)
    return Rules(settings.free_text, shared.effect, settings.min_confidence)


def audit_live(source: Source, goal: Goal, shared: Shared) -> None:
    settings, listed = settings_from(shared, "adaptive", for_whole_reply=True), read_models(shared.models)
    panels = _panels(shared, settings, listed)
    survey = _survey(source)
    if source.path.is_dir():
        note(_VOTED_AGAIN)
    with _cases_in(goal.out, _REPLIES) as cases, team_from(shared, settings) as team:
        voters = _voters(panels, team, settings)
        panels = _second_opinions(panels, {name: voter.name for name, voter in voters.items()}, survey)
        voting = Voting(panels, voters, settings, own_functions(shared), goal.out / _REPLIES)
        ledger = voting.ledger
        try:
            with audit_progress(voting, survey.steps.total()):
                voting.run(source, cases)
        except KeyboardInterrupt:
            note(f"Interrupted. {ledger.replies:,} new replies are saved in {goal.out}, and the same command goes on.")
            raise typer.Exit(130) from None
        note(f"New replies: {ledger.replies:,}" + (f", which cost {money(ledger.cost)}." if ledger.cost else "."))
        if voting.reused:
            note(
                f"Reused {voting.reused:,} replies that {goal.out} already had. "
                "If another server or model now answers under the same name, use another --out."
            )
        try:
            _report(source, Docket(cases, panels), goal)
        except (PacerError, typer.Exit) as error:
            raise ledger.stopped_by or error from None


def _survey(source: Source) -> Survey:
    """A whole pass, so that a bad row is found before anything is paid for."""
    for _ in source:
        pass
    note("\n".join(what_was_read(source.survey)))
    return source.survey


def _panels(shared: Shared, settings: Settings, listed: Mapping[str, ListedModel]) -> list[Panel]:
    """The voters that the user named, or else each listed model by itself."""
    strong = settings.escalate_to
    for name in (*(settings.voters or ()), *filter(None, [strong])):
        if name not in listed:
            known = f"The models file has {', '.join(listed)}" if listed else "Give a models file with --models"
            raise InputError(f"{name!r:.80} is not a listed model. {known}.")
    if settings.voters:
        panels = [Panel(settings.voters, strong)]
    elif shared.model or shared.local or not listed or (shared.base_url and not shared.models):
        panels = [Panel([shared.model or os.environ.get("PACER_MODEL") or "the server's model"], strong)]
    else:
        panels = [Panel([name], strong) for name in listed if name != strong]
    if not panels or strong in panels[0].voters:
        raise InputError(f"{strong} has only one ballot, so --escalate-to needs another model as the voter.")
    return panels


def _voters(panels: Sequence[Panel], team: Team, settings: Settings) -> dict[str, NamedModel]:
    team.known_voters(settings)  # raises if two are the same model
    voters = {}
    for name in _names_in(panels):
        lone = merged(settings, {"voters": [name] if name in team.listed else None})
        (model,) = team.roles(lone).voters
        server = (
            {"model": model.name} if model.name else background.wait(described(model, CallOptions(), is_needed=True))
        )
        voters[name] = NamedModel(model, str(server["model"]))
    return voters


def _names_in(panels: Sequence[Panel]) -> list[str]:
    return list(dict.fromkeys(name for panel in panels for name in (*panel.voters, panel.escalate_to) if name))


def _second_opinions(panels: Sequence[Panel], names: Mapping[str, str], survey: Survey) -> list[Panel]:
    """Those that have a voter other than the logged model. `names` are the models' own."""
    own = [name for name in names if all(same_name(names[name], drafter) for drafter in survey.steps)]
    if not (useful := [panel for panel in panels if set(panel.voters) - set(own)]):
        raise InputError(f"{own[0]} wrote the logged calls, and so is no second opinion: name another voter.")
    for name in own:
        note(f"{name} is not asked, because it wrote the logged calls, which are its ballots.")
    return useful


def print_price(source: Source, out: Path | None, shared: Shared) -> None:
    """Until `out` has replies, this reads only the models file, and so needs no key and no server."""
    settings, listed = settings_from(shared, "adaptive", for_whole_reply=True), read_models(shared.models)
    panels, survey = _panels(shared, settings, listed), _survey(source)
    entries = {name: listed.get(name, ListedModel()) for name in _names_in(panels)}
    names = {name: one.model or (one.langchain or "").partition(":")[2] or name for name, one in entries.items()}
    panels = _second_opinions(panels, names, survey)
    requests, prompts, seen = Counter[str](), Counter[str](), set[str]()
    with _lacking_in(out, panels, shared, settings) as lacking:
        for logged in (one for one in source if one.key not in seen):
            seen.add(logged.key)
            asked = [name for name in lacking(logged) if not same_name(names[name], logged.step.drafter.name)]
            requests.update(asked)
            prompts.update(dict.fromkeys(asked, logged.prompt_tokens))
    owed = {name: (requests[name], prompts[name], entries[name].prices) for name in _names_in(panels)}
    print_likely_price(owed, panels[0].escalate_to)


@contextmanager
def _lacking_in(
    out: Path | None, panels: Sequence[Panel], shared: Shared, settings: Settings
) -> Iterator[Callable[[Logged], Collection[str]]]:
    """Gives a function that names the models whose replies to a step the folder lacks."""
    if not (out and any((out / _REPLIES).glob("*.jsonl"))):
        yield lambda logged: _names_in(panels)
        return
    with locked_folder(out, ()), team_from(shared, settings) as team:
        yield Voting(panels, _voters(panels, team, settings), settings, own_functions(shared), out / _REPLIES).lacking


@contextmanager
def _cases_in(out: Path, *parts: str) -> Iterator[Log[Case]]:
    """Take the folder, and give a file for this run's cases. What would spoil the end of a run is refused now."""
    if (out / "manifest.json").exists():
        raise InputError(f"{out} is an evaluation's folder, whose page the audit would replace: use another --out.")
    with locked_folder(out, parts):
        read_sheet(out / LABELS)
        for name in (PAGE, _SUMMARY):
            check_writable(out / name)
        (path := out / ".cases.jsonl").unlink(missing_ok=True)
        create_private(path)
        try:
            yield Log(path, Case)
        finally:
            path.unlink(missing_ok=True)


def _report(source: Source, docket: Docket, goal: Goal) -> None:
    if not docket.is_disputed:
        whys = (one["why"] for found in docket.findings((), {}, goal.precision) for one in found["left_out"])
        raise PacerError(f"No call could be voted on ({next(whys).rstrip('.')}).")
    summary, to_label = conclude(source, docket, *goal)
    text = told(summary, goal.out)
    write_text(goal.out / _SUMMARY, json.dumps(summary, indent=1), private=True)
    write_pages(goal.out, text, list(what_was_read(source.survey)), docket, to_label)
    print_told(text)
    say(f"{goal.out / PAGE} shows each dispute, and each call to label, with its conversation.")
    if any(one["failed"] for one in summary["set_ups"]):
        raise typer.Exit(1)
