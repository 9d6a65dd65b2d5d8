"""One settings file, for every way in."""

import json
from pathlib import Path

import pytest

from pacer_graph import PacerError, Settings, create_graph, create_model
from tests.helpers import QUESTION


@pytest.fixture
def file(tmp_path):
    (tmp_path / "pacer.toml").write_text('preset = "adaptive"\nattempts = 12\ntemperature = 0.25\n', "utf-8-sig")
    return tmp_path / "pacer.toml"


def test_loading(file):
    assert Settings.load(file) == Settings.adaptive(attempts=12, temperature=0.25)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("atempts = 3", r"atempts is not a setting \(did you mean attempts"),
        ("attempts = 0", "attempts should be greater than or equal to 1"),
        ("seed = 1\nmethod = majority", "not valid TOML.*line 2, column 10"),
        ('preset = "fast"', "preset must be paper or adaptive"),
        ("[pacer]\nattempts = 3", "pacer is not a setting"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(file, text, cause):
    file.write_text(text)
    with pytest.raises(PacerError, match=f"pacer.toml: .*{cause}"):
        Settings.load(file)


def test_flags_win_over_the_file(server, pacer, file):
    report = json.loads(pacer("solve", "Q?", "--settings", file, "--attempts=9", "--json").out)["pacer"]
    assert (len(report["traces"]), report["sampling_ended"], server.requests[0].body["temperature"]) == (
        9,
        "settled",
        0.25,
    )


@pytest.mark.parametrize("as_path", [False, True])
def test_the_variable_is_the_default_everywhere(server, pacer, file, monkeypatch, as_path):
    monkeypatch.setenv("PACER_SETTINGS", str(file) if as_path else '{"attempts": 12, "temperature": 0.25}')
    assert len(create_graph().invoke(QUESTION)["pacer"]["traces"]) == 12
    create_model().invoke("Q?")
    Path("p.jsonl").write_text('{"question": "Q?", "answer": "43"}')
    commands = [["solve", "Q?", "--save=run.json"], ["review", "run.json"], ["batch", "p.jsonl", "--out=a.csv"]]
    for command in [*commands, ["eval", "p.jsonl", "--out=out", "--methods=majority"]]:
        assert pacer(*command).status == 0
    assert {request.body["temperature"] for request in server.requests} == {0.25}
    assert len(create_graph(settings=Settings(attempts=2)).invoke(QUESTION)["pacer"]["traces"]) == 2


def test_a_prompt_in_a_file_is_never_read_as_a_path(server, pacer, file):
    Path("mine.txt").write_text("{{question}}")
    file.write_text('review_prompt = "mine.txt"')
    status, _, err = pacer("solve", "Q?", "--settings", file)
    assert (status, "pacer.toml: review_prompt" in err) == (2, True)
