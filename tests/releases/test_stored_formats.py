"""Files that releases wrote for the scripted `contested` run. Add a folder for a new format; never edit one."""

import gzip
import json
import shutil
from pathlib import Path

import pytest

from tests.helpers import SMALL_FLAGS, contested
from tests.scripted import trace


@pytest.fixture(
    params=sorted((Path(__file__).parents[1] / "stored").iterdir()), ids=lambda path: path.name, autouse=True
)
def stored(request, server, tmp_path):
    server.script = contested(trace("43"))
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)


def test_a_saved_run(pacer):
    assert pacer("report", "run.json").status == 0
    assert "Answer: 43" in Path("run.html").read_text()
    (trial,) = json.loads(pacer("review", "run.json", "--json").out)["results"][0]["repeats"]
    assert trial["votes"] == json.loads(Path("run.json").read_text())["pacer"]["votes"]


@pytest.mark.parametrize(
    ("name", "missing"),
    [("warmup", [1, 2, 4, 5, 6, 7, 8, 9, 12, 14]), ("run", [6, 8, 9, 12, 14]), ("review", [9, 12]), ("finished", [])],
)
def test_a_checkpoint_from_each_stage(server, pacer, name, missing):
    Path("run.db").write_bytes(gzip.decompress(Path(f"{name}.db.gz").read_bytes()))
    out = json.loads(pacer("solve", "Q?", *SMALL_FLAGS, "--json", "--checkpoint=run.db").out)
    assert sorted(request.seed for request in server.requests) == missing
    new = json.loads(pacer("solve", "Q?", *SMALL_FLAGS, "--json").out)
    for stored_trace, new_trace in zip(out["pacer"]["traces"], new["pacer"]["traces"], strict=True):
        if "ending" not in stored_trace:  # formats before 4 did not keep it
            new_trace.pop("ending", None)
    assert out == new
    assert out["pacer"]["votes_before"] == json.loads(Path("run.json").read_text())["pacer"]["votes_before"]


def test_an_evaluation_folder(server, pacer):
    written = json.loads(Path("evaluation/summary.json").read_text())["results"]
    flags = [flag for flag in SMALL_FLAGS if "prune" not in flag]
    assert pacer("eval", "problems.jsonl", "--out=evaluation", "--methods=majority,pacer", *flags).status == 0
    assert not server.requests
    replayed = json.loads(Path("evaluation/summary.json").read_text())["results"]
    assert [(r["correct"], r["tokens"]) for r in replayed] == [(r["correct"], r["tokens"]) for r in written]


def test_an_old_report_gets_its_confidence(pacer):
    pacer("report", "run.json")
    assert "Confidence: 33% (2 of 7 completed" in Path("run.html").read_text()


def test_a_batch(server, pacer):
    if not Path("answers.csv.progress").exists():
        pytest.skip("this release had no batches")
    assert (pacer("batch", "problems.jsonl", "--out=answers.csv").status, server.requests) == (0, [])
    assert ",43,0.333," in Path("answers.csv").read_text()
