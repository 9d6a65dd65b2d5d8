"""pacer doctor"""

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags
from pacer_graph.errors import InputError


@with_shared_flags("doctor")
def doctor(shared: Shared) -> None:
    from pacer_graph import background
    from pacer_graph.apps.doctor import examine
    from pacer_graph.apps.reports.terminal import say
    from pacer_graph.cli.arguments import settings_from, team_from
    from pacer_graph.models.base import Model

    settings = settings_from(shared)

    async def all_pass(model: Model, *, scored: bool) -> bool:
        verdicts = []
        async for check, verdict, detail in examine(model, settings, scored=scored):
            say(f"{verdict:<5} {check:<15} {detail}")
            verdicts.append(verdict)
        return "fail" not in verdicts

    with team_from(shared, settings) as team:
        default = [team.default.label] if team.default else []
        voters: list[str | None] = [*settings.voters] if settings.voters else default
        names = [*voters, *filter(None, (settings.escalate_to, settings.reviewer))]
        if not (shared.model or shared.settings.keys() & {"voters", "escalate_to", "reviewer"}):
            names += team.listed
        passed = []
        for name in dict.fromkeys(names):
            if team.listed:
                say(f"[{name or 'the default server'}]", "bold")
            try:
                model = team.named(name, "A setting") if name else team.known_voters(settings)[0]
            except InputError as error:
                say(f"{'fail':<5} {'models file':<15} {error}")
                passed.append(False)
            else:
                passed.append(background.wait(all_pass(model, scored=voters == [name])))
    raise typer.Exit(0 if all(passed) else 1)
