"""The rules, against naive computations."""

import json
import math
import statistics
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pacer_graph import Settings
from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.custom import CustomAnswer, OwnFunctions
from pacer_graph.answers.kind import Pregrouped
from pacer_graph.engine.budget import share_reviews
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.screening import Window, deciding_count, find_threshold, profile, select_pool, top_k_confidence
from pacer_graph.method.stopping import Standing, Waves, lead_probability
from pacer_graph.method.tally import tally
from pacer_graph.models.transcript import Transcript, decode_event
from pacer_graph.records import unstarted

confidences = st.lists(st.floats(0.1, 30), max_size=80)


def summary(attempt, stability, answer="a"):
    return {**unstarted(attempt, "warmup", "finished", None), "stability": stability, "answer": answer}


def window_means(values, size):
    return [statistics.fmean(values[end - size : end]) for end in range(size, len(values) + 1)]


@given(st.lists(st.sampled_from([None, math.nan, math.inf, -math.inf, -9999.0, -1e5]) | st.floats(-50, 0), max_size=6))
def test_confidence_is_minus_the_mean_of_usable_logprobs(logprobs):
    usable = [value for value in logprobs if value is not None and math.isfinite(value) and value > -9999]
    expected = pytest.approx(-statistics.fmean(usable)) if len(usable) > 1 else None
    assert top_k_confidence(logprobs) == expected

    token = {"top_logprobs": [{"logprob": value} for value in logprobs]}
    transcript = Transcript()
    transcript.add(decode_event(json.dumps({"choices": [{"logprobs": {"content": [token]}}]}).encode()))
    assert transcript.fresh_confidences == [expected]


def test_a_peaked_distribution_is_more_confident_than_a_flat_one():
    assert top_k_confidence([-0.001, -9.0, -12.0]) > top_k_confidence([-1.0, -1.1, -1.2])


@given(confidences, st.integers(1, 20), st.lists(st.integers(0, 80)))
def test_stability_is_the_lowest_window_however_the_stream_is_cut(values, size, cuts):
    whole, pieces = profile(values, size), Window(size)
    for start, end in pairwise([0, *sorted(cuts), 80]):
        pieces.extend(values[start:end])
    means = window_means(values, min(size, len(values))) if values else []
    assert whole.stability == (pytest.approx(min(means)) if means else None)
    assert pieces.lowest == (whole.stability if len(values) >= size else None)
    assert len(whole.curve) <= 48
    if values:
        assert min(mean for _, mean in whole.curve) == round(whole.stability, 3)


@given(confidences, st.integers(1, 20), st.floats(1, 25))
def test_a_window_stops_at_the_first_full_one_below_the_threshold(values, size, threshold):
    window = Window(size)
    window.extend(values, threshold)
    first = next((n for n, mean in enumerate(window_means(values, size), size) if mean < threshold - 1e-9), None)
    assert (window.count, window.is_below(threshold)) == (first or len(values), first is not None)


@given(st.lists(st.just(math.nan) | st.floats(0.1, 30), max_size=80), st.integers(1, 20))
def test_a_whole_trace_scores_to_the_same_bits_as_a_stream(values, size):
    window, lows = Window(size), {}
    for token, value in enumerate(values, 1):
        window.extend([] if math.isnan(value) else [value])
        lows.setdefault(window.lowest, token)
    lows.pop(None, None)
    whole = profile(values, size)
    assert (list(whole.low_tokens), list(whole.low_means)) == (list(lows.values()), list(lows))


def test_rounding_does_not_break_a_tie_on_a_long_trace():
    window = Window(2048)
    window.extend([0.1, 0.2, 0.3, 19.4] * 50_000, threshold=5.0)
    assert window.count == 200_000


@given(st.lists(st.none() | st.floats(1, 20), min_size=1, max_size=70), st.integers(1, 100))
@example([None] * 9 + [3.0, 5.0], 10)
def test_threshold_is_the_percentile_with_answerless_traces_lowest(scores, keep):
    traces = [summary(n, score or 99.0, None if score is None else "a") for n, score in enumerate(scores)]
    answered = [score for score in scores if score is not None]
    if not answered:
        expected = None
    elif Fraction(100 - keep, 100) * (len(scores) - 1) < len(scores) - len(answered):
        expected = min(answered)
    else:
        expected = pytest.approx(np.percentile([score or 0.0 for score in scores], 100 - keep))
    assert find_threshold(traces, len(scores), keep) == expected


def test_the_rank_is_exact():
    assert deciding_count(64, 10) == 8
    assert deciding_count(11, 90) == 10  # in floats, (1 - 0.9) * 10 is just under 1


def test_the_pool_keeps_ties_and_drops_unscored_traces():
    traces = [summary(0, 5 - 1e-12), summary(1, 5 - 1e-6), summary(2, None), summary(3, 9.0, None), summary(4, 6.0)]
    assert [trace["attempt"] for trace in select_pool(traces, 5.0)] == [4, 0]


@given(st.lists(st.tuples(st.sampled_from("abcd"), st.integers(1, 4)), min_size=1, max_size=20))
def test_the_vote_ranks_by_weight_then_count_then_earliest_attempt(ballots):
    pool = select_pool([summary(n, float(weight), answer) for n, (answer, weight) in enumerate(ballots)], None)
    answers = [answer for answer, _ in ballots]
    weight = {name: sum(w for answer, w in ballots if answer == name) for name in answers}
    expected = sorted(weight, key=lambda name: (-weight[name], -answers.count(name), answers.index(name)))
    candidates = (counted := tally(Recipe.of(Settings()), Pregrouped(), pool)).votes
    assert [(c.answer, c.weight) for c in candidates] == [(name, weight[name]) for name in expected]
    runner_up = weight[expected[1]] if len(expected) > 1 else 0
    assert counted.pool.margin == pytest.approx((weight[expected[0]] - runner_up) / sum(weight.values()))


def test_groups_form_around_their_first_member():
    near = CustomAnswer(KINDS["math"](), OwnFunctions(same=lambda a, b: abs(int(a) - int(b)) <= 1))
    assert near.grouping(()).groups("123") == {"1": "1", "2": "1", "3": "3"}


@given(st.integers(0, 25), st.integers(0, 25))
def test_lead_probability_is_the_beta_posterior(leader, runner_up):
    grid = (np.arange(20_000) + 0.5) / 20_000
    density = grid**leader * (1 - grid) ** runner_up
    assert lead_probability(leader, runner_up) == pytest.approx(density[10_000:].sum() / density.sum(), abs=1e-5)


@given(st.integers(0, 70), st.integers(0, 300))
def test_a_wave_neither_crosses_the_end_of_the_warm_up_nor_widens_while_it_runs(warmup, online):
    horizons = [Waves(0.95).horizon(Standing(warmup + online, warmup, n, 0, 0)) for n in range(warmup + online)]
    assert all(
        ended < horizon <= (warmup if ended < warmup else warmup + online) for ended, horizon in enumerate(horizons)
    )
    assert all(later == horizon or ended == horizon for ended, (horizon, later) in enumerate(pairwise(horizons), 1))


@given(st.integers(-5, 5000), st.integers(0, 40), st.integers(1, 500), st.integers(1, 500))
def test_reviews_never_share_out_more_than_is_left(left, pool, need, most):
    count, limit = share_reviews(left, pool, min(need, most), most)
    assert count <= pool and limit <= most and count * limit <= max(0, left)
    assert (count > 0 and limit > 0) == (left > 0 and pool > 0)
