"""review: a Send map, with one review for each surviving trace."""

import asyncio
from dataclasses import replace
from typing import cast

from langgraph.pregel._read import ChannelRead
from langgraph.types import Send
from typing_extensions import TypedDict

from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.review_round import ReviewRound
from pacer_graph.engine.reviewing import review_trace
from pacer_graph.engine.run import Run
from pacer_graph.nodes.step import Step, Update
from pacer_graph.records import PacketEntry, Review
from pacer_graph.state import State, all_traces, checked_edit


class ReviewTask(TypedDict):
    attempt: int


def fan_out(state: State) -> list[Send] | str:
    # An empty list would end the graph before the vote.
    return [Send("review", {"attempt": attempt}) for attempt in state["review_plan"]["attempts"]] or "vote"


async def review(task: ReviewTask, step: Step) -> Update:
    # Read and not sent: a checkpoint would store the packet and the conversation again for every task.
    state = cast(State, ChannelRead.do_read(step.config, select=list(State.__annotations__)))
    return await review_of(state, step, task["attempt"])


async def review_of(state: State, step: Step, attempt: int) -> Update:
    run = step.run(state, step.settings(state, "review"))
    packet = checked_edit(state["packet"], "packet", PacketEntry)
    done = await _review_in_round(state, step, run, attempt, packet)
    run.emit(
        {
            "type": "pacer.review_ended",
            "attempt": done["attempt"],
            "status": done["status"],
            "tokens": done["tokens"],
            "answer": done["answer"],
            "revised_answer": done["revised_answer"],
            "changed": done["changed"],
        }
    )
    return {"reviews": [done]}


async def _review_in_round(state: State, step: Step, run: Run, attempt: int, packet: list[PacketEntry]) -> Review:
    """The tasks of a map cannot see each other's results in the state, so they meet in the setup."""
    shared, key = step.setup.shared_by_tasks, (state["run_key"], step.checkpoint_id)
    if key not in shared:
        shared[key] = asyncio.ensure_future(_open_round(state, step, run))
    try:
        together: ReviewRound = await asyncio.shield(shared[key])
        run = replace(run, kind=together.run.kind, judge=together.run.judge, checker=together.run.checker)
        done = await review_trace(run, all_traces(state), attempt, packet, state["review_plan"], together.watch)
        await together.take([done])
    except BaseException:
        shared.pop(key, None)
        raise
    if not together.open:
        shared.pop(key, None)
    return done


async def _open_round(state: State, step: Step, run: Run) -> ReviewRound:
    together = ReviewRound(run, await gather_pool(run, all_traces(state), state["threshold"]), state["review_plan"])
    if run.recipe.stop.cuts_reviews or run.judge.verdicts:
        await together.take([review for written in await step.siblings_wrote("reviews") for review in written])
    return together
