"""What is taken from the given chat model, and from the environment."""

import pytest

from pacer_graph import PacerError, Settings, create_graph
from tests.helpers import QUESTION, SMALL, chat, free_port, small_graph


def test_headers_query_and_body_are_honoured_and_settings_win(server):
    model = {
        "api_key": lambda: "fresh-key",
        "default_headers": {"X-Team": "blue"},
        "default_query": {"tenant": 7},
        "extra_body": {"min_p": 0.1, "top_k": 5, "max_tokens": 70},
        "temperature": 0.3,
        "top_p": 0.5,
    }
    small_graph(server, model=model, top_p=0.9, top_k=20, reasoning_effort="high").invoke(QUESTION)
    for request in server.requests:
        assert (request.headers["Authorization"], request.headers["X-Team"]) == ("Bearer fresh-key", "blue")
        assert request.url.endswith("?tenant=7")
        sent = [request.body[name] for name in ("min_p", "temperature", "top_p", "top_k", "reasoning_effort")]
        assert sent == [0.1, 0.3, 0.9, 20, "high"]
    assert {request.limit for request in server.attempts} == {70}


def test_unset_sampling_values_are_left_to_the_server(server):
    small_graph(server).invoke(QUESTION)
    assert not {"temperature", "top_p", "top_k", "reasoning_effort"} & server.requests[0].body.keys()


def test_bound_arguments_are_honoured(server):
    create_graph(chat(server, max_tokens=9).bind(temperature=0.2, max_tokens=30), Settings(**SMALL)).invoke(QUESTION)
    assert (server.requests[0].body["temperature"], server.requests[0].limit) == (0.2, 30)


def test_the_proxy_is_honoured(server):
    behind = f"http://127.0.0.1:{free_port()}/v1"
    out = small_graph(server, model={"base_url": behind, "openai_proxy": server.url.removesuffix("/v1")}).invoke(
        QUESTION
    )
    assert out["answer"] == "43"
    assert server.requests[0].headers["Host"] in behind


def test_what_cannot_be_honoured_is_refused_by_name(server):
    for name, options in [("n", {"n": 2}), ("include_reasoning", {"extra_body": {"include_reasoning": False}})]:
        with pytest.raises(PacerError, match=f"model's {name} cannot"):
            create_graph(chat(server, **options))
    with pytest.raises(PacerError, match="LangChain chat model, such as ChatOpenAI, not str"):
        create_graph("gpt-4o")


def test_the_environment_never_lends_the_openai_key(server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-for-openai")
    create_graph(settings=Settings(**SMALL)).invoke(QUESTION)
    assert server.requests[0].body["model"] == "scripted"
    assert "sk-for-openai" not in str(server.requests)

    monkeypatch.setenv("PACER_API_KEY", "ours")
    server.models = ["one", "two"]
    with pytest.raises(PacerError, match="lists one, two"):
        create_graph().invoke(QUESTION)
    monkeypatch.setenv("PACER_MODEL", "two")
    create_graph(settings=Settings(**SMALL)).invoke(QUESTION)
    assert (server.requests[-1].body["model"], server.requests[-1].headers["Authorization"]) == ("two", "Bearer ours")


def test_a_run_cannot_redirect_the_key(server):
    with pytest.raises(PacerError, match="base_url is not a setting"):
        create_graph().invoke(QUESTION, {"configurable": {"pacer": {"base_url": server.url}}})
