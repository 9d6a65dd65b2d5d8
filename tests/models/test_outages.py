"""Servers that go away or keep failing, on a virtual clock."""

import asyncio
from itertools import pairwise

import pytest

from pacer_graph import PacerError
from pacer_graph.background import now, together
from pacer_graph.models.errors import Unreachable
from tests.helpers import codes, contested
from tests.scripted import Http, trace
from tests.virtual import ScriptedModel, answer, virtually


class Away:
    """A script that gives `failure` for some seconds, from the fifth attempt on."""

    def __init__(self, seconds, failure):
        self.seconds, self.failure, self.since = seconds, failure, None

    def __call__(self, request):
        if self.since is None and request.seed == 4:
            self.since = request.at
        return self.failure if self.since and request.at < self.since + self.seconds else trace("43", delay=0.01)


def notices(events, since):
    """How many seconds into the outage each one came."""
    return [round(event["at"] - since, 1) for event in events if event.get("code") == "server_away"]


@pytest.mark.parametrize("seconds", [2, 200])
@pytest.mark.parametrize(
    ("failure", "told_after"),
    [(Unreachable("refused"), 0), (Http(502), 0), (Http(503), 0), (Http(429), 1)],
    ids=["stopped", "502", "503", "429"],
)
def test_a_run_waits_for_the_server_and_loses_nothing(failure, told_after, seconds, caplog):
    model, events = ScriptedModel(away := Away(seconds, failure), retries=1), []
    out = virtually(answer(model, attempts=40, events=events))
    assert (out["pacer"]["votes"][0]["count"], codes(out) - {"identical_traces"}) == (40, set())
    assert [event["code"] for event in events if event["type"] == "pacer.notice"] == ["server_away"]
    assert notices(events, away.since) == [told_after]
    assert (caplog.text.count("is away"), caplog.text.count("is back")) == (1, 1)
    # The calls take turns to try it, at most once a second.
    assert len(model.requests) <= 2 * 40 + 4 + seconds


def test_a_long_retry_after_is_announced_after_one_second_and_honoured():
    model, events = ScriptedModel(away := Away(1, Http(429, headers={"Retry-After": "60"}))), []
    assert virtually(answer(model, attempts=5, events=events))["pacer"]["votes"][0]["count"] == 5
    assert notices(events, away.since) == [1]
    assert [round(request.at - away.since) for request in model.requests if request.seed == 4] == [0, 60]


def test_a_brief_rate_limit_is_no_news(caplog):
    model, events = ScriptedModel(away := Away(0.1, Http(429))), []
    virtually(answer(model, attempts=5, events=events))
    assert (notices(events, away.since), caplog.text, len(model.attempts)) == ([], "", 6)


def test_retry_after_is_honoured_at_the_very_first_request():
    model = ScriptedModel(lambda r: trace("43") if r.retry else Http(429, headers={"Retry-After": "7"}))
    virtually(answer(model, attempts=1, warmup=1, method="deepconf"))
    assert [round(later.at - earlier.at) for earlier, later in pairwise(model.requests)] == [7]


def test_a_new_question_waits_too_and_each_is_told_once(caplog):
    model, first, second = ScriptedModel(away := Away(30, Http(503))), [], []

    async def later():
        await asyncio.sleep(10)
        return await answer(model, "Another?", events=second)

    outs = virtually(together([answer(model, events=first), later()]))
    assert [out["pacer"]["votes"][0]["count"] for out in outs] == [8, 8]
    assert (len(notices(first, away.since)), len(notices(second, away.since))) == (1, 1)
    assert caplog.text.count("is away") == 1


def test_patience_runs_out_and_the_run_answers_from_what_there_is():
    model, events = ScriptedModel(away := Away(9999, Http(502))), []
    out = virtually(answer(model, attempts=40, wait_for_server=20, method="deepconf", events=events))
    assert (out["pacer"]["votes"][0]["count"], "failed_attempts" in codes(out)) == (4, True)
    assert round(events[-1]["at"] - away.since) >= 20
    assert events[-1]["at"] - away.since < 30


def test_an_outage_that_was_given_up_does_not_use_up_a_later_runs_patience():
    model = ScriptedModel(Away(9999, Http(502)))

    async def twice():
        await answer(model, wait_for_server=20)
        await asyncio.sleep(120)
        back_at = now() + 15
        model.script = lambda r: Http(502) if r.at < back_at else trace("43")
        return await answer(model, wait_for_server=20)

    assert virtually(twice())["pacer"]["votes"][0]["count"] == 8


def test_an_outage_behind_a_router_stops_a_resumable_run():
    model = ScriptedModel(lambda r: Http(502) if r.seed > 5 else trace("43"))
    with pytest.raises(PacerError, match="HTTP 502"):
        virtually(answer(model, attempts=256, concurrency=4, resumable=True))
    assert len({request.seed for request in model.requests}) < 32


@pytest.mark.parametrize("failing", [0, 4])
def test_what_keeps_failing_is_reported_and_does_not_sink_the_run(failing):
    script = contested(lambda r: Http(503) if r.seed == 9 else trace(None))
    model = ScriptedModel(lambda r: Http(500) if r.seed == failing else script(r))
    out = virtually(answer(model))
    failed, kept = out["pacer"]["traces"][failing], out["pacer"]["traces"][1]
    assert (failed["status"], failed["reason"], failed["in_pool"]) == ("failed", "HTTP 500: scripted trouble", False)
    assert (kept["review"]["status"], kept["revised_answer"]) == ("failed", "43")
    assert {"failed_attempts", "failed_reviews"} <= codes(out)
    assert sum(request.seed == failing for request in model.requests) == 4


def test_one_refused_attempt_after_others_worked_does_not_sink_the_run():
    model = ScriptedModel(lambda r: Http(400) if r.seed == 4 else trace("43"))
    traces = virtually(answer(model))["pacer"]["traces"]
    assert [trace["status"] for trace in traces[4:]] == ["failed", "finished", "finished", "finished"]
