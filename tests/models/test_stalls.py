"""Telling a stream that hangs from one that is only queued, on a virtual clock."""

import asyncio
from contextlib import ExitStack

import pytest
from langchain_core.messages import HumanMessage

from pacer_graph.background import now
from pacer_graph.models.base import CallOptions, Request
from pacer_graph.models.gate import Gate
from pacer_graph.models.team import model_of
from tests.helpers import chat
from tests.scripted import Say, trace
from tests.virtual import virtually

TIMEOUT = 10


def hangs_after(*streams, watched=0):
    """The second at which one of the streams is found to hang. Each is a function of the second: what it sends."""

    async def watch():
        gate, closers = Gate("the server", len(streams)), [ExitStack() for _ in streams]
        activities = [closer.enter_context(gate.watching()) for closer in closers]
        for second in range(1, 50 * TIMEOUT):
            await asyncio.sleep(1)
            for sends, activity, closer in zip(streams, activities, closers, strict=True):
                if sends(second) in ("token", "ping"):
                    activity.bytes_at = now()
                if sends(second) == "token":
                    activity.event_at = now()
                if sends(second) == "end":
                    closer.close()
            if gate.hangs(activities[watched], TIMEOUT):
                return second
        return None

    return virtually(watch())


def silent(second):
    return None


def talking(second):
    return "token"


def talks_until(last, then=None):
    return lambda second: "token" if second <= last else then


def test_a_stream_that_talks_never_hangs_and_a_silent_one_does_at_its_timeout():
    assert (hangs_after(talking), hangs_after(silent), hangs_after(talks_until(5))) == (None, TIMEOUT, 5 + TIMEOUT)


def test_a_hung_stream_is_found_while_later_ones_talk():
    assert (hangs_after(silent, talking), hangs_after(talks_until(5), talking)) == (TIMEOUT, 5 + TIMEOUT)


def test_a_queued_request_is_not_stalled_while_earlier_ones_talk():
    assert hangs_after(talking, silent, watched=1) is None
    assert hangs_after(talks_until(30), silent, watched=1) == 30 + TIMEOUT
    assert hangs_after(talks_until(30, "end"), silent, watched=1) == 30 + TIMEOUT


def test_a_request_that_a_later_one_has_overtaken_is_not_queued():
    assert hangs_after(talking, silent, talks_until(3, "end"), watched=1) == TIMEOUT


def test_keep_alives_count_as_life_up_to_ten_timeouts():
    assert hangs_after(lambda second: "ping") == 10 * TIMEOUT


@pytest.mark.parametrize(
    ("hung", "tokens", "timeouts"),
    [
        (trace("9", then="hang"), 12, 1),
        (trace("9", wait=999), 0, 1),
        (trace("9", pings=999), 0, 10),
        (Say([("", None)] * 99999, delay=0.01), 0, 10),
    ],
    ids=["part-way", "from the start", "keep-alives", "empty events"],
)
def test_the_fast_path_closes_a_hung_stream_and_tries_again(server, hung, tokens, timeouts):
    server.script = lambda r: trace("1") if r.retry else hung
    model = model_of(chat(server, timeout=TIMEOUT), concurrency=1)
    call = model.start(Request("attempt", [HumanMessage("Q?")], 99, batch=1), CallOptions())

    def bytes_are_due():
        return any(
            not stream.accepted
            or len(server.requests) > 1
            or call.tokens < tokens
            or (timeouts > 1 and now() - stream.bytes_at > TIMEOUT / 2)
            for stream in model.gate.streams
        )

    async def timed():
        began = now()
        return await call.completion(), now() - began

    said, seconds = virtually(timed(), held=bytes_are_due)
    assert (said.status, said.tokens, said.lost_tokens, len(server.requests)) == ("finished", 12, tokens, 2)
    assert seconds // TIMEOUT == timeouts
