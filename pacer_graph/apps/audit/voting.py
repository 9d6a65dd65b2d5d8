"""Putting each logged step to each set-up, through the guard's own vote."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

from pacer_graph import background
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.audit.cases import Case, NoVote, Vote, case_of, shown, vote_of
from pacer_graph.apps.audit.recounts import Rules, attempt, settled_early
from pacer_graph.apps.audit.replies import STOPPED, Ledger, StepReplies, StoredVoter
from pacer_graph.apps.audit.source import Logged, Source
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.errors import PacerError
from pacer_graph.hosts.guard.guard import Guard
from pacer_graph.hosts.guard.step import Step
from pacer_graph.hosts.guard.vote import VoteResult, same_name
from pacer_graph.models.base import Model
from pacer_graph.settings import Settings, merged

_OWN_DRAFT = "the voter wrote the draft itself, and so is no second opinion"
_ABOUT_THE_USERS_FLAGS = ("comparison_failed", "free_text_unknown")


class Panel(NamedTuple):
    """The models of one set-up, by the names that the user gave them. Recorded votes have none."""

    voters: Sequence[str] = ()
    escalate_to: str | None = None

    def __str__(self) -> str:
        voters = " and ".join(self.voters) or "the recorded votes"
        return f"{voters}, then {self.escalate_to}" if self.escalate_to else voters


class NamedModel(NamedTuple):
    model: Model
    name: str
    """As its server knows it."""


@dataclass
class Voting:
    panels: Sequence[Panel]
    voters: dict[str, NamedModel]
    settings: Settings
    own: OwnFunctions
    folder: Path
    """Of the replies."""
    ledger: Ledger = field(default_factory=Ledger)
    done: int = 0
    asked: int = 0
    """These two count steps, for a display on another thread."""
    reused: int = 0
    """The replies that the folder had before this run."""
    _seen: set[str] = field(default_factory=set)

    def run(self, source: Source, cases: Log[Case]) -> None:
        """Once a model has stopped the audit, the stored replies are still voted on, and no more are paid for."""
        waiting, in_use = enumerate(source), WeakValueDictionary[str, asyncio.Lock]()

        async def work() -> None:
            for number, logged in waiting:
                async with in_use.setdefault(logged.key, asyncio.Lock()):  # a step that recurs is asked once
                    cases.append(case_of(number, logged, await self._votes_on(logged)))
                self.done += 1

        asyncio.run(background.together(work() for _ in range(self.settings.concurrency)))

    def lacking(self, logged: Logged) -> set[str]:
        """The models that this step may still have to ask. From now on, nothing is paid for."""
        self.ledger.stopped_by = PacerError(STOPPED)
        if not (replies := StepReplies(self.folder, logged, self.ledger)).stored:
            return set(self.voters)
        models = self._models(replies)
        for panel in self.panels:
            background.wait(self._vote(logged.step, panel, models))
        names = {name for name, model in models.items() if model.lacks_reply}
        return names | {one.escalate_to for one in self.panels if one.escalate_to and names.intersection(one.voters)}

    def _models(self, replies: StepReplies) -> dict[str, StoredVoter]:
        return {name: StoredVoter(one.model, replies) for name, one in self.voters.items()}

    async def _votes_on(self, logged: Logged) -> list[Vote | NoVote]:
        replies = StepReplies(self.folder, logged, self.ledger)
        if self.ledger.stopped_by and not replies.stored:
            return [NoVote(STOPPED, is_failure=True) for _ in self.panels]
        had, models = set(replies.stored), self._models(replies)
        votes = [await self._vote(logged.step, panel, models) for panel in self.panels]
        self.asked += len(replies.stored) > len(had)
        self.reused += 0 if logged.key in self._seen else len(had & replies.used)
        self._seen.add(logged.key)
        return votes

    async def _vote(self, step: Step, panel: Panel, models: dict[str, StoredVoter]) -> Vote | NoVote:
        voters = [models[name] for name in panel.voters if not same_name(self.voters[name].name, step.drafter.name)]
        if not voters:
            return NoVote(_OWN_DRAFT, is_failure=False)
        strong = models[panel.escalate_to] if panel.escalate_to else None
        guard = Guard(
            list(step.guarded),
            voters=voters,
            settings=merged(self.settings, {"voters": None, "escalate_to": None}),
            escalate_to=strong,
            check=self.own.check,
            effect=self.own.effect,
        )
        try:
            result = await guard.observe(step)
        except PacerError as error:
            return NoVote(shown(str(error)), is_failure=True)
        return await asyncio.to_thread(self._as_the_guard_waits, step, result, voters, strong)

    def _as_the_guard_waits(
        self, step: Step, result: VoteResult, voters: Sequence[StoredVoter], strong: StoredVoter | None
    ) -> Vote | NoVote:
        """Every voter was heard, so that its reply is stored. The guard stops once the quickest have settled it."""
        outcomes = [ruling["outcome"] for ruling in result.clearance["rulings"].values()]
        seconds = max(voter.seconds for voter in voters)
        if strong and result.ballots[-1]["is_escalation"]:
            seconds += strong.seconds
        vote = vote_of(step, result.decision["confidence"], outcomes, result.ballots, result.usage, seconds)
        traces = [one for one in result.report["traces"] if one["phase"] != "escalation"]
        waits = {n: voter.seconds for n, voter in enumerate(voters[: len(traces) - 1], 1) if not voter.lacks_reply}
        attempts = [attempt(n, one["status"], one["answer"]) for n, one in enumerate(traces)]
        rules = Rules(self.settings.free_text, self.own.effect, self.settings.min_confidence)
        order = sorted(waits, key=waits.__getitem__)
        if len(voters) > 1 and (early := settled_early(step, attempts, order, rules, may_escalate=bool(strong))):
            vote.seconds, vote.confidence = waits[early[0]], early[1].confidence
        elif failed := next((one for one in result.ballots[1:] if one["status"] == "failed"), None):
            return NoVote(shown(f"{failed['model']}: {failed['reason']}"), is_failure=True)
        warnings = (one for one in result.report["warnings"] if one["code"] in _ABOUT_THE_USERS_FLAGS)
        vote.faults += [shown(warning["message"]) for warning in warnings]
        return vote
