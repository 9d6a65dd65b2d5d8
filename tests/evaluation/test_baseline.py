"""`--baseline` names the row that the others are tested against."""

import re
from pathlib import Path

import pytest

from tests.evaluation import steps
from tests.helpers import contested
from tests.pools import EVAL, pool, summary, write_pool
from tests.scripted import trace


def test_each_row_meets_the_baseline_of_its_own_attempts_and_scoring(pacer, server):
    server.script = contested(lambda request: trace("43"))
    steps.write(*({"question": f"Q{n}?", "answer": 43} for n in range(6)))
    flags = ["--attempts=8", "--budgets=4,8", "--warmup=4", "--keep-percent=50,100", "--window=4", "--seed=0"]
    out = pacer(*steps.EVAL, *flags, "--methods=pacer", "--baseline=deepconf").out
    rows = summary()["results"]
    assert (summary()["baseline"], [row["method"] for row in rows if not row["baseline"]]) == (
        "deepconf",
        ["deepconf"] * 4,
    )
    for row in rows:
        if paired := row["baseline"]:
            rival = rows[paired["result"]]
            assert (rival["attempts"], rival["keep_percent"]) == (row["attempts"], row["keep_percent"])
            assert paired["wins"] - paired["losses"] == row["correct"] - rival["correct"]
    cell = "+6 -0, p=0.03: better (deepconf, keep 50% @ 8)"
    for text in (out, Path("out/report.html").read_text()):
        assert ("vs deepconf" in text, cell in text, "vs majority" in text) == (True, True, False)


def test_a_listed_model_is_sampled_to_be_the_baseline(pacer, team):
    steps.write(*map(steps.step, range(5)))
    out = pacer(*steps.EVAL, "--free-text=reason", "--voters=mini,flash", "--methods=majority", "--baseline=strong").out
    assert [len(server.requests) for server in team] == [5, 5, 5]
    assert [row["baseline"] and row["baseline"]["losses"] for row in summary()["results"]] == [1, 1, None, 1]
    assert re.search(r"strong .*the baseline", out)


@pytest.mark.parametrize("name", ["deep", ""])
def test_a_wrong_name_is_refused_before_any_request(pacer, team, name):
    steps.write(steps.step(0))
    status, _, err = pacer(*steps.EVAL, f"--baseline={name}")
    assert (status, "race, mini, flash, strong" in err, steps.sent(team)) == (2, True, set())


def test_a_baseline_that_the_traces_do_not_allow_is_refused(pacer):
    write_pool(pool(1, 0, problems=1, size=2))
    status, _, err = pacer(*EVAL, "--baseline=pacer")
    assert (status, "--baseline pacer cannot be replayed, because reviews need a server" in err) == (2, True)
