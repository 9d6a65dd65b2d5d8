"""Where `ChatOpenAI` works, `create_model(ChatOpenAI(...))` sends the same, and gives or raises the same."""

import json

import pytest
from deepagents import create_deep_agent
from langchain.agents import create_agent
from langchain.agents.middleware import ModelRetryMiddleware
from langchain.agents.structured_output import ProviderStrategy, ToolStrategy
from langchain_core.messages import AIMessage, HumanMessage, SystemMessage, ToolMessage
from pydantic import BaseModel
from typing_extensions import TypedDict

from pacer_graph import PacerError, Settings, create_model
from tests.helpers import chat
from tests.scripted import Http, Say, all_agree, calls, words

THREE = Settings(attempts=3, method="majority", wait_for_server=0)
OURS = ("n", "stream", "stream_options", "stream_interval", "max_completion_tokens")


class Total(BaseModel):
    """The sum."""

    total: int
    note: str = "none"


class Typed(TypedDict):
    total: int


def multiply(a: int, b: int = 1) -> int:
    """Multiply two numbers."""
    return a * b


def error(status, message, **more):
    return Http(status, json.dumps({"error": {"message": message, **more}}).encode())


def agent(response_format):
    return lambda model: create_agent(model, [multiply], response_format=response_format).invoke({"messages": "Q?"})


def structured(schema=Total, **options):
    return lambda model: model.with_structured_output(schema, **options).invoke("Q?")


def ask(given="Q?", **arguments):
    return lambda model: model.invoke(given, **arguments)


def with_tools(**options):
    return lambda model: model.bind_tools([multiply], **options).invoke("Q?")


HELLO, CALL = Say(words("Hello there")), calls(("multiply", {"a": 6, "b": 7}))
OBJECT, REFUSAL = Say(words('{"total": 42, "note": "n"}')), Say(words("I cannot help.", key="refusal"))
CACHED = [{"type": "text", "text": "Long rules.", "cache_control": {"type": "ephemeral"}}]
IMAGE = [{"type": "text", "text": "What?"}, {"type": "image", "base64": "AAAA", "mime_type": "image/png"}]
AFTER_TOOL = [
    HumanMessage("Q?"),
    AIMessage("", tool_calls=[{"name": "multiply", "args": {"a": 6}, "id": "c1"}]),
    ToolMessage([{"type": "text", "text": "6", "id": "lc_1"}], tool_call_id="c1", name="multiply"),
]
CASES = {
    "prose": (ask(stop=["END"], temperature=0.3, presence_penalty=1, user="ann"), HELLO),
    "names and cache_control": (
        ask([SystemMessage(CACHED), AIMessage(CACHED, name="bot"), HumanMessage(CACHED, name="ann")]),
        HELLO,
    ),
    "developer": (ask([{"role": "developer", "content": "Be brief."}, {"role": "user", "content": ""}]), HELLO),
    "an image": (ask([HumanMessage(IMAGE)]), HELLO),
    "headers, query and timeout": (ask(extra_headers={"X-Case": "1"}, extra_query={"v": 2}, timeout=30), HELLO),
    "extra_body": (ask(extra_body={"min_p": 0.1, "top_k": 3}), HELLO),
    "tools": (with_tools(), CALL),
    "a named, strict tool": (with_tools(tool_choice="multiply", strict=True, parallel_tool_calls=False), CALL),
    "any tool": (with_tools(tool_choice="any"), CALL),
    "tools and a format": (with_tools(response_format=Total), OBJECT),
    "ProviderStrategy": (agent(ProviderStrategy(Total)), lambda r: OBJECT if len(r.body["messages"]) > 1 else CALL),
    "ToolStrategy": (agent(ToolStrategy(Total)), calls(("Total", {"total": 42}))),
    "a pydantic model": (structured(), OBJECT),
    "a TypedDict": (structured(Typed), OBJECT),
    "a strict JSON Schema": (structured(Total.model_json_schema(), strict=True), OBJECT),
    "json_mode": (structured(method="json_mode"), OBJECT),
    "function_calling": (structured(method="function_calling"), calls(("Total", {"total": 42}))),
    "a format with tools, called": (structured(tools=[multiply], strict=True, include_raw=True), CALL),
    "a format with tools, filled": (structured(tools=[multiply], strict=True, include_raw=True), OBJECT),
    "a parsing error": (structured(method="json_mode", include_raw=True), Say(words('{"sum": 1}'))),
    "a cut-off object": (structured(), Say(words('{"to'), "length")),
    "a refused object": (structured(), REFUSAL),
    "a refused object, raw": (structured(include_raw=True), REFUSAL),
    "a refusal": (ask(), REFUSAL),
    "a content filter": (ask(), Say(words("Well"), "content_filter")),
    "cut off": (ask(max_tokens=1), HELLO),
    "empty after a tool": (lambda model: model.bind_tools([multiply]).invoke(AFTER_TOOL), Say([])),
    "stream_events": (lambda model: model.bind_tools([multiply]).stream_events("Q?", version="v3").output, CALL),
    "a full context": (ask(), error(400, "Your messages are too long.", code="context_length_exceeded")),
    **{str(status): (ask(), error(status, "No.", code="why")) for status in (400, 401, 403, 404, 422, 429, 500)},
}


def plain(result):
    """What a caller relies on in a result."""
    if isinstance(result, AIMessage):
        called = [(call["name"], call["args"]) for call in result.tool_calls]
        return result.text, called, result.additional_kwargs.get("refusal"), result.response_metadata["finish_reason"]
    if isinstance(result, dict):
        return {key: bool(value) if key == "parsing_error" else plain(value) for key, value in result.items()}
    return (
        [plain(item) if isinstance(item, AIMessage) else item.content for item in result]
        if isinstance(result, list)
        else result
    )


def outcome(server, use, model):
    server.requests.clear()
    try:
        result = plain(use(model))
    except Exception as raised:
        result = raised
    # A full context makes us try again with a lower limit, which is the same request here.
    sent = (
        [{k: v for k, v in r.body.items() if k not in OURS}, r.url, r.headers.get("x-case") or r.headers.get("X-Case")]
        for r in server.requests
    )
    return result, [json.loads(text) for text in dict.fromkeys(json.dumps(one, sort_keys=True) for one in sent)]


@pytest.mark.filterwarnings("ignore:.*beta")
@pytest.mark.parametrize("name", CASES)
def test_both_get_the_same_calls(server, name):
    use, reply = CASES[name]
    server.script, server.scripts_whole_replies = reply if callable(reply) else lambda request: reply, True
    model = chat(server, max_retries=0)
    (theirs, their_requests), (ours, our_requests) = (
        outcome(server, use, m) for m in (model, create_model(model, THREE))
    )
    assert their_requests and our_requests == their_requests
    if isinstance(theirs, Exception):
        assert isinstance(ours, PacerError) and isinstance(ours, type(theirs))
        for attribute in ("status_code", "code", "is_retryable"):
            assert getattr(ours, attribute, None) == getattr(theirs, attribute, getattr(ours, attribute, None))
    else:
        assert ours == theirs


@pytest.mark.parametrize("reply", [REFUSAL, Say(words("Well"), "content_filter"), Say([])])
def test_no_advice_to_raise_a_limit_that_was_not_reached(server, reply):
    server.script = lambda request: reply
    report = create_model(chat(server), THREE).invoke("Q?").response_metadata["pacer"]
    assert report["confidence"] is None and report["warnings"]
    assert "max_tokens" not in str(report["warnings"])


def test_a_wrong_key_is_not_retried(server):
    server.script = lambda request: error(401, "No.")
    retrying = create_agent(create_model(chat(server)), middleware=[ModelRetryMiddleware(on_failure="error")])
    with pytest.raises(PacerError):
        retrying.invoke({"messages": "Q?"})
    assert len(server.requests) == 1


def test_a_deep_agent_summarises_a_conversation_that_does_not_fit(server):
    server.context, server.script = 9000, lambda request: HELLO
    model = create_model(chat(server, profile={"max_input_tokens": 1_000_000}), THREE)
    history = [(role, "word " * 500) for _ in range(12) for role in ("user", "ai")]
    assert model.profile == {"max_input_tokens": 1_000_000}
    model.profile = None  # so that only the error can tell it
    assert (
        create_deep_agent(model).invoke({"messages": [*history, ("user", "Q?")]})["messages"][-1].text == "Hello there"
    )


def part(kind, text):
    return [
        {"type": "thinking", "thinking": [{"type": "text", "text": text}]}
        if kind == "thinking"
        else {"type": "text", "text": text}
    ]


SIGNED = {"google": {"thought_signature": "abc"}}
THINKING = {
    "DeepSeek": (words("Hm, so.", key="reasoning_content"), {"reasoning_content": "Hm, so."}),
    "vLLM": (words("Hm, so.", key="reasoning"), {"reasoning": "Hm, so."}),
    "OpenRouter": (
        [([{"signature": "abc"}], None, "reasoning_details")],
        {"reasoning_details": [{"signature": "abc"}]},
    ),
    "Magistral": (
        [(part("thinking", "Hm,"), 5.0), (part("thinking", " so."), 5.0), (part("text", "Here."), 5.0)],
        {"content": [*part("thinking", "Hm, so."), *part("text", "Here.")]},
    ),
}


@pytest.mark.parametrize("name", THINKING)
def test_thinking_and_signatures_go_back_to_their_maker_alone(server, name):
    thinking, expected = THINKING[name]
    (_, level, start), *rest = CALL.tokens
    signed = Say([*thinking, ("", level, {**start, "extra_content": SIGNED}), *rest], "tool_calls", per_event=1)
    server.script = lambda request: HELLO if len(request.body["messages"]) > 1 else signed
    messages = create_agent(create_model(chat(server), THREE), [multiply]).invoke({"messages": "Q?"})["messages"]
    sent = server.requests[-1].body["messages"][1]
    assert ({key: sent[key] for key in expected}, sent["tool_calls"][0]["extra_content"]) == (expected, SIGNED)
    create_model(chat(server, model="another"), THREE).invoke(messages[:3])
    assert not any(word in json.dumps(server.requests[-1].body) for word in ("Hm", "abc"))


def test_gemini_is_waited_for_unless_its_day_is_spent(server):
    def quota(detail):
        said = {"code": 429, "message": f"You exceeded your current quota. {detail}", "status": "RESOURCE_EXHAUSTED"}
        return Http(429, json.dumps([{"error": said}]).encode())

    server.script = lambda request: HELLO if request.retry else quota("Please retry in 0.3s.")
    assert create_model(chat(server), THREE).invoke("Q?").text == "Hello there"
    assert server.requests[1].at - server.requests[0].at >= 0.3
    server.script, server.requests = lambda request: quota("GenerateRequestsPerDayPerProject"), []
    with pytest.raises(PacerError, match="PerDay"):
        create_model(chat(server), THREE).invoke("Q?")
    assert len(server.requests) == 1


def test_openrouter_passes_on_its_providers_words(server):
    raw = json.dumps({"error": {"message": "Tool names must be unique."}})
    server.script = lambda request: error(400, "Provider returned error", metadata={"raw": raw})
    with pytest.raises(PacerError, match="Provider returned error: Tool names must be unique"):
        create_model(chat(server)).invoke("Q?")


def test_mistral_takes_groupings_and_reviews_after_a_tool_result(server):
    def script(request):
        roles = [message["role"] for message in request.body["messages"]]
        if "chat_template_kwargs" in request.body:
            return error(400, "chat_template is not supported for Mistral tokenizers.")
        if "tool user" in " ".join(roles):
            return error(400, "Unexpected role 'user' after role 'tool'")
        return all_agree(request) if request.is_grouping else Say(words(f"It is 6, says {request.seed}"))

    server.script = script
    settings = Settings(attempts=3, warmup=3, keep_percent=100, window=2, seed=0)
    report = create_model(chat(server), settings).bind_tools([multiply]).invoke(AFTER_TOOL).response_metadata["pacer"]
    assert (report["votes"][0]["count"], report["warnings"], len(server.reviews)) == (3, [], 3)
