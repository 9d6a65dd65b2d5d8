"""A loopback server that says what a test scripts, in the wire format of tests/wire."""

import asyncio
import json
import math
import random
import threading
import time
import uuid

from aiohttp import web

from pacer_graph.models.call import VARIETY_QUESTION
from tests.dialects import DIALECTS
from tests.scripted import Http, Request, Say, prompt_tokens, trace, words


class ScriptedServer:
    def __init__(self):
        self.script = lambda request: trace("43")
        self.owner = "vllm"
        self.models = ["scripted"]
        self.context = 131072
        self.publishes_context = True
        self.tokenizes = True
        self.ignores_disconnects = False
        self.cards = None
        """In place of the usual list of models."""
        self.limit_name = "max_completion_tokens"
        self.cuts_prompts_to = math.inf
        self.scripts_whole_replies = False
        """Whether a request that asks for no stream gets the script's reply too, and not an agent's."""
        self.keeps_connections = False
        """An SDK's idle connections outlive their test, and would warn during a later one."""
        self.most_choices = math.inf
        """It silently gives no more choices than this."""
        self.cached_tokens = 0
        self.last_usage = {}
        self.service_tier = None
        self.variety = "varies"
        """How it answers a request for random numbers. It may also be greedy, or give copies as its choices."""
        self.variety_tests = 0
        self.requests = []
        self.open = self.peak = self.generated = 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._runner = None
        self._handlers = set()
        self.port = 0
        self.start()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}/v1"

    @property
    def attempts(self):
        return [request for request in self.requests if not (request.is_review or request.is_grouping)]

    @property
    def posts(self):
        """One for each HTTP request."""
        return [request for request in self.requests if request.choice == 0]

    @property
    def reviews(self):
        return [request for request in self.requests if request.is_review]

    def step(self, reply):
        self._loop.call_soon_threadsafe(reply.steps.release)

    def start(self):
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()

    def close(self):
        self.stop()
        asyncio.run_coroutine_threadsafe(self._drain(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _start(self):
        app = web.Application(client_max_size=2**26)
        app.on_response_prepare.append(self._closing)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_post("/tokenize", self._tokenize)
        for path in ("/v1/chat/completions", "/openai/deployments/{name}/chat/completions", *DIALECTS):
            app.router.add_post(path, self._chat)
        self._runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.01, access_log=None)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port, backlog=1024).start()
        self.port = self._runner.addresses[0][1]

    async def _closing(self, _, response):
        if not self.keeps_connections:
            response.force_close()
            response.headers["Connection"] = "close"

    async def _stop(self):
        if self._runner:
            runner, self._runner = self._runner, None
            await runner.cleanup()

    async def _drain(self):
        """A connection that was being accepted as the server stopped would warn when its loop closes."""
        await asyncio.sleep(0.02)
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)
        await asyncio.sleep(0)

    async def _models(self, _):
        if self.cards:
            return web.json_response(self.cards)
        extra = {"max_model_len": self.context} if self.publishes_context else {}
        return web.json_response({"data": [{"id": name, "owned_by": self.owner, **extra} for name in self.models]})

    async def _metrics(self, _):
        return web.Response(text=f'vllm:generation_tokens_total{{engine="0"}} {self.generated}.0\n')

    async def _tokenize(self, http):
        body = await http.json()
        count = len(body["prompt"].split()) if "prompt" in body else prompt_tokens(body)
        return web.json_response({"count": count}, status=200 if self.tokenizes else 404)

    async def _chat(self, http):
        body = await http.json()
        body.setdefault("messages", body.get("input"))  # the Responses API's name for them
        if VARIETY_QUESTION in str(body["messages"][-1]):
            return await self._variety(http, body)
        limit, requests = body.get(self.limit_name) or 10**9, []
        for choice in range(min(body.get("n") or 1, self.most_choices)):
            requests.append(request := Request(body, dict(http.headers), http.raw_path, 0, time.monotonic(), limit))
            request.choice = choice
            request.retry = sum(
                r.seed == request.seed and r.body["messages"] == body["messages"] for r in self.requests
            )
            self.requests.append(request)
            if not (body.get("stream") or self.scripts_whole_replies):
                return web.json_response(_whole_reply(body))
            request.reply = reply = self.script(request)
            if prompt_tokens(body) + body.get("max_completion_tokens", 0) > self.context:
                message = f"This model's maximum context length is {self.context} tokens."
                reply = Http(400, json.dumps({"error": {"message": message}}).encode())
            if isinstance(reply, Http):
                return web.Response(
                    status=reply.status, body=reply.body, headers=reply.headers, content_type=reply.content_type
                )
        if not body.get("stream"):
            return web.json_response(_scripted_whole_reply(request, reply))
        self.open += len(requests)
        self.peak = max(self.peak, self.open)
        response, unfinished = web.StreamResponse(headers={"Content-Type": "text/event-stream"}), list(requests)
        try:
            await response.prepare(http)
            if http.path in DIALECTS:
                for is_token, data in DIALECTS[http.path](body, reply):
                    await asyncio.sleep(reply.delay)
                    request.sent += is_token
                    await response.write(data.encode())
            else:
                await self._stream(http, response, requests, unfinished)
        except (ConnectionError, asyncio.CancelledError):
            for request in unfinished:
                request.closed_early = True
                self.generated += (request.limit - request.sent) * self.ignores_disconnects
        finally:
            self.open -= len(unfinished)
        return response

    async def _variety(self, http, body):
        """Answers the test of whether its replies vary, which is no request of the script's."""
        self.variety_tests += 1
        response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
        seeds = [
            {"varies": uuid.uuid4().int, "copies": self.variety_tests, "greedy": 0}[self.variety]
            for _ in range(body.get("n") or 1)
        ]
        replies = [Say(words(" ".join(map(str, random.Random(seed).sample(range(100, 999), 8))))) for seed in seeds]
        requests = [Request(body, {}, "", 0, 0, 64, reply=reply, choice=n) for n, reply in enumerate(replies)]
        if not body.get("stream"):
            return web.json_response(_scripted_whole_reply(requests[0], replies[0]))
        await response.prepare(http)
        if http.path in DIALECTS:
            for _, data in DIALECTS[http.path](body, replies[0]):
                await response.write(data.encode())
            return response
        for request in requests:
            choice = {**_choice(request.reply.tokens, False), "index": request.choice, "finish_reason": "stop"}
            event = {"id": f"chatcmpl-{uuid.uuid4().hex}", "model": body["model"], "choices": [choice]}
            await response.write(f"data: {json.dumps(event)}\n\n".encode())
        await response.write(b"data: [DONE]\n\n")
        return response

    async def _stream(self, http, response, requests, unfinished):
        body, options = requests[0].body, requests[0].body.get("stream_options", {})
        response_id = requests[0].reply.id or f"chatcmpl-{uuid.uuid4().hex}"
        counts_each_choice = self.owner == "llamacpp"

        async def send(choices, counted=None, *, last=False):
            event = {"id": response_id, "object": "chat.completion.chunk", "model": body["model"], "choices": choices}
            if last or options.get("continuous_usage_stats"):
                prompt = min(prompt_tokens(body), self.cuts_prompts_to)
                event["usage"] = {
                    "prompt_tokens": prompt,
                    "completion_tokens": counted,
                    "total_tokens": prompt + counted,
                }
                if last and self.cached_tokens:
                    event["usage"]["prompt_tokens_details"] = {"cached_tokens": self.cached_tokens}
                if last and self.last_usage:
                    event["usage"] |= self.last_usage
                    event["service_tier"] = self.service_tier
            await response.write(f"data: {json.dumps(event)}\n\n".encode())

        async def say(request, reply):
            index = {"index": request.choice}
            await asyncio.sleep(reply.wait)
            for _ in range(int(reply.pings * 20)):
                await response.write(b": keep-alive\n\n")
                await asyncio.sleep(0.05)
            await send([{**index, "delta": {"role": "assistant", "content": ""}, "logprobs": None}], 0)
            tokens, step = reply.tokens[: request.limit], reply.per_event or body.get("stream_interval", 1)
            for start in range(0, len(tokens), step):
                await (reply.steps.acquire() if reply.steps else asyncio.sleep(reply.delay))
                batch = tokens[start : start + step]
                request.sent += len(batch)
                self.generated += len(batch)
                await send([{**_choice(batch, body.get("logprobs")), **index}], request.sent)
            if reply.steps:
                await reply.steps.acquire()
            while reply.then == "hang" or (reply.hold and not reply.hold.is_set()):
                await asyncio.sleep(0.02)
            if reply.then == "drop":
                await asyncio.sleep(0.05)
                http.transport.abort()
            elif reply.then == "error":
                await response.write(b'data: {"error": {"message": "engine died", "code": 500}}\n\n')
            elif reply.finish:
                finish = "length" if len(reply.tokens) > request.limit else reply.finish
                await send([{**index, "delta": {}, "finish_reason": finish}], request.sent)
                if counts_each_choice and options.get("include_usage"):
                    await send([], request.sent, last=True)
                if len(unfinished) > 1:
                    unfinished.remove(request)
                    self.open -= 1

        if len(requests) == 1:
            await say(requests[0], requests[0].reply)
        else:
            tasks = [asyncio.create_task(say(request, request.reply)) for request in requests]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
        replies = [request.reply for request in requests]
        if any(reply.then == "drop" for reply in replies):
            return
        if (
            all(one.finish and not one.then for one in replies)
            and options.get("include_usage")
            and not counts_each_choice
        ):
            await send([], sum(request.sent for request in requests), last=True)
        await response.write(b"data: [DONE]\n\n")


def _choice(tokens, with_logprobs):
    delta, entries = {}, []
    for text, confidence, *key in tokens:
        name = key[0] if key else "content"
        if isinstance(name, dict):
            delta.setdefault("tool_calls", []).append(name)
        elif isinstance(text, list):
            delta[name] = text
        else:
            delta[name] = delta.get(name, "") + text
        if confidence is not None:
            logprobs = confidence if isinstance(confidence, tuple) else (-confidence / 2, -confidence * 1.5)
            top = [{"token": str(text), "logprob": value, "bytes": None} for value in logprobs]
            entries.append({"token": str(text), "logprob": -0.1, "bytes": None, "top_logprobs": top})
    return {"index": 0, "delta": delta, "logprobs": {"content": entries} if with_logprobs and entries else None}


def _scripted_whole_reply(request, reply):
    message = {"role": "assistant", "content": None, **_choice(reply.tokens[: request.limit], False)["delta"]}
    called = {}
    for fragment in message.pop("tool_calls", ()):
        call = called.setdefault(fragment["index"], {**fragment, "type": "function", "function": {"arguments": ""}})
        call["function"]["arguments"] += fragment["function"].get("arguments", "")
        call["function"].setdefault("name", fragment["function"].get("name"))
    finish = "length" if len(reply.tokens) > request.limit else reply.finish
    choice = {"index": 0, "message": {**message, "tool_calls": [*called.values()] or None}, "finish_reason": finish}
    return {"id": "chatcmpl-whole", "object": "chat.completion", "model": request.body["model"], "choices": [choice]}


def _whole_reply(body):
    """For an agent's own model: it calls its first tool once, then repeats the result."""
    last = body["messages"][-1]
    message = {"role": "assistant", "content": f"Noted: {last['content']}"}
    if body.get("tools") and last["role"] != "tool":
        function = {
            "name": body["tools"][0]["function"]["name"],
            "arguments": json.dumps({"question": last["content"]}),
        }
        message = {
            "role": "assistant",
            "content": None,
            "tool_calls": [{"id": "1", "type": "function", "function": function}],
        }
    return {"model": body["model"], "choices": [{"index": 0, "message": message, "finish_reason": "stop"}]}
