"""`labels.csv` as people save it, and what an audit concludes from it."""

import random
from pathlib import Path

import pytest
from langchain.agents import create_agent
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerMiddleware
from pacer_graph.apps.audit.estimates import Judged, figures_of, to_label
from tests.audit.conftest import LABELS, order_of, outcomes, read_rows, save_rows, summary, voting, write_log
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


def test_doubtful_labels_are_refused_with_their_line(again, servers):
    first, second, *_ = ({"id": row["id"], "right": "yes"} for row in read_rows())
    write_log(*range(1, 9))
    for rows, cause in [
        ([first, {**second, "right": "yes?"}], "line 3: the column right holds 'yes?'"),
        ([first, {**first, "right": "no"}], "opposite label on line 2"),
        ([first, {**second, "id": ""}], "line 3: '' is not the id"),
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


def test_kept_votes_are_audited_with_no_request_and_a_persons_answer_is_a_label(audit, pacer, servers, monkeypatch):
    def refund(amount: int) -> str:
        """Pay an amount back."""
        return "Paid."

    monkeypatch.setenv("PACER_RUNS", "runs")
    servers[0].scripts_whole_replies = True
    voting(servers[1], {2: 99, 3: 99})
    own, voter, _ = models(servers)
    guard = PacerMiddleware(["refund"], voters=[voter])
    agent = create_agent(own, [refund], middleware=[guard], checkpointer=InMemorySaver())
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
    assert pacer("audit", "runs", "--out=out", "--free-text=reason").status == 2
    pacer("audit", "runs", "--out=out", "--models=models.toml", "--voters=strong")
    assert (shares(), asked(servers)[2]) == ([0, 0, 0.667], 3)


@pytest.mark.parametrize("together", [1, 6], ids=["single calls", "calls that go together"])
@pytest.mark.parametrize("skipped", [0, 0.6], ids=["all labelled", "wrong calls skipped"])
def test_intervals_hold_the_truth(together, skipped):
    chance, held = random.Random(0), []
    truth = {"wrong_stopped": 0.6, "right_stopped": 0.1, "approved_right": 0.63 / 0.75}
    for _ in range(30):
        calls, right = [], {}
        for conversation in map(str, range(80)):
            is_right = chance.random() < 0.7
            is_stopped = chance.random() < (0.1 if is_right else 0.6)
            for _ in range(together):
                right[id_ := chance.randbytes(7).hex()] = is_right
                calls.append(Judged(id_, conversation, is_stopped, not is_stopped))
        rows = to_label({call.id: call.is_disputed for call in calls}, None)
        figures = figures_of(calls, {id_: right[id_] for id_ in rows if right[id_] or chance.random() >= skipped})
        held += [one["interval"][0] <= truth[name] <= one["interval"][1] for name, one in figures.items() if one]
    assert len(held) > 60
    assert sum(held) / len(held) >= 0.95
