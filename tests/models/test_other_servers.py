"""Mocks of what other servers' sources and SDKs say that they do."""

import json

import pytest
from langchain_openai.chat_models.base import BaseChatOpenAI
from pydantic import SecretStr

from pacer_graph import PacerError, Settings, create_graph
from tests.helpers import QUESTION, SMALL, chat, codes, small_graph
from tests.scripted import Http, Say, by_attempt, prompt_tokens, trace


def refusal(message, status=400):
    return Http(status, json.dumps({"error": {"message": message}}).encode())


def events(*choices):
    lines = (f"data: {json.dumps({'choices': [choice]})}\n\n" for choice in (*choices, {"finish_reason": "stop"}))
    return Http(200, "".join(lines).encode(), content_type="text/event-stream")


@pytest.fixture(autouse=True)
def unknown_server(server):
    server.owner, server.publishes_context = "someone", False


def refused_in_two_runs(server, refuses, said, **settings):
    """How many requests were refused. Every attempt and review must come through."""
    server.script = lambda r: said if refuses(r.body) else trace("43")
    graph = small_graph(server, **settings)
    for _ in range(2):
        assert [t["review"]["status"] for t in graph.invoke(QUESTION)["pacer"]["traces"]] == ["finished"] * 8
    return len(server.requests) - 32


@pytest.mark.parametrize(
    "message",
    [
        "max_tokens is too large: 65536. This model supports at most 16384 completion tokens.",
        "Invalid max_tokens value, the valid range of max_tokens is [1, 16384]",
        "Error code: 400 - max_tokens: 65536 > 16384, which is the maximum for model-2025-20000",
        "`max_completion_tokens` must be less than or equal to `16384`, which is less than the `context_window`",
    ],
)
def test_an_output_cap_is_learned_once(server, message):
    assert refused_in_two_runs(server, lambda body: body["max_completion_tokens"] > 16384, refusal(message)) == 1
    assert server.requests[-1].limit == 16384


def test_a_cap_that_only_reviews_meet(server):
    said = refusal("max_tokens is too large: 32768. This model supports at most 4096 completion tokens.")
    assert refused_in_two_runs(server, lambda body: body["max_completion_tokens"] > 4096, said, max_tokens=99) <= 8


def test_the_name_of_the_limit_is_learned_once(server):
    said = refusal("Unrecognized request argument supplied: max_completion_tokens")
    assert refused_in_two_runs(server, lambda body: "max_tokens" not in body, said) == 1


@pytest.mark.parametrize(
    ("most", "message"), [(5, "top_logprobs must be between 0 and 5"), (11, "top_logprobs must be at most 11")]
)
def test_the_most_logprobs_are_learned_once(server, most, message):
    assert refused_in_two_runs(server, lambda body: body.get("top_logprobs", 0) > most, refusal(message)) == 1
    assert server.attempts[-1].body["top_logprobs"] == most


def test_sglang_names_the_context_and_the_prompt(server):
    server.owner = "sglang"
    said = refusal(
        "Requested token count exceeds the model's maximum context length of 4000 tokens. You requested a total of "
        "65556 tokens: 20 tokens from the input messages and 65536 tokens for the completion."
    )
    assert (
        refused_in_two_runs(server, lambda body: prompt_tokens(body) + body["max_completion_tokens"] >= 4000, said) <= 8
    )
    assert min(request.limit for request in server.requests) > 3500


@pytest.mark.parametrize("owner", ["library", "deepseek", "someone"])
@pytest.mark.parametrize("obeyed", ["max_tokens", "nothing"])
def test_every_limit_holds_on_a_server_that_ignores_it(server, owner, obeyed):
    server.owner, server.limit_name = owner, obeyed
    server.script = lambda r: trace("1", length=20 if r.seed < 2 else 3000, delay=0.001)
    report = small_graph(server, max_tokens=50, review_tokens=30).invoke(QUESTION)["pacer"]
    assert {(t["status"], t["reason"]) for t in report["traces"][2:]} == {("truncated", "length")}
    assert report["tokens"]["total"] <= 2 * 20 + 6 * 51 + 2 * 31
    assert "max_tokens" in server.requests[-1].body
    assert small_graph(server, token_budget=300).invoke(QUESTION)["pacer"]["tokens"]["total"] <= 300


@pytest.mark.parametrize(("owner", "context"), [("library", 2048), ("someone", 1500)])
def test_a_review_whose_prompt_was_cut_does_not_vote(server, owner, context):
    server.owner, server.cuts_prompts_to = owner, context

    def review(request):
        return trace("cut" if prompt_tokens(request.body) > context else "7")

    server.script = by_attempt(*(trace(str(n), length=900) for n in range(4)), review=review)
    out = small_graph(server, attempts=4).invoke(QUESTION)
    assert [(vote["answer"], vote["count"]) for vote in out["pacer"]["votes"]] == [("7", 4)]
    assert "context_length" in next(w["message"] for w in out["pacer"]["warnings"] if w["code"] == "prompt_cut")
    assert out["pacer"]["tokens"]["total"] == server.generated
    assert "prompt_cut" not in codes(small_graph(server, attempts=4, context_length=context).invoke(QUESTION))


def test_a_question_that_was_cut_is_an_error(server):
    server.owner, server.cuts_prompts_to = "library", 2048
    with pytest.raises(PacerError, match="OLLAMA_CONTEXT_LENGTH"):
        small_graph(server).invoke({"question": "word " * 2100})


@pytest.mark.parametrize(
    "without",
    [
        refusal("You are not allowed to request logprobs from this model", 403),
        refusal("logprobs is not supported with tools + stream", 500),
        None,
    ],
    ids=["OpenAI", "llama.cpp", "mlx-lm"],
)
def test_without_logprobs_the_preset_races_and_the_papers_settings_raise(server, without):
    # Without the tags, a race in which only one answer's traces finish would warn that they are identical.
    server.script = lambda r: (
        without if without and "logprobs" in r.body else trace(str((r.seed or 0) % 3 % 2), [None] * 9, tag=r.seed)
    )
    out = create_graph(chat(server), Settings.adaptive(attempts=9, seed=0, method="deepconf")).invoke(QUESTION)
    assert (out["answer"], codes(out)) == ("0", {"no_logprobs"})
    assert all(vote["weight"] == vote["count"] for vote in out["pacer"]["votes"])
    with pytest.raises(PacerError, match=r"Settings\.adaptive"):
        create_graph(chat(server)).invoke(QUESTION)


def listed(*logprobs):
    return [{"token": "x", "logprob": -0.1, "top_logprobs": [{"logprob": value} for value in logprobs]}]


@pytest.mark.parametrize(
    "first",
    [
        {"delta": {"reasoning_content": "x"}, "logprobs": {"content": None, "reasoning_content": listed(-1, -3)}},
        {"delta": {"content": "x"}, "logprobs": -1.0, "top_logprobs": {"x": -1.0, "y": -3.0}},
    ],
    ids=["DeepSeek", "Together"],
)
def test_logprobs_in_other_places(server, first):
    last = {"delta": {"content": r"\boxed{1}"}, "logprobs": {"content": listed(-2, -6)}}
    server.script = lambda r: events(first, last)
    assert small_graph(server).invoke(QUESTION)["pacer"]["threshold"] == 3


@pytest.mark.parametrize(
    ("cards", "limit"),
    [
        ({"data": [{"id": "scripted", "max_input_tokens": 99999, "max_output_tokens": 700}]}, 700),
        ({"data": [{"id": "scripted", "max_model_len": None, "parent": "b"}, {"id": "b", "max_model_len": 900}]}, 900),
        ([{"id": "scripted", "context_length": 900}], 900),
    ],
    ids=["LiteLLM", "a LoRA", "Together"],
)
def test_what_a_models_card_says(server, cards, limit):
    server.cards = cards
    small_graph(server).invoke(QUESTION)
    assert all(limit - 400 < request.limit <= limit for request in server.requests)


def test_openrouter_must_route_to_a_provider_with_logprobs(server):
    server.cards = {"data": [{"id": "scripted", "top_provider": {"max_completion_tokens": 500}}]}
    small_graph(server, model={"extra_body": {"provider": {"sort": "price"}}}).invoke(QUESTION)
    body = server.attempts[0].body
    assert (body["provider"], body["max_tokens"]) == ({"require_parameters": True, "sort": "price"}, 500)


@pytest.mark.parametrize("settings", [{}, {"window": 2048}, {"window": "auto"}, {"window": 2048, "token_budget": 999}])
def test_vllm_counts_running_usage_only_for_large_events(server, settings):
    server.owner = "vllm"
    server.script = lambda r: Say(trace("1", length=40).tokens)
    assert small_graph(server, **settings).invoke(QUESTION)["pacer"]["tokens"]["total"] == server.generated
    for body in (request.body for request in server.requests):
        assert (
            body.get("stream_interval", 1) >= (4 if "logprobs" in body else 16)
            or "continuous_usage_stats" not in body["stream_options"]
        )


def test_a_subclass_keeps_its_own_key(server, monkeypatch):
    class Other(BaseChatOpenAI):
        """As ChatXAI does, it builds its client with a key from a field of its own."""

        other_key: SecretStr

    monkeypatch.setenv("OPENAI_API_KEY", "sk-for-openai")
    model = Other(base_url=server.url, model="scripted", other_key="theirs")
    model.root_async_client = model.root_async_client.with_options(api_key=model.other_key.get_secret_value())
    create_graph(model, Settings(**SMALL)).invoke(QUESTION)
    assert server.requests[0].headers["Authorization"] == "Bearer theirs"
