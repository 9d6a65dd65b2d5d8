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
from pacer_graph.evaluation.recorded import read_pools
from pacer_graph.evaluation.scoring import majorities
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.vote import confidence, tally
from pacer_graph.records import unstarted

DRAWS = 256
PRESET = "the adaptive preset"
UNLIMITED = {"method": "majority", "concurrency": DRAWS}
RULES = {
    PRESET: Settings.adaptive(**UNLIMITED),
    "`stop_lead` 3, 24 attempts": Settings(**UNLIMITED, stop_lead=3, attempts=24),
    "`stop_lead` 6, 96 attempts": Settings(**UNLIMITED, stop_lead=6, attempts=96),
    "`stop_confidence` 0.95, 256 attempts": Settings(**UNLIMITED, stop_confidence=0.95),
}
BANDS = (0.2, 0.4, 0.6, 0.8)


@dataclass
class FileResult:
    """A score is [share right, tokens, time], the last two in multiples of one attempt's."""

    name: str
    majorities: np.ndarray
    """The score of a majority of 1, 2, ... attempts."""
    rules: dict[str, np.ndarray]
    runs: list[tuple[float, bool, bool]] = field(default_factory=list)
    """Each run of the preset: its confidence, and whether it was right and clear."""


def replay_file(path: Path, runs: int) -> FileResult:
    problems = [problem for _, problem in read_pools(path)]
    rounds = math.ceil(runs / len(problems))
    result = FileResult(path.name.removesuffix(".jsonl.gz"), np.zeros((DRAWS, 3)), defaultdict(partial(np.zeros, 3)))
    chance, recipes = random.Random(result.name), {name: Recipe.of(settings) for name, settings in RULES.items()}
    for problem in problems:
        blank, gold = unstarted(0, "online", "finished", None), problem.answer
        pool = [WholeTrace({**blank, "answer": t.answer or None, "tokens": t.length}) for t in problem.traces]
        groups = {trace["answer"]: trace["answer"] for trace, _ in pool}
        for _ in range(rounds):
            drawn = chance.choices(pool, k=DRAWS)
            result.majorities += majorities([trace for trace, _ in drawn], groups, partial(eq, gold))
            for name, recipe in recipes.items():
                run = replay(drawn, recipe, groups)
                votes = tally(run.traces, groups, weighted=False)
                right = bool(votes) and votes[0].answer == gold
                result.rules[name] += [right, sum(trace["tokens"] for trace in run.traces), run.ticks]
                if name == PRESET and votes:
                    lead = votes[0].weight - sum(vote.weight for vote in votes[1:2])
                    sure = confidence(run.traces, groups, votes[0].answer)
                    result.runs.append((sure, right, lead >= RULES[PRESET].stop_lead))
    one_attempt = result.majorities[-1][1] / DRAWS
    for sums in (result.majorities, *result.rules.values()):
        sums /= [rounds * len(problems), one_attempt, one_attempt]
    return result


def row(name: str, score: np.ndarray) -> list[str]:
    return [name, f"{score[0]:.2%}", f"{score[1]:.1f}", f"{score[2]:.2f}"]


def rule_rows(files: Sequence[FileResult]) -> Iterator[list[str]]:
    plain = np.mean([file.majorities for file in files], axis=0)
    rules = {name: np.mean([file.rules[name] for file in files], axis=0) for name in RULES}
    as_accurate = next((size for size in range(1, DRAWS) if plain[size - 1][0] >= rules[PRESET][0]), DRAWS)
    sizes = {1: "", round(rules[PRESET][1]): ", of equal tokens", as_accurate: ", of equal accuracy", DRAWS: ""}
    yield from (row(f"majority of {size}{why}", plain[size - 1]) for size, why in sizes.items())
    yield from (row(name, score) for name, score in rules.items())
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
    title = f"The mean over {len(files)} files, with {runs:,} runs or more each, of {DRAWS} draws"
    print_table(title, ["Rule", "Right", "Tokens", "Time"], rule_rows(files))
    print_table("The preset's runs", ["Confidence", "Runs", "Mean confidence", "Right"], confidence_rows(files))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
