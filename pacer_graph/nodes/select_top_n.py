"""select_top_n: the pool's best-supported answers."""

from pacer_graph.engine.tallies import count_votes
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import State, all_traces


async def select_top_n(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "select_top_n"))
    tallies = await count_votes(run, all_traces(state), state["threshold"])
    top = tallies.candidates[: run.settings.candidates]
    return {"settings": run.settings.model_dump(), "top_answers": [candidate.as_vote() for candidate in top]}
