"""Putting a `Run` together, with its kind of answer and its way to ask the model about prose."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from pacer_graph.answers.judge import Judge, Said
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.kind import SHAPING_FIELDS, choose_kind
from pacer_graph.engine.reviewing import Ask, ask_server
from pacer_graph.engine.run import Run
from pacer_graph.engine.session import Session
from pacer_graph.models.openai.endpoint import Endpoint
from pacer_graph.models.openai.traits import TRAITS
from pacer_graph.records import Problem, Server, Verdict
from pacer_graph.settings import Settings

# The verdict is one word. The rest is room for a model whose thinking cannot be turned off.
_JUDGE_TOKENS = 1024
_JUDGE_TOKENS_UNDER_BUDGET = 16

NO_ENDPOINT = Endpoint("http://127.0.0.1/unused")
NO_SERVER: Server = {"model": "", "kind": "other", "context_length": None}
"""For runs that only replay. They send nothing, and so group prose only where it is word for word the same."""


def start_run(
    session: Session,
    key: str,
    server: Server,
    settings: Settings,
    problem: Problem,
    own: OwnFunctions | None = None,
    verdicts: Iterable[Verdict] = (),
    **context: Any,
) -> Run:
    """Runs with one `key` share their turn at the server. `context` holds the optional fields of `Run`."""
    own, judge = own or OwnFunctions(), Judge(problem["question"], verdicts)
    kind = choose_kind(settings, problem.get("request", {}), server["kind"], own, judge)
    run = Run(session, session.lane(key, settings.concurrency), server, settings, problem, kind, judge, own, **context)
    judge_through(run, ask_server)
    return run


def judge_through(run: Run, ask: Ask) -> None:
    run.judge.ask = None if run.server is NO_SERVER else partial(_judge, run, ask)


def shaping_request(session: Session) -> dict[str, Any]:
    """The tools and the response format that the model was given."""
    return {
        name: value for name, value in session.endpoint.body.items() if name in SHAPING_FIELDS and value is not None
    }


async def _judge(run: Run, ask: Ask, prompt: str) -> Said:
    limit = min(_JUDGE_TOKENS, (run.context_length or 10**9) // 4)
    if run.settings.token_budget and run.budget:
        spent = sum(verdict["tokens"] for verdict in run.judge.verdicts.values())
        limit = min(_JUDGE_TOKENS_UNDER_BUDGET, run.settings.token_budget - run.budget - spent)
    if limit < 1:
        return Said(None)
    fields: dict[str, Any] = dict.fromkeys((*SHAPING_FIELDS, "stop"))
    if TRAITS[run.server["kind"]].takes_template_arguments:
        template = {**run.session.endpoint.body.get("chat_template_kwargs", {}), "enable_thinking": False}
        fields |= {"temperature": 0, "chat_template_kwargs": template}
    messages = [{"role": "user", "content": prompt}]
    call = run.call(messages, limit=limit, seed=run.recipe.spare_seed, logprobs=False, window=None, fields=fields)
    reply = await ask(run, call, "grouping")
    return Said(reply["text"] if reply["status"] == "finished" else None, reply["tokens"], reply["prompt_tokens"])
