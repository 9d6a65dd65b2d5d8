"""A run that one worker began and another finishes."""

import os
import subprocess
import sys
import uuid

import psycopg
from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

from tests.helpers import ROOT, eventually
from tests.scripted import trace


def test_another_worker_finishes_a_killed_run(server):
    database, job = os.environ["PACER_TEST_POSTGRES_URL"], uuid.uuid4().hex
    worker = [sys.executable, ROOT / "examples/postgres_worker.py", database, job, "Q?"]

    def saved_traces():
        with psycopg.connect(database) as connection:
            query = "SELECT type, blob FROM checkpoint_writes WHERE thread_id = %s AND channel = '__return__'"
            values = map(JsonPlusSerializer().loads_typed, connection.execute(query, [job]))
            return sum(len(value) for value in values if isinstance(value, list))

    server.script = lambda r: trace("43", then="hang" if r.seed in (6, 11) else None)
    with subprocess.Popen(worker) as first:
        try:
            eventually(lambda: len(server.requests) == 16 and saved_traces() == 14)
        finally:
            first.kill()

    server.script, server.requests = lambda _: trace("43"), []
    for _ in range(2):
        assert subprocess.run(worker, capture_output=True, text=True, check=True).stdout == "43\n"
        assert (sorted(request.seed for request in server.attempts), len(server.reviews)) == ([6, 11], 16)
