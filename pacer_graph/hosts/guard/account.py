"""The account of a vote: what a reply's metadata and a person are shown, and the run that is kept."""

import asyncio
import json
from functools import partial
from typing import Any

from pacer_graph.answers.kinds.guarded import GuardedCalls
from pacer_graph.engine.outcome import conclude
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.review_plan import NO_REVIEWS
from pacer_graph.hosts.guard.polling import Polling
from pacer_graph.method.backing import Poll
from pacer_graph.nodes.saving import Result, kept_run, saved_run_of
from pacer_graph.records import Report, in_metadata

# These speak of an answer that stands, and the guard's outcome says what is done.
_NOT_OF_THE_GUARD = ("unsure", "small_pool", "empty_pool", "escalation_failed", "mostly_rejected", "no_agreement")


async def account_of(polling: Polling, poll: Poll, run_key: str) -> dict[str, Any]:
    """What the draft's `response_metadata` gains."""
    run, kind = polling.run, polling.kind
    attempts = [polling.traces[number] for number in range(run.recipe.attempts)]
    pool = await gather_pool(run, attempts, None)
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(pool.members)})
    report = (await conclude(run, pool, [], NO_REVIEWS, [], poll.escalation)).report
    report["confidence"] = poll.confidence
    report["warnings"] = [warning for warning in report["warnings"] if warning["code"] not in _NOT_OF_THE_GUARD]
    # In other runs an escalation wins. Here it is one more ballot.
    report["candidates"].sort(key=lambda rival: (-rival["count"], run.voters[0].name not in rival["models"]))
    report["votes"] = [
        {"answer": one["answer"], "weight": one["count"], "count": one["count"]} for one in report["candidates"]
    ]
    answer = report["votes"][0]["answer"] if report["votes"] else None
    if answer and (fields := kind.fields(answer)) is not None:
        report["fields"] = fields
    result = Result(answer=answer, pacer=report)
    saved = partial(saved_run_of, run.conversation, run.settings.model_dump(), run.line_up, attempts, result)
    path = await kept_run(saved, run_key, report)
    shown = await asyncio.to_thread(_without_prose, report, kind)
    return {"pacer": in_metadata(shown), **({"pacer_run": path} if path else {})}


def shown_answer(answer: str, kind: GuardedCalls) -> str:
    calls = [{"arguments": call["args"], "name": call["name"]} for call in kind.without_free_text(answer)]
    return json.dumps(calls, separators=(",", ":"), ensure_ascii=False)


def _without_prose(report: Report, kind: GuardedCalls) -> Report:
    shown = report.copy()
    shown["votes"] = [{**vote, "answer": shown_answer(vote["answer"], kind)} for vote in report["votes"]]
    shown["candidates"] = [
        {
            **rival,
            "answer": shown_answer(rival["answer"], kind),
            "tool_calls": [
                {**call, "id": None, "type": "tool_call"} for call in kind.without_free_text(rival["answer"])
            ],
        }
        for rival in report["candidates"]
    ]
    return shown
