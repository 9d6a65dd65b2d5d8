"""vote: the confidence-weighted vote over the revised answers."""

import asyncio
import uuid
from typing import Any

from langchain_core.messages import AIMessage

from pacer_graph.engine.outcome import conclude
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.review_plan import NO_REVIEWS
from pacer_graph.engine.warnings import TWO_QUESTIONS
from pacer_graph.models.messages import reply_message, usage
from pacer_graph.nodes.prepare import QUESTION_MARK
from pacer_graph.nodes.saving import kept_run, saved_run
from pacer_graph.nodes.step import Step, Update
from pacer_graph.records import in_metadata
from pacer_graph.state import State, all_traces


async def vote(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "vote"))
    step.setup.forget(state["run_key"])
    pool = await gather_pool(run, all_traces(state), state["threshold"])
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(pool.members)})
    plan = state["review_plan"] or NO_REVIEWS
    outcome = await conclude(run, pool, state["packet"], plan, state["reviews"], state.get("escalation"))
    answer, write_up, report, calls, own = outcome
    if state.get("two_questions"):
        report["warnings"].append(TWO_QUESTIONS.copy())

    maker = run.escalation.name if run.escalation and report["escalated"] else state["server"]["model"]
    metadata: dict[str, Any] = {"model_name": own.get("response_metadata", {}).get("model_name", maker)}
    ended: State = {**state, "answer": answer, "pacer": report, "messages": [*state["messages"], AIMessage(write_up)]}
    if path := await kept_run(lambda: saved_run(ended), state["run_key"], report):
        metadata["pacer_run"] = path
    if step.setup.messages_only or run.stands_in:
        metadata["pacer"] = in_metadata(report)
    if state["question_digest"]:
        metadata[QUESTION_MARK] = state["question_digest"]
    cached = sum(model["cached_prompt_tokens"] for model in report["models"].values())
    spent = usage(report["tokens"]["prompt"], report["tokens"]["total"], cached)
    reply = reply_message(write_up, calls, own, id=str(uuid.uuid4()), usage_metadata=spent, response_metadata=metadata)
    messages: list[Any] = [reply]
    if state["echo_question"]:
        # As a dict, which the message stream does not repeat to the caller who just asked it.
        messages.insert(0, {"role": "user", "content": run.problem["question"], "id": state["run_key"]})
    update: Update = {"answer": answer, "pacer": report, "messages": messages}
    if step.setup.own.parse and not step.setup.messages_only:
        update["parsed"] = (
            await asyncio.to_thread(step.setup.own.parse, answer) if answer is not None and not calls else None
        )
    return update
