"""Steps 1 to 4: sample many traces, and cancel those that become unstable.

A trace's stability is its lowest mean token confidence over a window. `method/screening.py` has that arithmetic, and
the sampler's `Schedule` (`method/schedule.py`) says which attempts to start and cancel, and when to stop.
"""

from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.method.screening import passes
from pacer_graph.records import without_text
from pacer_graph.settings import merged
from pacer_graph.state import State, Update


async def warmup(state: State, run: Run) -> Update:
    """The first attempts set the threshold: the stability that the best `keep_percent` of them reach.

    A race does all its sampling here, because its streams stay open across the end of the warm-up.
    """
    size, at_once, first = run.recipe.warmup, run.recipe.samples_at_once, run.voters[0]
    run.amend(merged(run.settings, {"warmup": size or None}), run.line_up)  # a fork with more attempts must not move it
    await first.model.wait_for_turn("sampling", first.options)

    sampler = Sampler(run, range(run.recipe.attempts if at_once else size))
    sampled = await sampler.all_traces()
    threshold = sampler.schedule.threshold
    # Only a trace that may enter the pool keeps its text, so that checkpoints stay small.
    traces = [trace if passes(trace, threshold) else without_text(trace) for trace in sampled]
    update = {"warmup_traces": traces[:size], "threshold": threshold}
    return {**update, "online_traces": traces[size:]} if at_once else update


async def online_sampling(state: State, run: Run) -> Update:
    """The other attempts stream, and each is cancelled at its first window that falls below the threshold."""
    earlier, traces = state["warmup_traces"], state["online_traces"]
    if not run.recipe.samples_at_once:
        sampler = Sampler(run, range(len(earlier), run.recipe.attempts))
        await sampler.take_over(earlier, state["threshold"])
        traces = await sampler.all_traces()
    await run.find_repeating_voters([*earlier, *traces])
    return {"online_traces": traces}
