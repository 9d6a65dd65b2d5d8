"""Replaying one problem as a step of an agent whose every tool is guarded. The first attempt is the draft."""

import json
from collections.abc import Container, Hashable, Sequence
from contextlib import suppress
from functools import cache

import msgspec

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.kind import Call
from pacer_graph.answers.tool_calls import NO_CALL
from pacer_graph.apps.evaluation.attempts import Place
from pacer_graph.apps.evaluation.replays import Draw, Replays
from pacer_graph.apps.evaluation.set_ups import SetUp
from pacer_graph.method.backing import Outcome, Poll
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.spending import all_spent, total_cost
from pacer_graph.records import Trace, can_agree


class Guarded(msgspec.Struct, array_like=True, frozen=True):
    draft_is_right: bool
    cost: float
    """Of the draft and the vote."""
    outcome: Outcome | None = None
    """None if the draft calls no tool, so that no vote is held."""
    is_right: bool = False
    """Whether the calls that the vote lets run are right."""
    confidence: float | None = None
    tool_set: int = 0
    """The place in `Replays.tool_sets` of the tools that the draft calls."""

    @property
    def runs(self) -> bool:
        return self.outcome in ("approved", "edited")


class _Everything(Container[str]):
    def __contains__(self, name: object) -> bool:
        return True


class GuardReplays:
    def __init__(self, replays: Replays) -> None:
        run, self._replays = replays.run, replays
        request = {"tools": None, **run.problem.get("request", {})}
        self._kind = GuardedCalls(request, _Everything(), run.settings.free_text, run.own.effect)
        self._ballot = cache(self._ballot_of)
        self._groups = cache(lambda answers: self._kind.grouping(answers).groups_for_stopping(answers))
        self._polls: dict[Hashable, Poll] = {}

    def step(self, set_up: SetUp, draw: Draw) -> Guarded:
        """`set_up` is one that `SetUp.of_guard` made."""
        places = self._replays.places(set_up, draw)
        is_right, draft = self._replays.grades.of_trace, self._ballot(places[0])
        if not (calls := self._calls_of(places[0])):
            return Guarded(is_right.get(places[0], False), self._cost(set_up, [draft]))
        attempts = self._attempts(set_up, draft, places)
        poll = self._poll(set_up, calls, attempts, None)
        if set_up.escalation is not None and poll.wants_escalation:
            escalation: Trace = {**self._ballot(places[-1]), "attempt": len(attempts), "phase": "escalation"}
            poll = self._poll(set_up, calls, attempts, escalation)
            attempts.append(escalation)
        running = poll.backed["attempt"] if poll.backed and poll.outcome == "edited" else 0
        return Guarded(
            is_right.get(places[0], False),
            self._cost(set_up, attempts),
            poll.outcome,
            poll.outcome in ("approved", "edited") and is_right.get(places[running], False),
            poll.confidence,
            self._replays.tool_set_of(calls),
        )

    def _attempts(self, set_up: SetUp, draft: Trace, places: Sequence[Place]) -> list[Trace]:
        attempts = [draft, *map(self._ballot, places[1 : set_up.recipe.attempts])]
        if len(set_up.voters) > 1:
            return [{**trace, "attempt": number} for number, trace in enumerate(attempts)]
        raced = replay(
            list(map(WholeTrace, attempts)),
            set_up.recipe,
            lambda answers: self._groups(tuple(answers)),
            most_together=lambda attempt: self._replays.most_together[places[0].model],
        ).traces
        if len(raced) > 1 and "shares_request" in raced[1]:  # the agent made the draft, in a request of its own
            raced[1] = {**raced[1], "prompt_tokens": attempts[1]["prompt_tokens"], "shares_request": False}
        return [{**draft, "attempt": 0}, *raced[1:]]

    def _poll(self, set_up: SetUp, calls: Sequence[Call], attempts: Sequence[Trace], escalation: Trace | None) -> Poll:
        """Many set-ups come down to the same ballots, so each such poll is held once."""
        traces, tools = [*attempts, *filter(None, [escalation])], sorted(call["name"] for call in calls)
        ballots = tuple((one["answer"], one["status"], one["tokens"] > 0, can_agree(one)) for one in traces)
        lone = (set_up.voters[0], set_up.escalation) if len(set_up.voters) == 1 else None
        if (key := (lone, *tools, ballots, escalation is None)) not in self._polls:
            has_check = self._replays.run.own.check is not None
            asked = set_up.recipe, self._kind, list(attempts), tools, escalation
            self._polls[key] = Poll.of(*asked, min_confidence=None, has_check=has_check)
        return self._polls[key]

    def _calls_of(self, place: Place) -> list[Call]:
        """Those that an agent would act on. It takes arguments that are no JSON object for no call."""
        calls: list[Call] = []
        for call in self._replays.stored.calls.get(place, ()):
            with suppress(ValueError, RecursionError):
                if isinstance(args := json.loads(call["arguments"] or "{}"), dict):
                    calls.append({"name": call["name"], "args": args})
        return calls

    def _ballot_of(self, place: Place) -> Trace:
        trace = self._replays.pool(place.model, "top_k")[place.attempt].trace.copy()
        trace.pop("shares_request", None)
        # The guard neither compares nor checks the words of a reply with no call.
        if not self._replays.stored.calls.get(place) and (trace["answer"] is not None or "rejected" in trace):
            trace["answer"] = NO_CALL
            trace.pop("stands_alone", None)
        return trace

    def _cost(self, set_up: SetUp, traces: Sequence[Trace]) -> float:
        return total_cost(all_spent(set_up.recipe, traces, self._replays.run.prompt_size), set_up.prices)
