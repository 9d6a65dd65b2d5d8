"""What an evaluation recommends among several models, and what it calls its figures."""

import re
from pathlib import Path

import numpy as np
import pytest

from pacer_graph import Settings
from pacer_graph.apps.evaluation.statistics import least_gains
from tests.evaluation import steps
from tests.pools import EVAL, pool, summary, write_pool


def two_models(count, slips):
    """The cheap model is wrong on the first `slips` problems, and the dear one never."""

    def traces(n):
        return [{"model": "cheap", "tokens": 1, "answer": int(n >= slips)}, {"model": "dear", "tokens": 9, "answer": 1}]

    write_pool({"id": n, "answer": 1, "traces": traces(n)} for n in range(count))


def test_a_set_up_that_cannot_be_told_apart_is_not_recommended_for_that(pacer):
    two_models(30, slips=1)
    out = pacer(*EVAL).out
    assert ("Use dear alone." in out, "Nothing cheaper was shown to be within 2 points" in out) == (True, True)
    # One loss in 30 gives a bound of (1 + 1.645 sqrt(2)) / 30 = 0.111.
    for max_loss, model in ((0.11, "dear"), (0.112, "cheap")):
        assert pacer("tune", "out", f"--max-loss={max_loss}").out.startswith(f"Use {model} alone.")
    assert "Use cheap alone." in pacer(*EVAL, "--max-loss=0.112").out
    assert (pacer("tune", "out").status, Settings.load("pacer.toml").voters) == (0, ["cheap"])
    assert [line[0] for line in Path("pacer.toml").read_text().splitlines() if line].count("#") == 1
    assert "Warning: no vote was shown to be within 2" in pacer("tune", "out", "--max-loss=0.02", "--precision=0.5").out


def test_too_few_problems_get_their_rows_and_no_recommendation(pacer):
    two_models(29, slips=0)
    status, out, _ = pacer(*EVAL)
    assert (status, "there are only 29" in out, "29/29" in out, summary()["choice"]) == (0, True, True, None)
    status, _, err = pacer("tune", "out")
    assert (status, "there are only 29" in err, list(Path().rglob("*.toml"))) == (2, True, [])


def test_steps_of_one_conversation_widen_the_bound():
    differences = np.array([[1.0] * 4 + [-1.0] * 2 + [0.0] * 34])
    assert least_gains(differences, range(40)) == pytest.approx((4 - 2 - 1.645 * 7**0.5) / 40)
    assert least_gains(differences, np.arange(40) // 2) == pytest.approx((2 - 1 - 1.645 * 4**0.5) / 20)


def test_a_max_loss_that_cannot_apply_is_refused(pacer):
    write_pool(pool(1, 0, problems=1, size=1))
    assert "only one is evaluated" in pacer(*EVAL, "--max-loss=0.05").err
    two_models(2, slips=0)
    for wrong in ("2", "-0.1", "nan"):
        assert "--max-loss must be a share" in pacer(*EVAL, f"--max-loss={wrong}").err
    pacer(*EVAL)
    assert "two ways to choose" in pacer("tune", "out", "--max-loss=0.1", "--max-tokens-per-question=5").err


def test_logged_answers_give_agreement_and_never_accuracy(pacer, team, few_problems):
    def logged(step):
        reply = {"role": "assistant", "tool_calls": [{"id": "1", "type": "function", "function": step["answer"][0]}]}
        return {"messages": [*step["messages"][:2], reply], "tools": step["tools"]}

    steps.write(*(logged(steps.step(order)) for order in range(5)))
    said = [pacer(*steps.EVAL, "--free-text=reason", "--max-loss=0.5").out, pacer("tune", "out", "--precision=0.1").out]
    pages = [re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", path.read_text()) for path in Path("out").rglob("*.html")]
    assert (summary()["is_logged"], len(pages)) == (True, 6)
    meaning = r"The gold answers are only what was logged.*an answer is right\."
    for text in (*said, Path("out/report.html").read_text()):
        assert ("Agreement (95% interval)" in text, len(re.findall(meaning, text))) == (True, 1)
    for text in (*said, *pages):
        assert re.findall(r"(?i)\b(accura\w+|right|wrong)\b", re.sub(meaning, "", text)) == []
