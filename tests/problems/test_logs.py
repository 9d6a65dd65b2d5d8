"""Logged conversations in the forms that people have, their steps, and the tools of `--tools`."""

import gzip
import json
import tracemalloc
from pathlib import Path

import pytest
from langchain_core.load import dumpd
from langchain_core.messages import AIMessage, AIMessageChunk, HumanMessage, SystemMessage, ToolMessage, message_to_dict

from pacer_graph.apps.evaluation.conversations import conversation_numbers
from pacer_graph.apps.evaluation.folder import key_of
from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.logs import steps_of
from pacer_graph.apps.problems.reader import read_conversations, read_problems
from pacer_graph.errors import InputError
from tests.problems.test_benchmark_shapes import in_every_format, write
from tests.problems.test_conversations import CALL, FUNCTION, TOOLS, problems, said, sent
from tests.problems.test_problem_files import read
from tests.scripted import calls

CASES = Path(__file__).parent / "logs"
EXPECTED = json.loads((CASES / "expected.json").read_text())
SCHEMA = FUNCTION["parameters"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def conversations(file, **hints):
    return list(read_conversations(Path(file), Hints(**hints)))


@pytest.mark.parametrize("name", EXPECTED)
def test_the_example_logs(pacer, name):
    status, out, err = pacer("eval", CASES / name, "--dry-run")
    if status:
        assert "refused" in EXPECTED[name] and f"{name}, line 1: " in err
        return
    first = json.loads(out.splitlines()[0])
    assert "read" in EXPECTED[name] and first["answer"] == [{"name": "lookup", "arguments": {"order": 7}}]
    assert first["tools"][0]["function"]["parameters"]["required"] == ["order"]


def part(kind, **fields):
    return {"type": kind, **fields}


def spoke(role, *parts):
    return {"role": role, "parts": list(parts)}


ASK, DONE = said("user", "Refund 7."), said("assistant", "Done.")
CALLING = said("assistant", "Wait.", tool_calls=[sent(id="a"), sent(id="b")])
RESULTS = [said("tool", "paid", tool_call_id=one) for one in "ab"]
WHOLE = [said("system", "Be kind."), ASK, CALLING, *RESULTS, DONE]
LANGCHAIN = [
    SystemMessage("Be kind."),
    HumanMessage("Refund 7."),
    AIMessage("Wait.", tool_calls=[{"name": "refund", "args": {"order": 7}, "id": one} for one in "ab"]),
    *(ToolMessage("paid", tool_call_id=one) for one in "ab"),
    AIMessageChunk("Done.", response_metadata={"model_name": "m"}),
]
ITEMS = [
    ASK,
    part("reasoning", id="r", summary=[]),
    part("message", role="assistant", content="Wait."),
    *(part("function_call", id="fc", call_id=one, name="refund", arguments='{"order": 7}') for one in "ab"),
    *(part("function_call_output", call_id=one, output="paid") for one in "ab"),
]
BLOCKS = [
    said("user", [part("text", text="Refund 7.")]),
    said(
        "assistant",
        [
            part("redacted_thinking", data="x"),
            part("text", text="Wait."),
            *(part("tool_use", id=one, name="refund", input={"order": 7}) for one in "ab"),
        ],
    ),
    said("user", [part("tool_result", tool_use_id=one, content="paid") for one in "ab"]),
]
SPAN = {
    "gen_ai.request.model": "m",
    "gen_ai.system_instructions": json.dumps([part("text", content="Be kind.")]),
    "gen_ai.tool.definitions": json.dumps([part("function", **FUNCTION)]),
    "gen_ai.input.messages": json.dumps(
        [
            spoke("user", part("text", content="Refund 7.")),
            spoke("assistant", part("text", content="Wait."), *(part("tool_call", id=one, **CALL) for one in "ab")),
            spoke("tool", *(part("tool_call_response", id=one, response="paid") for one in "ab")),
        ]
    ),
    "gen_ai.output.messages": json.dumps([spoke("assistant", part("text", content="Done."))]),
}
DUMPS = list(map(dumpd, LANGCHAIN))
# Each form, with where the steps of its row start.
FORMS = {
    "chat": ({"messages": WHOLE, "tools": TOOLS, "model": "m"}, [2, 5]),
    "chat, with its reply again": ({"messages": WHOLE, "tools": TOOLS, "model": "m", "response": DONE}, [2, 5]),
    "request and response": (
        {
            "request": {"messages": WHOLE[:-1], "tools": TOOLS},
            "response": {"model": "m", "choices": [{"message": DONE}]},
        },
        [5],
    ),
    "responses": (
        {"instructions": "Be kind.", "input": [*ITEMS, DONE], "tools": [part("function", **FUNCTION)], "model": "m"},
        [2, 5],
    ),
    "anthropic": (
        {
            "system": [part("text", text="Be kind.")],
            "messages": [*BLOCKS, said("assistant", [part("text", text="Done.")], model="m")],
            "tools": [{"name": "refund", "input_schema": SCHEMA}],
        },
        [2, 5],
    ),
    "langchain's dumps": ({"messages": DUMPS, "tools": TOOLS}, [2, 5]),
    "langchain's dicts": ({"messages": list(map(message_to_dict, LANGCHAIN)), "tools": TOOLS}, [2, 5]),
    "langchain's fields": ({"messages": [one.model_dump() for one in LANGCHAIN], "tools": TOOLS}, [2, 5]),
    "a model's run": (
        {
            "inputs": {"messages": [DUMPS[:-1]]},
            "outputs": {"generations": [[{"text": "Done.", "message": DUMPS[-1]}]]},
            "extra": {"invocation_params": {"tools": TOOLS}},
        },
        [5],
    ),
    "a graph's run": (
        {"inputs": {"messages": [["user", "Refund 7."]]}, "outputs": {"messages": DUMPS}, "tools": TOOLS},
        [2, 5],
    ),
    "attributes": (SPAN, [5]),
    "a span": ({"name": "chat m", "attributes": SPAN, "events": []}, [5]),
}


def with_plain_texts(messages):
    return [
        one | {"content": one["content"][0]["text"]} if isinstance(one["content"], list) else one for one in messages
    ]


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_conversation(name):
    row, positions = FORMS[name]
    cells = {column: json.dumps(value) if isinstance(value, dict | list) else value for column, value in row.items()}
    for file in [*in_every_format(cells)[1:], write(row)]:
        [conversation] = conversations(file)
        assert (with_plain_texts(conversation.messages), conversation.tools, conversation.model) == (WHOLE, TOOLS, "m")
        assert [step.position for step in steps_of(conversation)] == positions
        steps = [(len(one.messages), json.loads(one.answer), one.is_logged) for one in problems(file)]
        assert steps == [(position, [CALL, CALL] if position == 2 else [], True) for position in positions]


def test_parquets_nulls_hide_no_result():
    _, parquet, _ = in_every_format({"input": [*ITEMS, DONE], "tools": TOOLS})
    assert conversations(parquet)[0].messages == WHOLE[1:]


@pytest.mark.parametrize(
    "picture",
    [
        part("image", source={"type": "base64", "media_type": "image/png", "data": "AAAA"}),
        part("input_image", image_url="data:image/png;base64,AAAA"),
        part("image", base64="AAAA", mime_type="image/png"),
    ],
)
def test_a_picture_is_kept(picture):
    [conversation] = conversations(write({"messages": [said("user", [picture]), DONE]}))
    assert conversation.messages[0]["content"] == [part("image_url", image_url={"url": "data:image/png;base64,AAAA"})]


@pytest.mark.parametrize(
    ("given", "meant"),
    [({"type": "any"}, "required"), (part("tool", name="refund"), part("function", function={"name": "refund"}))],
)
def test_a_tool_choice_holds_for_the_last_step(given, meant):
    steps = problems(write({"messages": [*WHOLE[:-1], CALLING], "tools": TOOLS, "tool_choice": given}))
    assert [step.request.get("tool_choice") for step in steps] == [None, meant]


def test_steps_share_their_messages_and_their_conversation():
    short = [ASK, CALLING, *RESULTS, DONE]
    other = [said("assistant", "Hello!"), ASK, said("assistant", "Sure?"), said("user", "Yes."), DONE]
    rows = [{"messages": one, "tools": TOOLS} for one in (short, other, [*short, said("user", "Thanks."), DONE])]
    steps = problems(write(*rows))
    assert [(step.line, len(step.messages)) for step in steps] == [
        (1, 1),
        (1, 4),
        (2, 2),
        (2, 4),
        (3, 1),
        (3, 4),
        (3, 6),
    ]
    assert conversation_numbers(steps) == [0, 0, 1, 1, 0, 0, 0]
    assert steps[0].messages[0] is steps[1].messages[0] and steps[0].row is steps[1].row
    assert len(read_problems(Path("p.jsonl"), Hints(), limit=3).problems) == 3


def test_runs_belong_to_their_thread_and_not_to_their_project():
    run = {"inputs": {"messages": [ASK], "tools": TOOLS}, "outputs": DONE, "session_id": "project"}
    file = write(*({**run, "extra": {"metadata": {"session_id": thread}}} for thread in "aab"), {**run, "id": "r"})
    assert [one.id for one in conversations(file)] == ["a", "a", "b", "r"]
    assert conversation_numbers(problems(file)) == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("row", "asked"),
    [({"messages": WHOLE}, WHOLE[:-1]), ({"input": "Refund 7.", "output": CALLING}, "Refund 7.")],
)
def test_the_last_step_is_filed_where_the_releases_filed_the_row(row, asked):
    last = problems(write({**row, "tools": TOOLS}))[-1]
    assert key_of(last) == json.dumps([asked, {"tools": TOOLS}], sort_keys=True)


def test_answers_that_someone_gave_are_not_logged():
    row = {"messages": WHOLE, "tools": TOOLS}
    assert [one.is_logged for one in problems(write({**row, "answer": [CALL]}))] == [False]
    assert [one.is_logged for one in problems(write({**row, "output": DONE}), answer_column="output")] == [False]


def test_a_step_whose_call_cannot_be_read_is_left_out_and_counted(pacer):
    broken = dumpd(AIMessage("", invalid_tool_calls=[{"name": "refund", "args": "{bro", "id": "a", "error": None}]))
    leaked = said("assistant", f"<tool_call>{json.dumps(CALL)}</tool_call>")
    file = write(*({"messages": [ASK, reply, ASK, DONE], "tools": TOOLS} for reply in (broken, leaked)))
    status, out, err = pacer("eval", file, "--dry-run")
    assert (status, len(out.splitlines())) == (0, 2)
    assert "Left out 2 of the logged steps, the first on line 1: the arguments of 'refund'" in err
    assert "no logged step calls a tool" in err


def test_a_batch_answers_a_conversation_once(server, pacer):
    server.script = lambda request: calls(("refund", {"order": 7}))
    file = write({**FORMS["anthropic"][0], "tool_choice": {"type": "auto"}})
    assert pacer("batch", file, "--out=a.jsonl", "--attempts=1").status == 0
    assert json.loads(Path("a.jsonl").read_text())["pacer_answer"] == [CALL]
    assert with_plain_texts(server.requests[0].body["messages"]) == WHOLE[:-1]
    assert server.requests[0].body["tool_choice"] == "auto"


def logged(*messages, **more):
    return {"messages": [ASK, *messages], "tools": TOOLS, **more}


def with_tool(**tool):
    return logged(DONE, tools=[{"name": "refund", **tool}])


BAD_LOGS = [
    ({"messages": WHOLE}, "no tools to call.*--tools"),
    ({"messages": [ASK], "outputs": {"messages": WHOLE}}, "no tools to call.*--tools"),
    (with_tool(parameters={"order": {"type": "int"}}), "no JSON Schema.*--tools"),
    (with_tool(parameters={"description": {"type": "str"}}), "no JSON Schema"),
    (with_tool(parameters={"type": "dict", "properties": {}}), "no JSON Schema"),
    (with_tool(parameters=[{"name": "order"}]), "no JSON Schema"),
    (with_tool(args={"order": {"type": "integer"}}), "has 'args'"),
    (with_tool(type="web_search_20250305"), "must be a function"),
    (logged(part("web_search_call", id="w"), DONE), "'web_search_call' is not text"),
    (logged(said("assistant", [part("tool-call", toolName="refund")])), "'tool-call' is not text"),
    (logged(said("assistant", "", toolInvocations=[CALL])), "message 2 has 'toolInvocations'"),
    (logged({"role": "assistant", "text": "Done."}), "message 2 has 'role', 'text'"),
    (logged(DONE, said("critic", "Bad.")), "the role 'critic'"),
    (logged({"event": "handoff"}, DONE), "item 2 lacks a role"),
    ({"input": json.dumps([ASK, {"event": "handoff"}]), "output": DONE, "tools": TOOLS}, "item 2 lacks a role"),
    ({"input": json.dumps(WHOLE)[:-9], "tools": TOOLS}, "starts as JSON, but is not valid"),
    (logged(said("assistant", [part("tool_use", name="refund", input={"order": float("nan")})])), "2 holds NaN"),
    (logged(DONE, RESULTS[0], DONE), "'a' follows no call"),
    (logged(CALLING, said("user", [part("tool_result", content=[part("image")])])), "a picture or a file"),
    (logged(DONE, previous_response_id="resp_1"), "earlier turns are not in the log"),
]


@pytest.mark.parametrize(("row", "cause"), BAD_LOGS)
def test_a_log_that_cannot_be_read_is_refused_with_its_cause(row, cause):
    Path(write(row)).write_text("\n" + json.dumps(row))
    for reader in (problems, conversations):
        with pytest.raises(InputError, match=f"p.jsonl, line 2: .*{cause}"):
            reader("p.jsonl")


@pytest.mark.parametrize(
    ("answer", "tools", "cause"),
    [
        ([CALL], [], "--tools"),
        (CALL, [], "--tools"),
        ('{"output": "4"}', [], "envelope.*--answer-column answer.output"),
        ('{"content": "4", "finish_reason": "stop"}', [], "envelope.*answer.content"),
        (json.dumps({"id": 1, "made": [CALL]}), TOOLS, "envelope.*answer.made"),
        (json.dumps(json.dumps([CALL])), TOOLS, "looks like a call"),
        ('[{"name": "refund", "parameters": {"order": 7}}]', TOOLS, "looks like a call"),
        ('[{"refund": {"order": [7]}}]', TOOLS, "looks like a call"),
        ("[refund(order=7)]", TOOLS, "looks like a call"),
        ("NaN", [], "is NaN"),
        ("nan", TOOLS, "is NaN"),
        ({"total": float("nan")}, [], "holds NaN"),
        ([{"name": "refund", "arguments": '{"order": NaN}'}], TOOLS, "holds NaN"),
    ],
)
def test_a_gold_answer_that_no_reply_could_match_is_refused(answer, tools, cause):
    with pytest.raises(InputError, match=f"line 1: .*{cause}"):
        problems(write({"question": "Q?", "tools": tools, "answer": answer}))


@pytest.mark.parametrize(
    ("answer", "flag"),
    [({"output": 4}, "--answer-format=json"), ([CALL], f"--extra-body={json.dumps({'tools': TOOLS})}")],
)
def test_such_an_answer_is_read_once_it_is_asked_for(pacer, answer, flag):
    assert read(pacer, write({"question": "Q?", "answer": answer}), flag)[0]["answer"] == answer


TOOL_FILES = {
    "chat": json.dumps(TOOLS).encode(),
    "responses": json.dumps([part("function", **FUNCTION)]).encode("utf-16"),
    "anthropic's request": json.dumps({"tools": [{"name": "refund", "input_schema": SCHEMA}]}).encode("utf-8-sig"),
    "langchain's schema": json.dumps([{"title": "refund", **SCHEMA}]).encode(),
    "langchain's one tool": json.dumps({"name": "refund", "args_schema": SCHEMA}).encode(),
}


@pytest.mark.parametrize("name", TOOL_FILES)
def test_tools_from_a_file_take_the_place_of_a_rows_own(pacer, name):
    Path("t.json").write_bytes(TOOL_FILES[name])
    steps = read(pacer, write({"messages": WHOLE}, with_tool(parameters=["order"])), "--tools=t.json")
    assert [(step["tools"], step["answer"]) for step in steps] == [(TOOLS, [CALL, CALL]), (TOOLS, []), (TOOLS, [])]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "empty"),
        ('["refund"]', "tool 1 must be a function"),
        (json.dumps(TOOLS * 2), "'refund' is listed twice"),
        ('{"name": "a"}\n{"name": "b"}', "line 2: not one list"),
    ],
)
def test_a_bad_file_of_tools_is_refused(pacer, text, cause):
    Path("t.json").write_text(text)
    status, _, err = pacer("eval", write({"messages": WHOLE}), "--tools=t.json", "--dry-run")
    assert status == 2 and "t.json" in err and cause in err


def test_recorded_traces_take_no_other_tools(pacer):
    assert "does not go with --recorded" in pacer("eval", write({}), "--recorded", "--tools=t.json", "--dry-run").err


def test_the_flags_name_a_logs_messages_and_tools():
    file = write({"history": WHOLE, "question": "A title"})
    with pytest.raises(InputError, match=r"holds no messages.*--question-column"):
        conversations(file)
    [conversation] = conversations(file, question_column="history", tools=TOOLS)
    assert (conversation.line, conversation.id, conversation.messages) == (1, "line 1", WHOLE)
    assert next(steps_of(conversation)).calls == [{"id": one, **CALL} for one in "ab"]


def test_a_log_of_any_length_is_read_in_flat_memory():
    row = json.dumps({"messages": [ASK, DONE], "trace": "x" * 10**6}) + "\n"
    Path("p.jsonl.gz").write_bytes(gzip.compress(row.encode()) * 210)
    tracemalloc.start()
    try:
        count = sum(1 for _ in read_conversations(Path("p.jsonl.gz"), Hints()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 210 and peak < 50 * 10**6


def test_a_log_that_was_cut_off_is_refused():
    Path("p.jsonl.gz").write_bytes(gzip.compress(json.dumps(logged(DONE)).encode())[:-9])
    with pytest.raises(InputError, match="damaged gzip"):
        conversations("p.jsonl.gz")
