"""An agent with a lookup and a refund, of which only the refund is voted on."""

import pytest
from langchain.agents import create_agent
from langchain_core.tools import tool

from pacer_graph import PacerMiddleware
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
def agent(servers, tools):
    def build(*, before=(), after=(), saver=None, escalates=True, create=create_agent, agents=None, **options):
        mini, flash, strong = models(servers, max_retries=0, stream_usage=True)
        pacer = PacerMiddleware(
            ["refund"], **{"voters": [flash], "escalate_to": strong if escalates else None, **options}
        )
        return create(mini, tools, middleware=[*before, pacer, *after], checkpointer=saver, **agents or {})

    return build


@pytest.fixture
def models_file(servers, tmp_path, monkeypatch):
    listed = (f'[{name}]\nbase_url = "{one.url}"\nmodel = "{name}"\n' for name, one in zip(NAMES, servers, strict=True))
    (path := tmp_path / "models.toml").write_text("".join(listed))
    monkeypatch.setenv("PACER_MODELS", str(path))
