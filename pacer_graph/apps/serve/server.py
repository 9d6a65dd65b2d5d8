"""The endpoint's routes, and its life from start to SIGTERM."""

import asyncio
import json
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from pacer_graph import background
from pacer_graph.answers.custom import OwnFunctions
from pacer_graph.apps.serve import turns
from pacer_graph.apps.serve.http import (
    MAX_BODY_BYTES,
    Access,
    Fault,
    Metrics,
    as_fault,
    body_of,
    is_loopback,
    no_route,
    raise_if_all_failed,
    raise_if_too_long,
    send,
)
from pacer_graph.apps.serve.request import ChatRequest, OtherFields, Rules, parse_request
from pacer_graph.apps.serve.turns import Object, chunks, completion, usage_of_reply, usage_of_run
from pacer_graph.engine.line_up import described
from pacer_graph.engine.reply import Result
from pacer_graph.errors import InputError
from pacer_graph.hosts.model_call import aanswer, reply_of
from pacer_graph.invocation import GraphSpec
from pacer_graph.models.base import CallOptions
from pacer_graph.models.errors import NoAnswer
from pacer_graph.models.fields import is_greedy
from pacer_graph.models.team import Team
from pacer_graph.records import why_no_answer
from pacer_graph.settings import Settings, merged

KEEP_ALIVE_SECONDS = 2.0
_LAST_REPLIES_SECONDS = 2.0
_STREAM_HEADERS = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Service:
    def __init__(
        self,
        team: Team,
        settings: Settings,
        access: Access,
        max_requests: int,
        own: OwnFunctions | None = None,
        fields: OtherFields | None = None,
        usage_of: Callable[[Result], Object] = usage_of_reply,
    ) -> None:
        roles = team.roles(settings)
        self.models, self.model = roles.everyone, roles.voters[0]
        temperatures = [settings.temperature, *(voter.fields.get("temperature") for voter in roles.voters)]
        self._rules = Rules(
            merged(settings, {"max_tokens": settings.max_tokens or max(model.limit for model in self.models)}),
            {model.label for model in self.models if model.label},
            fields or OtherFields(),
            sets_temperature=any(one is not None and not is_greedy({"temperature": one}) for one in temperatures),
        )
        self._spec = GraphSpec(team, settings, own or OwnFunctions())
        self._has_check = own is not None and own.check is not None
        self._access = access
        self._usage_of = usage_of
        self._stopping = False
        self._max_requests = max_requests
        self.requests = 0
        self._metrics = Metrics(lambda: sum(model.open_streams for model in self.models), lambda: self.requests)

    def app(self) -> web.Application:
        app = web.Application(client_max_size=MAX_BODY_BYTES, middlewares=[self._guarded])
        app.router.add_post("/v1/chat/completions", self._chat)
        app.router.add_get("/v1/models", self._models)
        app.router.add_get("/v1/models/{name:.+}", self._models)
        app.router.add_get("/health", self._health)
        app.router.add_get("/metrics", self._prometheus)
        return app

    def stop_taking_requests(self) -> None:
        """A connection that is already open can still bring one."""
        self._stopping = True

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._refuse_if_stopping()
            if request.path != "/health":
                self._access.check(request.headers)
            response = await handler(request)
        except web.HTTPException as error:
            response = self._refusal(no_route(error.status, request.method, request.path))
        except Exception as error:
            response = self._refusal(as_fault(error))
        return await send(request, response)

    def _refusal(self, fault: Fault) -> web.Response:
        self._metrics.refusals.labels(fault.status).inc()
        return web.json_response(
            fault.body, status=fault.status, headers={"Retry-After": "1"} if fault.status == 429 else None
        )

    def _refuse_if_stopping(self) -> None:
        if self._stopping:
            raise Fault(503, "The endpoint is shutting down.", "shutting_down")

    def _refuse_if_full(self) -> None:
        if self.requests >= self._max_requests:
            raise Fault(429, f"{self._max_requests} requests are already running or waiting.", "too_many_requests")

    async def _health(self, _: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def _prometheus(self, _: web.Request) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _models(self, request: web.Request) -> web.Response:
        name = self.model.name or (await background.run(self.model.describe(CallOptions())))["model"]
        card = {"id": name, "object": "model", "created": 0, "owned_by": "pacer"}
        if request.match_info.get("name", name) != name:
            raise Fault(404, f"The only model here is {name}.", "model_not_found", "model")
        return web.json_response(card if request.match_info else {"object": "list", "data": [card]})

    async def _chat(self, request: web.Request) -> web.StreamResponse:
        self._refuse_if_full()  # before a large body is read in vain
        data = await body_of(request)
        with self._place():
            asked = parse_request(data, self._rules)
            if not asked.stream:
                return web.json_response(await self._answer(asked))
            response = web.StreamResponse(headers=_STREAM_HEADERS)
            events = await self._events(request, response, asked)
        rest = "".join(f"data: {event}\n\n" for event in (*map(json.dumps, events), "[DONE]"))
        return await send(request, response, rest.encode())

    @contextmanager
    def _place(self) -> Iterator[None]:
        """A request has one only while it runs, so a client that is slow to write or to read holds up nobody."""
        self._refuse_if_stopping()
        self._refuse_if_full()
        self.requests += 1
        try:
            yield
        finally:
            self.requests -= 1

    async def _answer(self, asked: ChatRequest) -> Object:
        outcome, messages = "failed", asked.call.question.messages
        try:
            with self._metrics.seconds.time():
                if turns.are_marked(messages):
                    turns.name_makers(messages, await background.run(self._served_names()))
                result = await aanswer(self._spec, asked.call)
            self._metrics.count(result.report)
            raise_if_too_long(result.report)
            raise_if_all_failed(result.report)
            if self._has_check and result.answer is None:  # a reply that was cut off has not passed it
                raise NoAnswer(why_no_answer(result.report))
            reply, outcome = reply_of(result), "answered"
        except asyncio.CancelledError:
            outcome = "abandoned"
            raise
        finally:
            self._metrics.runs.labels(outcome).inc()
        reply.response_metadata["pacer"]["usage"] = usage_of_run(result)
        return completion(reply, turns.written(reply, marks_maker=len(self.models) > 1), self._usage_of(result))

    async def _served_names(self) -> list[str]:
        return [one.name or (await described(one, CallOptions(), is_needed=False))["model"] for one in self.models]

    async def _events(self, request: web.Request, response: web.StreamResponse, asked: ChatRequest) -> list[Object]:
        """Keeps the stream alive until they are known."""
        running = asyncio.create_task(self._answer(asked))
        try:
            with suppress(ConnectionError):  # the client has left
                # The headers wait for the first keep-alive, so that an early error still has its status.
                while not (await asyncio.wait([running], timeout=KEEP_ALIVE_SECONDS))[0]:
                    await response.prepare(request)
                    await response.write(b": keep-alive\n\n")
            if not running.done():
                return []
        finally:
            running.cancel()
        if isinstance(error := running.exception(), Exception) and response.prepared:
            return [as_fault(error).body]
        return list(chunks(running.result(), with_usage=asked.wants_usage))


def run_until_stopped(service: Service, host: str, port: int, notify: Callable[[str], None]) -> None:
    for model in service.models:
        upstream = urlsplit(model.address)
        if upstream.port == port and is_loopback(upstream.hostname or "") and is_loopback(host):
            raise InputError(f"The model's server is at {model.address}, so the endpoint needs another --port.")
    asyncio.run(_serve(service, host, port, notify))


async def _serve(service: Service, host: str, port: int, notify: Callable[[str], None]) -> None:
    # With handler_cancellation, a client that leaves cancels its run, which closes the run's streams.
    runner = web.AppRunner(
        service.app(), handler_cancellation=True, access_log=None, shutdown_timeout=_LAST_REPLIES_SECONDS
    )
    await runner.setup()
    try:
        await (site := web.TCPSite(runner, host, port, backlog=1024)).start()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, (stopping := asyncio.Event()).set)
        shown = f"[{host}]" if ":" in host else host
        places = " and ".join(dict.fromkeys(model.address for model in service.models))
        notify(f"Serving on http://{shown}:{runner.addresses[0][1]}/v1, for the model at {places}.")
        await stopping.wait()
        await site.stop()
        service.stop_taking_requests()
        notify(f"Stopping once {service.requests} running requests have finished. Ctrl-C stops at once.")
        while service.requests:
            await asyncio.sleep(0.05)
    finally:
        await runner.cleanup()
