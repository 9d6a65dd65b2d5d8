"""The set-ups that `pacer tune` chooses among, and how each did on every problem."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, permutations, product
from typing import Self

import msgspec
import numpy as np

from pacer_graph.answers.choosing import offers_tools
from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN, Folder
from pacer_graph.apps.evaluation.guarding import Guarded, GuardReplays
from pacer_graph.apps.evaluation.replays import ANY_WORDS, Draw, ReplayedVote, Replays
from pacer_graph.apps.evaluation.set_ups import UNNAMED, Fields, SetUp, task_fields
from pacer_graph.engine.run_settings import with_fitting_measure
from pacer_graph.errors import InputError
from pacer_graph.files import write_text
from pacer_graph.method.screening import median_length
from pacer_graph.records import Prices, answers_of, gave_an_answer
from pacer_graph.settings import ROUND_OF_A_LONE_VOTER, Measure, Settings

SEARCH_FORMAT = 2
MAX_LOSS = 0.02
MEASURES: tuple[Measure, ...] = ("top_k", "top_token")
_FILE = "search.json"
_UNFINISHED = "unfinished"
_MAJORITY_SIZES = (*range(1, 17), 20, 24, 32, 48, 64, 96, 128, 192, 256, 512, 1024, 2048)
_RACE_SIZES = (5, 8, 16, 32, 64, 128, 256)
# Small evaluations get more draws, so that all take about as long.
_TRACES_TO_REPLAY = 16_000
_MOST_DRAWS = 20


class Tried(msgspec.Struct):
    """One set-up. Each list has an entry for each problem, which is a mean over its draws or has one for each."""

    settings: Fields
    right: list[list[float]]
    confidence: list[list[float | None]]
    tokens: list[float]
    cost: list[float]
    tool_set: list[list[int]] = []
    guarded: list[list[Guarded]] = []
    """These two are read only if the problems have tools. The second is empty unless the guard can run the set-up."""

    @classmethod
    def of(cls, settings: Fields, votes: Sequence[np.ndarray], guarded: Iterable[list[Guarded]] = ()) -> Self:
        """`votes` has, for each problem, a `ReplayedVote` for each draw."""
        found = dict(zip(ReplayedVote._fields, np.array(votes, dtype=float).transpose(2, 0, 1), strict=True))
        return cls(
            settings,
            found["right"].tolist(),
            _known(found["confidence"]),
            found["tokens"].mean(axis=1).tolist(),
            found["cost"].mean(axis=1).tolist(),
            found["tool_set"].astype(int).tolist(),
            list(guarded),
        )


def _known(values: np.ndarray) -> list[list[float | None]]:
    return [[None if math.isnan(value) else value for value in draws] for draws in values.tolist()]


class Facts(msgspec.Struct):
    """What holds for one problem under every set-up."""

    conversation: int
    has_tools: bool
    tool_sets: list[list[str]]
    wants_call: bool
    has_right_trace: bool
    fields: dict[str, bool]
    """Whether each field is right in any trace."""
    no_calls: list[str | None]
    """What the user's check said to the replies with no call: why it rejected them, or None."""
    assumes_agreement: bool = False
    """Whether it has several replies in prose, which count as agreeing because no model could compare them."""
    judged_by: str | None = None
    """The model that said which of its replies in prose agree, if any had to."""
    has_format: bool = False
    """Whether it has a `response_format` of its own."""

    @classmethod
    def of(cls, replays: Replays, conversation: int) -> Self:
        stored, grades = replays.stored, replays.grades
        right = [stored.traces[place]["answer"] for place, is_right in grades.of_trace.items() if is_right]
        fields, request = dict[str, bool](), replays.run.problem.get("request", {})
        for answer in right[:1] or dict.fromkeys(answers_of([*stored.traces.values()])):
            graded = grades.fields(answer, right=bool(right))
            fields |= {name: is_right or fields.get(name, False) for name, is_right in graded.items()}
        has_tools = offers_tools(request) or any(stored.calls.values())
        no_calls = dict.fromkeys(
            trace["reason"] if "rejected" in trace else None
            for place, trace in stored.traces.items()
            if has_tools and not stored.calls[place] and gave_an_answer(trace)
        )
        return cls(
            conversation,
            has_tools,
            replays.tool_sets,
            grades.wants_call,
            bool(right),
            fields,
            [*no_calls],
            assumes_agreement=sum(trace["answer"] == ANY_WORDS for trace in stored.traces.values()) > 1,
            judged_by=replays.judged_by,
            has_format="response_format" in request,
        )


class Search(msgspec.Struct):
    format: int
    task: str
    """What was evaluated, in words."""
    priced: bool
    """Whether every model has prices. If not, tokens stand for the cost."""
    models: list[str]
    set_ups: list[Tried]
    right_traces: int
    failed_traces: int = 0
    """Those that a server did not give, and that the next evaluation would try again."""
    with_replacement: bool = False
    functions: dict[str, str] = {}
    """The names of the user's `check`, `key` and `effect`."""
    extra_body: list[str] = []
    """The fields of `--extra-body`, which no settings file can hold."""
    problems: list[Facts] = []
    source: str = ""
    """The file of the problems, and when they were evaluated."""
    estimated: list[str] = []
    """The models whose cost rests on estimated token counts."""
    assumed_to_share: list[str] = []
    """The models whose attempts may share a prompt in a replay, though nothing showed that their server allows it."""
    one_choice: list[str] = []
    """The models whose attempts were each charged a prompt, on every problem."""
    max_loss: float = MAX_LOSS
    """How much less accurate than the strongest single model the choice may be."""
    is_logged: bool = False
    """Whether gold answers are only what was logged, so that all figures are agreement and not accuracy."""

    @property
    def has_tools(self) -> bool:
        return any(problem.has_tools for problem in self.problems)

    @property
    def conversations(self) -> list[int]:
        return [problem.conversation for problem in self.problems] or [
            n for tried in self.set_ups[:1] for n in range(len(tried.right))
        ]

    def keep_in(self, folder: Folder) -> None:
        write_text(folder.path / _FILE, msgspec.json.encode(self).decode())
        (folder.path / _UNFINISHED).unlink(missing_ok=True)


def withdraw_search(folder: Folder) -> None:
    """Until a new one is kept. Removing it would not do, because a search can be made again from the other results."""
    write_text(folder.path / _UNFINISHED, "")


def check_finished(folder: Folder) -> None:
    if (folder.path / _UNFINISHED).exists():
        raise InputError(
            f"{folder.path}: its last evaluation failed or is still running, so its results are out of date. "
            + RUN_EVAL_AGAIN
        )


def kept_search(folder: Folder) -> Search | None:
    """None if the folder has none."""
    check_finished(folder)
    if not (path := folder.path / _FILE).exists():
        return None
    try:
        if msgspec.json.decode(text := path.read_bytes(), type=Versioned).format > SEARCH_FORMAT:
            raise InputError(f"{folder.path}: written by a newer pacer-graph; upgrade to open it.")
        search = msgspec.json.decode(text, type=Search)
        if _is_whole(search):
            return search
    except (OSError, msgspec.DecodeError):
        pass
    raise InputError(f"{path}: damaged. {RUN_EVAL_AGAIN}")


def _is_whole(search: Search) -> bool:
    """Whether each list has an entry for every problem. A search with no facts lacks the lists that came with them."""
    sizes = {len(search.problems)} - {0}
    for tried in search.set_ups:
        usual = (tried.right, tried.confidence, tried.tokens, tried.cost, tried.tool_set)
        sizes |= {len(one) for one in usual if one or search.problems}
        sizes |= {len(tried.guarded)} - {0}
    return len(sizes) < 2


class Versioned(msgspec.Struct):
    format: int


def draws_wanted(problems: int, attempts: Mapping[str, int], sizes: Mapping[str, int]) -> int:
    if max(sizes.values()) == 1:
        return 1
    return max(1, min(_MOST_DRAWS, _TRACES_TO_REPLAY // (problems * sum(attempts.values()))))


def search_problem(replays: Replays, set_ups: Sequence[SetUp], draws: Sequence[Draw]) -> np.ndarray:
    """A `ReplayedVote` for each set-up and draw. All get the same draws. This blocks."""
    votes: list[list[ReplayedVote]] = [[replays.vote(set_up, draw) for draw in draws] for set_up in set_ups]
    return np.array(votes, dtype=float)


def guard_problem(replays: Replays, set_ups: Sequence[SetUp | None], draws: Sequence[Draw]) -> list[list[Guarded]]:
    """As `search_problem`, for what the guard would do. This blocks."""
    guard = GuardReplays(replays)
    return [[guard.step(set_up, draw) for draw in draws] if set_up else [] for set_up in set_ups]


def candidates(
    settings: Settings,
    attempts: Mapping[str, int],
    prices: Mapping[str, Prices | None],
    windows: set[int],
    first: Replays,
) -> Iterator[Fields]:
    """The `first` problem tells which measures were kept, and roughly which windows can fill."""
    task = task_fields(settings)
    for model, most in attempts.items():
        voter = {} if model == UNNAMED else {"voters": [model]}
        for fields in (*_plain(most), *_screened(model, most, windows, first)):
            yield {**fields, **voter, **task}
    for fields in _together(attempts, prices):
        yield {"method": "majority", **fields, **task}


def distinct(found: Sequence[Fields]) -> list[Fields]:
    return list({msgspec.json.encode(fields, order="sorted"): fields for fields in found}.values())


def _plain(most: int) -> Iterator[Fields]:
    for size in sorted({most, *(size for size in _MAJORITY_SIZES if size < most)}):
        yield {"method": "majority", "attempts": size}
    for size, lead in product(sorted({most, *(size for size in _RACE_SIZES if size < most)}), (2, 3, 4)):
        if size >= 2 * lead:
            yield {"method": "majority", "attempts": size, "stop_lead": lead}


def _screened(model: str, most: int, windows: set[int], first: Replays) -> Iterator[Fields]:
    length = median_length({**known.trace, "phase": "warmup"} for known in first.pool(model, "top_k"))
    fitting = sorted(window for window in windows if window <= 2 * length or window == min(windows))[-4:]
    kept = [name for name in MEASURES if any(known.trace["scored"] for known in first.pool(model, name))]
    measures = [name for name in kept if runs_with(name, first)] if most > 1 else []
    rules: list[Fields] = [{"attempts": size} for size in sorted({min(size, most) for size in (4, 8, 16, most)})]
    rules.append({"attempts": most, "stop_lead": 4 if most > 16 else 3})
    for rule, window, measure, keep in product(rules, fitting, measures, (10.0, 25.0, 50.0)):
        yield {"method": "deepconf", **rule, "window": window, "confidence_measure": measure, "keep_percent": keep}
    # These cancel nothing, so they can gain only in accuracy, and that takes all the attempts. A mean needs no window.
    scores = [*product(("tail", "lowest_tenth"), fitting), ("mean", fitting[0])]
    for (score, window), measure, keep in product(scores, measures, (10.0, 50.0)):
        screening = {"trace_score": score, "window": window, "confidence_measure": measure, "keep_percent": keep}
        yield {"method": "deepconf", "attempts": most, **screening}


def runs_with(measure: Measure, first: Replays) -> bool:
    """A live run under a grammar takes a measure of its own."""
    asked = first.run.settings.model_copy(update={"confidence_measure": measure})
    return with_fitting_measure(asked, first.run.problem.get("request", {})).confidence_measure == measure


def _together(attempts: Mapping[str, int], prices: Mapping[str, Prices | None]) -> Iterator[Fields]:
    """Pairs and trios of voters, and escalation to a model that is no cheaper than any of the voters."""
    price = {model: known.input + known.output for model, known in prices.items() if known}
    price = price if len(price) == len(prices) else dict.fromkeys(prices, 0.0)
    # The first voter wins a tie, and drafts under the guard. Of three, that is the dearest.
    named = sorted((model for model in attempts if model != UNNAMED), key=lambda model: -price[model])
    teams = (*permutations(named, 2), *combinations(named, 3))
    for voters in teams:
        yield {"voters": list(voters)}
        for rounds in (2, 4):
            if rounds <= min(attempts[model] for model in voters):
                yield {"voters": list(voters), "attempts": rounds * len(voters)}
    alone = [(model,) for model in attempts if attempts[model] >= ROUND_OF_A_LONE_VOTER]
    for team, strong in product((*alone, *teams), named):
        if strong not in team and price[strong] >= max(price[model] for model in team):
            yield {**({} if team == (UNNAMED,) else {"voters": list(team)}), "escalate_to": strong}
