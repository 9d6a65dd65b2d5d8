"""pacer doctor"""

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags


@with_shared_flags("doctor")
def doctor(shared: Shared) -> None:
    from pacer_graph.cli.arguments import connected, settings_from
    from pacer_graph.models.openai.doctor import examine
    from pacer_graph.reports.terminal import say
    from pacer_graph.runtime import background

    settings = settings_from(shared)

    async def all_pass() -> bool:
        verdicts = []
        async for check, verdict, detail in examine(connection, settings):
            say(f"{verdict:<5} {check:<15} {detail}")
            verdicts.append(verdict)
        return "fail" not in verdicts

    with connected(shared) as connection:
        raise typer.Exit(0 if background.wait(all_pass()) else 1)
