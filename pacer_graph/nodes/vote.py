"""vote: the confidence-weighted vote over the revised answers."""

import asyncio
import uuid
from typing import Any

from pacer_graph.engine.outcome import conclude
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.warnings import TWO_QUESTIONS
from pacer_graph.models.messages import reply_message, usage
from pacer_graph.nodes.prepare import QUESTION_MARK
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import State, all_traces

_IN_METADATA = ("confidence", "votes", "tokens", "warnings", "fields", "candidates")


async def vote(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "vote"))
    step.setup.forget(state["run_key"])
    pool = await gather_pool(run, all_traces(state), state["threshold"])
    run.emit({"type": "pacer.phase", "phase": "vote", "total": len(pool.members)})
    outcome = await conclude(run, pool, state["packet"], state["review_plan"], state["reviews"])
    answer, write_up, report, calls, own = outcome
    if state.get("two_questions"):
        report["warnings"].append(TWO_QUESTIONS.copy())

    metadata: dict[str, Any] = {"model_name": own.get("response_metadata", {}).get("model_name", run.voter.name)}
    if step.setup.messages_only or run.stands_in:
        metadata["pacer"] = {key: value for key, value in report.items() if key in _IN_METADATA}
    if state["question_digest"]:
        metadata[QUESTION_MARK] = state["question_digest"]
    spent = usage(report["tokens"]["prompt"], report["tokens"]["total"])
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
