"""Everything that a step needs to work on one question."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import ParamSpec, TypeVar

from langchain_core.runnables import RunnableConfig

from pacer_graph.answers.judge import Judge
from pacer_graph.events import ProgressEvent
from pacer_graph.server.bodies import chat_body, token_batch
from pacer_graph.server.call import Call
from pacer_graph.server.client import Client, Lane
from pacer_graph.settings import Settings
from pacer_graph.state import ChatMessage, Problem, Server

P = ParamSpec("P")
T = TypeVar("T")

# Not the loop's default pool: a queue at the verifier must not hold up DNS or the user's callbacks.
_workers = ThreadPoolExecutor(4, thread_name_prefix="pacer-answers")


async def off_loop(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """For reading and comparing answers, which may block."""
    return await asyncio.get_running_loop().run_in_executor(_workers, lambda: work(*args, **kwargs))


@dataclass(frozen=True)
class Run:
    client: Client
    lane: Lane
    server: Server
    settings: Settings
    problem: Problem
    judge: Judge
    config: RunnableConfig = field(default_factory=RunnableConfig)
    emit: Callable[[ProgressEvent], None] = lambda event: None
    resumable: bool = False
    """If so, losing the server raises. If not, raising would lose the work, so the run answers with it."""

    def call(self, messages: list[ChatMessage], *, limit: int, seed: int | None, logprobs: bool) -> Call:
        endpoint, settings = self.client.endpoint, self.settings
        body = chat_body(endpoint, self.server, settings, messages, limit=limit, seed=seed, logprobs=logprobs)
        budgeted = settings.token_budget is not None
        # A budget is checked at each batch, so it wants small ones.
        batch = min(token_batch(settings), 4) if budgeted else token_batch(settings)
        if budgeted and "stream_interval" in body:
            body["stream_interval"] = batch
        return Call(endpoint, self.client.pulse, body, batch, limit_covers_retries=budgeted)
