"""Putting a `Run` together, with its kind of answer and its way to ask the model about prose."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.messages import HumanMessage

from pacer_graph.answers.judge import Judge
from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.engine.check import Checker
from pacer_graph.engine.conversation import Conversation
from pacer_graph.engine.kind import choose_kind
from pacer_graph.engine.line_up import undescribed, unique_name
from pacer_graph.engine.reviewing import completion_of
from pacer_graph.engine.run import Participant, Run
from pacer_graph.errors import InputError
from pacer_graph.events import ProgressEvent
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.fields import SHAPING_FIELDS, hosted_in, refuse_those_that_act, without_hosted
from pacer_graph.records import Completion, LineUp, Verdict
from pacer_graph.settings import Settings

_WAIT_FOR_SERVER = 300.0
# A verdict is a few words. The rest is room for a model whose thinking cannot be turned off.
_JUDGE_TOKENS = 4096
_JUDGE_TOKENS_UNDER_BUDGET = 96


def start_run(
    roles: Roles,
    line_up: LineUp,
    options: CallOptions,
    settings: Settings,
    conversation: Conversation,
    own: OwnFunctions | None = None,
    verdicts: Iterable[Verdict] = (),
    checked: Mapping[str, str | None] = {},
    hosted_tools: Sequence[Any] = (),
    **context: Any,
) -> Run:
    """`verdicts` and `checked` are what earlier steps found out. `context` holds the optional fields of `Run`.

    The conversation is the first voter's, and a call's headers and `hosted_tools` are for its server alone.
    """
    if len(roles.voters) != len(line_up["voters"]):
        raise InputError(f"This run began with the voters {', '.join(line_up['voters'])}: give the same ones again.")
    options = with_settings(options, settings, context.get("emit", lambda event: None))
    names, host = dict(zip(roles.voters, line_up["voters"], strict=True)), roles.voters[0]
    has_tools = bool(conversation.problem.get("request", {}).get("tools"))

    def participant(model: Model, name: str, context_length: int | None = None) -> Participant:
        server = line_up["servers"].get(name) or undescribed(model)
        own = replace(options, server=server, context_length=context_length, is_guest=model is not host)
        hosted = hosted_in(model.fields)
        if model.server == host.server:
            hosted = list(hosted_tools) or hosted or hosted_in(host.fields)
        else:
            own = replace(own, originals=_for_another_server(own.originals))
        refuse_those_that_act(hosted)
        return Participant(name, model, own, has_tools, hosted)

    def helper(model: Model | None, role: str) -> Participant | None:
        if model is not None and model not in names:
            names[model] = unique_name(model.label or model.name or role, names.values())
        return participant(model, names[model]) if model else None

    voters = [participant(*pair, settings.context_length) for pair in zip(roles.voters, line_up["voters"], strict=True)]
    escalation, reviewer = helper(roles.escalation, "escalation"), helper(roles.reviewer, "reviewer")
    problem = conversation.problem
    own, judge = own or OwnFunctions(), Judge(conversation.for_judge(), verdicts)
    enforced = not (escalation or reviewer) and all(v.model.enforces_schemas(v.options.server) for v in voters)
    hides = any(voter.model.may_hide_tools for voter in voters)
    kind = choose_kind(
        settings,
        problem.get("request", {}),
        enforced,
        own,
        judge,
        may_hide_tools=hides,
        already_run=conversation.tools_just_run(),
    )
    checker = Checker(own, checked, options.callers_loop)
    run = Run(voters, escalation, reviewer, line_up, settings, conversation, kind, judge, own, checker, **context)
    if judges := [voter for voter in voters if not isinstance(voter.model, NoModel)]:
        judge.ask = partial(_judge, run, judges)
    return run


def _for_another_server(originals: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: one for name, one in without_hosted(originals).items() if name not in ("extra_headers", "extra_query")
    }


def with_settings(options: CallOptions, settings: Settings, emit: Callable[[ProgressEvent], None]) -> CallOptions:
    return replace(
        options,
        concurrency=settings.concurrency,
        patience=_WAIT_FOR_SERVER if settings.wait_for_server is None else settings.wait_for_server,
        budgeted=settings.token_budget is not None,
        notify=lambda message: emit({"type": "pacer.notice", "code": "server_away", "message": message}),
    )


def shaping_request(voters: Iterable[Model]) -> dict[str, Any]:
    """The tools and the response format that the user bound to a voter. All models of the run get them."""
    bound = (
        {name: model.fields[name] for name in SHAPING_FIELDS if model.fields.get(name) is not None} for model in voters
    )
    return next(filter(None, bound), {})


async def _judge(run: Run, judges: list[Participant], prompt: str) -> Completion:
    """The voter that was named first judges, and the next if that fails."""
    said = Completion("failed", "token_budget was spent")
    for judge in judges:
        limit = min(_JUDGE_TOKENS, (judge.context_length or 10**9) // 4)
        if run.settings.token_budget and run.budget:
            spent = sum(verdict["tokens"] for verdict in run.judge.verdicts.values())
            limit = min(_JUDGE_TOKENS_UNDER_BUDGET, run.settings.token_budget - run.budget - spent)
        if limit < 1:
            break
        request = run.request("grouping", [HumanMessage(prompt)], limit, seed=run.recipe.spare_seed)
        if judge is judges[-1]:
            said = await completion_of(run, judge, judge.start(request))
        else:
            said = await judge.start(replace(request, may_wait=lambda: False)).completion()
        said = replace(said, model=judge.name)
        if said.status != "failed":
            break
    return said
