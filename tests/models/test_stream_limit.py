"""The limit on streams, which all questions share, on a virtual clock."""

import asyncio
import random
from dataclasses import replace

import pytest

from pacer_graph import PacerError
from pacer_graph.background import now, together
from pacer_graph.models.base import CallOptions
from pacer_graph.models.errors import ContextFull, Unavailable
from pacer_graph.models.gate import Gate, StreamLimiter, Ticket
from tests.scripted import Http, by_attempt, trace
from tests.virtual import ScriptedModel, answer, virtually

SLOW = trace("43", delay=0.05)
FULL = replace(trace("1", length=2, delay=0.05), then=ContextFull("Context size has been exceeded."))


def count(out):
    return out["pacer"]["votes"][0]["count"]


def test_concurrency_bounds_all_questions_and_a_run_can_only_lower_it():
    model = ScriptedModel(lambda r: trace(r.prompt[0], delay=0.05), concurrency=5)

    async def asked():
        outs = await together(answer(model, f"{n}?", concurrency=50) for n in range(6))
        assert ([out["answer"] for out in outs], model.peak) == (list("012345"), 5)
        model.peak = 0
        await answer(model, "1?", concurrency=2)
        assert model.peak == 2

    virtually(asked())


def test_one_refusal_does_not_keep_shared_requests_narrow_for_good():
    async def widths():
        gate = Gate("the server", 16)
        tickets = [Ticket(gate, CallOptions(), 0, None) for _ in range(4)]
        for ticket in tickets:
            await ticket.enter()
        with pytest.raises(Unavailable), tickets[-1].streaming():
            raise Unavailable("HTTP 429")
        at_first = gate.widest_request
        await asyncio.sleep(60)
        return at_first, gate.widest_request

    assert virtually(widths()) == (3, 16)


@pytest.mark.parametrize(("is_crowded", "widths"), [(True, [8, 4]), (False, [8])])
def test_a_shared_request_takes_the_room_that_is_left_on_a_crowded_server_but_not_under_a_quota(is_crowded, widths):
    async def admitted():
        limiter = StreamLimiter(64)
        limiter.narrow(12, 60.0, cheap_to_try=is_crowded)
        entering = [asyncio.create_task(limiter.enter(8)) for _ in range(3)]
        await asyncio.sleep(1)
        return [task.result() for task in entering if not task.cancel()]

    assert virtually(admitted()) == widths


def test_a_new_question_is_not_stuck_behind_a_long_one():
    model = ScriptedModel(lambda r: trace("1", length=2, delay=0.05), concurrency=4)

    async def short():
        await asyncio.sleep(1)
        await answer(model, "short", method="majority")

    virtually(together([answer(model, "long", method="majority", attempts=256), short()]))
    places = [index for index, request in enumerate(model.requests) if request.prompt.startswith("short")]
    assert places[0] > 8
    assert places[-1] - places[0] < 3 * 8


@pytest.mark.parametrize("status", [429, 503])
def test_the_limit_on_streams_is_found_and_later_left(status):
    model = ScriptedModel(lambda r: Http(status) if model.open >= 16 else trace("43", length=4, delay=0.1))
    settings = {"attempts": 256, "warmup": 64, "method": "deepconf"}

    async def twice():
        assert count(await answer(model, **settings)) == 256
        assert (len(model.requests) < 512, model.peak) == (True, 16)
        model.script = lambda r: trace("43", length=4, delay=5)
        assert count(await answer(model, **settings)) == 256
        assert model.peak > 32

    virtually(twice())


async def seconds_for(model, attempts):
    started = now()
    assert count(await answer(model, attempts=attempts, method="majority")) == attempts
    return now() - started


@pytest.mark.parametrize("spread", [0, 3], ids=["equal", "unequal"])
@pytest.mark.parametrize(("attempts", "allowed"), [(60, 12), (13, 12), (8, 1)])
@pytest.mark.parametrize("seconds", [1, 20, 200])
def test_a_server_that_allows_few_streams_is_kept_busy(seconds, attempts, allowed, spread):
    def reply(request):
        return trace("43", length=4 + random.Random(request.seed).randint(-spread, spread), delay=seconds / 4)

    ideal = virtually(seconds_for(ScriptedModel(reply, concurrency=allowed), attempts))
    model = ScriptedModel(lambda r: Http(429) if model.open >= allowed else reply(r))
    assert virtually(seconds_for(model, attempts)) <= 1.1 * ideal
    # Each is refused as the limit is found. After that, a wider one is tried ever less often.
    assert len(model.requests) <= 2 * attempts + 5 + (ideal if allowed == 1 else ideal / 4)


def test_retry_after_is_honoured_although_places_come_free():
    busy = Http(429, headers={"Retry-After": "7"})
    model = ScriptedModel(lambda r: busy if model.open >= 4 else SLOW)
    virtually(seconds_for(model, 20))
    last_try, waits = {}, []
    for request in model.requests:
        if request.retry:
            waits.append(request.at - last_try[request.seed])
        last_try[request.seed] = request.at
    assert len(waits) >= 16
    assert min(waits) >= 7


def test_a_quota_for_each_minute_is_not_hammered_and_is_used_when_it_returns():
    served = []

    def script(request):
        if sum(request.at - at < 60 for at in served) >= 20:
            return Http(429)
        served.append(request.at)
        return trace("43", length=4, delay=40 if request.seed == 1 else 1)

    seconds = virtually(seconds_for(model := ScriptedModel(script), 60))
    assert seconds < 200
    assert len(model.requests) <= 2 * 60 + seconds


def test_a_shared_context_that_fills_gets_fewer_streams():
    model = ScriptedModel(lambda r: FULL if model.open >= 2 else SLOW, retries=0)
    assert count(virtually(answer(model, attempts=24, method="majority"))) == 24
    assert 24 < len(model.requests) < 3 * 24


def test_a_trace_that_fills_the_context_alone_is_cut_off():
    model = ScriptedModel(by_attempt(FULL, SLOW))
    report = virtually(answer(model, attempts=2, warmup=1, method="majority", concurrency=1))["pacer"]
    assert [trace["status"] for trace in report["traces"]] == ["truncated", "finished"]


def test_a_question_that_alone_is_turned_away_fails_while_the_others_are_answered():
    model = ScriptedModel(lambda r: Http(429) if r.prompt.startswith("bad") else SLOW)
    settings = {"method": "majority", "wait_for_server": 10}

    async def asked():
        await answer(model, **settings)
        bad, narrowest = asyncio.create_task(answer(model, "bad", **settings)), 8
        while not bad.done():
            assert count(await answer(model, **settings)) == 8
            narrowest = min(narrowest, model.gate.widest_request)
        assert isinstance(bad.exception(), PacerError)
        # Its refusals narrowed the limit on streams, which must widen again.
        model.script, model.peak = lambda r: trace("43", delay=1), 0
        await answer(model, **settings)
        assert (narrowest < 8, model.peak) == (True, 8)

    virtually(asked())
