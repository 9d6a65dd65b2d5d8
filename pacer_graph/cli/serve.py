"""pacer serve"""

import os
from typing import Annotated, Literal

import typer

from pacer_graph.cli.flags import Shared, with_shared_flags


@with_shared_flags("serve", preset="adaptive")
def serve(
    shared: Shared,
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")],
    host: Annotated[str, typer.Option(help="Any but loopback needs PACER_SERVE_KEY.")] = "127.0.0.1",
    max_requests: Annotated[int, typer.Option(min=1, help="Requests that may run or wait. One more gets 429.")] = 256,
    usage: Annotated[
        Literal["run", "reply"],
        typer.Option(help="Whose tokens `usage` counts: the winning reply's, or the whole run's."),
    ] = "reply",
    ignore_field: Annotated[
        list[str] | None, typer.Option(help="A field of requests to drop. Separate several with commas, or repeat it.")
    ] = None,
    forward_field: Annotated[
        list[str] | None, typer.Option(help="A field of requests to pass on to the model's server, likewise.")
    ] = None,
) -> None:
    from pacer_graph.apps.reports.terminal import note
    from pacer_graph.apps.serve.http import Access
    from pacer_graph.apps.serve.request import OtherFields
    from pacer_graph.apps.serve.server import Service, run_until_stopped
    from pacer_graph.apps.serve.turns import usage_of_reply, usage_of_run
    from pacer_graph.cli.arguments import listed, own_functions, settings_from, team_from
    from pacer_graph.engine.run_settings import for_a_waiting_caller

    access = Access(host, os.environ.get("PACER_SERVE_KEY", "").strip() or None)
    settings = for_a_waiting_caller(settings_from(shared, "adaptive", for_whole_reply=True))
    fields = OtherFields(listed("--ignore-field", ignore_field, str), listed("--forward-field", forward_field, str))
    usage_of = usage_of_reply if usage == "reply" else usage_of_run
    with team_from(shared, settings) as team:
        service = Service(team, settings, access, max_requests, own_functions(shared), fields, usage_of)
        run_until_stopped(service, host, port, note)
