"""Choosing settings from an evaluation's folder."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from pacer_graph import Settings
from pacer_graph.apps.evaluation.folder import Folder
from pacer_graph.apps.evaluation.search import kept_search
from pacer_graph.apps.evaluation.set_ups import is_plain_majority
from pacer_graph.apps.evaluation.statistics import cheapest_within_noise
from tests.pools import EVAL, pool, write_pool
from tests.scripted import trace

pytestmark = pytest.mark.usefixtures("few_problems")


@pytest.fixture
def few_draws(pacer, monkeypatch):
    """As many as an evaluation of 250 problems gets."""
    monkeypatch.setattr("pacer_graph.apps.evaluation.search._MOST_DRAWS", 4)


def tuned(pacer, problems, *flags):
    write_pool(problems)
    assert pacer(*EVAL, "--methods=majority", "--temperature=0.7").status == 0
    status, out, _ = pacer("tune", "out", "--out=pacer.toml", *flags)
    assert status == 0
    return Settings.load("pacer.toml"), out


def test_a_planted_signal_is_found(pacer, few_draws):
    settings, out = tuned(pacer, pool(0.4, signal=3))
    assert (settings.method, settings.temperature, "points (+" in out) == ("deepconf", 0.7, True)


def test_no_gain_is_claimed_on_noise(pacer, few_draws):
    settings, out = tuned(pacer, pool(0.5, signal=0))
    assert (settings.method, "points" in out) == ("majority", False)


def test_one_attempt_is_a_proper_outcome(pacer, few_draws):
    settings, out = tuned(pacer, pool(1, signal=0, problems=5))
    assert (settings.attempts, out.startswith("Use one attempt.")) == (1, True)


def test_a_cap_on_tokens(pacer, few_draws):
    settings, _ = tuned(pacer, pool(0.7, signal=0, problems=10), "--max-tokens-per-question=150")
    assert settings.attempts == 3
    assert "even one attempt takes 48" in pacer("tune", "out", "--max-tokens-per-question=5").err


def test_reviews_that_were_paid_for_are_candidates(pacer, server, few_draws):
    server.script = lambda r: trace("1")
    write_pool(pool(0.1, 0, problems=10, size=4))
    pacer(*EVAL, "--methods=pacer", "--review-prompt=verify", f"--base-url={server.url}")
    assert "and reviewed" in pacer("tune", "out").out
    assert Settings.load("pacer.toml").review_prompt == "verify"


def test_a_gain_is_claimed_only_over_the_best_majority_of_any_size(pacer, few_draws):
    tuned(pacer, pool(0.7, signal=0, problems=10))
    plain = [tried for tried in kept_search(Folder(Path("out"))).set_ups if is_plain_majority(tried.settings)]
    assert [(tried.settings["attempts"], tried.tokens[0]) for tried in plain] == [(n, 48 * n) for n in range(1, 17)]
    # Here wrong traces outvote right ones, so the majority to beat is one attempt, and not the largest.
    shutil.rmtree("out")
    out = tuned(pacer, pool(0.3, signal=3))[1]
    assert 25 < float(re.search(r"costs no more +([\d.]+)%", out)[1]) < 35


def test_the_evaluations_own_rows_are_candidates(pacer, few_draws):
    write_pool(pool(0.4, signal=3))
    pacer(*EVAL, "--methods=deepconf", "--budgets=3", "--warmup=16", "--window=8", "--keep-percent=10")
    assert pacer("tune", "out", "--max-tokens-per-question=144").status == 0
    settings = Settings.load("pacer.toml")
    assert (settings.method, settings.attempts, settings.window) == ("deepconf", 3, 8)


def test_a_few_right_answers_do_not_give_certainty(pacer, few_draws):
    out = tuned(pacer, pool(1, signal=0, problems=6))[1]
    assert 50 < int(re.search(r"\((\d+)% to 100%", out)[1]) < 75


def test_a_hair_more_accuracy_does_not_buy_a_dearer_row():
    assert cheapest_within_noise(np.array([[0.9] * 9, [0.899] * 9, [0.89] * 9]), np.array([3, 2, 1])) == 1


def test_an_earlier_settings_file_is_kept_and_a_damaged_summary_is_named(pacer, few_draws):
    Path("pacer.toml").write_text("attempts = 7\n")
    tuned(pacer, pool(1, signal=0, problems=2))
    assert Path("pacer.toml.bak").read_text() == "attempts = 7\n"
    Path("out/search.json").write_text('{"format": 1}')
    assert "search.json: damaged" in pacer("tune", "out").err
    Path("out/search.json").unlink()
    Path("out/summary.json").write_text('{"best_value": 0, "problems": [1, 2]}')
    status, _, err = pacer("tune", "out")
    assert (status, "summary.json: missing, damaged" in err) == (2, True)
