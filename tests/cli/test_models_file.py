"""The models file, through every command. Each of its three models has a server of its own."""

import asyncio
import csv
import json
from pathlib import Path

import pytest
from aiohttp.test_utils import TestClient, TestServer

from pacer_graph import Settings
from pacer_graph.apps import doctor
from pacer_graph.apps.serve.http import Access
from pacer_graph.apps.serve.server import Service
from pacer_graph.models.team import team_of
from tests.scripted import Http, Say, trace, words
from tests.team import NAMES, says

KEYS = {f"{name.upper()}_KEY": f"sk-secret-of-{name}" for name in NAMES}
AMBIENT = ("PACER_API_KEY", "OPENAI_API_KEY", "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN")
TEAM = ("--voters=mini,flash", "--escalate-to=strong")
FILE = """
[mini]
base_url = "{0}/v1"
model = "small"
api_key_env = "MINI_KEY"
input_price = 1
cached_input_price = 0.25
output_price = 2.0
extra_body = {{ min_p = 0.1, max_tokens = 100 }}

[flash]
base_url = "{1}/v1"
api_key_env = "FLASH_KEY"

[strong]
langchain = "anthropic:claude-sonnet-4-5"
base_url = "{2}"
api_key_env = "STRONG_KEY"
input_price = 10
output_price = 20
extra_body = {{ top_k = 7, max_retries = 0 }}
"""


@pytest.fixture
def models(servers, monkeypatch, tmp_path):
    """The file, as PACER_MODELS. The voters disagree, and the strong model sides with the second."""
    path = tmp_path / "models.toml"
    path.write_text(FILE.format(*(server.url.removesuffix("/v1") for server in servers)))
    (tmp_path / "q.jsonl").write_text('{"question": "One?", "answer": "43"}\n{"question": "Two?", "answer": "43"}\n')
    monkeypatch.delenv("PACER_BASE_URL")
    for name, value in {**KEYS, **dict.fromkeys(AMBIENT, "sk-secret-ambient"), "PACER_MODELS": str(path)}.items():
        monkeypatch.setenv(name, value)
    says(servers, trace("41"), trace("43"), trace("43"))
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def asked(servers):
    """How many requests each has had since the last look."""
    counts = [len(server.requests) for server in servers]
    for server in servers:
        server.requests.clear()
    return counts


def keys_seen(server):
    return {value.split()[-1] for one in server.requests for value in one.headers.values() if "sk-secret" in value}


def denial(name):
    return Http(401, json.dumps({"error": {"message": f"Wrong key sk-secret-of-{name}"}}).encode())


def test_each_model_gets_its_own_key_and_fields_and_has_its_own_cost(pacer, servers, models, monkeypatch):
    usage = {"prompt_tokens": 100, "completion_tokens": 5, "prompt_tokens_details": {"cached_tokens": 80}}
    event = {"choices": [{"index": 0, "delta": {"content": r"\boxed{41}"}, "finish_reason": "stop"}], "usage": usage}
    says(servers, Http(200, f"data: {json.dumps(event)}\n\ndata: [DONE]\n\n".encode(), {}, "text/event-stream"))
    monkeypatch.delenv("PACER_MODELS")
    Path("pacer.toml").write_text('voters = ["mini", "flash"]\nescalate_to = "strong"\n')
    out = json.loads(pacer("solve", "Q?", "--models", models, "--settings=pacer.toml", "--json").out)
    assert (out["answer"], [one["model"] for one in out["pacer"]["traces"]]) == ("43", list(NAMES))
    costs = [used.get("cost") for used in out["pacer"]["models"].values()]
    assert costs == [pytest.approx((20 + 80 * 0.25 + 5 * 2) / 1e6), None, pytest.approx((11 * 10 + 12 * 20) / 1e6)]
    assert list(map(keys_seen, servers)) == [{key} for key in KEYS.values()]
    bodies = [server.requests[0].body for server in servers]
    assert [(body.get("min_p"), body.get("top_k")) for body in bodies] == [(0.1, None), (None, None), (None, 7)]


def test_a_listed_address_with_no_key_gets_none_of_the_usual_ones(pacer, servers, models):
    for name in KEYS:
        edit(models, f'api_key_env = "{name}"', "")
    edit(models, "[flash]", '[flash]\nlangchain = "openai:other"')
    assert pacer("solve", "Q?", *TEAM).status == 0
    assert (list(map(keys_seen, servers)), asked(servers)) == ([set()] * 3, [1, 1, 1])


def test_tools_reach_a_model_that_goes_through_langchain(pacer, servers, models):
    tool = {"type": "function", "function": {"name": "f", "description": "F.", "parameters": {"type": "object"}}}
    body = json.dumps({"tools": [tool], "tool_choice": "required"})
    pacer("solve", "Q?", "--model=strong", "--attempts=1", "--extra-body", body)
    sent = servers[2].requests[0].body
    assert (sent["tools"][0]["name"], sent["tool_choice"]) == ("f", {"type": "any"})


def test_no_key_is_written_or_shown_even_if_a_server_quotes_it(pacer, servers, models, tmp_path):
    says(servers, trace("41"), denial("flash"), denial("strong"))
    shown = [
        pacer("solve", "Q?", *TEAM, "--save=run.json", "--html=page.html", "--checkpoint=run.db"),
        pacer("report", "run.json"),
        pacer("review", "run.json", "--reviewer=strong"),
        pacer("batch", "q.jsonl", "--out=out.csv", *TEAM),
        pacer("eval", "q.jsonl", "--out=results", "--methods=pacer", *TEAM),
        pacer("doctor", "--voters=flash,strong"),
    ]
    assert [done.status for done in shown] == [0, 0, 1, 0, 1, 1]
    assert "Wrong key" in shown[0].out + shown[0].err and "sk-secret" not in str(shown)
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"sk-secret" in path.read_bytes()]


@pytest.mark.parametrize(
    ("old", "new", "flags", "message"),
    [
        ("", "", ["--reviewer=strnog"], "'strnog', which is not a listed model. The models file has mini, flash"),
        ("", "", ["--model=strong"], "--model would not be asked"),
        ("", "", ['--extra-body={"min_p": 0.2}'], "[strong] in the models file: LangChain cannot be given the min_p"),
        ("FLASH_KEY", "UNSET_KEY", [], "flash needs its key in UNSET_KEY, which is not set"),
        ("FLASH_KEY", "hf_secret", [], "the variable that api_key_env of [flash] names"),
        ("FLASH_KEY", "sk-secret", [], "[flash]: api_key_env must be the name of a variable"),
        ('api_key_env = "FLASH_KEY"', 'api_key = "sk-secret"', [], "[flash]: api_key is not a field. The fields are"),
        ("[flash]\nbase_url", "[flash]\nmodel", [], "[flash]: api_key_env needs base_url or langchain"),
        ("output_price = 20", "", [], "[strong]: give both input_price and output_price"),
        ("min_p = 0.1", "tools = []", [], "[mini]: all models of a run get the same tools"),
        ("[flash]", "[gpt-4.1]", [], 'needs quotes, as in ["gpt-4.1"]'),
    ],
)
def test_a_mistake_is_named_before_any_request(pacer, servers, models, old, new, flags, message):
    edit(models, old, new)
    done = pacer("solve", "Q?", *TEAM, *flags)
    assert (done.status, asked(servers)) == (2, [0, 0, 0])
    assert message in " ".join(done.err.split()) and "secret" not in done.err


def test_one_model_cannot_vote_under_two_names(pacer, servers, models):
    url = servers[0].url
    models.write_text(f'[a]\nbase_url = "{url}"\n[b]\nbase_url = "{url}/"\nmodel = "scripted"\n')
    assert "a and b are the same model" in pacer("solve", "Q?", "--voters=a,b").err
    edit(models, "[a]", "[a]\nextra_body = { min_p = 0.1 }")
    assert pacer("solve", "Q?", "--voters=a,b").status == 0


def test_a_checkpoint_is_reused_until_a_name_stands_for_another_model(pacer, servers, models):
    for expected in ([1, 1, 1], [0, 0, 0]):
        assert "Answer: 43" in pacer("solve", "Q?", *TEAM, "--checkpoint=run.db").out
        assert asked(servers) == expected
    edit(models, "top_k = 7", "top_k = 8")
    pacer("solve", "Q?", *TEAM, "--checkpoint=run.db")
    assert asked(servers) == [1, 1, 1]


def test_reviewers_are_compared_on_a_saved_run(pacer, servers, models):
    pacer("solve", "Q?", "--voters=mini,flash", "--reviewer=strong", "--save=run.json")
    assert asked(servers) == [1, 1, 2]
    rows = json.loads(pacer("review", "run.json", "--reviewer=mini", "--reviewer=strong", "--json").out)["results"]
    assert [(row["reviewer"], row["repeats"][0]["answer"]) for row in rows] == [("mini", "41"), ("strong", "43")]
    assert asked(servers) == [2, 0, 2]


def test_a_batch_marks_the_rows_that_a_voter_missed_and_asks_only_those_again(pacer, servers, models):
    def batch(*flags):
        done = pacer("batch", "q.jsonl", "--out=out.csv", "--voters=mini,flash", *flags)
        rows = csv.DictReader(Path("out.csv").read_text().splitlines())
        return done.out, [(row["pacer_answer"], row["pacer_error"][:22]) for row in rows]

    servers[1].script = lambda request: denial("flash") if "Two" in request.prompt else trace("41")
    said, rows = batch()
    assert rows == [("41", ""), ("41", "Answered without flash")] and "Doubtful: 1" in said
    asked(servers)
    says(servers, trace("41"), trace("43"))
    said, rows = batch("--escalate-to=strong")
    assert (rows, asked(servers)) == ([("41", ""), ("43", "")], [1, 1, 1])
    assert "strong 0.000350" in said


def test_an_evaluation_escalates_counts_the_cost_and_resumes(pacer, servers, models):
    for expected in ([2, 2, 2], [0, 0, 0]):
        done = pacer("eval", "q.jsonl", "--out=results", "--methods=majority,pacer", *TEAM)
        assert (done.status, asked(servers)) == (0, expected)
        majority, escalated = json.loads(Path("results/summary.json").read_text())["results"]
        assert [(row["correct"], row["time"]) for row in (majority, escalated)] == [(0, 1), (2, 2)]
        assert escalated["models"]["strong"]["requests"] == 2
        assert escalated["models"]["strong"]["cost"] == pytest.approx(0.0007)
    assert "multiple of the 2" in pacer("eval", "q.jsonl", "--out=results", "--attempts=4", "--budgets=3", *TEAM).err
    assert "sampled differently" in pacer("eval", "q.jsonl", "--out=results", "--voters=mini", "--seed=1").err


def test_reviewers_whose_servers_use_one_name_do_not_share_reviews(pacer, servers, models):
    models.write_text("".join(f'[{name}]\nbase_url = "{one.url}"\n' for name, one in zip(NAMES, servers, strict=True)))
    traces = [{"tokens": 2, "text": rf"So \boxed{{{n}}}", "confidences": [5, 5]} for n in (41, 43)]
    Path("pool.jsonl").write_text(json.dumps({"question": "Q?", "answer": "43", "traces": traces}))
    for name, correct in (("mini", 0), ("strong", 1)):
        done = pacer("eval", "pool.jsonl", "--recorded", "--out=results", "--methods=pacer", f"--reviewer={name}")
        assert f"reviewed by {name}" in done.out
        assert json.loads(Path("results/summary.json").read_text())["results"][0]["correct"] == correct


def test_the_doctor_checks_every_listed_model(pacer, servers, models, monkeypatch):
    monkeypatch.setattr(doctor, "_SETTLE_SECONDS", 0.01)
    monkeypatch.setenv("PACER_SETTINGS", '{"voters": ["mini", "flash"]}')
    monkeypatch.delenv("MINI_KEY")
    says(servers, None, Say(words("It has no logprobs.", confidence=None)))
    done = pacer("doctor")
    lines = done.out.splitlines()
    assert [line for line in lines if line.startswith("[")] == ["[mini]", "[flash]", "[strong]"]
    assert (done.status, ["MINI_KEY" in line for line in lines if line.startswith("fail")]) == (1, [True])
    assert "fail  logprobs" in pacer("doctor", "--model=flash").out


def test_a_caller_of_the_endpoint_chooses_only_among_its_models(servers, models):
    models.write_text(models.read_text() + "[spare]\n")
    settings = Settings.adaptive(voters=["mini", "flash"], escalate_to="strong")
    service = Service(team_of(settings), settings, Access("127.0.0.1", None), max_requests=1)
    refused = [{"reviewer": "spare"}, {"voters": [servers[1].url]}, {"voters": None}, {"base_url": servers[1].url}]

    async def post(*overrides):
        async with TestClient(TestServer(service.app())) as client:
            bodies = [{"messages": [{"role": "user", "content": "Q?"}], "pacer": one} for one in overrides]
            return [await (await client.post("/v1/chat/completions", json=body)).json() for body in bodies]

    reply, *refusals = asyncio.run(post({}, *refused))
    used = reply["pacer"]["models"]
    assert reply["choices"][0]["message"]["content"].endswith(r"\boxed{43}") and reply["pacer"]["escalated"]
    assert (list(used), reply["pacer"]["usage"]["completion_tokens"]) == (list(NAMES), 36)
    assert reply["pacer"]["usage"]["prompt_tokens"] == sum(one["prompt_tokens"] for one in used.values())
    assert [one["error"]["param"] for one in refusals] == ["pacer.reviewer", "pacer.voters", "pacer.voters", "pacer"]
    assert (servers[0].requests[0].limit, asked(servers)) == (100, [1, 1, 1])

    asyncio.run(post({"voters": ["flash"], "escalate_to": None}))
    assert asked(servers) == [0, 2, 0]
