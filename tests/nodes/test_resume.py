"""Killing, interrupting and resuming."""

import asyncio
import json
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver

from tests.forked import killed_afterwards, shares_imports
from tests.helpers import QUESTION, SMALL, SMALL_FLAGS, contested, eventually, small_graph
from tests.scripted import trace

THREAD = {"configurable": {"thread_id": "1"}}


def hang_at(server, seeds):
    script = contested(trace("43"))
    server.script = lambda r: trace("0", 9.0, then="hang") if r.seed in seeds else script(r)


def saved_results(path):
    """Read from outside, to know when everything that has ended is on disk."""
    try:
        with closing(sqlite3.connect(path, check_same_thread=False)) as connection:
            serde = SqliteSaver(connection).serde
            rows = connection.execute("SELECT type, value FROM writes WHERE channel IN ('__return__', 'reviews')")
            values = [serde.loads_typed(row) for row in rows]
    except sqlite3.OperationalError:
        return 0
    return sum(len(value) for value in values if isinstance(value, list))


@pytest.mark.parametrize(
    ("hanging", "ended", "again"),
    [({1, 2}, 2, [1, 2, 4, 5, 6, 7, 8, 9, 12, 14]), ({6}, 7, [6, 8, 9, 12, 14]), ({9, 12}, 10, [9, 12])],
    ids=["warm-up", "online", "review"],
)
@shares_imports
def test_a_killed_command_resumes_without_repeating_what_had_ended(
    server, pacer, tmp_path, monkeypatch, hanging, ended, again
):
    monkeypatch.setenv("PACER_API_KEY", "sk-never-stored")
    server.owner = "deepseek"  # it takes no `n`, so a resumed run pays for as many prompts as a whole one
    command = ["solve", "Q?", *SMALL_FLAGS, "--json", "--checkpoint", tmp_path / "run.db", "--save", "run.json"]
    hang_at(server, hanging)
    with killed_afterwards(*command):
        eventually(
            lambda: server.requests and saved_results(tmp_path / "run.db") == ended and server.open == len(hanging)
        )

    hang_at(server, ())
    server.requests.clear()
    resumed = pacer(*command)
    assert sorted(request.seed for request in server.requests) == again
    assert pacer(*command).out == resumed.out
    assert len(server.requests) == len(again)
    assert json.loads(resumed.out) == json.loads(pacer("solve", "Q?", *SMALL_FLAGS, "--json").out)
    assert not any(b"sk-never-stored" in file.read_bytes() for file in tmp_path.iterdir())


def test_on_a_slow_disk_no_result_is_saved_before_its_checkpoint(server, pacer):
    """A kill between the two would lose the result."""
    server.script = contested(trace("43"))
    with SqliteSaver.from_conn_string("run.db") as saver:
        saver.setup()
        saver.conn.executescript("""
            CREATE TRIGGER slow BEFORE INSERT ON checkpoints BEGIN SELECT length(randomblob(30000000)); END;
            CREATE TABLE saved (early);
            CREATE TRIGGER watch BEFORE INSERT ON writes WHEN NEW.channel IN ('__return__', 'reviews') BEGIN
                INSERT INTO saved SELECT NEW.checkpoint_id NOT IN (SELECT checkpoint_id FROM checkpoints);
            END;
        """)
        assert pacer("solve", "Q?", *SMALL_FLAGS, "--checkpoint=run.db").status == 0
        assert saver.conn.execute("SELECT DISTINCT early FROM saved").fetchall() == [(0,)]


def test_one_checkpoint_file_keeps_questions_apart(server, pacer):
    server.script = lambda r: trace(r.prompt[0])
    for question in "12":
        assert pacer("solve", question, *SMALL_FLAGS, "--checkpoint", "run.db").out.startswith(f"Answer: {question}")


PROGRAMS = {
    "command": ["-m", "pacer_graph.cli", "solve", "Q?", *SMALL_FLAGS],
    "sync invoke": [
        "-c",
        f"import pacer_graph as p; p.create_graph(settings=p.Settings(**{SMALL})).invoke({QUESTION})",
    ],
}


@pytest.mark.parametrize(
    ("program", "hanging"), [("command", {1, 2}), ("sync invoke", {1, 2}), ("sync invoke", {8, 9})]
)
def test_ctrl_c_closes_every_stream(server, program, hanging):
    hang_at(server, hanging)
    with subprocess.Popen(
        [sys.executable, *PROGRAMS[program]],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            eventually(lambda: hanging <= {request.seed for request in server.requests if request.sent})
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    eventually(lambda: server.open == 0)
    assert process.returncode in (130, -signal.SIGINT)
    assert program != "command" or b"Traceback" not in errors


@pytest.mark.parametrize("hanging", [{1, 2}, {8, 9}])
def test_cancelling_closes_every_stream_and_a_resume_keeps_its_settings(server, hanging):
    saver = InMemorySaver()
    hang_at(server, hanging)

    async def start_and_cancel():
        graph = small_graph(server, checkpointer=saver, attempts=4)
        running = asyncio.create_task(graph.ainvoke(QUESTION, THREAD, context={"attempts": 8, "candidates": 1}))
        await asyncio.to_thread(eventually, lambda: hanging <= {r.seed for r in server.requests if r.sent})
        running.cancel()
        with pytest.raises(asyncio.CancelledError):
            await running
        await asyncio.to_thread(eventually, lambda: server.open == 0)

    asyncio.run(start_and_cancel())
    hang_at(server, ())
    report = small_graph(server, checkpointer=saver, attempts=30).invoke(None, THREAD)["pacer"]
    assert (len(report["traces"]), len(report["packet"]), report["traces"][5]["status"]) == (8, 1, "cancelled")


def test_a_fork_takes_new_values_for_the_steps_to_come_only(server):
    server.script = contested()
    graph = small_graph(server, checkpointer=InMemorySaver())
    graph.invoke(QUESTION, THREAD)
    before = {state.next[:1]: state.config for state in graph.get_state_history(THREAD)}
    server.requests.clear()

    report = graph.invoke(None, before["select_top_n",], context={"candidates": 1})["pacer"]
    assert (len(report["packet"]), len(report["traces"]), len(server.attempts), len(server.reviews)) == (1, 8, 0, 4)

    report = graph.invoke(None, before["online_sampling",], context={"attempts": 10})["pacer"]
    assert (report["threshold"], sorted(request.seed for request in server.attempts)) == (5, [4, 5, 6, 7, 8, 9])


def test_a_broken_edit_of_the_packet_is_named(server):
    graph = small_graph(server, checkpointer=InMemorySaver())
    graph.invoke(QUESTION, THREAD, interrupt_before=["review"])
    graph.update_state(THREAD, {"packet": [{"answer": "1"}]})
    with pytest.raises(ValueError, match=r"packet must be a list.*weight"):
        graph.invoke(None, THREAD)
