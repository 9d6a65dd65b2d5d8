"""The account of a vote: what a reply's metadata and a person are shown, and the run that is kept."""

import asyncio
import json
from dataclasses import replace
from typing import Any

from pacer_graph.answers.guarded import GuardedCalls
from pacer_graph.answers.tool_calls import tool_calls_of
from pacer_graph.engine.reply import Result
from pacer_graph.engine.report import report_of
from pacer_graph.hosts.guard.polling import Polling
from pacer_graph.method.backing import Poll
from pacer_graph.method.tally import tally
from pacer_graph.records import Reply, Report, in_metadata
from pacer_graph.stored.runs import keep_run

# These speak of an answer that stands, and the guard's outcome says what is done.
_NOT_OF_THE_GUARD = ("unsure", "small_pool", "empty_pool", "mostly_rejected", "no_agreement")


async def account_of(polling: Polling, poll: Poll) -> dict[str, Any]:
    """What the draft's `response_metadata` gains."""
    run, kind = polling.run, polling.kind
    ballots = [trace for _, trace in sorted(polling.traces.items())]  # here an escalation is only one more
    counted = await run.count(tally, run.recipe, kind, ballots)
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(counted.pool.members)})
    report = report_of(run, replace(counted, confidence=poll.confidence))
    report["warnings"] = [warning for warning in report["warnings"] if warning["code"] not in _NOT_OF_THE_GUARD]
    path = await keep_run(run, ballots[: run.recipe.attempts], Result(counted.answer, Reply(""), report))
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
            "tool_calls": tool_calls_of(kind.without_free_text(rival["answer"])),
        }
        for rival in report["candidates"]
    ]
    return shown
