"""An agent with a lookup and a refund, of which only the refund is guarded."""

import pytest
from langchain.agents import create_agent
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerMiddleware
from tests.hosts.guard.steps import hand_built
from tests.team import NAMES, models


@pytest.fixture
def ran():
    return []


@pytest.fixture
def tools(ran):
    @tool
    def lookup(order: int) -> str:
        """Look an order up."""
        ran.append("lookup")
        return "It cost 15."

    @tool
    def refund(amount: int) -> str:
        """Pay an amount back."""
        ran.append(amount)
        return "Paid."

    return [lookup, refund]


@pytest.fixture
def team(servers):
    return models(servers, max_retries=0, stream_usage=True)


@pytest.fixture
def agent(team, tools):
    """By default mini drafts, flash votes, and strong is the escalation."""

    def build(guarded=("refund",), *, own=None, before=(), after=(), create=create_agent, agents=(), **options):
        guard = PacerMiddleware(guarded, **{"voters": [team[1]], "escalate_to": team[2], **options})
        given = {"tools": tools, "checkpointer": InMemorySaver(), **dict(agents)}
        return create(own or team[0], middleware=[*before, guard, *after], **given)

    return build


@pytest.fixture(params=["middleware", "tool node"])
def either_host(request, agent, team, tools):
    return agent if request.param == "middleware" else lambda **options: hand_built(team, tools, **options)


@pytest.fixture
def decisions():
    return []


@pytest.fixture
def models_file(servers, tmp_path, monkeypatch):
    listed = (f'[{name}]\nbase_url = "{one.url}"\nmodel = "{name}"\n' for name, one in zip(NAMES, servers, strict=True))
    (path := tmp_path / "models.toml").write_text("".join(listed))
    monkeypatch.setenv("PACER_MODELS", str(path))
