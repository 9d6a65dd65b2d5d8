"""Token budgets of excerpts, and the server's context length."""

import pytest
import tiktoken
from hypothesis import given
from hypothesis import strategies as st
from tiktoken import registry

from pacer_graph import PacerError, Settings
from pacer_graph.engine.excerpts import last_tokens, make_excerpt
from tests.helpers import QUESTION, codes, small_graph
from tests.scripted import WIRE, Http, Say, by_attempt, prompt_tokens, trace, words


@given(
    st.lists(st.sampled_from([" a", "bcd", "", "é", "</", "think>", "<think>", "</think>"]), max_size=30),
    st.integers(1, 30),
)
def test_an_excerpt_is_the_end_of_the_text_and_never_shows_part_of_a_marker(tokens, count):
    excerpt = make_excerpt("".join(tokens), [len(token) for token in tokens], Settings())
    cut = last_tokens(excerpt, count)
    assert excerpt["text"].rstrip().endswith(cut)
    assert "</think>" not in cut
    if "</think>" not in "".join(tokens) and "<think>" not in tokens:
        assert cut == "".join(tokens[-count:]).strip()


@pytest.mark.parametrize("per_event", [1, 7])
def test_excerpts_are_cut_in_the_served_models_tokens(server, per_event):
    pieces = ["In", "comprehensib", "ly", " ", "long", "winded", r" \boxed{", "4", "}"]
    server.script = lambda _: Say([(piece, 5.0) for piece in pieces], per_event=per_event)
    out = small_graph(server, rationale_tokens=4).invoke(QUESTION)
    assert out["pacer"]["packet"][0]["rationale"] == r"winded \boxed{4}"


def test_tiktoken_counts_when_it_is_named(server, monkeypatch):
    ranks = {bytes([byte]): byte for byte in range(256)}
    encoding = tiktoken.Encoding("bytes", pat_str=r"[\s\S]", mergeable_ranks=ranks, special_tokens={"<|x|>": 256})
    monkeypatch.setitem(registry.ENCODINGS, "bytes", encoding)
    server.script = lambda _: Say(words(r"so <|x|> é \boxed{4}"))
    out = small_graph(server, tokenizer="bytes", rationale_tokens=16).invoke(QUESTION)
    assert out["pacer"]["packet"][0]["rationale"] == r"x|> é \boxed{4}"


def test_a_vocabulary_that_cannot_be_loaded_is_an_error_before_sampling(server, monkeypatch, tmp_path):
    tiktoken.list_encoding_names()
    monkeypatch.setitem(registry.ENCODING_CONSTRUCTORS, "absent", lambda: (tmp_path / "absent").read_bytes())
    for name, cause in [("absent", "could not be loaded"), ("o200k", "o200k_harmony")]:
        with pytest.raises(PacerError, match=cause):
            small_graph(server, tokenizer=name).invoke(QUESTION)
    assert not server.requests


@pytest.mark.parametrize(
    ("context", "model", "settings", "limit"),
    [
        (131072, {}, {}, 65536),
        (131072, {"max_tokens": 99}, {}, 99),
        (131072, {"max_tokens": 99}, {"max_tokens": 50}, 50),
        (4096, {}, {}, None),
    ],
)
def test_an_attempts_limit(server, context, model, settings, limit):
    server.context = context
    small_graph(server, model=model, **settings).invoke(QUESTION)
    body = server.attempts[0].body
    assert "max_tokens" not in body
    assert body["max_completion_tokens"] == (limit or context - prompt_tokens(body))


@pytest.mark.parametrize("knowledge", ["counts", "estimates", "learns from the refusal"])
def test_reviews_shrink_to_fit(server, knowledge):
    server.context, server.tokenizes = 1500, knowledge == "counts"
    server.publishes_context = knowledge != "learns from the refusal"
    server.script = by_attempt(*(trace(str(n), length=900) for n in range(4)), review=trace("77"))
    out = small_graph(server, attempts=4, warmup=4, window=256).invoke(QUESTION)
    assert out["answer"] == "77"
    assert [t["review"]["status"] for t in out["pacer"]["traces"]] == ["finished"] * 4
    assert all(f"w898x \\boxed{{{n}}}" in server.reviews[-1].prompt for n in range(4))
    if server.publishes_context:
        assert "review_shrunk" in codes(out)
        assert len(server.requests) == 8
        assert all(request.limit >= 400 for request in server.reviews)


def test_a_question_that_cannot_fit_is_an_error_before_sampling(server):
    server.context = 100
    with pytest.raises(PacerError, match=r"takes 2\d\d tokens and the server's context holds 100"):
        small_graph(server).invoke({"question": "word " * 200})
    assert not server.requests


@pytest.mark.parametrize("capture", ["vllm-400-prompt-too-long.json", "llamacpp-400-prompt-too-long.json"])
def test_only_the_server_may_know_that_a_question_cannot_fit(server, capture):
    server.publishes_context = False
    server.script = lambda _: Http(400, (WIRE / capture).read_bytes())
    with pytest.raises(PacerError, match=r"context (length|size)"):
        small_graph(server).invoke(QUESTION)
    assert {request.seed for request in server.requests} == {0}
