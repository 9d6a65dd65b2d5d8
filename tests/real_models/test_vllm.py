"""A real vLLM server that nothing else is using."""

import os

import pytest

from pacer_graph import PacerError, Settings, create_graph
from tests.helpers import generated_by

URL = os.environ.get("PACER_TEST_VLLM_URL")
QUESTION = {"question": "A shop has 17 apples and gets 26 more. How many apples does it have now?"}

pytestmark = pytest.mark.skipif(not URL, reason="PACER_TEST_VLLM_URL is not set")


@pytest.fixture(autouse=True)
def real_server(monkeypatch):
    monkeypatch.setenv("PACER_BASE_URL", URL)


def test_a_full_run_costs_what_it_reports():
    settings = Settings(
        attempts=20, warmup=8, keep_percent=25, window=64, max_tokens=200, temperature=0.6, seed=0,
        rationale_tokens=24, solution_tokens=32, review_tokens=32,
    )  # fmt: skip
    before = generated_by(URL)
    report = create_graph(settings=settings).invoke(QUESTION)["pacer"]
    generated = generated_by(URL) - before

    cancelled = [trace for trace in report["traces"] if trace["status"] == "cancelled"]
    reviews = [trace["review"] for trace in report["traces"] if trace["review"]]
    print(
        f"{len(cancelled)} cancelled, {len(reviews)} reviews; reported {report['tokens']}; /metrics rose by {generated}"
    )
    assert any(trace["reason"] == "unstable" for trace in cancelled)
    assert reviews and all(review["tokens"] for review in reviews)
    assert 0 <= generated - report["tokens"]["total"] <= 8 * len(cancelled)


def test_doctor(pacer):
    status, out, _ = pacer("doctor")
    assert status == 0
    assert "(vllm)" in out and "ok    logprobs        20 a token" in out and "ok    cancellation" in out


def test_the_most_logprobs_are_learned_from_its_refusal():
    settings = Settings(method="deepconf", attempts=1, max_tokens=8, top_logprobs=25)
    (trace,) = create_graph(settings=settings).invoke(QUESTION)["pacer"]["traces"]
    assert trace["stability"] > 0


def test_refusals_come_in_the_servers_words(monkeypatch):
    with pytest.raises(PacerError, match="context holds"):
        create_graph().invoke({"question": "word " * 190_000})
    monkeypatch.setenv("PACER_MODEL", "nope")
    with pytest.raises(PacerError, match="`nope` does not exist"):
        create_graph().invoke(QUESTION)
