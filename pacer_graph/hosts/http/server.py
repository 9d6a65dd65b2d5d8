"""The endpoint's routes, and its life from start to SIGTERM."""

import asyncio
import json
import signal
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

from aiohttp import web
from langchain_core.messages import AIMessage
from prometheus_client import CONTENT_TYPE_LATEST

from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.errors import InputError
from pacer_graph.graph import wire
from pacer_graph.hosts.http.access import Access, is_loopback
from pacer_graph.hosts.http.completion import chunks, completion
from pacer_graph.hosts.http.error_replies import Fault, as_fault
from pacer_graph.hosts.http.metrics import Metrics
from pacer_graph.hosts.http.request import ChatRequest, parse_request
from pacer_graph.hosts.model_call import reply_of
from pacer_graph.models.base import CallOptions
from pacer_graph.models.team import Team
from pacer_graph.nodes.step import Setup
from pacer_graph.runtime import background
from pacer_graph.settings import Settings, merged

MAX_BODY_BYTES = 8 * 2**20
KEEP_ALIVE_SECONDS = 2.0
_BODY_SECONDS = 60.0
_TOO_LARGE = f"The body is above the limit of {MAX_BODY_BYTES // 2**20} MB."

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Service:
    def __init__(
        self, team: Team, settings: Settings, access: Access, max_requests: int, own: OwnFunctions | None = None
    ) -> None:
        roles = team.roles(settings)
        self.models, self.model = roles.everyone, roles.voters[0]
        self._names = {model.label for model in self.models if model.label}
        self._settings = merged(
            settings, {"max_tokens": settings.max_tokens or max(model.limit for model in self.models)}
        )
        self._graph = wire(Setup(team, settings, own or OwnFunctions()), checkpointer=False)
        self._access = access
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
            if self._stopping:
                raise Fault(503, "The endpoint is shutting down.", "shutting_down")
            if request.path != "/health":
                self._access.check(request.headers)
            return await handler(request)
        except web.HTTPException as error:
            fault = Fault(
                error.status,
                _TOO_LARGE if error.status == 413 else f"{error.reason}: {request.method} {request.path[:100]}.",
            )
        except Exception as error:
            fault = as_fault(error)
        self._metrics.refusals.labels(fault.status).inc()
        return web.json_response(
            fault.body, status=fault.status, headers={"Retry-After": "1"} if fault.status == 429 else None
        )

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
        if (request.content_length or 0) > MAX_BODY_BYTES:
            raise Fault(413, _TOO_LARGE)
        if self.requests >= self._max_requests:
            raise Fault(429, f"{self._max_requests} requests are already running or waiting.", "too_many_requests")
        self.requests += 1
        try:
            asked = parse_request(await _body_of(request), self._settings, self._names)
            if not asked.stream:
                return web.json_response(completion(await self._answer(asked)))
            return await self._stream(request, asked)
        finally:
            self.requests -= 1

    async def _answer(self, asked: ChatRequest) -> AIMessage:
        outcome = "failed"
        try:
            with self._metrics.seconds.time():
                out = await self._graph.ainvoke({"messages": asked.messages}, asked.config)
            self._metrics.count(out["pacer"])
            reply, outcome = reply_of(out), "answered"
        except asyncio.CancelledError:
            outcome = "abandoned"
            raise
        finally:
            self._metrics.runs.labels(outcome).inc()
        return reply

    async def _stream(self, request: web.Request, asked: ChatRequest) -> web.StreamResponse:
        headers = {"Content-Type": "text/event-stream", "Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
        response, running = web.StreamResponse(headers=headers), asyncio.create_task(self._answer(asked))
        try:
            # The headers wait for the first keep-alive, so that an early error still has its status.
            while not (await asyncio.wait([running], timeout=KEEP_ALIVE_SECONDS))[0]:
                await response.prepare(request)
                await response.write(b": keep-alive\n\n")
            error = running.exception()
            if isinstance(error, Exception) and response.prepared:
                events = [as_fault(error).body]
            else:
                events = list(chunks(running.result(), with_usage=asked.wants_usage))
            await response.prepare(request)
            await response.write("".join(f"data: {data}\n\n" for data in (*map(json.dumps, events), "[DONE]")).encode())
        except ConnectionError:
            pass  # the client has left
        finally:
            running.cancel()
        return response


async def _body_of(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            return await request.read()
    except (TimeoutError, web.RequestPayloadError):
        raise Fault(400, f"The body could not be read within {_BODY_SECONDS:g} s.") from None


def run_until_stopped(service: Service, host: str, port: int, notify: Callable[[str], None]) -> None:
    for model in service.models:
        upstream = urlsplit(model.address)
        if upstream.port == port and is_loopback(upstream.hostname or "") and is_loopback(host):
            raise InputError(f"The model's server is at {model.address}, so the endpoint needs another --port.")
    asyncio.run(_serve(service, host, port, notify))


async def _serve(service: Service, host: str, port: int, notify: Callable[[str], None]) -> None:
    # With handler_cancellation, a client that leaves cancels its run, which closes the run's streams.
    runner = web.AppRunner(service.app(), handler_cancellation=True, access_log=None, shutdown_timeout=1)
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
