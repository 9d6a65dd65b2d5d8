"""The keys of a progress file. Users have paid for what is filed under them, so they must never change."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

SUM = {"question": "What is 6 \xd7 7?"}
CHOICE = {"question": "Which is magnetic?", "choices": ["tin", "iron"]}
CHAT = [
    {"role": "user", "content": "Hi."},
    {"role": "assistant", "content": "Hello."},
    {"role": "user", "content": "Refund order 7."},
]
TOOLS = [{"type": "function", "function": {"name": "refund"}}]

# Each key is from a progress file that release 0.3.0 wrote.
CASES = {
    "default settings": (SUM, [], "b152c268336aa7dbb1ea48a833024abd"),
    "the defaults by name": (SUM, ["--answer-format=math", "--solve-prompt=auto"], "b152c268336aa7dbb1ea48a833024abd"),
    "a format": (SUM, ["--answer-format=choice"], "e5099410e6364575bcc06d4d2f19b0c7"),
    "options": (CHOICE, [], "32f5f95490157b6dfe68af0b09ad7c30"),
    "labels": (SUM, ["--labels=b,a"], "037245168cafde76c36072222a051b1d"),
    "a schema": (SUM, ['--answer-schema={"type": "object", "required": ["n"]}'], "e244c16f7caa8adfb28e94b9a4e97afd"),
    "a prompt": (SUM, ["--solve-prompt=text"], "629460453d06e2ed5ee23d1fa2539fc3"),
    "a response format": (
        SUM,
        ['--extra-body={"response_format": {"type": "json_object"}, "min_p": 0.1}'],
        "6f9f81634a219fe37a2fca8d26f550d4",
    ),
    "a named context": ({**SUM, "topic": "sums"}, ["--context-column=topic"], "01774354a6db2eae6e7fc991042c6ef0"),
    "a system message": ({**SUM, "system": "Answer in cents"}, [], "45e8f9b2b0ac3beb2dbeac64ab4a5bf1"),
    "a conversation": ({"messages": CHAT}, [], "4559fdf048bd439d52a777acb508c3c3"),
    "tools": ({"messages": CHAT, "tools": TOOLS}, [], "67ef6f15250b75c7e8196534741381b5"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_result_is_filed_under_the_key_of_the_releases(server, pacer, name):
    row, flags, key = CASES[name]
    Path("q.jsonl").write_text(json.dumps(row))
    pacer("batch", "q.jsonl", "--out=a.csv", "--attempts=1", *flags)
    with closing(sqlite3.connect("a.csv.progress")) as db:
        assert db.execute("SELECT key FROM results").fetchall() == [(key,)]
