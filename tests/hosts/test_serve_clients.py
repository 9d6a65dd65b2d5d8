"""The endpoint under what real clients send and do: tool loops, broken histories, fields of their own, and stalls."""

import asyncio
import json
import socket
import threading
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from urllib.parse import urlsplit

import httpx
import openai
import pytest
from aiohttp import web
from langchain_core.exceptions import ContextOverflowError
from langchain_openai import ChatOpenAI

from pacer_graph import Settings
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.serve import http as transfer
from pacer_graph.apps.serve import server as http_server
from pacer_graph.apps.serve.http import Access
from pacer_graph.apps.serve.request import OtherFields
from pacer_graph.apps.serve.turns import usage_of_run
from pacer_graph.models.models_file import ListedModel
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.team import listed_team
from tests.dialects import SIGNATURE
from tests.helpers import eventually
from tests.hosts.test_serve import ASKED, metric, serving
from tests.scripted import Http, Say, calls, trace, words

TOOLS = [{"type": "function", "function": {"name": "add", "description": "Add.", "parameters": {"type": "object"}}}]
SIGNED = {"google": {"thought_signature": "c2lnbmVk"}}
DETAILS = [{"type": "reasoning.encrypted", "data": "sealed", "index": 0}]
LONG_THOUGHT = [("x" * 2**20, None, "reasoning_content")] * 8


@pytest.fixture
def endpoint(server):
    """Starts an endpoint in this process, and gives a client of it."""
    loop = asyncio.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever)).start()

    def wait(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    def start(listed={}, *, given={}, **fields):  # noqa: B006
        team = listed_team(listed, Connection(server.url), 64, has_default=not listed)
        settings = Settings.adaptive(**{"answer_format": "auto", "attempts": 2, "seed": 0, **fields})
        service = http_server.Service(team, settings, Access("127.0.0.1", None), 1, **given)
        runner = web.AppRunner(service.app(), handler_cancellation=True, shutdown_timeout=0.1)
        wait(runner.setup())
        stack.callback(lambda: wait(runner.cleanup()))
        wait(web.TCPSite(runner, "127.0.0.1", 0).start())
        url = f"http://127.0.0.1:{runner.addresses[0][1]}/v1"
        client = stack.enter_context(openai.OpenAI(base_url=url, api_key="unused", max_retries=0))
        client.url, client.runner = url, runner
        return client

    with ExitStack() as stack:
        yield start
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def thinking_call(field):
    reply = calls(("add", {"a": 17}))
    reply.tokens[0][2]["extra_content"] = SIGNED
    return Say([*words("I must add.", key=field), (DETAILS, None, "reasoning_details"), *reply.tokens], "tool_calls")


def two_steps(client, *, stream=False):
    """A tool loop as the SDK's manual writes it. Gives the first reply."""
    if stream:
        with client.chat.completions.stream(**ASKED, tools=TOOLS) as events:
            first = events.until_done().current_completion_snapshot.choices[0].message
    else:
        first = client.chat.completions.create(**ASKED, tools=TOOLS).choices[0].message
    result = {"role": "tool", "tool_call_id": first.tool_calls[0].id, "content": "43"}
    second = client.chat.completions.create(model="any", messages=[*ASKED["messages"], first, result], tools=TOOLS)
    assert second.choices[0].message.tool_calls[0].function.name == "add"
    return first


@pytest.mark.parametrize(
    ("stream", "field"), [(False, "reasoning_content"), (True, "reasoning_content"), (True, "reasoning")]
)
def test_thinking_and_signatures_go_to_the_client_and_back(endpoint, server, stream, field):
    server.script = lambda request: thinking_call(field)
    first = two_steps(endpoint(), stream=stream)
    _, turn, result = server.requests[-1].body["messages"]
    assert (getattr(first, field), first.tool_calls[0].id, result["tool_call_id"]) == ("I must add.", "id0", "id0")
    assert (turn[field], turn["reasoning_details"], turn["tool_calls"][0]["extra_content"]) == (
        "I must add.",
        DETAILS,
        SIGNED,
    )


@pytest.mark.parametrize(("stream", "last"), [(False, ""), (True, "I add.")])
def test_litellms_signatures_go_to_the_client_and_back(endpoint, server, stream, last):
    hidden, signed = {"type": "redacted_thinking", "data": "x"}, {"thought_signature": "c2ln"}
    parts = [{"type": "thinking", "thinking": t, "signature": s} for t, s in [("I", ""), (" add.", ""), (last, "S")]]
    reply = calls(("add", {"a": 17}))
    reply.tokens[0][2]["provider_specific_fields"] = signed
    thoughts = [([part], None, "thinking_blocks") for part in (*parts, hidden)]
    server.script = lambda request: Say([*thoughts, *reply.tokens], "tool_calls", per_event=1)
    first = two_steps(endpoint(), stream=stream).model_dump()
    for turn in (first, server.requests[-1].body["messages"][1]):
        assert turn["thinking_blocks"] == [{"type": "thinking", "thinking": "I add.", "signature": "S"}, hidden]
        [call] = turn["tool_calls"]
        assert (call["provider_specific_fields"], "extra_content" in call) == (signed, False)


@pytest.mark.parametrize("field", [{"images": ["AAAA"]}, {"prefix": True}, {"partial": True}])
def test_a_field_that_changes_a_message_is_refused_by_name(endpoint, server, field):
    [name], client = field, endpoint()
    history = [*ASKED["messages"], {"role": "assistant", "content": "It is", **field}]
    with pytest.raises(openai.BadRequestError) as raised:
        client.chat.completions.create(model="any", messages=history)
    assert (raised.value.param, server.requests) == (f"messages.1.{name}", [])
    endpoint(given={"fields": OtherFields(ignored=[name])}).chat.completions.create(model="any", messages=history)
    client.chat.completions.create(model="any", messages=[{**history[0], name: None, "id": "the client's own"}])
    assert server.attempts[-1].body["messages"] == ASKED["messages"]


def refusal_of(client, **fields):
    with pytest.raises(openai.APIStatusError) as raised:
        client.chat.completions.create(**ASKED, **fields)
    return raised.value.status_code, raised.value.body["message"]


def test_a_reply_that_was_cut_off_has_not_passed_the_check(endpoint, server):
    server.script = lambda request: Say(words("It is"), "length")
    status, message = refusal_of(endpoint(given={"own": OwnFunctions(check=bool)}))
    assert (status, "2 cut off" in message) == (422, True)


def test_a_call_that_was_not_asked_for_is_explained_in_the_apis_words(endpoint, server):
    server.script = lambda request: calls(("add", {"a": 17}))
    status, message = refusal_of(endpoint(), tools=TOOLS, tool_choice="none")
    assert (status, message.endswith("its tool_choice is none."), "bind_tools" in message) == (422, True, False)


@pytest.mark.parametrize("escalate_to", [None, "b"])
@pytest.mark.parametrize(("upstream", "expected"), [(400, 400), (401, 502), (402, 502), (503, 502)])
def test_an_escalation_does_not_change_the_status_when_every_model_fails(
    endpoint, server, escalate_to, upstream, expected
):
    server.script = lambda request: Http(upstream, b"Trouble with abc123", {"Retry-After": "0"})
    listed = {name: ListedModel(base_url=server.url, model=name) for name in "ab"}
    status, message = refusal_of(endpoint(listed, voters=["a"], escalate_to=escalate_to, wait_for_server=0))
    assert (status, "abc123" in message) == (expected, upstream not in (401, 402))


def test_only_its_maker_gets_a_signature_back_even_from_another_replica(endpoint, servers):
    servers[0].script = lambda request: thinking_call("reasoning_content")
    servers[1].script = lambda request: thinking_call("reasoning")
    servers[1].models = ["other"]
    listed = {name: ListedModel(base_url=one.url) for name, one in zip("ab", servers, strict=False)}
    first = endpoint(listed, voters=["a", "b"]).chat.completions.create(**ASKED, tools=TOOLS).choices[0].message
    result = {"role": "tool", "tool_call_id": first.tool_calls[0].id, "content": "43"}
    history = [*ASKED["messages"], first, result]
    endpoint(listed, voters=["a", "b"]).chat.completions.create(model="any", messages=history, tools=TOOLS)
    maker, other = servers[:2] if hasattr(first, "reasoning_content") else servers[1::-1]
    own, foreign = (one.requests[-1].body["messages"] for one in (maker, other))
    assert [word in str(own) for word in ("I must add", "c2lnbmVk", "sealed")] == [True] * 3
    assert [word in str(foreign) for word in ("I must add", "c2lnbmVk", "sealed")] == [False] * 3
    ids = [(sent[1]["tool_calls"][0]["id"], sent[2]["tool_call_id"]) for sent in (own, foreign)]
    assert ids == [("id0", "id0"), ("call00000", "call00000")]


def test_claudes_signed_blocks_survive_the_trip(endpoint, server):
    server.script = lambda r: Say(
        [*words("I must add.", key="reasoning"), *calls(("add", {"a": 17})).tokens], "tool_calls"
    )
    listed = {"claude": ListedModel(langchain="anthropic:claude", base_url=server.url.removesuffix("/v1"))}
    first = two_steps(endpoint(listed, voters=["claude"]), stream=True)
    thought, call = server.requests[-1].body["messages"][1]["content"]
    assert (first.reasoning_content, thought["thinking"], thought["signature"]) == (
        "I must add.",
        "I must add.",
        SIGNATURE,
    )
    assert (call["type"], call["input"]) == ("tool_use", {"a": 17})


def test_any_arguments_in_the_history_reach_the_server_as_an_object(endpoint, server):
    readable = [("", {}), (" ", {}), (None, {}), ("null", {}), ({"a": 1}, {"a": 1}), ('{"a": "1\n2"}', {"a": "1\n2"})]
    broken = ['{"a": 1', "[1]", '"a"', "{}{}", '{"a": NaN}', r'{"a": "\ud800"}', "[" * 5000]
    given, meant = zip(*readable, *((text, {"unreadable": text}) for text in broken), strict=True)
    made = [{"id": f"c{n}", "function": {"name": "add", "arguments": one}} for n, one in enumerate(given)]
    results = [{"role": "tool", "tool_call_id": call["id"], "content": "Failed."} for call in made]
    history = [*ASKED["messages"], {"role": "assistant", "tool_calls": made}, *results]
    endpoint().chat.completions.create(model="any", messages=history, tools=TOOLS)
    sent = server.requests[0].body["messages"][1]["tool_calls"]
    assert tuple(json.loads(call["function"]["arguments"]) for call in sent) == meant


@pytest.mark.parametrize("escalates", [False, True])
def test_a_full_context_has_its_code_however_it_is_found(endpoint, server, escalates):
    listed = {name: ListedModel(base_url=server.url, model=name) for name in "ab"}
    client = endpoint(listed, voters=["a"], escalate_to="b" if escalates else None)

    def code(question):
        with pytest.raises(openai.BadRequestError) as raised:
            client.chat.completions.create(model="any", messages=[{"role": "user", "content": question}])
        return raised.value.code

    found = [code("x" * 1_000_001)]
    for said in (
        "The input token count (9000) exceeds the maximum number of tokens allowed (8192).",
        "Invalid request: Your request exceeded model token limit: 8192",
        "prompt is too long: 9000 tokens > 8192 maximum",
        "Input length (5000 tokens) exceeds the maximum allowed length (4090 tokens).",
        "Input validation error: `inputs` must have less than 4096 tokens. Given: 5000",
        "Please reduce the length of the messages or completion.",
        "Invalid schema for function 'set_context_length'",
    ):
        server.script = lambda request, said=said: Http(400, json.dumps({"error": {"message": said}}).encode())
        found.append(code("Q?"))
    server.context = 100
    assert [code("word " * 200), *found] == [*["context_length_exceeded"] * 8, None]


def test_langchain_knows_a_full_context_after_the_stream_has_begun(endpoint, server, monkeypatch):
    monkeypatch.setattr(http_server, "KEEP_ALIVE_SECONDS", 0.0001)
    server.context = 100
    with pytest.raises(ContextOverflowError):
        list(ChatOpenAI(base_url=endpoint().url, model="any", api_key="unused").stream("word " * 200))


def test_unknown_fields_are_refused_dropped_or_forwarded(endpoint, server):
    own = {"chat_id": "c1", "num_keep": 24, "priority": 0}
    with pytest.raises(openai.BadRequestError) as raised:
        endpoint().chat.completions.create(**ASKED, extra_body=own)
    for flag in ("--ignore-field", "--forward-field"):
        assert f"{flag} chat_id,num_keep,priority" in raised.value.body["message"]
    assert not server.requests
    fields = OtherFields(ignored=["chat_id", "num_keep", "logprobs", "top_p"], forwarded=["priority", "user"])
    client = endpoint(given={"fields": fields}, method="majority")
    client.chat.completions.create(**ASKED, extra_body=own, logprobs=True, top_p=0.5, user="u", metadata={"a": "b"})
    sent = server.requests[0].body
    assert sent.keys() & {*own, "logprobs", "top_p", "user", "metadata"} == {"priority", "user"}
    assert (sent["priority"], sent["user"]) == (0, "u")


@pytest.mark.parametrize(
    "flags",
    ["--forward-field=model", "--forward-field=a,n", "--ignore-field=messages", "--ignore-field=a --forward-field=a"],
)
def test_fields_that_cannot_be_dropped_or_forwarded(pacer, server, flags):
    done = pacer("serve", "--port=0", *flags.split())
    assert (done.status, "-field" in done.err) == (2, True)


def test_the_model_that_a_request_names_is_never_asked(endpoint, servers):
    listed = {name: ListedModel(base_url=one.url, model=name) for name, one in zip("ab", servers, strict=False)}
    assert endpoint(listed, voters=["a"]).chat.completions.create(**{**ASKED, "model": "b"}).model == "a"
    assert ({request.body["model"] for request in servers[0].requests}, servers[1].requests) == ({"a"}, [])


def test_the_operators_temperature_wins_over_greedy_values_only(endpoint, server):
    def sent(client, **fields):
        server.requests.clear()
        client.chat.completions.create(**ASKED, extra_body=fields)
        return [tuple(map(one.body.get, ("temperature", "top_p", "top_k"))) for one in server.attempts]

    warm = endpoint(temperature=0.7)
    assert sent(warm, temperature=0, top_p=0, top_k=1) == [(0.7, None, None)] * 2
    assert sent(warm, temperature=0.3, top_p=0.9) == [(0.3, 0.9, None)] * 2
    assert sent(warm, pacer={"temperature": 0}) == sent(endpoint(), temperature=0) == [(0, None, None)]
    listed = {"a": ListedModel(base_url=server.url, extra_body={"temperature": 0.6})}
    assert sent(endpoint(listed, voters=["a"]), temperature=0) == [(0.6, None, None)] * 2


def test_usage_is_the_runs_or_the_winning_attempts_with_cached_tokens(endpoint, server):
    def script(request):
        answer, length = [("41", 30), ("43", 20), ("43", 20)][request.seed % 8192]
        usage = {"prompt_tokens": 100, "completion_tokens": length, "prompt_tokens_details": {"cached_tokens": 80}}
        choice = {"index": 0, "delta": {"content": rf"\boxed{{{answer}}}"}, "finish_reason": "stop"}
        event = json.dumps({"choices": [choice], "usage": usage})
        return Http(200, f"data: {event}\n\ndata: [DONE]\n\n".encode(), {}, "text/event-stream")

    def counts(usage):
        return (
            usage.prompt_tokens,
            usage.prompt_tokens_details.cached_tokens,
            usage.completion_tokens,
            usage.total_tokens,
        )

    server.script, fields = script, {"attempts": 3, "method": "majority", "stop_lead": None}
    whole = endpoint(given={"usage_of": usage_of_run}, **fields).chat.completions.create(**ASKED)
    assert (counts(whole.usage), whole.pacer["usage"]["total_tokens"]) == ((300, 240, 70, 370), 370)
    client = endpoint(**fields)
    *_, last = client.chat.completions.create(**ASKED, stream=True, stream_options={"include_usage": True})
    assert counts(last.usage) == counts(client.chat.completions.create(**ASKED).usage) == (100, 80, 20, 120)


def test_a_client_of_another_api_is_told_what_to_do(endpoint):
    client = endpoint()
    with pytest.raises(openai.NotFoundError, match="use_responses_api=False"):
        client.responses.create(model="any", input="Q?")
    response = httpx.post(client.url.replace("/v1", "/chat/completions"), json=ASKED)
    assert (response.status_code, "must end in /v1" in response.text) == (404, True)


def stalled(url, *, stream=False, unsent=0):
    """A client that sends its request, but for `unsent` bytes, and reads nothing."""
    body, client = json.dumps({**ASKED, "stream": stream}), socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    client.connect(("127.0.0.1", urlsplit(url).port))
    head = f"POST /v1/chat/completions HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body) + unsent}\r\n\r\n"
    client.sendall(f"{head}{body}".encode())
    return closing(client)


@pytest.mark.parametrize("stream", [False, True])
def test_a_client_that_stops_reading_loses_its_connection(endpoint, server, monkeypatch, stream):
    monkeypatch.setattr(transfer, "REPLY_SECONDS", 0.1)
    server.script = lambda request: Say([*LONG_THOUGHT, *words("Done.")], per_event=1)
    client = endpoint(attempts=1)
    with stalled(client.url, stream=stream) as connection:
        assert connection.recv(12) == b"HTTP/1.1 200"
        eventually(lambda: not client.runner.server.connections)
        got = b""
        with suppress(ConnectionError):
            got = b"".join(iter(lambda: connection.recv(2**20), b""))
        assert b'finish_reason": "stop' not in got


def test_the_flags_work_and_stalled_clients_hold_no_place_and_do_not_block_sigterm(server, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    monkeypatch.chdir(tmp_path)
    Path("rules.py").write_text("def is_not_41(answer): return '41' not in answer")
    server.script = lambda request: Say([*LONG_THOUGHT, *words("Done.")], per_event=1)
    flags = "--max-requests=1 --attempts=1 --usage=reply --ignore-field=chat_id --forward-field=priority"
    with serving(server, *flags.split(), "--check=rules:is_not_41") as (url, process), ExitStack() as clients:
        clients.enter_context(stalled(url, unsent=1))
        for stream in (True, False):
            assert clients.enter_context(stalled(url, stream=stream)).recv(12) == b"HTTP/1.1 200"
            eventually(lambda: metric(url, "pacer_open_requests") == 0, seconds=20)
        answers = count(41, 2)
        server.script = lambda request: trace(next(answers))
        body = {**ASKED, "chat_id": "c1", "priority": 1}
        rejected, reply = (httpx.post(f"{url}/chat/completions", json=body, timeout=30) for _ in range(2))
        assert (rejected.status_code, reply.json()["usage"]["completion_tokens"]) == (422, 12)
        assert server.requests[-1].body["priority"] == 1
        process.terminate()
        assert process.wait(20) == 0
