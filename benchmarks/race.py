"""The stopping rules against plain majorities, replayed through the product's own schedule on recorded answers.

python -m benchmarks.race FOLDER [RUNS], where each FOLDER/*.jsonl.gz has problems with an `answer` and `traces`.
The pools hold no confidences or reviews, so this measures the race alone.
"""

import math
import random
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from operator import eq
from pathlib import Path

import numpy as np

from benchmarks.measure import print_table
from pacer_graph import Settings
from pacer_graph.answers.kind import Pregrouped
from pacer_graph.apps.evaluation.recorded import read_pools
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.tally import tally
from pacer_graph.records import unstarted

DRAWS = 256
PRESET = "the adaptive preset"
UNLIMITED = {"method": "majority", "concurrency": DRAWS}
RULES = {
    PRESET: Settings.adaptive(**UNLIMITED),
    "`stop_lead` 3, 24 attempts": Settings(**UNLIMITED, stop_lead=3, attempts=24),
    "`stop_lead` 5, 64 attempts": Settings(**UNLIMITED, stop_lead=5, attempts=64),
    "`stop_confidence` 0.95, 256 attempts": Settings(**UNLIMITED, stop_confidence=0.95),
}
BANDS = (0.2, 0.4, 0.6, 0.8)

Answers = Sequence[tuple[str | None, int]]
"""One problem's recorded answers, each with its length."""


@dataclass
class FileResult:
    """A score is [share right, tokens, time], the last two in multiples of one attempt's."""

    name: str
    majorities: np.ndarray
    """The score of a majority of 1, 2, ... attempts."""
    rules: dict[str, np.ndarray]
    runs: list[tuple[float, bool, bool]] = field(default_factory=list)
    """Each run of the preset: its confidence, and whether it was right and clear."""


def majorities(traces, groups, is_right) -> np.ndarray:
    """For a plain majority of the first 1, 2, ... traces: whether it is right, its tokens, and its longest trace."""
    standings: dict[str, tuple[int, int]] = {}
    leader, right = None, []
    for number, trace in enumerate(traces):
        if trace["answer"] is not None:
            name = groups[trace["answer"]]
            count, earliness = standings.get(name, (0, -number))
            standings[name] = count + 1, earliness
            leader = max(leader or name, name, key=standings.__getitem__)
        right.append(is_right(leader))
    lengths = [trace["tokens"] for trace in traces]
    return np.column_stack([right, np.cumsum(lengths), np.maximum.accumulate(lengths)])


def replay_file(path: Path, runs: int) -> FileResult:
    problems = [(p.answer, [(t.answer or None, t.length) for t in p.traces]) for _, p in read_pools(path)]
    return replay_problems(path.name.removesuffix(".jsonl.gz"), problems, runs)


def quick_wrong_replies() -> Answers:
    """A made-up model that is right 60% of the time, and whose one wrong answer comes in a third of the tokens."""
    lengths = range(500, 1500, 10)
    return [("right", 3 * length) for length in lengths] * 3 + [("wrong", length) for length in lengths] * 2


def replay_problems(source: str, problems: Sequence[tuple[str, Answers]], runs: int) -> FileResult:
    rounds = math.ceil(runs / len(problems))
    result = FileResult(source, np.zeros((DRAWS, 3)), defaultdict(partial(np.zeros, 3)))
    chance, recipes = random.Random(result.name), {name: Recipe.of(settings) for name, settings in RULES.items()}
    blank = unstarted(0, "online", "finished", None)
    for gold, answers in problems:
        pool = [
            WholeTrace({**blank, "answer": answer, "tokens": length, "length": length}) for answer, length in answers
        ]
        groups = {trace["answer"]: trace["answer"] for trace, _ in pool}
        for _ in range(rounds):
            drawn = chance.choices(pool, k=DRAWS)
            result.majorities += majorities([trace for trace, _ in drawn], groups, partial(eq, gold))
            for name, recipe in recipes.items():
                run = replay(drawn, recipe, groups)
                votes = (counted := tally(recipe, Pregrouped(groups), run.traces)).votes
                right = bool(votes) and votes[0].answer == gold
                result.rules[name] += [right, sum(trace["tokens"] for trace in run.traces), run.ticks]
                if name == PRESET and votes:
                    result.runs.append((counted.confidence, right, counted.pool.stands == "clear"))
    one_attempt = result.majorities[-1][1] / DRAWS
    for sums in (result.majorities, *result.rules.values()):
        sums /= [rounds * len(problems), one_attempt, one_attempt]
    return result


def row(name: str, score: np.ndarray, quick_wrong: np.ndarray | None = None) -> list[str]:
    last = "" if quick_wrong is None else f"{quick_wrong[0]:.1%}"
    return [name, f"{score[0]:.2%}", f"{score[1]:.1f}", f"{score[2]:.2f}", last]


def rule_rows(files: Sequence[FileResult], quick_wrong: FileResult) -> Iterator[list[str]]:
    plain = np.mean([file.majorities for file in files], axis=0)
    rules = {name: np.mean([file.rules[name] for file in files], axis=0) for name in RULES}
    as_accurate = next((size for size in range(1, DRAWS) if plain[size - 1][0] >= rules[PRESET][0]), DRAWS)
    sizes = {1: "", round(rules[PRESET][1]): ", of equal tokens", as_accurate: ", of equal accuracy", DRAWS: ""}
    for size, why in sizes.items():
        yield row(f"majority of {size}{why}", plain[size - 1], quick_wrong.majorities[size - 1])
    yield from (row(name, score, quick_wrong.rules[name]) for name, score in rules.items())
    worst = min(files, key=lambda file: file.rules[PRESET][0] - file.majorities[-1][0])
    yield row(f"worst file, {worst.name}: {PRESET}", worst.rules[PRESET])
    yield row(f"worst file: majority of {DRAWS}", worst.majorities[-1])


def confidence_rows(files: Sequence[FileResult]) -> Iterator[list[str]]:
    """Each file weighs the same, as in the first table."""
    sure, right, clear = np.array([run for file in files for run in file.runs]).T
    weights = np.concatenate([np.full(len(file.runs), 1 / len(file.runs) / len(files)) for file in files])
    edges = zip((0, *BANDS), (*BANDS, 1), strict=True)
    kinds = {f"{low} to {high}": (low <= sure) & (sure < high) for low, high in edges}
    for name, chosen in {**kinds, "clear": clear == 1, "contested": clear == 0}.items():
        if chosen.any():
            mean, accuracy = (np.average(values[chosen], weights=weights[chosen]) for values in (sure, right))
            yield [name, f"{weights[chosen].sum():.0%}", f"{mean:.2f}", f"{accuracy:.0%}"]


def main(folder: Path, runs: int = 8000) -> None:
    with ProcessPoolExecutor() as processes:
        files = list(processes.map(partial(replay_file, runs=runs), sorted(folder.glob("*.jsonl.gz"))))
    quick_wrong = replay_problems("quick wrong replies", [("right", quick_wrong_replies())], runs)
    title = f"The mean over {len(files)} files, with {runs:,} runs or more each, of {DRAWS} draws"
    print_table(title, ["Rule", "Right", "Tokens", "Time", "Right, quick wrong replies"], rule_rows(files, quick_wrong))
    print_table("The preset's runs", ["Confidence", "Runs", "Mean confidence", "Right"], confidence_rows(files))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
