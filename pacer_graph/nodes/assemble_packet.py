"""assemble_packet: what the reviews will see, and who gets one."""

from langgraph.types import Overwrite

from pacer_graph.engine.review_plan import plan_reviews
from pacer_graph.engine.review_prompt import packet_as_shown
from pacer_graph.engine.tallies import count_votes
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import State, all_traces


async def assemble_packet(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "assemble_packet"))
    tallies = await count_votes(run, all_traces(state), state["threshold"])
    packet, plan = await plan_reviews(run, tallies)
    if packet:
        run.emit({"type": "pacer.packet", "packet": packet})
    if plan["attempts"]:
        run.emit({"type": "pacer.phase", "phase": "review", "total": len(plan["attempts"])})
    return {
        "settings": run.settings.model_dump(),
        "packet": packet,
        "packet_text": packet_as_shown(run, packet, tallies.weight),
        "review_plan": plan,
        "reviews": Overwrite([]),
    }
