"""Putting a `Run` together, with its kind of answer and its way to ask the model about prose."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.messages import HumanMessage

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.check import Checker
from pacer_graph.engine.conversation import Conversation
from pacer_graph.engine.kind import choose_kind
from pacer_graph.engine.reviewing import completion_of
from pacer_graph.engine.run import Participant, Run
from pacer_graph.events import ProgressEvent
from pacer_graph.models.base import SHAPING_FIELDS, CallOptions, Model, NoModel
from pacer_graph.records import Completion, Verdict
from pacer_graph.settings import Settings

# The verdict is one word. The rest is room for a model whose thinking cannot be turned off.
_JUDGE_TOKENS = 1024
_JUDGE_TOKENS_UNDER_BUDGET = 16


def start_run(
    model: Model,
    options: CallOptions,
    settings: Settings,
    conversation: Conversation,
    own: OwnFunctions | None = None,
    verdicts: Iterable[Verdict] = (),
    checked: Mapping[str, str | None] = {},
    **context: Any,
) -> Run:
    """`verdicts` and `checked` are what earlier steps found out. `context` holds the optional fields of `Run`."""
    problem, emit = conversation.problem, context.get("emit", lambda event: None)
    own, judge = own or OwnFunctions(), Judge(problem["question"], verdicts)
    kind = choose_kind(settings, problem.get("request", {}), model.enforces_schemas(options.server), own, judge)
    voter = Participant(model, with_settings(options, settings, emit), settings.context_length)
    run = Run(
        voter, settings, conversation, kind, judge, own, Checker(own.check, checked, options.callers_loop), **context
    )
    judge.ask = None if isinstance(model, NoModel) else partial(_judge, run)
    return run


def with_settings(options: CallOptions, settings: Settings, emit: Callable[[ProgressEvent], None]) -> CallOptions:
    return replace(
        options,
        concurrency=settings.concurrency,
        patience=settings.wait_for_server,
        budgeted=settings.token_budget is not None,
        notify=lambda message: emit({"type": "pacer.notice", "code": "server_away", "message": message}),
    )


def shaping_request(model: Model) -> dict[str, Any]:
    """The tools and the response format that the model was given."""
    return {name: value for name, value in model.fields.items() if name in SHAPING_FIELDS and value is not None}


async def _judge(run: Run, prompt: str) -> Completion:
    limit = min(_JUDGE_TOKENS, (run.voter.context_length or 10**9) // 4)
    if run.settings.token_budget and run.budget:
        spent = sum(verdict["tokens"] for verdict in run.judge.verdicts.values())
        limit = min(_JUDGE_TOKENS_UNDER_BUDGET, run.settings.token_budget - run.budget - spent)
    if limit < 1:
        return Completion("failed", "token_budget was spent")
    request = run.request("grouping", [HumanMessage(prompt)], limit, seed=run.recipe.spare_seed)
    return await completion_of(run, run.voter, run.voter.start(request))
