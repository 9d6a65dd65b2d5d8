"""What an audit asks, counts, stores and shows."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pacer_graph.apps.evaluation.conversations import conversation_numbers
from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.reader import read_problems
from tests.audit.conftest import LABELS, TOOLS, conversation, outcomes, read_rows, save_rows, summary, voting, write_log
from tests.helpers import ROOT, eventually
from tests.hosts.guard.steps import asked
from tests.scripted import Http, calls


def test_each_outcome_is_counted_priced_and_shown(audit, servers):
    write_log(1, 2, 3, 4)
    voting(servers[0], {2: 20, 3: "A voter's prose.", 4: 40})
    voting(servers[2], {2: 20, 3: "No.", 4: 41})
    done = audit("--voters=mini", "--escalate-to=strong", "--guard=cancel")
    found, page = summary(), Path("out/report.html").read_text()
    assert (done.status, asked(servers)) == (0, [4, 0, 3])
    assert [outcomes(counts) for counts in found["tools"].values()] == [[0] * 5, [4, 1, 1, 1, 1]]
    assert found["tools"]["refund"]["cost"] == pytest.approx(servers[0].generated + servers[2].generated)
    assert found["set_ups"][0]["differences"] == {"refund.amount": 2, "(tool)": 1}
    assert (found["set_ups"][0]["figures"], "not who is right" in done.out, "forgot" in done.out) == (None, True, True)
    assert sorted((1, 2, 3, 4), key=lambda order: page.index(f"Refund order {order}.")) == [2, 3, 4, 1]
    assert (found["format"], [path.name for path in Path("out").iterdir() if path.is_dir()]) == (1, ["pools"])
    assert "prose" not in page + LABELS.read_text()
    assert {path.stat().st_mode & 0o077 for path in Path("out").rglob("[!.]*.*")} == {0}


def test_a_reply_is_paid_for_once_in_any_set_up(audit, servers):
    write_log(1, conversation(2, '{"amount": 2, "reason": "broken"}'))
    voting(servers[0], {2: {"amount": 2, "reason": "it broke"}})
    voting(servers[1], {2: {"amount": 2, "reason": "broken"}})
    audit()
    found = summary()
    assert [(one["voters"], one["total"]["approved"]) for one in found["set_ups"]] == [
        (["mini"], 1),
        (["flash"], 2),
        (["strong"], 1),
    ]
    assert found["tools"] == found["set_ups"][0]["tools"]
    assert read_rows()[0]["outcome"] == "mini: unsure\nflash: approved\nstrong: unsure"
    for server in servers:
        server.stop()
    for flags, approved in [
        (["--voters=mini", "--free-text=reason"], 2),
        (["--voters=mini", "--effect=builtins:len"], 2),
        (["--voters=mini", "--escalate-to=flash"], 2),
        (["--voters=strong,flash", "--min-confidence=0.7"], 1),
    ]:
        assert (audit(*flags).status, summary()["tools"]["refund"]["approved"]) == (0, approved)
    assert asked(servers) == [2, 2, 2]


def test_a_server_of_one_model_needs_no_models_file(pacer, server):
    write_log(1, 2)
    voting(server, {2: 20})
    server.owner = "llamacpp"
    for _ in range(2):
        done = pacer("audit", "log.jsonl", "--guard=refund", "--out=out")
        counts = summary()["tools"]["refund"]
        assert (done.status, outcomes(counts), counts["cost"], len(server.requests)) == (0, [2, 1, 0, 0, 1], None, 2)


def test_a_failure_is_no_dispute_and_is_asked_again(audit, servers):
    write_log(1, 2, 3)
    voting(servers[0], {2: Http(400)})
    done = audit("--voters=mini")
    assert (done.status, outcomes(summary()["tools"]["refund"]), len(read_rows())) == (1, [2, 2, 0, 0, 0], 2)
    assert "scripted trouble" in done.out
    voting(servers[0])
    servers[0].requests.clear()
    assert (audit("--voters=mini").status, summary()["tools"]["refund"]["approved"], asked(servers)[0]) == (0, 3, 1)


@pytest.mark.parametrize(("status", "cause"), [(401, "check the key"), (400, "scripted trouble"), (None, "127.0.0.1")])
def test_a_model_that_cannot_work_stops_the_audit_early(audit, servers, status, cause):
    write_log(*range(1, 41))
    servers[0].script = lambda request: Http(status)
    if status is None:
        servers[0].stop()
    done = audit("--concurrency=2")
    assert (done.status, "mini fails" in done.err, cause in done.err) == (1, True, True)
    assert max(asked(servers)) < 15


def test_ctrl_c_keeps_what_was_paid_for(audit, servers, monkeypatch):
    write_log(1, 2, 3)
    voting(servers[0], {3: calls(("refund", {"amount": 3}), then="hang")})
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    flags = ["--guard=refund", "--models=models.toml", "--voters=mini", "--out=out", "--concurrency=1"]
    command = [sys.executable, "-m", "pacer_graph.cli", "audit", "log.jsonl", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: asked(servers)[0] == 3, 60)
        finally:
            process.send_signal(signal.SIGINT)
        assert ("2 new replies are saved" in process.communicate()[1], process.returncode) == (True, 130)
    voting(servers[0])
    assert (audit("--voters=mini").status, asked(servers)[0]) == (0, 4)


def test_the_logged_model_is_never_its_own_second_opinion(audit, servers):
    write_log(conversation(1, model="acme/mini-2026-01-01"))
    refused = audit("--voters=mini")
    assert (refused.status, "no second opinion" in refused.err) == (2, True)
    audit()
    assert ([one["voters"] for one in summary()["set_ups"]], asked(servers)) == ([["flash"], ["strong"]], [0, 1, 1])
    write_log(conversation(1, model="mini"), 2)
    done = audit("--voters=mini")
    assert (done.status, summary()["tools"]["refund"]["calls"], "No vote on 1 call" in done.out) == (0, 1, True)


def test_a_step_counts_once_and_an_unreadable_one_is_named(audit, servers):
    grown = conversation(1, id="later")
    grown["messages"] += [{"role": "tool", "tool_call_id": "1", "content": "Paid."}]
    write_log(1, grown, conversation(2, id="c1"), conversation(2, id="another user"), conversation(3, '{"amount": '))
    done = audit("--voters=mini")
    assert (summary()["tools"]["refund"]["calls"], asked(servers)[0], len(read_rows())) == (3, 2, 2)
    assert ("Skipped 1 step" in done.err, "unreadable step, the first on line 5" in done.err) == (True, True)


@pytest.mark.parametrize(
    ("last_row", "flag", "cause"),
    [
        (2, "--guard=Refunds", "Did you mean refund?"),
        (2, "--voters=nobody", "not a listed model"),
        (2, "--precision=95", "between 0 and 1"),
        ({"messages": [{"role": "tool", "tool_call_id": "9", "content": "x"}]}, "--voters=mini", "line 2"),
    ],
)
def test_bad_input_costs_nothing(audit, servers, last_row, flag, cause):
    write_log(1, last_row)
    done = audit(flag)
    assert (done.status, cause in done.err, asked(servers)) == (2, True, [0, 0, 0])


def test_a_dry_run_gives_the_price_and_sends_nothing(audit, servers):
    write_log(1, 2, 3)
    done = audit("--dry-run", "--voters=mini")
    (row,) = (line.split() for line in done.out.splitlines() if line.startswith("mini"))
    assert (done.status, row[1], row[3], asked(servers), Path("out").exists()) == (0, "3", "300.00", [0, 0, 0], False)


def test_a_dry_run_gives_what_is_left_to_pay_and_reuse_is_told(audit, servers):
    def requests(*flags):
        rows = map(str.split, audit("--dry-run", *flags).out.splitlines())
        return [row[1] for row in rows if row and row[0] in ("mini", "flash")]

    write_log(1, 2)
    assert "Reused" not in audit("--voters=mini").err
    write_log(1, 2, 3)
    assert (requests(), requests("--max-tokens=500"), asked(servers)) == (["1", "3"], ["3", "3"], [2, 0, 0])
    assert "Reused 2 replies" in audit("--voters=mini").err
    assert requests("--voters=mini") == ["0"]


def test_the_wait_ends_once_the_quickest_voters_have_settled_it(audit, servers):
    write_log(1, 2, 3)
    voting(servers[0], {3: 30})
    voting(servers[1], {1: 10, 2: Http(400)})
    audit("--voters=mini,flash")
    for path in Path("out/pools").iterdir():
        replies = map(json.loads, path.read_text().splitlines())
        timed = [{**one, "seconds": 9 if one["tool_calls"][0]["arguments"].endswith("10}") else 1} for one in replies]
        path.write_text("".join(json.dumps(one) + "\n" for one in timed))
    save_rows([{**row, "right": "yes"} for row in read_rows()])
    done, (found,) = audit("--voters=mini,flash"), summary()["set_ups"]
    assert (done.status, outcomes(found["total"]), found["total"]["p95_seconds"]) == (0, [3, 3, 0, 0, 0], 1)
    # Only order 3 needs both voters, and the failure at order 2 is told although it changes nothing.
    assert [(one["min_confidence"], one["share"]) for one in found["threshold"]["thresholds"]] == [
        (0.6, 1),
        (0.75, 2 / 3),
    ]
    assert "flash cast no ballot" in done.out


def requests_of(order, steps):
    """One row for each request, as a gateway logs them."""
    asked, call = conversation(order)["messages"]
    history = [asked]
    for step in range(steps):
        yield {
            "id": f"{order}.{step}",
            "messages": history,
            "tools": TOOLS,
            "response": {"choices": [{"message": call}]},
        }
        history = [*history, call, {"role": "tool", "tool_call_id": "1", "content": "Try again."}]


LONGER = [*conversation(1)["messages"], {"role": "tool", "tool_call_id": "1", "content": "Paid."}]


@pytest.mark.parametrize(
    ("rows", "conversations", "count"),
    [
        ([*requests_of(1, 3), *requests_of(2, 3)], 2, 6),
        ([conversation(1, conversation_id="ann"), conversation(1, conversation_id="bob", messages=LONGER)], 2, 2),
        ([conversation(order, id=None) for order in (1, 2, 1, 2)], 2, 2),
        ([conversation(1, id=name) for name in "abab"], 1, 2),
    ],
    ids=["a request a row", "named apart", "twice with no ids", "twice with ids"],
)
def test_an_audit_and_an_evaluation_find_the_same_conversations(audit, rows, conversations, count):
    write_log(*rows)
    done = audit("--dry-run")
    assert f"Read {count} guarded calls in {conversations} conversation" in done.err
    assert ("Skipped 2 steps" in done.err) == (count < len(rows))
    assert len(set(conversation_numbers(read_problems(Path("log.jsonl"), Hints()).problems))) == conversations


def test_a_missing_system_prompt_is_told_and_can_be_given(audit, servers):
    write_log(1)
    assert "--system-prompt" in audit("--voters=mini").err
    save_rows([{**row, "right": "yes"} for row in read_rows()])
    Path("policy.md").write_text(policy := "Be careful. " * 1000 + "Never pay twice.")
    for given in ("policy.md", policy):
        assert "--system-prompt" not in audit("--voters=mini", f"--system-prompt={given}").err
    assert (asked(servers)[0], servers[0].requests[-1].body["messages"][0]["content"]) == (2, policy)
    assert (summary()["labels"]["given"], policy in Path("out/report.html").read_text()) == (1, True)
    assert audit("--system-prompt=polcy.md").status == 2


def test_tools_in_an_unknown_column_are_asked_for(pacer):
    log = ROOT / "tests/problems/logs/tools_in_an_unknown_column.jsonl"
    assert "with --tools" in pacer("audit", log, "--guard=lookup", "--dry-run").err


def test_help_has_the_audits_own_texts(pacer):
    shown = " ".join(pacer("audit", "--help").out.split())
    assert all(text in shown for text in ("A majority with a lower", "Steps that are voted on", "each model in turn"))
    assert "--key" not in shown


def test_text_stays_text_and_long_disputes_take_more_pages(audit, servers):
    rows = [conversation(order, id="=1+1") for order in (1, 2, 3, 4)]
    for row in rows:
        row["messages"][:0] = [{"role": "user", "content": "<script>\0" + "x" * 9000}] * 80
    write_log(*rows)
    servers[0].context = 10**7
    voting(servers[0], dict.fromkeys((1, 2, 3, 4), 9))
    audit("--voters=mini")
    first, second = (Path(f"out/{name}.html").read_text() for name in ("report", "report-002"))
    assert ('href="report-002.html"' in first, "order 4." in second, "<script>" in first) == (True, True, False)
    assert {(row["conversation"], len(row["context"]) < 10_000) for row in read_rows()} == {("'=1+1", True)}
