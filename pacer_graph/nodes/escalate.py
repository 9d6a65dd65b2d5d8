"""escalate: a contested question goes to a stronger model, in place of the reviews."""

from pacer_graph.engine import escalation
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import State, all_traces


def after_selection(state: State) -> str:
    return "escalate" if state.get("escalating") else "assemble_packet"


async def escalate(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "assemble_packet"))
    return {"escalation": await escalation.escalate(run, all_traces(state))}
