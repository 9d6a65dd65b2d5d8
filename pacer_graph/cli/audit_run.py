"""The course of `pacer audit`: which models are asked, and what is written and printed."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import typer

from pacer_graph import background
from pacer_graph.apps.audit.cases import Case, case_of, recorded_vote
from pacer_graph.apps.audit.findings import Docket
from pacer_graph.apps.audit.labels import read_sheet
from pacer_graph.apps.audit.source import Source, Survey
from pacer_graph.apps.audit.summary import LABELS, conclude
from pacer_graph.apps.audit.voting import Panel, Voter, Voting
from pacer_graph.apps.evaluation.folder import Folder
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.apps.reports.audit_page import PAGE, write_pages
from pacer_graph.apps.reports.audit_text import audit_progress, print_likely_price, print_told, told, what_was_read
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
from pacer_graph.settings import Settings, merged

_SUMMARY = "audit.json"


class Goal(NamedTuple):
    """A dry run has none."""

    out: Path
    sample: int | None
    precision: float


def audit_recorded(source: Source, goal: Goal | None) -> None:
    if goal is None:
        _survey(source)
        say("The votes are recorded, so the audit sends nothing and costs nothing.")
        return
    with _cases_in(goal.out) as cases:
        for number, logged in enumerate(source):
            assert logged.kept
            cases.append(case_of(number, logged, [recorded_vote(logged.step, logged.kept)]))
        note("\n".join(what_was_read(source.survey)))
        _report(source, Docket(cases, [Panel()]), goal)


def audit_live(source: Source, goal: Goal | None, shared: Shared) -> None:
    settings, listed = settings_from(shared, "adaptive", for_whole_reply=True), read_models(shared.models)
    panels = _panels(shared, settings, listed)
    survey = _survey(source)
    if goal is None:
        _print_price(panels, listed, survey)
        return
    with _cases_in(goal.out) as cases, team_from(shared, settings) as team:
        voters = _voters(panels, team, settings)
        panels = _second_opinions(panels, {name: voter.name for name, voter in voters.items()}, survey)
        voting = Voting(panels, voters, settings, own_functions(shared), goal.out / "pools")
        ledger = voting.ledger
        try:
            with audit_progress(voting, survey.steps.total()):
                voting.run(source, cases)
        except KeyboardInterrupt:
            note(f"Interrupted. {ledger.replies:,} new replies are saved in {goal.out}, and the same command goes on.")
            raise typer.Exit(130) from None
        note(f"New replies: {ledger.replies:,}" + (f", which cost {ledger.cost:.4f}." if ledger.cost else "."))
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


def _voters(panels: Sequence[Panel], team: Team, settings: Settings) -> dict[str, Voter]:
    team.known_voters(settings)  # raises if two are the same model
    voters = {}
    for name in _names_in(panels):
        lone = merged(settings, {"voters": [name] if name in team.listed else None})
        (model,) = team.roles(lone).voters
        server = (
            {"model": model.name} if model.name else background.wait(described(model, CallOptions(), is_needed=True))
        )
        voters[name] = Voter(model, str(server["model"]))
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


def _print_price(panels: Sequence[Panel], listed: Mapping[str, ListedModel], survey: Survey) -> None:
    """From the models file alone, so that it needs no key and no server."""
    entries = {name: listed.get(name, ListedModel()) for name in _names_in(panels)}
    names = {name: one.model or (one.langchain or "").partition(":")[2] or name for name, one in entries.items()}
    asked = {}
    for name in _names_in(_second_opinions(panels, names, survey)):
        others = [drafter for drafter in survey.steps if not same_name(names[name], drafter)]
        requests, prompt = (sum(counts[one] for one in others) for counts in (survey.steps, survey.prompt_tokens))
        asked[name] = requests, prompt, entries[name].prices
    print_likely_price(asked, panels[0].escalate_to)


@contextmanager
def _cases_in(out: Path) -> Iterator[Log[Case]]:
    """Take the folder, and give a file for this run's cases. What would spoil the end of a run is refused now."""
    if (out / "manifest.json").exists():
        raise InputError(f"{out} is an evaluation's folder, whose page the audit would replace: use another --out.")
    with Folder(out).locked():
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
    summary = conclude(source, docket, *goal)
    text = told(summary, goal.out)
    write_text(goal.out / _SUMMARY, json.dumps(summary, indent=1), private=True)
    write_pages(goal.out, text, list(what_was_read(source.survey)), docket)
    print_told(text)
    say(f"{goal.out / PAGE} shows each dispute with its conversation.")
    if any(one["failed"] for one in summary["set_ups"]):
        raise typer.Exit(1)
