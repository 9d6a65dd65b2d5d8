"""Finding out whether a voter whose attempts were all alike is greedy by its server's own defaults."""

from collections.abc import Sequence

from pacer_graph.engine.run import Run
from pacer_graph.records import LineUp, Trace


async def tested_line_up(run: Run, traces: Sequence[Trace]) -> LineUp:
    """The run's line-up, with those voters marked that could not have said anything else."""
    servers = dict(run.line_up["servers"])
    for voter in run.voters:
        digests = [one["digest"] for one in traces if one["status"] == "finished" and run.maker_of(one) == voter.name]
        if len(set(digests)) == 1 < len(digests):
            await voter.model.test_if_greedy(run.fields, voter.options)
            if voter.model.is_known_greedy(run.fields):
                servers[voter.name] = {**servers[voter.name], "is_greedy": True}
    return {**run.line_up, "servers": servers}
