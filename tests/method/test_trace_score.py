"""DeepConf's other scores rank finished traces, and cancel none."""

import json
from pathlib import Path

import pytest

from pacer_graph import Settings, create_graph
from tests.helpers import QUESTION, chat
from tests.scripted import by_attempt, trace

# With a window of 2, each of these is the best under one score.
LEVELS = {
    "lowest_window": [5] * 21,
    "tail": [2] * 19 + [9, 9],
    "lowest_tenth": [2] + [7] * 20,
    "mean": [1, 1] + [8] * 19,
}
SCORES = {"lowest_window": 5, "tail": 9, "lowest_tenth": (4.5 + 7) / 2, "mean": (2 + 8 * 19) / 21}
ANSWERS = dict(zip(LEVELS, "1234", strict=True))


@pytest.fixture(autouse=True)
def script(server):
    server.script = by_attempt(*(trace(ANSWERS[score], levels) for score, levels in LEVELS.items()))


@pytest.mark.parametrize("score", LEVELS)
def test_the_score_decides_the_pool_and_the_weights(server, score):
    settings = Settings(method="deepconf", attempts=4, window=2, keep_percent=25, seed=0, trace_score=score)
    report = create_graph(chat(server), settings).invoke(QUESTION)["pacer"]
    assert report["votes"] == [{"answer": ANSWERS[score], "weight": pytest.approx(SCORES[score]), "count": 1}]
    assert all(one["status"] == "finished" for one in report["traces"]) == (score != "lowest_window")


def test_an_evaluation_replays_a_list_of_scores_on_one_pool(server, pacer):
    Path("problems.jsonl").write_text('{"question": "Q?", "answer": "2"}')
    flags = "--attempts=4 --window=2 --keep-percent=25 --seed=0 --methods=deepconf --out=results"
    out = pacer("eval", "problems.jsonl", *flags.split(), "--trace-score", ",".join(LEVELS)).out
    summary = json.loads(Path("results/summary.json").read_text())
    found = dict(
        zip((row["trace_score"] for row in summary["results"]), summary["problems"][0]["answers"], strict=True)
    )
    assert (found, len(server.attempts), "lowest_tenth" in out) == (ANSWERS, 4, True)
