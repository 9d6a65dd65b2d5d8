import html
import json
import random
import re
from itertools import product
from pathlib import Path

import pytest

from pacer_graph import Settings, create_graph
from pacer_graph.apps.evaluation.statistics import auroc, sign_test, wilson_interval
from tests.forked import killed_afterwards, shares_imports
from tests.helpers import chat, contested, eventually
from tests.pools import summary
from tests.scripted import Http, by_attempt, trace

FLAGS = ["--attempts=8", "--warmup=4", "--keep-percent=50", "--window=4", "--seed=0"]
EVAL = ["eval", "p.jsonl", "--out=out", *FLAGS]


def write_problems(*golds):
    lines = (json.dumps({"question": f"Q{n}?", "answer": gold}) for n, gold in enumerate(golds))
    Path("p.jsonl").write_text("\n".join(lines))


def page():
    return Path("out/report.html").read_text()


def random_script(request):
    chance = random.Random(f"{request.prompt}{request.seed}")
    levels = [None if chance.random() < 0.05 else chance.uniform(2, 9) for _ in range(chance.randint(2, 40))]
    answers = ["1", "1", "1.0", "2", None] if "Q0" not in request.prompt else ["1"]
    return trace(chance.choice(answers), levels, finish=chance.choice(["stop"] * 6 + ["length"]))


def test_a_replay_agrees_with_a_live_run(server, pacer):
    server.script = random_script
    write_problems(*"1111")
    # The race depends on timing, so tests/test_lockstep.py compares it.
    methods = "--methods=majority,deepconf,self_refine,pacer,pacer-pruned"
    flags = ["--attempts=24", "--keep-percent=40", "--window=4", "--seed=3"]
    assert pacer("eval", "p.jsonl", "--out=out", methods, *flags).status == 0
    # A review's prompt holds the pool's weights, and it is sent for pool traces only: equal ones mean equal pools.
    replayed_reviews = {(request.seed, request.prompt) for request in server.reviews}
    server.requests.clear()

    base = {"attempts": 24, "window": 4, "seed": 3}
    paper = {**base, "keep_percent": 40, "prune_warmup": False}
    live = {name: Settings(**paper, method=name) for name in ("majority", "deepconf", "self_refine", "pacer")}
    for index, result in enumerate(summary()["results"]):
        if result["method"] in live:
            outs = create_graph(settings=live[result["method"]]).batch([{"question": f"Q{n}?"} for n in range(4)])
            for out, problem in zip(outs, summary()["problems"], strict=True):
                pool = sum(trace["in_pool"] for trace in out["pacer"]["traces"])
                replayed = [problem[key][index] for key in ("answers", "thresholds", "pool_sizes")]
                assert [out["answer"], out["pacer"]["threshold"], pool] == replayed
            assert sum(out["pacer"]["tokens"]["total"] for out in outs) == result["tokens"]
    assert {(request.seed, request.prompt) for request in server.reviews} == replayed_reviews


def test_results_and_diagnostics(server, pacer):
    server.script = contested(lambda r: trace("43" if "Candidate" in r.prompt else None, length=5))
    write_problems(*["43"] * 7, "41")
    status, out, _ = pacer(*EVAL, "--methods=single,majority,deepconf,self_refine,pacer")
    results = {result["method"]: result for result in summary()["results"]}
    assert status == 0
    assert {name: (r["attempts"], r["correct"], r["total"], r["tokens"] / 8) for name, r in results.items()} == {
        "single": (1, 1, 8, 12),
        "majority": (8, 1, 8, 120),
        "deepconf": (8, 1, 8, 91),
        "self_refine": (8, 1, 8, 111),
        "pacer": (8, 7, 8, 111),
    }
    versus, review = results["pacer"]["majority_at_equal_attempts"], results["pacer"]["review"]
    assert (versus["wins"], versus["losses"], versus["verdict"]) == (7, 1, "cannot tell apart")
    assert [results["pacer"]["majority_at_equal_tokens"][key] for key in ("attempts", "tokens")] == [7, 8 * 108]
    assert (review["repair_rate"], review["damage_rate"], review["helps"]) == (21 / 23, 2 / 9, True)
    assert [band["margin"] for band in review["by_margin"]] == ["0.25-0.5"]
    assert summary()["traces"] == {
        "total": 64,
        "right": 16,
        "wrong": 40,
        "no_answer": 0,
        "truncated": 8,
        "failed": 0,
        "auroc": pytest.approx((7 * 0.5 + 1) / 8),
        "auroc_problems": 8,
    }
    assert ("+7 -1, p=0.07: cannot tell apart" in out, "cannot tell any method apart" in page()) == (True, True)

    write_problems(*["43"] * 8)
    pacer(*EVAL, "--methods=pacer")
    assert "pacer @ 8 is better than a majority vote at equal attempts" in page()


def test_pools_are_sampled_once_and_reviews_cached(server, pacer):
    server.script = contested()
    write_problems("41", "43")
    wide = [*EVAL, "--budgets=4,8", "--keep-percent=100", "--review-prompt=paper", "--review-prompt=blind"]
    assert "Reused" not in pacer(*wide).err
    first, sent = summary(), len(server.requests)
    assert len(server.attempts) == 16
    assert len({(request.seed, request.prompt) for request in server.requests}) == sent
    assert sum(result["method"] == "pacer" for result in first["results"]) == 8
    assert re.search(r"Reused 16 traces that out already had, and sampled 0\..*\sGenerated 0 tokens", pacer(*wide).err)
    assert (summary(), len(server.requests)) == (first, sent)


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        ("--model=other", "model"),
        ("--temperature=1", "temperature"),
        ("--solve-prompt=text", "solve_prompt"),
        ("--seed=1", "seed"),
        ("--max-tokens=50", "max_tokens"),
        ('--extra-body={"min_p": 1}', "min_p"),
    ],
)
def test_a_pool_sampled_differently_is_refused(server, pacer, flag, name):
    write_problems("43")
    pacer(*EVAL, "--methods=deepconf")
    status, _, err = pacer(*EVAL, flag)
    assert (status, f"{name} was" in err, len(server.requests)) == (2, True, 8)


@shares_imports
def test_a_killed_evaluation_resumes_attempt_by_attempt(server, pacer):
    script = contested()
    server.script = lambda r: trace("0", then="hang") if r.seed in (2, 5) else script(r)
    write_problems("41")

    def lines():
        return [line for file in Path("out/pools").glob("*") for line in file.read_bytes().splitlines(keepends=True)]

    with killed_afterwards(*EVAL):
        eventually(lambda: len(lines()) == 6)
        assert "another evaluation" in pacer(*EVAL).err
    *whole, last = lines()
    (pool,) = Path("out/pools").iterdir()
    pool.write_bytes(b"".join(whole) + last[:50])

    server.script, server.requests = script, []
    assert pacer(*EVAL).status == 0
    assert sorted(request.seed for request in server.attempts) == sorted([2, 5, json.loads(last)["attempt"]])
    assert sorted(json.loads(line)["attempt"] for line in lines()) == list(range(8))

    pool.write_bytes(b"oops\n" + pool.read_bytes())
    assert f"{pool.name}, line 1: damaged" in pacer(*EVAL).err


def test_failed_attempts_are_reported_and_sampled_next_time(server, pacer):
    server.script, server.most_choices = lambda r: Http(500) if r.seed == 3 else trace("43"), 1
    write_problems("43")
    for _ in range(2):
        assert "run the same command again" in pacer(*EVAL, "--methods=majority").out
    server.script, server.requests = lambda _: trace("43"), []
    pacer(*EVAL, "--methods=majority")
    assert ([request.seed for request in server.requests], summary()["traces"]["right"]) == ([3], 8)


def test_a_question_listed_twice_has_one_pool(server, pacer):
    Path("p.jsonl").write_text('{"question": "Q?", "answer": 43}\n' * 2)
    err = pacer(*EVAL, "--methods=majority").err
    assert (len(server.requests), summary()["results"][0]["total"], "different gold" in err) == (8, 1, False)
    Path("p.jsonl").write_text("".join(f'{{"question": "Q?", "answer": {gold}}}\n' for gold in (43, 43, 44)))
    assert "lines 1 and 3 ask the same but have different gold" in pacer(*EVAL, "--methods=majority").err
    assert (summary()["results"][0]["correct"], summary()["results"][0]["total"]) == (1, 1)


@pytest.mark.parametrize("flag", ["--methods=best", "--budgets=9", "--budgets=x", "--keep-percent=0"])
def test_wrong_lists_are_refused(server, pacer, flag):
    write_problems("43")
    assert (pacer(*EVAL, flag).status, server.requests) == (2, [])


def test_statistics():
    assert wilson_interval(27, 30) == pytest.approx([0.7438, 0.9654], abs=1e-4)
    assert (sign_test(0, 0), sign_test(6, 0), sign_test(1, 7)) == (1, 2 / 64, 18 / 256)
    assert (auroc([3, 2], [2, 1]), auroc([], [1])) == (0.875, None)


def test_stored_attempts_and_reviews_are_read_anew(server, pacer):
    server.script = lambda r: trace("4:5:6")
    write_problems("4:5:6")
    assert pacer(*EVAL, "--methods=pacer").status == 0
    (cached,) = Path("out/reviews").iterdir()
    cached.write_text(cached.read_text().replace('"stated":"4:5:6"', '"stated":"6"'))
    assert '"stated":"6"' in cached.read_text()
    server.requests.clear()
    assert (pacer(*EVAL, "--methods=pacer").status, summary()["results"][0]["correct"], server.requests) == (0, 1, [])


def test_windows_and_measures_are_replayed_from_one_pool(server, pacer):
    server.script = contested()
    write_problems("41")
    flags = ["--methods=deepconf", "--window=4,2048", "--confidence-measure=top_k,top_token", "--keep-percent=25"]
    err = pacer("eval", "p.jsonl", "--out=out", "--attempts=8", "--warmup=4", "--seed=0", *flags).err
    results, (problem,) = summary()["results"], summary()["problems"]
    assert [(r["window"], r["confidence_measure"]) for r in results] == list(product([4, 2048], ["top_k", "top_token"]))
    assert (len(server.requests), summary()["settings"]["keep_percent"], "never filled the window" in err) == (
        8,
        25,
        True,
    )
    live = Settings(
        method="deepconf", attempts=8, warmup=4, seed=0, window=4, keep_percent=25, confidence_measure="top_token"
    )
    assert problem["thresholds"][1] == create_graph(settings=live).invoke({"question": "Q0?"})["pacer"]["threshold"]


def test_review_prompts_are_compared_with_each_other(server, pacer):
    server.script = contested(lambda r: trace("43" if "no order of merit" in r.prompt else None))
    write_problems(*["43"] * 6)
    out = pacer(*EVAL, "--methods=pacer", "--review-prompt=blind", "--review-prompt=paper").out
    assert [(pair["wins"], pair["verdict"]) for pair in summary()["prompt_comparisons"]] == [(6, "better")]
    assert re.search(r"pacer, blind +8 +6/6 +100.0%", out)
    assert "the other rows" in page()
    pacer(*EVAL, "--methods=pacer", "--review-prompt=blind")
    assert "the other rows" not in page()


def test_a_review_that_overflows_an_unpublished_context_is_not_replayed_as_a_failure(server, pacer):
    server.context, server.publishes_context = 1500, False
    server.script = by_attempt(*(trace(str(n), length=900) for n in range(4)), review=trace("77"))
    write_problems("77")
    pacer(
        "eval",
        "p.jsonl",
        "--out=out",
        "--attempts=4",
        "--warmup=4",
        "--keep-percent=100",
        "--seed=0",
        "--methods=pacer,pacer-pruned",
    )
    assert [result["correct"] for result in summary()["results"]] == [1, 1]


OWN_PROMPT = 'REVIEW "é" \\boxed: {{question}}\n{{solution}} in no order of merit'


@pytest.mark.parametrize("given", ["blind", "own.txt", OWN_PROMPT], ids=["built in", "a file", "text"])
def test_the_printed_line_runs_the_better_prompt(server, pacer, given):
    server.script = contested(lambda r: trace("43" if "no order of merit" in r.prompt else None))
    Path("own.txt").write_text(OWN_PROMPT, encoding="utf-16")
    write_problems(*["43"] * 6)
    out = pacer(*EVAL, "--methods=pacer", "--review-prompt=paper", f"--review-prompt={given}").out
    assert re.search(r"The better review prompt is (blind|own.txt|prompt 2) \(\1 6/6, paper 0/6\)", out)
    names = {"create_graph": create_graph, "Settings": Settings, "model": chat(server)}
    exec(line := re.search(r"graph = .*", out)[0], names)
    server.requests.clear()
    out = names["graph"].invoke({"question": "Q0?"}, {"configurable": {"pacer": {"seed": 0}}})
    assert (out["answer"], {"no order of merit" in request.prompt for request in server.reviews}) == ("43", {True})
    assert line in html.unescape(page())


def test_no_prompt_is_called_better_by_chance(server, pacer):
    server.script = contested(lambda r: trace("43" if "no order of merit" in r.prompt else None))
    write_problems("43", "43")
    out = pacer(*EVAL, "--methods=pacer", "--review-prompt=paper", "--review-prompt=blind").out
    assert "do not show which review prompt is better (blind 2/2, paper 0/2)" in out
    assert 'review_prompt="blind")' in out
    assert ("create_graph" in pacer(*EVAL, "--methods=pacer").out, list(Path("out").glob("*.toml"))) == (False, [])
