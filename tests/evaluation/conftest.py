import sys

import pytest

RULES = """
def same_for_all(answer): return 0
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
