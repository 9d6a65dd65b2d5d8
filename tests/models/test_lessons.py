"""What one request teaches about a server must never change another's result."""

import json

import pytest
from langchain_core.messages import AIMessage, ToolMessage

from pacer_graph import PacerError, Settings, create_model
from tests.helpers import chat
from tests.scripted import Http, Say, calls, prompt_tokens, trace, words

THREE = Settings(attempts=3, method="majority", answer_format="auto", seed=0)
LIMIT = "max_completion_tokens"
IMAGE = {"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}


def tool(description="Refund."):
    return {"name": "refund", "description": description, "parameters": {"type": "object", "properties": {}}}


def refusal(message):
    return Http(400, json.dumps({"error": {"message": message}}).encode())


def answer(request):
    return calls(("refund", {})) if request.body.get("tools") else trace("43")


def warned(reply):
    return [warning["code"] for warning in reply.response_metadata["pacer"]["warnings"]]


@pytest.mark.parametrize("bad", [{"parallel_tool_calls": False}, {"tools": [tool()], "parallel_tool_calls": "no"}])
def test_one_callers_parallel_tool_calls_is_not_everyones(server, bad):
    def script(request):
        given = request.body.get("parallel_tool_calls")
        is_bad = given is not None and (given == "no" or "tools" not in request.body)
        return refusal("Invalid value for 'parallel_tool_calls'.") if is_bad else answer(request)

    server.script, model = script, create_model(chat(server), THREE)
    model.invoke("Q?", **bad)
    reply = model.bind_tools([tool()], parallel_tool_calls=False).invoke("Q?")
    assert (server.requests[-1].body["parallel_tool_calls"], warned(reply)) == (False, [])


@pytest.mark.parametrize(
    "bound", [{"tools": [tool()], "parallel_tool_calls": False}, {"response_format": {"type": "json_object"}}]
)
def test_a_dropped_field_that_shapes_the_reply_is_a_warning_every_time(server, bound):
    *_, field = bound
    good = calls(("refund", {})) if "tools" in bound else trace(None, tag='{"a":1} ')
    server.script = lambda request: refusal(f"Unsupported: {field}") if field in request.body else good
    model = create_model(chat(server), THREE).bind(**bound)
    assert ["field_dropped" in warned(model.invoke("Q?")) for _ in range(2)] == [True, True]
    assert sum(field in request.body for request in server.posts) == 1


@pytest.mark.parametrize(
    "quoted", ["max_tokens: 100", "context length is 300", "stream_options", "n: 1", "logprobs 3", "unknown max_tokens"]
)
def test_words_that_a_refusal_quotes_teach_nothing(server, quoted):
    server.publishes_context = False
    server.script = lambda r: refusal(f"Bad tool: {quoted}") if quoted in str(r.body["tools"]) else answer(r)
    model = create_model(chat(server), Settings.adaptive(seed=0))
    model.bind_tools([tool()]).invoke("Q?")
    before = server.requests[0].body
    with pytest.raises(PacerError, match="Bad tool"):
        model.bind_tools([tool(quoted)]).invoke("Q?")
    model.bind_tools([tool()]).invoke("Q?")
    assert server.requests[-1].body == before


def test_logprobs_that_were_refused_beside_an_image_are_still_asked_for_with_text(server):
    def script(request):
        is_refused = "image_url" in str(request.body["messages"]) and request.body.get("logprobs")
        return refusal("logprobs are not supported with images") if is_refused else answer(request)

    server.script, model = script, create_model(chat(server), Settings.adaptive(seed=0))
    model.invoke([("user", [IMAGE, {"type": "text", "text": "Q?"}])])
    assert "logprobs" not in server.requests[-1].body
    model.invoke("Q?")
    assert server.requests[-1].body["logprobs"]


def test_a_context_with_no_room_for_a_reply_is_named(server):
    with pytest.raises(PacerError, match="context holds 5"):
        create_model(chat(server), Settings.adaptive(context_length=5)).invoke("Q?")


def test_of_several_changes_only_the_last_may_shorten_other_replies(server):
    def script(request):
        is_refused = "odd" in request.prompt and "n" in request.body
        return refusal("Odd request: {max_tokens: 100}") if is_refused else answer(request)

    server.script, model = script, create_model(chat(server), THREE)
    model.invoke("An odd question?")
    model.invoke("A plain question?")
    assert server.requests[-1].body[LIMIT] == 65536


def test_the_room_that_a_long_prompt_left_is_no_cap_for_a_short_one(server):
    def script(request):
        room = 70000 - 20 * prompt_tokens(request.body)
        return refusal(f"max_tokens must be at most {room}") if request.limit > room else answer(request)

    server.script, model = script, create_model(chat(server), THREE)
    model.invoke("word " * 3490)
    assert server.requests[-1].limit == 200
    model.invoke("Q?")
    assert server.requests[-1].limit == 65536


def test_lessons_expire(server, monkeypatch):
    server.script = lambda r: refusal("max_tokens must be at most 500") if r.limit > 500 else answer(r)
    for lifetime, limit in [(900, 500), (0, 65536)]:
        monkeypatch.setattr("pacer_graph.models.openai.model._LESSON_SECONDS", lifetime)
        model, refuses = create_model(chat(server), THREE.model_copy(update={"attempts": 1})), server.script
        model.invoke("Q?")
        server.script = answer
        model.invoke("Q?")
        server.script = refuses
        assert server.requests[-1].limit == limit


@pytest.mark.parametrize("context_length", [None, 32768])
@pytest.mark.parametrize("length", [1022, 2048, 3075])
def test_a_whole_prompt_near_a_usual_context_is_not_taken_as_cut(server, length, context_length):
    server.owner, server.publishes_context, server.limit_name = "ollama", False, "max_tokens"
    model = create_model(chat(server), THREE.model_copy(update={"context_length": context_length}))
    model.invoke("Q?")
    limit = server.requests[-1].limit
    assert "43" in model.invoke("word " * length).text
    assert any(request.limit == 1 for request in server.requests) == (context_length is None)
    model.invoke("Q?")
    assert server.requests[-1].limit == limit


def test_a_cut_prompt_fails_its_own_question_alone(server):
    server.owner, server.publishes_context, server.limit_name = "ollama", False, "max_tokens"
    server.cuts_prompts_to, model = 2048, create_model(chat(server), THREE)
    with pytest.raises(PacerError, match="silently cut"):
        model.invoke("word " * 2100)
    model.invoke("Q?")
    assert server.requests[-1].limit == 65536


@pytest.mark.parametrize(
    "complaint",
    [
        "You requested up to 65536 tokens, but can only afford 960. Lower max_tokens.",
        "max_tokens must be less than or equal to 960, the tokens left after your prompt",
        "max_tokens: 96",
    ],
)
def test_a_limit_that_may_be_one_requests_own_is_not_kept(server, complaint):
    server.script = lambda r: refusal(complaint) if "first" in r.prompt and r.limit > 960 else answer(r)
    model = create_model(chat(server), THREE)
    model.invoke("The first?")
    model.invoke("The second?")
    assert server.requests[-1].limit == 65536


@pytest.mark.parametrize(
    "complaint",
    [
        "`inputs` tokens + `max_new_tokens` must be <= 8192. Given: 64 `inputs` tokens and {} `max_new_tokens`",
        "max_tokens is {}, and with 64 prompt tokens the sum may be 8192 at most",
    ],
)
def test_the_length_of_the_prompt_is_never_taken_for_the_limit(server, complaint):
    server.script = lambda r: refusal(complaint.format(r.limit)) if r.limit > 8192 - 64 else answer(r)
    create_model(chat(server), THREE).invoke("Q?")
    assert server.requests[-1].limit > 2000


def test_a_format_that_one_conversation_cannot_have_stays_for_the_others(server):
    def script(request):
        if "response_format" in request.body and "json" not in request.prompt.lower():
            return refusal("'messages' must contain the word 'json' in some form, to use 'response_format'")
        return Say(words('{"a": 1}'))

    server.script, model = script, create_model(chat(server), THREE).bind(response_format={"type": "json_object"})
    assert warned(model.invoke("Q?")) == ["field_dropped"]
    assert warned(model.invoke("In JSON?")) == [] and "response_format" in server.requests[-1].body


@pytest.mark.parametrize("other", [{"tools": [tool("Odd.")]}, {"tools": [tool()], "tool_choice": "required"}])
def test_a_field_that_is_refused_beside_another_stays_without_it(server, other):
    def script(request):
        is_odd = "Odd." in str(request.body["tools"]) or "tool_choice" in request.body
        is_refused = is_odd and "parallel_tool_calls" in request.body
        return refusal("parallel_tool_calls is not supported here") if is_refused else answer(request)

    server.script, model = script, create_model(chat(server), THREE).bind(parallel_tool_calls=False)
    model.invoke("Q?", **other)
    model.invoke("Q?", tools=[tool()])
    assert server.requests[-1].body["parallel_tool_calls"] is False


@pytest.mark.parametrize("complaint", ["max_tokens must be at most 4096", "The maximum context length is 4096 tokens"])
@pytest.mark.parametrize("odd", [{"tools": [tool()]}, {"tools": [tool()], "reasoning_effort": "low"}])
def test_a_limit_beside_tools_is_not_that_of_a_plain_request(server, complaint, odd):
    server.publishes_context = False
    server.script = lambda r: refusal(complaint) if "tools" in r.body and r.limit > 4096 else answer(r)
    model = create_model(chat(server), THREE)
    for _ in range(2):
        model.invoke("Q?", **odd)
    assert sum(request.limit > 4096 for request in server.posts) == 1
    model.invoke("Q?")
    assert server.requests[-1].limit == 65536


@pytest.mark.parametrize(("content", "odd"), [([IMAGE], {}), ("Q?", {"reasoning_effort": "low"})])
def test_a_cap_for_images_or_for_little_thinking_is_not_everyones(server, content, odd):
    def script(request):
        is_odd = "image_url" in str(request.body["messages"]) or "reasoning_effort" in request.body
        return refusal("max_tokens must be at most 1024") if is_odd and request.limit > 1024 else answer(request)

    server.script, model = script, create_model(chat(server), THREE)
    model.invoke([("user", content)], **odd)
    model.invoke("A longer question. " * 200)
    assert server.requests[-1].limit == 65536


@pytest.mark.parametrize(
    ("complaint", "earlier", "kept"),
    [
        ("Unknown thinking_blocks.0.cache_control", [], True),
        ("Unknown thinking_blocks", ["whole"], True),
        ("Unknown thinking_blocks", [], False),
    ],
)
def test_refused_thinking_is_a_warning_and_others_keep_theirs_unless_it_may_be_the_field(
    server, complaint, earlier, kept
):
    def step(signature):
        thinking = {"thinking_blocks": [{"type": "thinking", "signature": signature}]}
        call = AIMessage("", tool_calls=[{"name": "refund", "args": {}, "id": "1"}], additional_kwargs=thinking)
        return model.invoke([("user", "Q?"), call, ToolMessage("Paid.", tool_call_id="1")])

    server.script = lambda r: refusal(complaint) if "broken" in str(r.body) else answer(r)
    model = create_model(chat(server), THREE).bind_tools([tool()])
    *_, broken, whole = (warned(step(signature)) for signature in (*earlier, "broken", "whole"))
    assert (broken, whole) == (["field_dropped"], [] if kept else ["field_dropped"])
    assert ("whole" in str(server.requests[-1].body)) == kept


def test_a_prompt_that_fits_is_answered_though_the_limit_beside_it_does_not(server):
    def script(request):
        complaint = f"input length and `max_tokens` exceed context limit: 150000 + {request.limit} > 200000"
        return refusal(complaint) if request.limit > 50000 else answer(request)

    server.script, server.publishes_context = script, False
    create_model(chat(server), THREE).invoke("Q?")
    assert server.requests[-1].limit == 49999
