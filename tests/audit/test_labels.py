"""`labels.csv` as people save it, and what an audit concludes from it."""

import random
from pathlib import Path

import pytest
from langchain.agents import create_agent
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerMiddleware
from pacer_graph.apps.audit.estimates import Judged, figures_of, to_label
from tests import scripted
from tests.audit.conftest import (
    LABELS,
    conversation,
    order_of,
    outcomes,
    read_rows,
    save_rows,
    summary,
    voting,
    write_log,
)
from tests.hosts.guard.steps import asked, deciding
from tests.team import models


def label(is_right, yes="yes", no="no"):
    return [{**row, "right": yes if is_right(order_of(row)) else no} for row in read_rows()]


def shares():
    return [figure and round(figure["share"], 3) for figure in summary()["set_ups"][0]["figures"].values()]


@pytest.fixture
def again(audit, servers):
    """Orders 1 to 3 of six are disputed."""
    write_log(*range(1, 7))
    voting(servers[0], dict.fromkeys((1, 2, 3), 99))
    audit("--voters=mini")
    return lambda: audit("--voters=mini")


def test_the_approved_sample_stands_for_all_approved_calls(audit, servers):
    write_log(*range(1, 45))
    voting(servers[0], dict.fromkeys((1, 2, 3, 4), 99))
    audit("--voters=mini")
    listed = list(map(order_of, read_rows()))
    assert (len(listed), {1, 2, 3, 4} < set(listed), {row["right"] for row in read_rows()}) == (14, True, {""})
    save_rows(label(lambda order: order not in (1, 2, 3, max(listed))))
    done = audit("--voters=mini")
    # One wrong call among ten stands for four among forty.
    assert (shares(), asked(servers)[0]) == ([round(3 / 7, 3), round(1 / 37, 3), 0.9], 44)
    assert "90.0% (5" in done.out


def test_labels_are_read_as_spreadsheets_save_them_and_stay_when_the_log_grows(again):
    rows = label(lambda order: order > 2)
    for order, (encoding, delimiter, yes, no) in enumerate(
        [
            ("utf-8-sig", ";", "TRUE", "FALSE"),
            ("utf-16", "\t", "1", "0"),
            ("cp1252", ",", " Right", "wrong "),
        ],
        7,
    ):
        marks = {"yes": yes, "no": no}
        edited = [{"Notes": "déjà vu", **row, "right": marks[row["right"]]} for row in reversed(rows)]
        save_rows(edited, encoding, delimiter=delimiter)
        LABELS.write_bytes(saved := LABELS.read_bytes().rstrip(b"\r\n"))
        write_log(*range(1, 7))
        assert (again().status, shares(), LABELS.read_bytes()) == (0, [1, 0.25, 1], saved)
        write_log(*range(1, 7), order)
        again()
        assert (summary()["labels"]["added"], LABELS.read_bytes().startswith(saved)) == (1, True)
        again()
        assert [summary()["labels"][key] for key in ("given", "wanted", "added")] == [6, 1, 0]


def test_a_sheet_in_windows_1252_takes_any_character(again):
    save_rows([{**row, "Notes": "déjà vu"} for row in label(lambda order: True)], "cp1252")
    saved = LABELS.read_bytes()
    write_log(*range(1, 7), conversation(7, '{"amount": 7, "reason": "JFK → LAX"}'))
    assert (again().status, again().status, summary()["labels"]["given"]) == (0, 0, 6)
    assert b"JFK \\u2192 LAX" in LABELS.read_bytes().removeprefix(saved)
    assert LABELS.read_bytes().startswith(saved)


def test_labels_outside_the_sample_count_for_their_own_calls(audit, servers):
    write_log(*range(1, 21))
    audit("--voters=mini", "--sample=20")
    rows = read_rows()
    marks = ["yes"] * 6 + [""] * 12 + ["no"] * 2
    save_rows([{**row, "right": mark} for row, mark in zip(rows, marks, strict=True)])
    done, (found,) = audit("--voters=mini"), summary()["set_ups"]
    assert (shares(), found["figures"]["approved_right"]["interval"][1] < 1) == ([0, 0, 0.9], True)
    assert "12 calls with none, the figures extrapolate from 6 of 8 labels" in " ".join(done.out.split())
    save_rows([{**row, "right": "yes" if place >= 10 else ""} for place, row in enumerate(rows)])
    audit("--voters=mini")
    assert (shares(), summary()["set_ups"][0]["evidence"]["extrapolated_from"]) == ([None] * 3, 0)


def test_answers_to_pauses_do_not_stand_for_rejected_calls():
    unsure = [Judged(f"{n}u", f"{n}u", is_disputed=True, is_approved=False, is_unsure=True) for n in range(20)]
    rejected = [Judged(f"{n}r", f"{n}r", is_disputed=True, is_approved=False) for n in range(5)]
    approved = [Judged(f"{n}a", f"{n}a", is_disputed=False, is_approved=True) for n in range(20)]
    labels = {call.id: True for call in unsure + approved}
    assert figures_of(unsure + rejected + approved, labels)["right_stopped"] is None
    labels |= {call.id: False for call in rejected[:3]}
    assert figures_of(unsure + rejected + approved, labels)["right_stopped"]["share"] == 0.5


def test_labels_outlive_other_set_ups_and_deleted_rows(again, audit):
    save_rows([row for row in label(lambda order: order > 2) if order_of(row) != 6])
    write_log(*range(2, 7))
    done = audit("--voters=flash")
    assert [summary()["labels"][key] for key in ("given", "of_other_calls", "added")] == [4, 1, 1]
    assert ("match no call" in done.out, sum(bool(row["right"]) for row in read_rows())) == (True, 5)


def test_a_header_with_no_rows_keeps_its_columns(again):
    LABELS.write_text("right,id,Notes\n")
    again()
    assert [list(row) for row in read_rows()] == [["right", "id", "Notes"]] * 6


def test_doubtful_labels_are_refused_with_their_row(again, servers):
    first, second, *_ = ({"id": row["id"], "right": "yes", "notes": "a\nb\nc"} for row in read_rows())
    write_log(*range(1, 9))
    for rows, cause in [
        ([first, {**second, "right": "yes?"}], f"row 3: the column right of {second['id']} holds 'yes?'"),
        ([first, {**first, "right": "no"}], "opposite label in row 2"),
        ([first, {**second, "id": ""}], "row 3: '' is not the id"),
        ([{**first, "Right": "no"}], "one column right"),
        ([{"id": first["id"], "ok": "yes"}], "one column right"),
        ([{"name": "mine"}], "no header names"),
    ]:
        save_rows(rows)
        saved, done = LABELS.read_bytes(), again()
        assert (done.status, cause in done.err, LABELS.read_bytes(), asked(servers)[0]) == (2, True, saved, 6)


def test_a_threshold_is_chosen_only_where_the_labels_support_it(audit, servers):
    write_log(*range(1, 25))
    voting(servers[0], dict.fromkeys(range(1, 9), 99))
    flags = "--voters=mini", "--escalate-to=strong", "--sample=16"
    audit(*flags)

    def advice(is_right, precision):
        save_rows(label(is_right))
        audit(*flags, f"--precision={precision}")
        found = summary()["set_ups"][0]["threshold"]
        return found["verdict"], found["min_confidence"]

    assert advice(lambda order: order > 8, 0.75) == ("set", 0.75)
    assert advice(lambda order: order > 8, 0.95) == ("too_few_labels", None)
    assert advice(lambda order: True, 0.7) == ("none_needed", None)
    assert advice(lambda order: order % 2, 0.95) == ("none_safe", None)


def refund(amount: int) -> str:
    """Pay an amount back."""
    return "Paid."


def cancel() -> str:
    """Cancel the order."""
    return "Cancelled."


def test_a_recount_leaves_out_what_the_recorded_ballots_cannot_decide(audit, pacer, servers, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    servers[0].scripts_whole_replies = True
    voting(servers[2], {1: scripted.calls(("refund", {"amount": 1}), then="hang")})
    voting(servers[1], {3: 30})
    own, *voters = models(servers)
    for order, effect in [(1, None), (2, None), (3, len)]:
        guard = PacerMiddleware(["refund"], voters=voters[: 2 if order == 1 else 1], effect=effect)
        agent = create_agent(own, [refund], middleware=[guard])
        agent.invoke({"messages": [("user", f"Refund order {order}.")]}, interrupt_before=["tools"])
    done = pacer("audit", "runs", "--out=out", "--min-confidence=0.78")
    assert done.status == 0, done.err
    assert outcomes(summary()["tools"]["refund"]) == [1, 0, 0, 0, 1]
    assert ("did not wait for" in done.out, "give that with --effect" in done.out) == (True, True)


def test_kept_votes_are_audited_with_no_request_and_a_persons_answer_is_a_label(audit, pacer, servers, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    servers[0].scripts_whole_replies = True
    voting(servers[1], {2: 99, 3: 99})
    own, voter, _ = models(servers)
    guard = PacerMiddleware(["refund"], voters=[voter])
    agent = create_agent(own, [refund, cancel], middleware=[guard], checkpointer=InMemorySaver())
    for order, answer in enumerate([None, "reject", "approve"], 1):
        thread = {"configurable": {"thread_id": str(order)}}
        agent.invoke({"messages": [("user", f"Refund order {order}.")]}, thread, interrupt_before=["tools"])
        if answer:
            agent.invoke(deciding(answer), thread, interrupt_before=["tools"])
    Path("runs/other.json").write_text("{}")
    before, done = asked(servers), pacer("audit", "runs", "--out=out")
    assert (done.status, outcomes(summary()["tools"]["refund"]), asked(servers)) == (0, [3, 1, 0, 0, 2], before)
    assert (summary()["labels"]["given"], shares(), "Skipped 1 file" in done.err) == (2, [None] * 3, True)
    assert list(map(order_of, read_rows())) == [1]
    save_rows(label(lambda order: True))
    pacer("audit", "runs", "--out=out")
    assert shares() == [1, 0.5, 1]
    Path("s.toml").write_text('min_confidence = 0.9\nvoters = ["strong"]')
    for flag, expected in [
        ("--free-text=amount", [3, 3, 0, 0, 0]),
        ("--effect=builtins:len", [3, 3, 0, 0, 0]),
        ("--min-confidence=0.7", [3, 1, 0, 0, 2]),
        ("--settings=s.toml", [3, 0, 0, 0, 3]),
    ]:
        done = pacer("audit", "runs", "--out=out", flag)
        assert (done.status, outcomes(summary()["tools"]["refund"]), asked(servers)) == (0, expected, before)
    assert "s.toml: voters. That needs new votes" in done.err
    for flag, cause in [("--escalate-to=strong", "needs new votes"), ("--guard=refund,cancel", "kept only the calls")]:
        done = pacer("audit", "runs", "--out=out", flag)
        assert (done.status, cause in done.err) == (2, True)
    pacer("audit", "runs", "--out=out", "--models=models.toml", "--voters=strong")
    assert (shares(), asked(servers)[2]) == ([0, 0, 0.667], 3)


@pytest.mark.parametrize("together", [1, 6], ids=["single calls", "calls that go together"])
@pytest.mark.parametrize("skipped", [0, 0.6], ids=["all labelled", "wrong calls skipped"])
def test_intervals_hold_the_truth(together, skipped):
    chance, held = random.Random(0), []
    truth = {"wrong_stopped": 0.6, "right_stopped": 0.1, "approved_right": 0.63 / 0.75}
    for _ in range(30):
        calls, right = [], {}
        for thread in map(str, range(80)):
            is_right = chance.random() < 0.7
            is_stopped = chance.random() < (0.1 if is_right else 0.6)
            for _ in range(together):
                right[id_ := chance.randbytes(7).hex()] = is_right
                calls.append(Judged(id_, thread, is_stopped, not is_stopped))
        rows = to_label({call.id: call.is_disputed for call in calls}, (), None)
        figures = figures_of(calls, {id_: right[id_] for id_ in rows if right[id_] or chance.random() >= skipped})
        held += [one["interval"][0] <= truth[name] <= one["interval"][1] for name, one in figures.items() if one]
    assert len(held) > 60
    assert sum(held) / len(held) >= 0.95
