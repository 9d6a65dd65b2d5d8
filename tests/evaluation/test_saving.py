"""A run that was paid for is not lost on its way to a file, and a damaged file is named."""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import SMALL_FLAGS, contested

SOLVE = ["solve", "Q?", *SMALL_FLAGS]
COMMAND = [sys.executable, "-m", "pacer_graph.cli", *SOLVE]


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_loses_nothing(server, tmp_path, flags):
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([*COMMAND, *flags, "--save", tmp_path / "run.json"], stdout=writer, stderr=writer)
    os.close(writer)
    assert json.loads((tmp_path / "run.json").read_text())["answer"] == "43"


def test_a_failed_write_is_named_and_the_other_outputs_go_on(server, pacer):
    status, out, err = pacer(*SOLVE, "--save=/dev/full", "--html=run.html")
    assert (status, "/dev/full: could not be written (No space" in err, "Answer: 43" in out) == (1, True, True)
    assert "Answer: 43" in Path("run.html").read_text()


def test_a_failed_write_leaves_the_earlier_file_and_no_fragment(server, tmp_path):
    (tmp_path / "run.json").write_text("earlier")
    (tmp_path / "link.json").symlink_to("run.json")
    limited = ["bash", "-c", 'ulimit -f 1; exec "$@"', "-", *COMMAND, "--save", tmp_path / "link.json"]
    done = subprocess.run(limited, capture_output=True, text=True, env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"})
    assert "link.json: could not be written" in done.stderr
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {
        "run.json": "earlier",
        "link.json": "earlier",
    }


@pytest.mark.parametrize("name", ["/proc/run.json", "dangling", "loop", "x" * 300, "."], ids=range(5))
def test_what_cannot_be_written_is_refused_before_sampling(server, pacer, name):
    Path("dangling").symlink_to("absent/run.json")
    Path("loop").symlink_to("loop")
    status, _, err = pacer(*SOLVE, "--save", name)
    assert (status, "cannot be written" in err, server.requests) == (2, True, [])


def test_a_name_as_long_as_the_system_allows(server, pacer):
    assert pacer(*SOLVE, "--save", "x" * 255).status == 0


def places(value):
    for key, item in list(value.items() if isinstance(value, dict) else enumerate(value[:2])):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


def test_no_damage_to_a_saved_run_gives_a_traceback(server, pacer):
    server.script = contested()
    pacer(*SOLVE, "--save=run.json")
    whole, chance, statuses = json.loads(Path("run.json").read_text()), random.Random(0), set()
    whole["problem"].update(
        history=[{"role": "user", "content": [{"type": "text", "text": "Hi"}]}], attachments=[{"type": "x"}]
    )
    for index, (parent, key) in enumerate(places(whole)):
        run = json.loads(json.dumps(whole))
        damaged = list(places(run))[index][0]
        like = {str: ["", "x y"], int: [-1, 10**400], float: [-1.0, 1e308]}.get(type(parent[key]), [[], {}, None])
        if chance.random() < 0.3:
            del damaged[key]
        else:
            damaged[key] = chance.choice(like)
        Path("damaged.json").write_text(json.dumps(run))
        statuses |= {pacer("report", "damaged.json").status, pacer("review", "damaged.json", "--show-prompt").status}
    assert statuses == {0, 2}
