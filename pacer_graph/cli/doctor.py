"""pacer doctor"""

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags


@with_shared_flags("doctor")
def doctor(shared: Shared) -> None:
    from pacer_graph.cli.arguments import settings_from, team_from
    from pacer_graph.models.base import Model
    from pacer_graph.models.openai.doctor import examine
    from pacer_graph.reports.terminal import say
    from pacer_graph.runtime import background

    settings = settings_from(shared)

    async def all_pass(model: Model) -> bool:
        verdicts = []
        if model.label:
            say(f"[{model.label}]", "bold")
        async for check, verdict, detail in examine(model, settings):
            say(f"{verdict:<5} {check:<15} {detail}")
            verdicts.append(verdict)
        return "fail" not in verdicts

    with team_from(shared, settings) as team:
        chosen = team.roles(settings).everyone if team.known_voters(settings) else []
        passed = [
            background.wait(all_pass(model)) for model in chosen or [team.named(n, "--models") for n in team.listed]
        ]
    raise typer.Exit(0 if all(passed) else 1)
