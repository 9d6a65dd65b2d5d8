"""Writes the samples of today's formats. Run `pytest tests/stored_samples.py` when a format's number is raised."""

import gzip
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from langgraph.checkpoint.sqlite import SqliteSaver

from pacer_graph.state import STATE_FORMAT
from tests.audit.conftest import order_of, read_rows, save_rows, voting, write_log
from tests.helpers import ROOT, SMALL_FLAGS, eventually
from tests.hosts.guard.steps import ASKED, THREAD, deciding, pause, proposing
from tests.nodes.test_resume import hang_at, saved_results

pytest_plugins = ["tests.audit.conftest", "tests.hosts.guard.conftest"]

STAGES = {"warmup": ({1, 2}, 2), "run": ({6}, 7), "review": ({9, 12}, 10), "finished": (set(), 12)}


def test_write_samples(server, pacer):
    (folder := ROOT / f"tests/stored/format-{STATE_FORMAT}").mkdir()
    server.most_choices = 1  # as in tests/releases, where a resumed run is compared with a new one
    for name, (hanging, ended) in STAGES.items():
        hang_at(server, hanging)
        path = Path(f"{name}.db")
        command = [sys.executable, "-m", "pacer_graph.cli", "solve", "Q?", *SMALL_FLAGS, f"--checkpoint={path}"]
        with subprocess.Popen(command) as process:
            eventually(lambda path=path, ended=ended: saved_results(path) == ended)
            process.kill() if hanging else process.wait()
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript("PRAGMA wal_checkpoint(TRUNCATE); VACUUM")
        (folder / f"{name}.db.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    problems = shutil.copy(ROOT / "tests/stored/format-1/problems.jsonl", folder)
    problems, server.most_choices = shutil.copy(problems, "problems.jsonl"), 64  # no path may get into a sample
    flags = [flag for flag in SMALL_FLAGS if "prune" not in flag]
    assert pacer("solve", "Q?", *SMALL_FLAGS, "--save", folder / "run.json").status == 0
    assert pacer("eval", problems, "--out=evaluation", "--methods=majority,pacer", *flags).status == 0
    shutil.copytree("evaluation", folder / "evaluation", ignore=shutil.ignore_patterns("*.html", ".lock", "problems"))
    assert pacer("batch", problems, "--out=answers.csv", *SMALL_FLAGS, "--preset=paper").status == 0
    shutil.copy("answers.csv.progress", folder)


def test_write_samples_of_the_guard(servers, agent, audit, monkeypatch):
    folder = ROOT / f"tests/stored/format-{STATE_FORMAT}"
    write_log(1, 2, 3)
    voting(servers[1], {2: 20})
    assert audit("--voters=flash").status == 0
    save_rows([{**row, "right": "no" if order_of(row) == 2 else "yes"} for row in read_rows()])
    shutil.copytree("out", folder / "audit", ignore=shutil.ignore_patterns("*.html", "*.json", ".lock"))
    shutil.copy("log.jsonl", folder)

    monkeypatch.setenv("PACER_RUNS", "runs")
    proposing(servers, 150, 15, 16)
    with SqliteSaver.from_conn_string("paused.db") as saver:
        built = agent(agents={"checkpointer": saver})
        built.invoke(ASKED, {"configurable": {"thread_id": "answered"}})
        built.invoke(deciding("reject"), {"configurable": {"thread_id": "answered"}})
        assert pause(built.invoke(ASKED, THREAD))
    (folder / "paused-agent.db.gz").write_bytes(gzip.compress(Path("paused.db").read_bytes(), mtime=0))
    shutil.copytree("runs", folder / "runs")
