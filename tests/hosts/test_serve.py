"""pacer serve, as a process of its own, used through the openai SDK and LangChain."""

import json
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

import httpx
import openai
import pytest
from langchain.agents import create_agent
from langchain_openai import ChatOpenAI
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from tests.helpers import eventually, four_agree
from tests.scripted import Http, Say, calls, trace, words
from tests.scripted_server import ScriptedServer

pytestmark = pytest.mark.xdist_group("serve")

ASKED = {"model": "anything", "messages": [{"role": "user", "content": "Q?"}]}
HANGS = trace("1", then="hang")


@contextmanager
def serving(upstream, *flags, **environment):
    command = [sys.executable, "-m", "pacer_graph.cli", "serve", "--port=0", f"--base-url={upstream.url}", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={**os.environ, **environment}) as process:
        try:
            yield re.search(r"http://\S+/v1", process.stderr.readline())[0], process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def running():
    upstream = ScriptedServer()
    with serving(upstream, "--max-tokens=500", "--max-requests=3", PACER_API_KEY="sk-upstream") as (url, _):
        yield upstream, url
    upstream.close()


@pytest.fixture
def upstream(running):
    # Requests that the last test cancelled may still be arriving. One that is sent now arrives after them.
    eventually(lambda: metric(running[1], "pacer_open_requests") == metric(running[1], "pacer_open_streams") == 0)
    with closing(HTTPConnection("127.0.0.1", running[0].port)) as connection:
        connection.request("POST", "/tokenize", '{"prompt": ""}')
        connection.getresponse().read()
    running[0].script, running[0].requests = lambda r: Say(words("It is 43.")), []
    return running[0]


@pytest.fixture
def url(running, upstream):
    return running[1]


@pytest.fixture
def client(url):
    with openai.OpenAI(base_url=url, api_key="sk-caller", max_retries=0) as client:
        yield client


def metric(url, name, **labels):
    families = text_string_to_metric_families(httpx.get(url.replace("/v1", "/metrics")).text)
    return sum(s.value for family in families for s in family.samples if (s.name, s.labels) == (name, labels))


def test_a_completion(client, upstream, url):
    answered = metric(url, "pacer_runs_total", outcome="answered")
    sampled = metric(url, "pacer_tokens_total", phase="warmup")
    upstream.script = four_agree(upstream.script)
    reply = client.chat.completions.create(
        **ASKED, stop="END", temperature=0.5, max_tokens=9999, seed=-1, user="u", n=1
    )
    assert (reply.choices[0].message.content, reply.choices[0].finish_reason, reply.model) == (
        "It is 43.",
        "stop",
        "scripted",
    )
    assert (reply.pacer["confidence"], reply.usage.completion_tokens) == (5 / 6, 3)
    assert reply.pacer["usage"]["completion_tokens"] == reply.pacer["tokens"]["total"]
    sent = upstream.requests[0]
    assert (sent.body["messages"], sent.body["stop"], sent.body["temperature"], sent.limit) == (
        ASKED["messages"],
        "END",
        0.5,
        500,
    )
    assert ("sk-caller" in str(upstream.requests), sent.headers["Authorization"]) == (False, "Bearer sk-upstream")
    assert [model.id for model in client.models.list()] == [client.models.retrieve("scripted").id]
    assert metric(url, "pacer_runs_total", outcome="answered") == answered + 1
    assert metric(url, "pacer_tokens_total", phase="warmup") - sampled == reply.pacer["tokens"]["warmup"] >= 12


def test_a_stream_is_kept_alive_until_the_winner_is_known(client, upstream, url):
    *_, finish, usage = client.chat.completions.create(**ASKED, stream=True, stream_options={"include_usage": True})
    assert (finish.choices[0].finish_reason, usage.usage.completion_tokens) == ("stop", 3)
    gate = threading.Event()
    upstream.script = lambda r: Say(words("Late."), hold=gate)
    with httpx.stream("POST", f"{url}/chat/completions", json={**ASKED, "stream": True}, timeout=30) as response:
        lines = response.iter_lines()
        assert next(lines) == ": keep-alive"
        gate.set()
        rest = "".join(lines)
    assert ('"content": "Late."' in rest, rest.endswith("data: [DONE]")) == (True, True)


@pytest.mark.parametrize("streaming", [False, True])
def test_an_agent_with_tools(upstream, url, streaming):
    def add(a: int, b: int) -> int:
        """Add."""
        return a + b

    upstream.script = lambda r: (
        Say(words(f"It is {r.prompt}.")) if len(r.body["messages"]) > 1 else calls(("add", {"a": 17, "b": 26}))
    )
    model = ChatOpenAI(base_url=url, model="pacer", api_key="unused", streaming=streaming)
    assert create_agent(model, [add]).invoke({"messages": [("user", "Q?")]})["messages"][-1].content == "It is 43."


def test_a_response_format(client, upstream):
    class Total(BaseModel):
        total: int

    upstream.script = lambda r: Say(words('{"total": "x"}' if len(upstream.requests) < 3 else '{"total": 4}'))
    assert client.chat.completions.parse(**ASKED, response_format=Total).choices[0].message.parsed == Total(total=4)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"n": 2}, "n"),
        ({"logprobs": True}, "logprobs"),
        ({"api_base": "elsewhere"}, "api_base"),
        ({"messages": []}, "messages"),
        ({"messages": [{"role": "tool", "content": "1"}]}, "tool_call_id"),
        ({"messages": [{"role": "assistant", "tool_calls": [{"function": 1}]}]}, "tool_calls"),
        ({"temperature": -1}, "temperature"),
        ({"tools": [{}]}, "tools"),
        ({"pacer": {"attempts": 65}}, "pacer.attempts"),
        ({"pacer": {"max_tokens": None}}, "pacer.max_tokens"),
        ({"pacer": {"review_settled": True}}, "pacer.review_settled"),
        ({"pacer": {"tokenizer": "gpt2"}}, "pacer.tokenizer"),
        ({"pacer": {"review_prompt": "README.md"}}, "review_prompt"),
        ({"pacer": {"base_url": "elsewhere"}}, "base_url"),
    ],
)
@pytest.mark.parametrize("stream", [False, True])
def test_what_cannot_be_honoured_is_refused_by_name(client, upstream, fields, named, stream):
    with pytest.raises(openai.BadRequestError) as raised:
        client.chat.completions.create(**ASKED, stream=stream, extra_body=fields)
    assert (named in raised.value.body["message"], raised.value.type, upstream.requests) == (
        True,
        "invalid_request_error",
        [],
    )


def test_a_request_may_spend_less(client, upstream):
    reply = client.chat.completions.create(**ASKED, max_completion_tokens=2, extra_body={"pacer": {"attempts": 2}})
    assert (reply.choices[0].message.content, reply.choices[0].finish_reason, len(upstream.requests)) == (
        "It is",
        "length",
        2,
    )


def test_the_upstream_key_never_comes_back(client, upstream):
    upstream.script = lambda r: Http(401, b"Wrong key: sk-upst****eam")
    with pytest.raises(openai.InternalServerError) as raised:
        client.chat.completions.create(**ASKED)
    assert "sk-" not in raised.value.response.text


@pytest.mark.parametrize("stream", [False, True])
def test_too_many_requests_get_429_and_clients_that_leave_cancel_their_runs(client, upstream, url, stream):
    upstream.script = lambda r: HANGS

    with ExitStack() as leaving:
        for _ in range(3):
            connection = leaving.enter_context(closing(HTTPConnection(urlsplit(url).netloc)))
            connection.request("POST", "/v1/chat/completions", json.dumps({**ASKED, "stream": stream}))
        eventually(lambda: upstream.open and metric(url, "pacer_open_requests") == 3)
        with pytest.raises(openai.RateLimitError):
            client.chat.completions.create(**ASKED)
    eventually(lambda: upstream.open == metric(url, "pacer_open_streams") == 0, seconds=10)


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        ({"content": b"x" * 9 * 2**20}, 413),
        ({"content": b"{oops"}, 400),
        ({"json": ASKED, "headers": {"Origin": "https://example.com"}}, 403),
        ({"json": ASKED, "headers": {"Host": "example.com"}}, 403),
    ],
    ids=range(4),
)
def test_bodies_and_callers_that_are_turned_away(url, upstream, request_, status):
    response = httpx.post(f"{url}/chat/completions", **request_)
    assert (response.status_code, set(response.json()["error"])) == (status, {"message", "type", "param", "code"})
    assert not upstream.requests


def test_another_host_needs_a_key(server, pacer):
    status, _, err = pacer("serve", "--port=0", "--host=0.0.0.0")
    assert (status, "PACER_SERVE_KEY" in err) == (2, True)


def test_a_key_is_required_and_sigterm_lets_a_request_finish(server):
    gate = threading.Event()
    server.script = lambda r: Say(words("Done."), hold=gate)
    with serving(server, PACER_SERVE_KEY="sesame") as (url, process), ThreadPoolExecutor() as threads:
        assert [httpx.get(url.replace("/v1", path)).status_code for path in ("/health", "/metrics", "/v1/models")] == [
            200,
            401,
            401,
        ]
        reply = threads.submit(
            httpx.post, f"{url}/chat/completions", json=ASKED, headers={"Authorization": "Bearer sesame"}, timeout=60
        )
        eventually(lambda: server.open)
        process.terminate()
        assert "1 running" in process.stderr.readline()
        gate.set()
        assert (reply.result().json()["choices"][0]["message"]["content"], process.wait(30)) == ("Done.", 0)
