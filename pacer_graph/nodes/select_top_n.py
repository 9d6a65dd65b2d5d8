"""select_top_n: the pool's best-supported answers."""

from pacer_graph.engine.greediness import tested_line_up
from pacer_graph.engine.pool import gather_pool, is_contested
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import State, all_traces


async def select_top_n(state: State, step: Step) -> Update:
    run = step.run(state, step.settings(state, "select_top_n"))
    if (line_up := await tested_line_up(run, all_traces(state))) != run.line_up:
        run = step.run({**state, "line_up": line_up}, run.settings)
    pool = await gather_pool(run, all_traces(state), state["threshold"])
    escalating = run.escalation is not None and await is_contested(run, pool)
    return {
        "line_up": line_up,
        "escalating": escalating,
        "settings": run.settings.model_dump(),
        "top_answers": pool.top(run.settings.candidates),
        "verdicts": [*state.get("verdicts", ()), *run.judge.take_fresh()],
    }
