import os
import sys
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from pacer_graph.cli import main
from pacer_graph.models import gate
from tests.scripted_server import ScriptedServer
from tests.team import servers as servers

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

os.environ.update(
    LANGSMITH_TRACING="false",
    LANGGRAPH_CLI_NO_ANALYTICS="1",
    LANGGRAPH_NO_VERSION_CHECK="true",
    HF_HUB_DISABLE_TELEMETRY="1",
)
for name in (
    "PACER_BASE_URL",
    "PACER_MODEL",
    "PACER_API_KEY",
    "PACER_SETTINGS",
    "PACER_MODELS",
    "PACER_RUNS",
    "FORCE_COLOR",
):
    os.environ.pop(name, None)


@pytest.fixture
def server(monkeypatch):
    scripted = ScriptedServer()
    monkeypatch.setenv("PACER_BASE_URL", scripted.url)
    monkeypatch.setattr(gate, "FIRST_BACKOFF", 0.01)
    yield scripted
    scripted.close()


class Done(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def pacer(monkeypatch, capsys, tmp_path):
    """The command, run in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pacer_graph.apps.evaluation.search._MOST_DRAWS", 1)  # as a large evaluation gets

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["pacer", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit_:
            main()
        return Done(exit_.value.code, *capsys.readouterr())

    return run
