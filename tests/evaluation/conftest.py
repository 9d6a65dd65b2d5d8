import sys

import pytest

from tests.evaluation.steps import PRICES, refunding
from tests.team import NAMES

RULES = """
def same_for_all(answer): return 0
def rounded(call): return call["args"].get("amount", 0) // 2
def is_paid(calls): return calls[0]["args"]["amount"] > 0
def small(calls): return all(call["args"]["amount"] < 9 for call in calls)
def fair(calls): return isinstance(calls, str) or small(calls)
def near(calls, row): return calls[0]["args"]["order"] == row["answer"][0]["arguments"]["order"]
def explains(answer, row): return False, "why"
def broken(calls, row): return calls[0]["arguments"] == {}
"""


@pytest.fixture
def rules(tmp_path, monkeypatch):
    """A user's keys, checks and graders, as the module own_rules."""
    (tmp_path / "own_rules.py").write_text(RULES)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("own_rules", None)


@pytest.fixture
def team(servers, monkeypatch, tmp_path):
    """Each cheap model slips on a fifth of the steps, and never on the same ones."""
    tables = (
        f'[{name}]\nbase_url = "{server.url}"\ninput_price = {PRICES[name]}\noutput_price = {PRICES[name]}\n'
        for name, server in zip(NAMES, servers, strict=True)
    )
    (tmp_path / "models.toml").write_text("".join(tables))
    monkeypatch.setenv("PACER_MODELS", str(tmp_path / "models.toml"))
    for slip, (name, server) in enumerate(zip(NAMES, servers, strict=True)):
        server.models, server.scripts_whole_replies = [name], True
        server.script = refunding(lambda order, slip=slip: slip < 2 and order % 5 == slip, slip)
    return servers


@pytest.fixture
def few_problems(monkeypatch):
    """Lets a small evaluation choose, so that a test of something else stays quick."""
    monkeypatch.setattr("pacer_graph.apps.evaluation.tuning.FEWEST_PROBLEMS", 1)
