"""Step 8: the confidence-weighted vote over the revised answers, and the account of the run."""

import asyncio
from dataclasses import replace
from typing import Any

from pacer_graph.engine.reply import Chosen, Result, choose_reply
from pacer_graph.engine.report import report_of
from pacer_graph.engine.reviews import NO_REVIEWS
from pacer_graph.engine.run import Run
from pacer_graph.engine.warnings import NO_CLEAN_REPLY, TWO_QUESTIONS
from pacer_graph.method.tally import Tally, tally
from pacer_graph.nodes.prepare import QUESTION_MARK
from pacer_graph.records import Reply, in_metadata, why_no_answer
from pacer_graph.state import State, Update, all_traces
from pacer_graph.stored.runs import keep_run


async def vote(state: State, run: Run, *, report_in_reply: bool = False) -> Update:
    """Each trace votes for its revised answer, with the stability that it had before the review as its weight."""
    traces, threshold, reviews = all_traces(state), state["threshold"], state["reviews"]
    counted = await run.count(tally, run.recipe, run.kind, traces, threshold, reviews, state["escalation"])
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(counted.pool.members)})

    chosen = await choose_reply(run, counted, reviews)
    if ignores_reviews := chosen.answer is not None and chosen.reply is None:
        counted = await run.count(tally, run.recipe, run.kind, traces, threshold)
        earlier = await choose_reply(run, counted, ())
        chosen = earlier._replace(rewrite=chosen.rewrite, rewritten_answer=chosen.rewritten_answer)

    report = report_of(run, counted, state["packet"], state["review_plan"] or NO_REVIEWS, reviews, chosen)
    if ignores_reviews:
        report["warnings"].append(NO_CLEAN_REPLY.copy())
    if state["two_questions"]:
        report["warnings"].append(TWO_QUESTIONS.copy())
    reply = chosen.reply or Reply(why_no_answer(report))
    result = Result(chosen.answer, reply, report, _maker(run, counted, chosen), chosen.source, counted.traces)
    run.result = result = replace(result, kept_at=await keep_run(run, traces, result))

    update: Update = {"answer": result.answer, "pacer": report, "messages": _messages(state, result, report_in_reply)}
    if output := run.question.output:
        text = None if reply.tool_calls else result.answer
        update["parsed"] = None if text is None else await asyncio.to_thread(output.model_validate_json, text)
    return update


def _maker(run: Run, counted: Tally, chosen: Chosen) -> str:
    """The model whose reply is given back."""
    if run.escalation and counted.decider:
        return run.escalation.name
    winner = chosen.source["attempt"] if chosen.source else counted.votes[0].attempts[0] if counted.votes else 0
    return run.recipe.voter_of(winner).model


def _messages(state: State, result: Result, with_report: bool) -> list[Any]:
    """The reply, after the question if the conversation lacks that."""
    metadata: dict[str, Any] = {"pacer": in_metadata(result.report)} if with_report else {}
    metadata[QUESTION_MARK] = state["question_digest"] or ""
    if not state["echo_question"]:
        return [result.message(**metadata)]
    # As a dict, which the message stream does not repeat to the caller who just asked it.
    asked = {"role": "user", "content": state["problem"]["question"], "id": state["run_key"]}
    return [asked, result.message(**metadata)]
