"""What an audit found, as `audit.json` holds it. Only a few numbers of each call stay in memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple, TypedDict

import numpy as np

from pacer_graph.apps.audit.cases import Case, CaseCall, NoVote, Vote
from pacer_graph.apps.audit.estimates import Evidence, Figures, Judged, evidence_of, figures_of
from pacer_graph.apps.audit.voting import Panel
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.apps.evaluation.precision import Share
from pacer_graph.method.backing import Outcome

_MOST_REASONS = 3


class Counts(TypedDict):
    calls: int
    approved: int
    edited: int
    rejected: int
    unsure: int
    cost: float | None
    """Of all their votes. None without prices."""
    median_seconds: float | None
    p95_seconds: float | None


class Reason(TypedDict):
    why: str
    calls: int


class Threshold(TypedDict):
    min_confidence: float
    share: float
    """Of the calls, those that it approves."""
    approved_right: Share | None


class Advice(TypedDict):
    precision: float
    verdict: Literal["none_needed", "set", "none_safe", "too_few_labels"]
    min_confidence: float | None
    thresholds: list[Threshold]


class SetUpFindings(TypedDict):
    voters: list[str]
    escalate_to: str | None
    total: Counts
    tools: dict[str, Counts]
    differences: dict[str, int]
    """In how many stopped steps each argument differed, the commonest first."""
    failed: int
    """The calls that have no vote because a model failed. They are in no other count."""
    left_out: list[Reason]
    faults: list[Reason]
    """These two have only the commonest reasons."""
    evidence: Evidence
    figures: Figures | None
    threshold: Advice | None
    """These two are None without labels."""


class _Ruled(NamedTuple):
    id: str
    conversation: str
    tool: str
    outcome: Outcome
    confidence: float
    cost: float | None
    seconds: float


class _SetUp:
    def __init__(self) -> None:
        self.calls: list[_Ruled] = []
        self.differences, self.left_out, self.faults = Counter[str](), Counter[str](), Counter[str]()
        self.failed = 0

    def add(self, case: Case, vote: Vote | NoVote) -> None:
        if isinstance(vote, NoVote):
            self.left_out[vote.why] += len(case.calls)
            self.failed += vote.is_failure * len(case.calls)
            return
        self.differences.update(vote.differences)
        self.faults.update(dict.fromkeys(vote.faults, len(case.calls)))
        rest = vote.confidence or 0.0, vote.cost and vote.cost / len(case.calls), vote.seconds
        for call, outcome in zip(case.calls, vote.outcomes, strict=True):
            self.calls.append(_Ruled(call.id, case.conversation, call.tool, outcome, *rest))


class Docket:
    """The cases of one audit, which lie on disk."""

    def __init__(self, cases: Log[Case], panels: Sequence[Panel]) -> None:
        self.is_disputed: dict[str, bool] = {}
        """By the id of each call that has a vote."""
        self.unsure: set[str] = set()
        """The ids of the calls that any set-up leaves to a person."""
        self.answered: dict[str, bool] = {}
        """The labels of people who answered a pause."""
        self.disputes: list[int] = []
        """Where the disputed cases lie, in the order of the log."""
        self.cases, self.panels = cases, panels
        self._set_ups = [_SetUp() for _ in panels]
        self._offsets: dict[str, int] = {}
        # The votes ended in any order, which must not change the result.
        for _, offset in sorted((case.number, offset) for offset, case in cases.scan()):
            self._add(cases.read(offset), offset)

    def _add(self, case: Case, offset: int) -> None:
        for set_up, vote in zip(self._set_ups, case.votes, strict=True):
            set_up.add(case, vote)
        votes = [vote for vote in case.votes if isinstance(vote, Vote)]
        if is_disputed := any(not vote.is_unanimous or set(vote.outcomes) != {"approved"} for vote in votes):
            self.disputes.append(offset)
        for call in case.calls if votes else ():
            if any("unsure" in vote.outcomes for vote in votes):
                self.unsure.add(call.id)
            if not self.is_disputed.get(call.id):
                self.is_disputed[call.id], self._offsets[call.id] = is_disputed, offset
            if call.is_right is not None:
                self.answered[call.id] = call.is_right and self.answered.get(call.id, True)

    def sampled(self, ids: Iterable[str]) -> list[int]:
        """Where the undisputed cases of these calls lie."""
        offsets, disputes = (self._offsets[id_] for id_ in ids if id_ in self._offsets), set(self.disputes)
        return [offset for offset in dict.fromkeys(offsets) if offset not in disputes]

    def calls(self, ids: Iterable[str]) -> Iterator[tuple[Case, CaseCall]]:
        for id_ in ids:
            case = self.cases.read(self._offsets[id_])
            yield case, next(call for call in case.calls if call.id == id_)

    def findings(self, guarded: Iterable[str], labels: Mapping[str, bool], precision: float) -> list[SetUpFindings]:
        found = []
        for panel, set_up in zip(self.panels, self._set_ups, strict=True):
            by_tool = defaultdict[str, list[_Ruled]](list, {tool: [] for tool in guarded})
            for call in set_up.calls:
                by_tool[call.tool].append(call)
            has_labels, judged = any(call.id in labels for call in set_up.calls), self._judged(set_up.calls, 0)
            found.append(
                SetUpFindings(
                    voters=list(panel.voters),
                    escalate_to=panel.escalate_to,
                    total=_counts(set_up.calls),
                    tools={tool: _counts(calls) for tool, calls in sorted(by_tool.items())},
                    differences=dict(set_up.differences.most_common()),
                    failed=set_up.failed,
                    left_out=_commonest(set_up.left_out),
                    faults=_commonest(set_up.faults),
                    evidence=evidence_of(judged, labels),
                    figures=figures_of(judged, labels) if has_labels else None,
                    threshold=self._advice(set_up.calls, labels, precision) if has_labels else None,
                )
            )
        return found

    def _judged(self, calls: Sequence[_Ruled], least: float) -> list[Judged]:
        return [
            Judged(
                one.id,
                one.conversation,
                self.is_disputed[one.id],
                is_approved=_passes(one, least),
                is_unsure=one.outcome == "unsure" or one.id in self.answered,
            )
            for one in calls
        ]

    def _advice(self, calls: Sequence[_Ruled], labels: Mapping[str, bool], precision: float) -> Advice:
        """The lowest `min_confidence` under which the whole interval of the approved calls reaches `precision`."""
        # Rounded down, or a threshold would stop the very calls that it was measured on.
        levels = sorted({math.floor(1000 * call.confidence) / 1000 for call in calls if call.outcome == "approved"})
        thresholds = [
            Threshold(
                min_confidence=least,
                share=sum(_passes(call, least) for call in calls) / len(calls),
                approved_right=figures_of(self._judged(calls, least), labels)["approved_right"],
            )
            for least in levels
        ]
        advice = Advice(precision=precision, verdict="none_safe", min_confidence=None, thresholds=thresholds)
        for least, right in zip(levels, (one["approved_right"] for one in thresholds), strict=True):
            if right and right["interval"][0] >= precision:
                is_lowest = least == levels[0]
                return (
                    {**advice, "verdict": "none_needed"}
                    if is_lowest
                    else {**advice, "verdict": "set", "min_confidence": least}
                )
            if right is None or right["interval"][1] >= precision:
                advice["verdict"] = "too_few_labels"
        return advice


def _passes(call: _Ruled, least: float) -> bool:
    return call.outcome == "approved" and call.confidence >= least


def _counts(calls: Sequence[_Ruled]) -> Counts:
    outcomes, costs = Counter(call.outcome for call in calls), [call.cost for call in calls]
    median, slow = (
        np.percentile([call.seconds for call in calls], [50, 95]).round(3).tolist() if calls else (None, None)
    )
    return Counts(
        calls=len(calls),
        approved=outcomes["approved"],
        edited=outcomes["edited"],
        rejected=outcomes["rejected"],
        unsure=outcomes["unsure"],
        cost=None if None in costs else math.fsum(filter(None, costs)),
        median_seconds=median,
        p95_seconds=slow,
    )


def _commonest(reasons: Counter[str]) -> list[Reason]:
    return [Reason(why=why, calls=calls) for why, calls in reasons.most_common(_MOST_REASONS)]
