"""`pacer solve --checkpoint` must find a run under the thread that release 0.3.0 gave the same command."""

import sqlite3
from contextlib import closing

import pytest

from tests.scripted import trace

THREADS = {
    "--attempts=2": "1b643c260fc6b6b62f2e548a518e832b",
    "--attempts=2 --method=majority --temperature=0.6 --answer-format=math": "9b9fea2afe6e62f47590b30d577bf751",
    "--preset=adaptive": "4bffb115cc89f0950eac7c8d9278db65",
    "--preset=adaptive --attempts=64": "4bffb115cc89f0950eac7c8d9278db65",
    "--preset=adaptive --stop-confidence=0.9 --labels=43,44 --concurrency=3": "b1d3c94e5e407f227bae22d0d00744e7",
    "--method=majority --stop-lead=2 --answer-format=text --review-prompt=blind": "c00a801d7f7ac5d30a3046ebba17905e",
}


@pytest.mark.parametrize("flags", THREADS)
def test_the_thread_of_a_command(server, pacer, flags):
    server.script = lambda request: trace("43")
    assert pacer("solve", "Q?", *flags.split(), "--checkpoint=run.db").status == 0
    with closing(sqlite3.connect("run.db")) as saved:
        assert saved.execute("SELECT DISTINCT thread_id FROM checkpoints").fetchall() == [(THREADS[flags],)]
