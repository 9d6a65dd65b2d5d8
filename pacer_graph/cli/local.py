"""pacer local"""

import json
import os
import subprocess
from pathlib import Path
from typing import Annotated

import typer

from pacer_graph.cli.flags import SETTINGS_HELP, settings_file


def local(
    command: Annotated[list[str], typer.Argument(help="A program and its arguments.")],
    model: Annotated[str | None, typer.Option(help="As for --local.")] = None,
    settings: Annotated[Path | None, typer.Option(help=SETTINGS_HELP)] = None,
) -> None:
    from pacer_graph.apps.local.embedded import embedded_server, local_defaults, local_preset
    from pacer_graph.apps.reports.terminal import note

    # With no preset named, the program's own default applies.
    preset = {"preset": "adaptive"} if local_preset(model) == "adaptive" else {}
    suited = json.dumps({**local_defaults(model), **preset, **settings_file(settings).fields})
    with embedded_server(model, note) as server:
        ours = {"PACER_SETTINGS": suited, "PACER_BASE_URL": server.base_url, "PACER_MODEL": server.model}
        raise typer.Exit(subprocess.run(command, env={**os.environ, **ours}, check=False).returncode)
