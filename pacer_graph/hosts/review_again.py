"""Reviewing a kept run again, with another prompt or another reviewer. No attempt is sampled again."""

import os
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, cast

from langchain_core.messages import convert_to_messages
from langchain_core.prompts import BasePromptTemplate
from langgraph.types import StateSnapshot
from pydantic import BaseModel

from pacer_graph import background
from pacer_graph.answers.custom import Check, Effect, OwnFunctions
from pacer_graph.engine.line_up import repeating_voters
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Caller, Run
from pacer_graph.engine.run_settings import with_overrides
from pacer_graph.engine.traces import checked, stored_answer
from pacer_graph.errors import InputError
from pacer_graph.graph import reviewed
from pacer_graph.method.recipe import METHODS
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.team import Team, Voters, team_of
from pacer_graph.prompts.templates import prompt_field
from pacer_graph.records import LineUp, PacketEntry, Server, Trace, Verdict, answers_of
from pacer_graph.settings import Settings, merged, use_of
from pacer_graph.state import Output, State, all_traces, all_verdicts, checked_edit
from pacer_graph.stored.migrations import migrated
from pacer_graph.stored.runs import SavedRun, load_run


def review_again(
    run: str | os.PathLike[str] | StateSnapshot | Mapping[str, Any],
    model: Voters = None,
    *,
    review_prompt: str | BasePromptTemplate[Any] | None = None,
    output: type[BaseModel] | None = None,
    check: Check | None = None,
    effect: Effect | None = None,
    key: Callable[[str], Hashable] | None = None,
    same: Callable[[str, str], bool] | None = None,
    extract: Callable[[str], str | None] | None = None,
    **settings: Any,
) -> Output:
    """Repeat only the reviews and the vote of a run, and give `answer`, `messages` and `pacer`, as the graph does.

    Args:
        run: The path of a saved run, or the state of a graph whose sampling has ended, from `get_state`.
        model: The model that reviews, or one for each of the run's voters. Left out, it is found as for `create_graph`.
        review_prompt: Template text, a built-in name or a LangChain template. Left out, it is the run's own.
        output: Runs keep neither this nor the five functions that follow it, so give them again, as to `create_graph`.
        **settings: Those that still matter after sampling, such as `candidates`, `review_tokens` or `seed`.
    """
    kept = KeptRun.from_file(load_run(Path(run))) if isinstance(run, str | os.PathLike) else KeptRun.from_state(run)
    if late := [name for name in settings if name in Settings.model_fields and not applies_to_reviews(name)]:
        raise InputError(f"{late[0]} decides how attempts are sampled, so only a new run can change it.")
    if not check and any("rejected" in trace for trace in kept.traces):
        raise InputError("This run's check rejected some answers, to which a review could return: give check again.")
    kept = replace(kept, question=replace(kept.question, output=output))
    chosen = kept.settings_for_reviews({**settings, **prompt_field(review_prompt)})
    team = team_of(merged(chosen, {"voters": None, "escalate_to": None, "reviewer": None}), model)
    roles, own = kept.reviewers(team, chosen), OwnFunctions(extract, same, key, check, effect)

    async def work() -> State:
        servers = {one: await one.describe(CallOptions()) for one in dict.fromkeys(roles.voters)}
        again = kept.run(roles, servers, chosen, own)
        traces = await kept.traces_for(again)
        return await reviewed(again, traces, kept.threshold, None, kept.packet_for(again, traces))

    state = background.wait(work())
    messages: list[Any] = [*kept.question.conversation(), *state["messages"]]
    parsed = {"parsed": state.get("parsed")} if output else {}
    return cast(Output, {"answer": state["answer"], "messages": messages, "pacer": state["pacer"], **parsed})


def applies_to_reviews(setting: str) -> bool:
    return "assemble_packet" in use_of(setting).nodes


@dataclass(frozen=True)
class KeptRun:
    """A run up to the end of its sampling."""

    question: Question
    settings: Settings
    line_up: LineUp
    traces: Sequence[Trace]
    threshold: float | None
    verdicts: Sequence[Verdict]
    packet: Sequence[PacketEntry]

    @classmethod
    def from_file(cls, saved: SavedRun) -> Self:
        traces = saved["sampled"]
        verdicts = [*saved.get("verdicts", ()), *(one for trace in traces for one in trace.get("verdicts", ()))]
        begun = Question(saved["problem"]), Settings(**saved["settings"]), saved["line_up"]
        return cls(*begun, traces, saved["pacer"]["threshold"], verdicts, saved["pacer"]["packet"])

    @classmethod
    def from_state(cls, given: object) -> Self:
        values = given.values if isinstance(given, StateSnapshot) else given
        if isinstance(values, Mapping):
            values = values.get("values", values)  # as LangGraph's SDK gives a state
        if not isinstance(values, Mapping) or "state_format" not in values:
            raise InputError(
                "review_again needs the path of a saved run, or the state of PACER's own graph, from get_state. "
                "For a subgraph, that is the `state` of its task in the parent's: see docs/prompts.md."
            )
        state = cast(State, migrated(values))
        if len(traces := all_traces(state)) < state["settings"]["attempts"]:
            raise InputError("This state does not have all its traces yet: take one from after the sampling.")
        question = Question(state["problem"], convert_to_messages(state["messages"]), state["history_length"])
        settings = Settings(**state["settings"])
        packet = checked_edit(state["packet"], "packet", PacketEntry)
        return cls(question, settings, state["line_up"], traces, state["threshold"], all_verdicts(state), packet)

    def settings_for_reviews(self, overrides: Mapping[str, Any]) -> Settings:
        """Every trace of the pool is reviewed to the end, even if the run had found no need."""
        fields: dict[str, Any] = {"review_unanimous": True, "review_settled": True, "token_budget": None}
        if "review_prompt" in overrides or not METHODS[self.settings.method].reviews:
            fields["method"] = "pacer"
        return with_overrides(self.settings, {**fields, **overrides})

    def reviewers(self, team: Team, settings: Settings) -> Roles:
        """For each voter: a given model, or the named reviewer, or its own in the models file, or the default one."""
        makers, given = self.line_up["voters"], team.given.voters
        if len(given) not in (0, 1, len(makers)):
            raise InputError(f"The run has {len(makers)} voters: give one model to review them all, or one for each.")
        if given or settings.reviewer:
            models = given or [team.named(settings.reviewer or "", "reviewer")]
            return Roles([models[n % len(models)] for n in range(len(makers))])
        default = team.default
        return Roles(
            [team.named(name, "The run") if name in team.listed or not default else default for name in makers]
        )

    def run(self, roles: Roles, servers: Mapping[Model, Server], settings: Settings, own: OwnFunctions) -> Run:
        """`servers` describe the reviewers, which take their voters' places."""
        pairs = zip(self.line_up["voters"], roles.voters, strict=True)
        live = {name: servers[model] for name, model in pairs if model in servers}
        line_up: LineUp = {**self.line_up, "servers": {**self.line_up["servers"], **live}}
        line_up["repeating"] = repeating_voters(Roles([NoModel()] * len(roles.voters)), self.line_up, self.settings)
        line_up["scored"] &= METHODS[self.settings.method].scores  # a plain majority's traces weigh 1 each
        caller = Caller(uuid.uuid4().hex, on_server_lost="raise", finishes_reviews=True)
        return Run.of(self.question, roles, line_up, settings, own, caller, self.verdicts)

    async def traces_for(self, run: Run) -> list[Trace]:
        """They may have been made with another check, or with none."""
        return [await checked(run, one, stored_answer(run, one)) if one["answer"] else one for one in self.traces]

    def packet_for(self, run: Run, traces: Sequence[Trace]) -> Sequence[PacketEntry]:
        """Its own, with any edits, unless `run` calls for another. Empty if one has to be made."""
        sizes = [(one.candidates, one.rationale_tokens) for one in (self.settings, run.settings)]
        is_same = sizes[0] == sizes[1] and answers_of(traces) == answers_of(self.traces)
        return self.packet if is_same and run.recipe.steps.shows_packet else ()
