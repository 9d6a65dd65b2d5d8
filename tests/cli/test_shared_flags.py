"""The flags that several commands share: the user's functions, the timeout, and what --help shows."""

import json
import re
import sys
from pathlib import Path

import pytest

from pacer_graph import Settings
from pacer_graph.cli import COMMANDS
from pacer_graph.models.models_file import ListedModel
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.team import listed_team
from tests.releases.test_public_interface import flags_of
from tests.scripted import by_attempt, trace

RULES = "LIMIT = 3\ndef is_odd(answer): return int(answer) % 2 == 1\ndef last_digit(answer): return answer[-1]\n"
FIVE = ("--attempts=5", "--method=majority", "--seed=0", "--json")


@pytest.fixture
def rules(pacer, server, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("own_rules.py").write_text(RULES)
    server.script = by_attempt(*map(trace, ["40", "40", "13", "23", "33"]))
    yield Path("own_rules.py")
    sys.modules.pop("own_rules", None)


def test_check_and_key_change_the_vote_and_a_checkpoint_knows_them(pacer, server, rules):
    def solve(*flags):
        server.requests.clear()
        out = json.loads(pacer("solve", "Q?", *FIVE, "--checkpoint=run.db", *flags).out)
        return out["answer"][-1], out["pacer"]["votes"][0]["count"], len(server.requests)

    assert solve() == ("0", 2, 5)
    assert solve("--key=own_rules:last_digit") == ("3", 3, 5)
    assert solve("--check=own_rules:is_odd") == ("3", 1, 5)
    assert solve("--check=own_rules:is_odd") == ("3", 1, 0)
    rules.write_text(RULES.replace("== 1", "== 0"))
    del sys.modules["own_rules"]
    assert solve("--check=own_rules:is_odd") == ("0", 2, 5)


def test_review_applies_check_and_key_to_saved_attempts_and_to_reviews(pacer, server, rules):
    pacer("solve", "Q?", "--attempts=5", "--warmup=5", "--keep-percent=100", "--seed=0", "--save=run.json")

    def votes(*flags):
        (row,) = json.loads(pacer("review", "run.json", "--json", *flags).out)["results"]
        return sorted((vote["answer"][-1], vote["count"]) for vote in row["repeats"][0]["votes"])

    assert votes("--key=own_rules:last_digit") == [("0", 2), ("3", 3)]
    server.script = lambda request: trace("40")
    assert (votes(), votes("--check=own_rules:is_odd")) == ([("0", 5)], [("3", 1)] * 3)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("sk-secret", "must be MODULE:FUNCTION"),
        ("", "must be MODULE:FUNCTION"),
        ("own_rules.py:is_odd", "must be MODULE:FUNCTION"),
        ("absent.rules:f", "no module absent.rules is installed"),
        ("own_rules:is_even", "own_rules.py has no is_even"),
        ("own_rules:LIMIT", "not a function, but of type int"),
        ("needy:f", "importing needy raised ModuleNotFoundError: No module named 'absent'"),
        ("script:f", "importing script raised SystemExit"),
    ],
)
def test_a_function_that_cannot_be_loaded_is_named_before_anything_is_sent(pacer, server, rules, value, cause):
    Path("needy.py").write_text("import absent")
    Path("script.py").write_text("raise SystemExit(0)")
    done = pacer("solve", "Q?", "--key", value)
    assert (done.status, server.requests) == (2, [])
    assert cause in " ".join(done.err.split())
    assert "sk-secret" not in done.err


def test_a_silent_listed_model_is_asked_again_after_the_timeout(pacer, server):
    Path("models.toml").write_text(f'[mini]\nbase_url = "{server.url}"\n')
    server.script = lambda request: trace("43", then=None if request.retry else "hang")
    done = pacer("solve", "Q?", "--models=models.toml", "--voters=mini", "--attempts=1", "--timeout=0.3", "--json")
    assert (json.loads(done.out)["answer"], server.requests[1].retry) == ("43", 1)
    for value in ("0", "-1", "nan", "inf"):
        assert "--timeout must be" in pacer("doctor", f"--timeout={value}").err


def test_the_timeout_reaches_every_kind_of_model(server):
    listed = {
        "on_default": ListedModel(),
        "openai": ListedModel(langchain="openai:m", base_url=server.url, extra_body={"timeout": 99}),
        "claude": ListedModel(langchain="anthropic:m", base_url=server.url),
    }
    team = listed_team(listed, Connection(server.url), 4, has_default=True, timeout=7)
    on_default, openai, claude = (team.named(name, "voters") for name in listed)
    assert [model.connection.stall_timeout for model in (team.default, on_default, openai)] == [7] * 3
    assert claude._runnable.default_request_timeout == 7


@pytest.mark.parametrize(
    ("command", "settings"), [("solve", Settings()), ("serve", Settings.adaptive(answer_format="auto"))]
)
def test_help_states_the_defaults_of_the_commands_own_preset(pacer, command, settings):
    flags = [" ".join(text.split()) for text in re.split(r"\n  --", pacer(command, "--help-all").out)]
    stated = {
        name: found[1]
        for text in flags
        if (name := text.split()[0].replace("-", "_")) in Settings.model_fields
        and (found := re.search(r"Default: (\S+?)[,.]( |$)", text))
    }
    assert stated.keys() >= {"preset", "window", "stop_lead", "keep_percent"}
    assert stated == {name: str(getattr(settings, name)).replace("None", "unset") for name in stated}


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_every_flag(pacer, command):
    shown = re.sub(r"--\[no-\](\S+)", r"--\1 --no-\1", pacer(command, "--help").out)
    assert flags_of(command) <= set(re.findall(r"--[a-z-]+", shown))


def test_help_leads_with_the_common_flags_and_gives_each_other_one_a_line(pacer):
    _, _, _, first, *topics = pacer("solve", "--help").out.strip().split("\n\n")
    assert {"--base-url", "--local", "--preset", "--html", "--help-all"} <= set(first.split())
    assert len(first.splitlines()) < 24
    assert all(line.startswith("  --") for topic in topics for line in topic.splitlines()[1:])
    assert next(topic for topic in topics if "--window" in topic).startswith("Screening:")
