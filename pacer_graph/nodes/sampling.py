"""warmup and online_sampling."""

from collections.abc import Sequence
from typing import Any

from pacer_graph.engine.run import Run, off_loop
from pacer_graph.engine.sampler import Sampler
from pacer_graph.engine.tokenizer import check_tokenizer
from pacer_graph.engine.traces import without_text
from pacer_graph.method.threshold import passes, screening_threshold
from pacer_graph.nodes.step import Step, Update
from pacer_graph.report import Phase
from pacer_graph.settings import Settings, warmup_size
from pacer_graph.state import State, Trace


async def warmup(state: State, step: Step) -> Update:
    run = await _begin(state, step, "warmup")
    size = warmup_size(run.settings)
    traces = await _sample(step, run, "warmup", range(size), [], None)
    threshold = await off_loop(screening_threshold, traces, run.settings, run.judge.same)
    if size:
        run.emit({"type": "pacer.threshold", "threshold": threshold})
    return {
        # The size is pinned, so that a fork with more attempts does not move it.
        "settings": {**run.settings.model_dump(), "warmup": size or None},
        "warmup_traces": [trace if passes(trace, threshold) else without_text(trace) for trace in traces],
        "threshold": threshold,
    }


async def online_sampling(state: State, step: Step) -> Update:
    run = await _begin(state, step, "online_sampling")
    earlier = state["warmup_traces"]
    attempts = range(len(earlier), run.settings.attempts)
    traces = await _sample(step, run, "online", attempts, earlier, state["threshold"])
    return {"settings": run.settings.model_dump(), "online_traces": traces}


async def _begin(state: State, step: Step, node: str) -> Run:
    """The settings are saved first, so that a resumed phase goes on as it began."""

    async def chosen() -> dict[str, Any]:
        return step.settings(state, node).model_dump()

    settings = Settings(**await step.saved("settings", chosen))
    await check_tokenizer(settings.tokenizer)
    return step.run(state, settings)


async def _sample(
    step: Step, run: Run, phase: Phase, attempts: range, earlier: Sequence[Trace], threshold: float | None
) -> list[Trace]:
    """Each task saves whichever traces ended next. A resume replays those, then samples the rest."""
    if attempts:
        run.emit({"type": "pacer.phase", "phase": phase, "total": len(attempts)})
    sampler = Sampler(run, phase, attempts, earlier, threshold)
    saved: dict[int, Trace] = {}
    try:
        while len(saved) < len(attempts):
            for trace in await step.saved("traces_ended", sampler.collect):
                saved.setdefault(trace["attempt"], trace)
                sampler.restore(trace)
    finally:
        await sampler.close()
    return [saved[attempt] for attempt in attempts]
