"""warmup and online_sampling."""

from typing import Any

from pacer_graph.engine.run import Run
from pacer_graph.engine.sampling import Sampler
from pacer_graph.engine.tokenizer import check_tokenizer
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.threshold import passes
from pacer_graph.nodes.step import Step, Update
from pacer_graph.records import Trace, without_text
from pacer_graph.settings import Settings
from pacer_graph.state import State, line_up_of


async def warmup(state: State, step: Step) -> Update:
    run = await _begin(state, step, "warmup")
    await run.voters[0].model.wait_for_turn("sampling", run.voters[0].options)
    size = run.recipe.warmup
    # A stream cannot outlive its node, and a race keeps streams open across the end of the warm-up.
    sampler = Sampler(run, range(run.recipe.attempts if run.recipe.samples_at_once else size))
    sampled = await _sample(step, sampler)
    threshold = sampler.schedule.threshold
    traces = [trace if passes(trace, threshold) else without_text(trace) for trace in sampled]
    return {
        # The size is pinned, so that a fork with more attempts does not move it.
        "settings": {**run.settings.model_dump(), "warmup": size or None},
        "warmup_traces": traces[:size],
        "threshold": threshold,
        **({"online_traces": traces[size:]} if run.recipe.samples_at_once else {}),
    }


async def online_sampling(state: State, step: Step) -> Update:
    if Recipe.of(Settings(**state["settings"]), line_up_of(state)).samples_at_once:
        return {"settings": step.settings(state, "select_top_n").model_dump(), "online_traces": state["online_traces"]}
    run = await _begin(state, step, "online_sampling")
    earlier = state["warmup_traces"]
    sampler = Sampler(run, range(len(earlier), run.recipe.attempts))
    await sampler.take_over(earlier, state["threshold"])
    traces = await _sample(step, sampler)
    return {"settings": run.settings.model_dump(), "online_traces": traces}


async def _begin(state: State, step: Step, node: str) -> Run:
    """The settings are saved first, so that a resumed phase goes on as it began."""

    async def chosen() -> dict[str, Any]:
        return step.settings(state, node).model_dump()

    settings = Settings(**await step.saved("settings", chosen))
    await check_tokenizer(settings.tokenizer)
    return step.run(state, settings)


async def _sample(step: Step, sampler: Sampler) -> list[Trace]:
    """Each task saves whichever traces ended next. A resume replays those, then samples the rest."""
    async with sampler:
        saved: set[int] = set()
        while len(saved) < len(sampler.attempts):
            for trace in await step.saved("traces_ended", sampler.collect):
                saved.add(trace["attempt"])
                await sampler.restore(trace)
    return [sampler.schedule.ended[attempt] for attempt in sampler.attempts]
