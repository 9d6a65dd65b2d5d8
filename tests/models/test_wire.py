"""Server-sent events, and the captures of real servers."""

import json
import statistics
from itertools import pairwise

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pacer_graph import PacerError
from pacer_graph.models.openai.http import EventParser
from pacer_graph.models.transcript import Transcript, decode_event
from tests.helpers import QUESTION, small_graph
from tests.scripted import WIRE, Http

data_lines = st.lists(
    st.text(st.characters(codec="utf-8", exclude_characters="\r\n"), max_size=8), min_size=1, max_size=3
)
noise = st.sampled_from([[], [": ping"], ["event: message"], ["id: 7", "retry: 5"], ["database: no"]])


@given(
    st.lists(st.tuples(data_lines, noise, st.booleans()), max_size=5),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "\ufeff"]),
    st.lists(st.integers(0, 300)) | st.just(range(600)),
)
def test_any_legal_framing_split_at_any_byte(events, line_end, mark, cuts):
    lines = []
    for data, extra, spaced in events:
        lines += [*extra, *(f"data:{' ' if spaced or line.startswith(' ') else ''}{line}" for line in data), *extra, ""]
    stream = (mark + "".join(line + line_end for line in lines)).encode()
    parser = EventParser()
    found = [event for a, b in pairwise([0, *sorted(cuts), 10**6]) for event in parser.feed(stream[a:b])]
    assert found == ["\n".join(data).encode() for data, _, _ in events]


@pytest.mark.parametrize("piece", [b"x" * 2**20, b"data: " + b"x" * 2**20 + b"\n"], ids=["line", "lines"])
def test_an_event_above_16_mb_is_refused_before_it_ends(piece):
    parser = EventParser()
    with pytest.raises(PacerError, match="16 MB"):
        for _ in range(17):
            parser.feed(piece)


json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(
            st.sampled_from(["choices", "delta", "content", "logprobs", "top_logprobs", "logprob", "usage"]), inner
        )
    ),
)


@given(json_values.map(lambda value: json.dumps(value).encode()) | st.binary())
@example(b'{"usage": {"prompt_tokens": -3, "completion_tokens": 999999999999999999999999}}')
def test_a_strange_event_is_read_or_is_a_pacer_error(data):
    transcript = Transcript()
    try:
        transcript.add(decode_event(data))
    except PacerError as error:
        assert "unreadable event" in str(error)
    assert sum(transcript.token_lengths) == len(transcript.text)
    assert 0 <= transcript.prompt_tokens + transcript.tokens < 2**32


@pytest.mark.parametrize("name", ["vllm-stream.sse", "vllm-stream-interval-8.sse", "llamacpp-stream.sse"])
def test_real_captures(server, name):
    raw = (WIRE / name).read_bytes()
    events = [json.loads(line[6:]) for line in raw.splitlines() if line.startswith(b"data: {")]
    choices = [choice for event in events for choice in event["choices"]]
    tokens = [token for choice in choices for token in (choice.get("logprobs") or {}).get("content", [])]
    levels = [-statistics.fmean(top["logprob"] for top in token["top_logprobs"]) for token in tokens]
    server.script = lambda _: Http(200, raw, content_type="text/event-stream")

    report = small_graph(server, attempts=1, warmup=1, method="deepconf").invoke(QUESTION)["pacer"]

    trace = report["traces"][0]
    assert trace["stability"] == pytest.approx(min(statistics.fmean(levels[n : n + 4]) for n in range(len(levels) - 3)))
    assert (trace["tokens"], report["tokens"]["prompt"]) == (events[-1]["usage"]["completion_tokens"], 37)
    assert trace["status"] == {"stop": "finished", "length": "truncated"}[choices[-1]["finish_reason"]]
