"""The examples run, and the docs agree with the code."""

import io
import re
import runpy
import sys
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path

import pytest

from pacer_graph import Settings
from pacer_graph.cli import COMMANDS
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.stopping import Standing, StopRule
from pacer_graph.records import unstarted
from tests.helpers import ROOT
from tests.releases.test_public_interface import flags_of
from tests.scripted import Say, calls, trace, words

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PRINTS = {
    "support_agent.py": "with confidence 0.75\n'Refunded 15.00 for order 1042.'",
    "shop_agent.py": "\\boxed{43}",
    "tool.py": "Noted: Answer: 43",
    "own_prompt.py": "sceptic: 43, after 0 changes of mind\nverify: 43",
    "pause_and_edit.py": "Answer: 43",
}


# What each page's examples must have left in their variables.
RESULTS = {
    "README.md": lambda names: (
        (names["first"]["answer"], names["second"]["answer"], names["out"]["messages"][2].text) == ("43", "43", "Paid.")
    ),
    # A fifth attempt counts if both spares overtake an earlier one.
    "voting.md": lambda names: (
        names["confidence"] in (5 / 6, 6 / 7)
        and [usage["requests"] for usage in names["report"]["models"].values()] == [1, 1, 0]
    ),
    "graph.md": lambda names: (
        (names["out"]["answer"], names["text"] is None) == ("43", False)
        and [len(names[run]["messages"]) for run in ("as_built", "forked")] == [2, 2]
    ),
    "answers.md": lambda names: (names["invoice"].total, names["rows_of"](names["query"])) == (120.5, ((22.5,),)),
    "guard.md": lambda names: (
        [names[run]["messages"][1].response_metadata["pacer"]["outcome"] for run in ("out", "own")] == ["approved"] * 2
        and len({names["lamps_it_reaches"]({"args": {"target": one}}) for one in ("Study", "desk lamp")}) == 1
    ),
    "prompts.md": lambda names: names["out"]["answer"] == names["again"]["answer"] == "43",
}


ARGUMENTS = {"order": 1042, "amount": 15, "city": "Oslo", "reason": "To see the weather", "question": "Q?"}
# The commonest query names no real column, and the others differ but give the same rows.
QUERIES = cycle(['sum("total")', "sum(amount)", 'sum("total")', "total(amount)", 'sum("total")', "sum(o.amount)"])


def obliging(request):
    """Answers in whatever form the last instruction asks for, as a model would."""
    tools, ending = [tool["function"]["name"] for tool in request.body.get("tools", ())], request.prompt[-250:]
    if tools and request.body["messages"][-1]["role"] != "tool":
        wanted = request.body["tools"][0]["function"]["parameters"]["properties"]
        return calls((tools[0], {name: ARGUMENTS[name] for name in wanted}))
    if "response_format" in request.body:
        return Say(words('{"vendor": "Acme", "total": 120.5}'))
    if "box" in ending:
        return trace("billing" if "label" in ending else "Paris" if "France" in request.prompt else "43")
    forms = {
        "only the city": "It is on the Seine.\nParis",
        "fenced": f"```sql\nSELECT {next(QUERIES)} FROM orders o\n```",
    }
    return Say(words(next((reply for cue, reply in forms.items() if cue in ending), "It is sunny in Oslo.")))


@pytest.fixture(autouse=True)
def environment(server, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PACER_MODEL", "scripted")
    server.script = obliging
    monkeypatch.setattr(sys, "stdin", io.StringIO("Check the carry.\n"))


# tests/services runs the worker.
@pytest.mark.parametrize(
    "name", sorted({path.name for path in (ROOT / "examples").glob("*.py")} - {"postgres_worker.py"})
)
def test_example(server, capsys, monkeypatch, name):
    if name == "support_agent.py":
        monkeypatch.setenv("SECOND_BASE_URL", server.url)
        monkeypatch.setenv("SECOND_MODEL", "second")
        steps = [
            calls(("lookup", {"order": 1042})),
            calls(("refund", {"order": 1042, "amount": 15})),
            Say(words("Done.")),
        ]
        server.script = lambda request: steps[sum(m["role"] == "tool" for m in request.body["messages"])]
        server.scripts_whole_replies = True
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    assert PRINTS[name] in capsys.readouterr().out
    if name == "pause_and_edit.py":
        assert ["A reader remarks: Check the carry." in request.prompt for request in server.reviews] == [True] * 8


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_python_blocks(server, page):
    names, server.scripts_whole_replies = {}, page.name in ("README.md", "guard.md")
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(block.replace("http://localhost:8000/v1", server.url), names)
    assert RESULTS[page.name](names)


def test_the_stopping_rule_of_the_architecture_page_works():
    (block,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)
    names = {"dataclass": dataclass, "StopRule": StopRule, "Standing": Standing}
    exec(block, names)
    recipe = replace(Recipe.of(Settings(method="majority", attempts=9)), stop=names["Quorum"](2))
    recorded = [WholeTrace({**unstarted(0, "online", "finished", None), "tokens": 5, "answer": a}) for a in "121222222"]
    traces = replay(recorded, recipe, {"1": "1", "2": "2"}).traces
    assert [trace["answer"] for trace in traces] == ["1", "2", "1", *[None] * 6]


def test_the_settings_page_matches_the_code():
    rows = re.findall(r"^\| `([a-z_]+)` \| (.*?) \| (.*?) \|$", (ROOT / "docs/settings.md").read_text(), re.MULTILINE)
    fields = Settings.model_fields.items()
    assert rows == [(name, "unset" if f.default is None else f"`{f.default}`", f.description) for name, f in fields]


def test_links_and_commands_in_the_docs_exist():
    for page in PAGES:
        text = page.read_text()
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", text):
            headings = re.findall(r"(?m)^#+ (.*)", (page.parent / target if target else page).read_text())
            slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert anchor in slugs, f"{page.name}: {target}#{anchor}"
        for command, rest in re.findall(r"\bpacer ([a-z]+) ([^`\n]*)", text.replace("\\\n", "")):
            if command in COMMANDS and command != "local":
                assert set(re.findall(r"--[a-z-]+", rest)) <= flags_of(command), f"{page.name}: {rest}"


def test_the_readmes_two_commands(server, pacer):
    Path("models.toml").write_text(
        (ROOT / "examples/models.toml").read_text().replace("http://localhost:8000/v1", server.url)
    )
    server.script = lambda request: calls(("lookup", {"order": 1042}))
    evaluated = pacer("eval", ROOT / "examples/steps.jsonl", "--models=models.toml", "--out=results")
    tuned = pacer("tune", "results", "--precision=0.95", "--out=pacer.toml")
    assert (evaluated.status, tuned.status, len(server.requests), Path("pacer.toml").exists()) == (0, 2, 3 * 8, False)
    for said in (evaluated.out, tuned.err):
        assert "Nothing is recommended yet: that takes 30 problems, and there are only 8. Add more" in said
    assert re.search(r"small +1 +\d/8", evaluated.out)
