"""Evaluating traces that were recorded elsewhere."""

import json
from pathlib import Path

import pytest

from tests.pools import EVAL, pool, summary, write_pool
from tests.scripted import Http, trace

pytestmark = pytest.mark.usefixtures("few_problems")


def results():
    return {result["method"]: result for result in json.loads(Path("out/summary.json").read_text())["results"]}


def test_bare_answers_are_replayed_with_no_server_and_the_rest_is_named(pacer):
    traces = [{"answer": answer, "tokens": tokens} for answer, tokens in [("2", 10), ("1", 20), (1.0, 40), (None, 30)]]
    write_pool([{"id": 7, "answer": "1", "traces": traces}])
    status, _, err = pacer(*EVAL)
    assert (
        status,
        "Left out deepconf, self_refine, pacer, pacer-pruned, because the traces have no confidences" in err,
    ) == (0, True)
    found = {name: (result["correct"], result["tokens"], result["time"]) for name, result in results().items()}
    assert found == {"single": (0, 10, 1), "majority": (1, 100, 4), "race": (1, 100, 4)}
    assert [band["coverage"] for band in results()["majority"]["coverage"]] == [1, 1, 0, 0]

    assert "only 4 traces" in pacer(*EVAL, "--attempts=9").err
    assert "drawn with replacement" in pacer(*EVAL, "--attempts=9", "--resamples=200").out
    assert results()["single"]["accuracy"] == pytest.approx(0.5, abs=0.1)


def test_the_verdict_says_what_drawing_with_replacement_hides(pacer):
    write_pool(pool(0.7, 0, problems=4, size=2))
    warning = "hides the gain of larger votes, and overstates agreement"
    assert warning not in pacer(*EVAL, "--methods=majority", "--resamples=2").out
    out = pacer(*EVAL, "--methods=majority", "--resamples=2", "--attempts=4").out
    assert [text.count(warning) for text in (out, Path("out/report.html").read_text(), pacer("tune", "out").out)] == [
        1
    ] * 3


def test_prompts_that_were_not_counted_are_estimated_from_the_question(pacer):
    def problems(asked, **counted):
        traces = [{"model": "a", "answer": 1, "tokens": 1, **counted}] * 2
        return [{asked: f"{n} " + "word" * 1000, "answer": 1, "traces": traces} for n in range(3)]

    def evaluated(*pools):
        write_pool(*pools)
        said = pacer(*EVAL, "--models=models.toml", "--methods=single")
        return said.out + said.err, results()["single"]["cost"]

    Path("models.toml").write_text('[a]\nbase_url = "http://127.0.0.1:9"\ninput_price = 1e6\noutput_price = 0\n')
    for counted in ({}, {"prompt_tokens": 0}):
        said, cost = evaluated(problems("question", **counted))
        assert (3000 < cost < 4000, "traces of a, so that cost is estimated" in said) == (True, True)
        said, cost = evaluated(problems("id", **counted))
        assert (cost, "tokens stand for the cost" in said, "estimated" in said) == (None, True, False)
    said, cost = evaluated(problems("id", prompt_tokens=7))
    assert (cost, "estimated" in said, "takes `n`" in said) == (21, False, False)
    assert "needs a server that takes `n`" in pacer("tune", "out", "--precision=0.5").out


def test_given_a_server_the_reviews_run_live(pacer, server):
    server.script = lambda r: trace("1")
    write_pool(pool(0, 0, problems=2, size=4))
    assert pacer(*EVAL, "--methods=deepconf,pacer", f"--base-url={server.url}").status == 0
    assert ([result["correct"] for result in results().values()], server.attempts) == ([0, 2], [])
    assert r"So \boxed{2}" in server.reviews[0].prompt


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ({"id": 1, "traces": [{"answer": "1", "tokens": 1}]}, "`answer`"),
        ({"id": 1, "answer": "1", "traces": [{"tokens": 1}]}, "`answer` or `text`"),
        ({"answer": "1", "traces": [{"answer": "1", "tokens": 1}]}, "`id` or `question`"),
        ({"id": 1, "answer": "1", "traces": [{"answer": "1", "tokens": 1, "confidences": [1, 2]}]}, "2 confidences"),
        ({"id": 1, "answer": "1", "traces": [{"answer": "1", "tokens": 9, "confidences": [1, 2]}]}, "2 confidences"),
        ({"id": 1, "answer": "1", "traces": [{"answer": "1", "tokens": 2, "confidences": [None, -0.1]}]}, "negative"),
        ({"id": 1, "answer": " ", "traces": [{"answer": "1", "tokens": 1}]}, "gold answer is empty"),
        ({"id": 0, "answer": "1", "traces": [{"answer": "1", "tokens": 1}]}, "same problem"),
    ],
)
def test_a_broken_pool_names_its_line(pacer, line, cause):
    write_pool([{"id": 0, "answer": "1", "traces": [{"answer": "1", "tokens": 1}]}, line])
    status, _, err = pacer(*EVAL)
    assert (status, "line 2" in err, cause in err) == (2, True, True)


@pytest.mark.parametrize(
    ("gold", "said"),
    [
        ("A", {"answer": r"\text{(A)}\ 16.9\%"}),
        ("2 + 3 = 5\n#### 5", {"answer": "5"}),
        ("5", {"answer": "5", "finish_reason": "end_turn"}),
        ("5", {"answer": "5", "finish_reason": "STOP"}),
    ],
)
def test_right_traces_are_scored_as_right(pacer, gold, said):
    write_pool([{"id": 1, "answer": gold, "traces": [{"tokens": 1, **said}]}])
    assert (pacer(*EVAL).status, results()["single"]["correct"]) == (0, 1)


def test_words_are_not_read_as_mathematics(pacer):
    write_pool([{"id": 1, "answer": "New York", "traces": [{"tokens": 3, "text": "Answer: New York"}]}])
    assert "give --answer-format text" in pacer(*EVAL).err
    assert (pacer(*EVAL, "--answer-format=text").status, results()["single"]["correct"]) == (0, 1)


def test_a_short_problem_that_holds_the_others_back_is_named(pacer):
    problems = pool(1, 0, problems=3, size=4)
    del problems[1]["traces"][1:]
    write_pool(problems)
    assert "line 2 has 1," in pacer(*EVAL).err
    assert "line 2: this problem has only" in pacer(*EVAL, "--attempts=4").err


def test_the_file_may_grow_but_not_change(pacer):
    problems = pool(0.5, 0, problems=3, size=4)
    write_pool([{**problem, "traces": problem["traces"][:2]} for problem in problems[:2]])
    pacer(*EVAL)
    write_pool(problems)
    assert (pacer(*EVAL).status, results()["majority"]["tokens"]) == (0, 3 * 4 * 48)
    problems[2]["traces"][0]["text"] = "Something else"
    write_pool(problems)
    assert "line 3: out holds other traces" in pacer(*EVAL).err


def test_failed_reviews_are_not_counted_as_reviews_that_changed_nothing(pacer, server):
    server.script = lambda r: Http(400)
    write_pool(pool(0.5, 0, problems=1, size=4))
    out = pacer(*EVAL, "--methods=pacer", "--keep-percent=auto").out
    review = results()["pacer"]["review"]
    assert (review["reviews"], review["failed"], review["repair_rate"], "incomplete" in out) == (0, 4, None, True)


def test_the_verdict_is_tunes_whatever_the_rows_and_a_race_is_named(pacer):
    write_pool(pool(0.8, signal=-3, problems=10))
    headline = pacer(*EVAL, "--methods=deepconf", "--window=8").out.splitlines()[1]
    assert ("screened" in headline, headline) == (False, pacer("tune", "out").out.splitlines()[0])
    assert headline in Path("out/report.html").read_text()
    assert "majority, stopped early" in pacer(*EVAL, "--methods=majority", "--stop-lead=2").out


def test_a_race_that_ends_before_its_warm_up_blames_no_trace(pacer):
    (problem,) = pool(1, 0, problems=1, size=4)
    problem["traces"][0].update(tokens=99, confidences=[5] * 99)
    write_pool([problem])
    assert "No warm-up trace" not in pacer(*EVAL, "--methods=race", "--window=8", "--keep-percent=50").err


def test_traces_of_three_models_still_make_a_majority_and_verdicts_may_be_numbers(pacer):
    traces = [
        {"model": model, "tokens": 10, "answer": answer, "correct": int(answer == "1")}
        for model, answer in zip("abc", "211", strict=True)
    ]
    write_pool([{"id": n, "answer": "1", "traces": traces} for n in range(6)])
    assert pacer(*EVAL, "--methods=single,majority", "--attempts=3").status == 0
    rows = [(row["method"], row["attempts"], row["correct"]) for row in summary()["results"]]
    assert rows == [("single", 1, 0), ("single", 1, 6), ("single", 1, 6), ("majority", 3, 6)]
