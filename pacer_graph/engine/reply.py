"""The one reply that a run gives back for its winning answer."""

import asyncio
import json
import uuid
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from langchain_core.messages import AIMessage

from pacer_graph.answers.kind import Answer, Unusable
from pacer_graph.engine.excerpts import write_up
from pacer_graph.engine.run import Run
from pacer_graph.engine.traces import stored_answer, whole_reply
from pacer_graph.method.tally import Tally
from pacer_graph.models.messages import reply_message, usage, without_thinking
from pacer_graph.prompts.messages import with_request
from pacer_graph.records import Completion, Reply, Report, Review, ToolCall, Trace

_SAY_IT_AFRESH = (
    "You have already worked this out, and these are your notes:\n\n{notes}\n\nNow write your reply to the request "
    "above, with the same conclusion. The reader has not seen the notes, so do not mention them, other attempts, "
    "candidates or a review."
)


@dataclass(frozen=True)
class Result:
    """What came of a question. A host shapes its own reply from it."""

    answer: str | None
    reply: Reply
    report: Report
    model: str = ""
    source: Trace | None = None
    """The attempt that gave the reply, if one did."""
    traces: Sequence[Trace] = ()
    kept_at: str | None = None
    """The path of its saved run."""

    def message(self, **metadata: Any) -> AIMessage:
        """The reply, with the usage of the whole run."""
        tokens, (text, calls, own) = self.report["tokens"], self.reply
        cached = sum(model["cached_prompt_tokens"] for model in self.report["models"].values())
        metadata["model_name"] = own.get("response_metadata", {}).get("model_name", self.model)
        if self.kept_at:
            metadata["pacer_run"] = self.kept_at
        spent = usage(tokens["prompt"], tokens["total"], cached)
        return reply_message(text, calls, own, id=str(uuid.uuid4()), usage_metadata=spent, response_metadata=metadata)


class Chosen(NamedTuple):
    answer: str | None
    reply: Reply | None
    """None if there is none to give."""
    source: Trace | None = None
    rewrite: Completion | None = None
    """The request for a clean reply, if one was made."""
    rewritten_answer: str | None = None


async def choose_reply(run: Run, counted: Tally, reviews: Sequence[Review]) -> Chosen:
    """There is an answer but no reply if only reviews reached it, and none could be written that fits the question."""
    if (winner := counted.answer) is None:
        return _with_no_answer(counted.traces) if run.question.wants == "whole_reply" else Chosen(None, None)
    if (decider := counted.decider) and decider["excerpt"]:
        return _of_trace(run, decider, winner) if run.keeps_replies else _in_words(winner, write_up(decider["excerpt"]))
    if not run.keeps_replies:
        return _in_words(winner, _best_write_up(counted, reviews))
    if source := _best_attempt(run, counted, winner):
        return _of_trace(run, source, (run.kind.is_whole_reply and source["answer"]) or winner)
    bare, notes = _bare_reply(run.kind.answer(winner)), _best_write_up(counted, reviews)
    if run.question.wants == "write_up":
        return Chosen(winner, bare or Reply(notes))
    completion, answer = await _rewrite(run, counted, reviews, winner if bare else notes)
    usable = [answer.text] if answer and not await run.checker.why_rejected(answer) else []
    agreeing = await run.count(run.kind.matching, winner, usable)
    if not (answer and agreeing):
        return Chosen(winner, bare, None, completion, answer.text if answer else None)
    winner = answer.text if run.kind.is_whole_reply else winner
    reply = Reply(whole_reply(completion.text), completion.tool_calls, without_thinking(completion.message))
    return Chosen(winner, _as_asked(run, reply, winner), None, completion, answer.text)


def _in_words(answer: str, text: str) -> Chosen:
    return Chosen(answer, Reply(text))


def _of_trace(run: Run, trace: Trace, answer: str) -> Chosen:
    return Chosen(answer, _as_asked(run, _reply_in(trace), answer), trace)


def _reply_in(trace: Trace) -> Reply:
    return Reply(trace["reply"], trace["tool_calls"], trace.get("message", {}))


def _bare_reply(answer: Answer) -> Reply | None:
    """A reply that is nothing but the answer, if that makes a whole reply."""
    if calls := [ToolCall(id="", name=call["name"], arguments=json.dumps(call["args"])) for call in answer.calls]:
        return Reply("", calls)
    return Reply(answer.text) if answer.shape == "object" else None


def _as_asked(run: Run, reply: Reply, answer: str) -> Reply:
    """With its mended values. A caller who gave a response format will parse the text, so all around it has to go."""
    reply = run.kind.mended(reply)
    if reply.tool_calls or "response_format" not in run.problem.get("request", {}):
        return reply
    try:
        json.loads(reply.text)
    except (ValueError, RecursionError):
        return reply._replace(text=answer) if run.kind.answer(answer).shape == "object" else reply
    return reply


def _best_write_up(counted: Tally, reviews: Sequence[Review]) -> str:
    """That of the most stable trace which had the winning answer, or else of the review that reached it."""
    winner, reviewed = counted.votes[0], {review["attempt"]: review for review in reviews}
    for attempt in winner.attempts:
        excerpt = counted.traces[attempt]["excerpt"]
        if excerpt and not (attempt in reviewed and reviewed[attempt]["changed"]):
            return write_up(excerpt)
    return next((reviewed[attempt]["text"] for attempt in winner.attempts if attempt in reviewed), winner.answer)


def _best_attempt(run: Run, counted: Tally, name: str) -> Trace | None:
    """The attempt that names the group, or else the most stable one in it, in the pool or not."""
    held = [one for one in (*counted.pool.members, *counted.traces) if counted.groups.get(one["answer"] or "") == name]
    # Calls agree in any order, but they run in one, so it has to be the order that most attempts chose.
    orders = {trace["attempt"]: _order_of_calls(run, trace) for trace in held}
    usual = Counter(orders.values())
    held.sort(key=lambda trace: (-usual[orders[trace["attempt"]]], trace["answer"] != name))
    return next((trace for trace in held if "reply" in trace), None)


def _order_of_calls(run: Run, trace: Trace) -> tuple[int, ...]:
    """Each call's place in the answer, which has them sorted."""
    if len(listed := run.kind.answer(trace["answer"] or "").calls) < 2:
        return ()
    made = stored_answer(run, trace).calls
    return tuple(listed.index(call) for call in made if call in listed)


def _with_no_answer(traces: Sequence[Trace]) -> Chosen:
    """A reply that ended as most did, as any model would give it."""

    def ending(trace: Trace) -> tuple[object, ...]:
        return trace["status"], trace["reason"] if trace["status"] == "truncated" else trace.get("cause")

    kept = [trace for trace in traces if "reply" in trace and trace["status"] != "cancelled"]
    kept = [trace for trace in kept if "rejected" in trace] or kept  # then nothing unchecked may pass for a reply
    if not kept:
        return Chosen(None, None)
    counts = Counter(map(ending, kept))
    reply = _reply_in(trace := max(kept, key=lambda trace: counts[ending(trace)]))
    finish = "stop" if trace["status"] == "finished" else trace["reason"]
    about = {**reply.message.get("response_metadata", {}), "finish_reason": finish}
    return Chosen(None, reply._replace(message={**reply.message, "response_metadata": about}), trace)


async def _rewrite(run: Run, counted: Tally, reviews: Sequence[Review], notes: str) -> tuple[Completion, Answer | None]:
    asked = run.reviewer_of(counted.votes[0].attempts[0])
    messages = with_request(run.attempt_messages, _SAY_IT_AFRESH.format(notes=notes))
    limit = run.attempt_limit(asked)
    if run.budget is not None:
        limit = min(limit, run.budget - sum(spent["tokens"] for spent in (*counted.traces, *reviews)))
    if (limit := (await run.room_after(asked, messages, limit)).tokens) < 1:
        return Completion("failed", requests=0), None
    completion = await asked.start(run.request("clean reply", messages, limit, seed=run.recipe.spare_seed)).completion()
    completion = replace(completion, model=asked.name)
    if completion.status == "finished":
        with suppress(Unusable):
            return completion, await asyncio.to_thread(run.kind.read, completion, run.wording.solve_prompt())
    return completion, None
