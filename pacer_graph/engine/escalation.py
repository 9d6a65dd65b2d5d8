"""Giving a contested question to a stronger model, whose reply then wins."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from pacer_graph.engine.context import fitted_attempt_limit
from pacer_graph.engine.deadline import after, too_late
from pacer_graph.engine.line_up import described
from pacer_graph.engine.run import Run
from pacer_graph.engine.traces import checked, make_trace, with_text
from pacer_graph.method.stability import Profile
from pacer_graph.models.base import Generation
from pacer_graph.models.errors import QuestionTooLong, ServerError
from pacer_graph.records import Completion, Trace, summary


async def escalate(run: Run, traces: Sequence[Trace]) -> Trace:
    """One more attempt, with the same request as the others. It has no answer if it failed or was rejected."""
    assert run.escalation
    run.emit({"type": "pacer.phase", "phase": "escalation", "total": 1})
    is_needed, number = all(trace["answer"] is None for trace in traces), len(traces)
    server = await described(run.escalation.model, run.escalation.options, is_needed=False)
    asked = run.escalation._replace(options=replace(run.escalation.options, server=server))
    try:
        limit = await fitted_attempt_limit(run, asked)
        if run.budget is not None:
            limit = min(limit, run.budget - sum(trace["tokens"] for trace in traces))
        seed = run.recipe.attempt_seed(number)
        request = run.request("escalation", run.attempt_messages, limit, seed=seed, may_wait=lambda: is_needed)
        said = (
            await _in_time(asked.start(request), run.settings.deadline)
            if limit > 0
            else _failed("token_budget was spent")
        )
    except QuestionTooLong as error:
        said = replace(_failed(str(error)), error=error)
    if said.error and not any(trace["tokens"] for trace in traces):  # no model could be asked at all
        raise asked.model.explain(said.error) if isinstance(said.error, ServerError) else said.error
    trace = await asyncio.to_thread(_trace_of, run, number, said)
    trace = {**await checked(run, trace, said), "model": asked.name}
    run.emit({"type": "pacer.trace_ended", **summary(trace)})
    return trace


async def _in_time(generation: Generation, seconds: float | None) -> Completion:
    with after(seconds, generation.cancel):
        said = await generation.completion()
    return replace(said, status="failed", reason=too_late(seconds)) if seconds and said.status == "cancelled" else said


def _failed(reason: str) -> Completion:
    return Completion("failed", reason, requests=0)


def _trace_of(run: Run, number: int, said: Completion) -> Trace:
    trace = make_trace(run, number, "escalation", said, {0: Profile()})
    return trace if trace["answer"] is None else with_text(run, trace, said)
