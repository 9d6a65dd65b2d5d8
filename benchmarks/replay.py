"""`pacer eval` over a finished folder of synthetic pools: 256 traces of 20,000 tokens a problem."""

import random
import tempfile
from array import array
from pathlib import Path

from benchmarks.measure import Cost, alone, measured, print_table
from benchmarks.token_server import WORDS, token_server
from pacer_graph import Settings, background
from pacer_graph.apps.evaluation.bench import Cast, Evaluation, Progress
from pacer_graph.apps.evaluation.evaluate import Pages, evaluate
from pacer_graph.apps.evaluation.folder import Folder, Recording
from pacer_graph.apps.evaluation.variants import ROW_METHODS, make_variants
from pacer_graph.apps.problems.reader import GoldProblem
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.records import Completion

TOKENS = 20_000
SETTINGS = Settings(max_tokens=64, review_tokens=64, seed=0)
PROBLEMS = [GoldProblem(f"Q{n}", "0", n) for n in range(30)]


def run(url: str, path: Path, problems: list[GoldProblem], settings: Settings = SETTINGS) -> Cost:
    folder, progress = Folder(path), Progress()
    plan = Evaluation(
        settings, problems, make_variants(settings, ROW_METHODS, (), {}, {}), folder, {"": settings.attempts}
    )
    with folder.locked(), measured() as cost:
        cast = Cast({"": OpenAIModel(Connection(url), plan.settings.concurrency)})
        background.wait(evaluate(cast, plan, progress, Pages()))
    cost.tokens = progress.tokens
    return cost


def write_pools(path: Path) -> None:
    chance = random.Random(0)
    words = chance.choices(WORDS, k=TOKENS - 1)
    noise = array("d", (chance.uniform(4, 20) for _ in range(50 * TOKENS)))
    for problem in PROBLEMS:
        pool = Folder(path).attempts(problem.question)
        for attempt in range(SETTINGS.attempts):
            start, tokens = chance.randrange(49 * TOKENS), [*words, f" \\boxed{{{chance.randrange(3)}}}"]
            lengths, scores = array("I", map(len, tokens)), noise[start : start + TOKENS]
            pool.append(
                Recording.of(attempt, Completion("finished", None, "".join(tokens), TOKENS, 20, lengths, scores))
            )


def main() -> None:
    with token_server() as url, tempfile.TemporaryDirectory() as name:
        path = Path(name)
        alone(run, url, path, [GoldProblem("writes the manifest", "0", 0)], SETTINGS.model_copy(update={"attempts": 1}))
        write_pools(path)
        alone(run, url, path, PROBLEMS)  # fills the cache of reviews
        costs = ((count, alone(run, url, path, PROBLEMS[:count])) for count in (3, 30))
        print_table(
            "Replaying all seven methods and choosing settings, without writing the pages",
            ["Problems", "Seconds", "Peak MB", "Tokens generated"],
            ([count, f"{cost.seconds:.1f}", f"{cost.peak_mb:.0f}", cost.tokens] for count, cost in costs),
        )
