"""assemble_packet: what the reviews will see, and who gets one."""

from dataclasses import replace

from langgraph.types import Overwrite

from pacer_graph.engine.line_up import described
from pacer_graph.engine.pool import gather_pool
from pacer_graph.engine.review_plan import packet_as_shown, plan_reviews
from pacer_graph.nodes.step import Step, Update
from pacer_graph.records import Vote
from pacer_graph.state import State, all_traces, checked_edit


async def assemble_packet(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "assemble_packet"))
    pool = await gather_pool(run, all_traces(state), state["threshold"])
    if run.reviewer and pool.wants_review and run.reviewer.name not in run.line_up["servers"]:
        server = await described(run.reviewer.model, run.reviewer.options, is_needed=False)
        state = {**state, "line_up": {**run.line_up, "servers": {**run.line_up["servers"], run.reviewer.name: server}}}
        run = replace(step.run(state, run.settings), kind=run.kind, judge=run.judge)
    if run.settings.candidates == state["settings"]["candidates"]:
        top = checked_edit(state["top_answers"], "top_answers", Vote)
    else:
        top = pool.top(run.settings.candidates)  # a fork from here asks for another number
    packet, plan = await plan_reviews(run, pool, top)
    if packet:
        run.emit({"type": "pacer.packet", "packet": packet})
    if plan["attempts"]:
        reviewer = run.reviewer_of(plan["attempts"][0])
        await reviewer.model.wait_for_turn("review", reviewer.options)
        run.emit({"type": "pacer.phase", "phase": "review", "total": len(plan["attempts"])})
    return {
        "settings": run.settings.model_dump(),
        "line_up": run.line_up,
        "top_answers": top,
        "packet": packet,
        "packet_text": packet_as_shown(run, packet, pool.weight),
        "review_plan": plan,
        "reviews": Overwrite([]),
    }
