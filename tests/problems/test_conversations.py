"""Problems that are conversations, that have tools or objects for answers, or that a template builds."""

import json
from pathlib import Path

import pytest

from pacer_graph.errors import InputError
from pacer_graph.problems.columns import Hints
from pacer_graph.problems.reader import read_problems
from tests.problems.test_benchmark_shapes import METALS, in_every_format, write

FUNCTION = {"name": "refund", "parameters": {"type": "object", "properties": {"order": {"type": "integer"}}}}
TOOLS = [{"type": "function", "function": FUNCTION}]
CALL = {"name": "refund", "arguments": {"order": 7}}


def said(role, content, **more):
    return {"role": role, "content": content, **more}


def sent(name="refund", id="call00100"):
    return {"id": id, "type": "function", "function": {"name": name, "arguments": '{"order": 7}'}}


HISTORY = [
    said("user", "Refund 7."),
    said("assistant", None, tool_calls=[sent("look")]),
    said("tool", "paid", tool_call_id="call00100"),
]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def problems(file, **hints):
    return read_problems(Path(file), Hints(**hints)).problems


LANGCHAIN = [
    ("Human", {"content": "Refund 7."}),
    ("AI", {"content": "", "tool_calls": [{"name": "look", "args": {"order": 7}, "id": "call00100"}]}),
    ("Tool", {"content": "paid", "tool_call_id": "call00100"}),
]
SHAREGPT = {
    "human": "Refund 7.",
    "function_call": json.dumps({**CALL, "name": "look"}),
    "observation": "paid",
}
STEPS = {
    "ours": {"messages": HISTORY, "tools": TOOLS, "answer": [CALL]},
    "one call": {"messages": HISTORY, "tools": [FUNCTION], "answer": CALL},
    "as OpenAI replies": {"messages": HISTORY, "tools": TOOLS, "answer": [sent()]},
    "fine-tuning": {"messages": [*HISTORY, said("assistant", None, tool_calls=[sent()], weight=1)], "tools": TOOLS},
    "batch": {"custom_id": "a", "body": {"model": "m", "messages": HISTORY, "tools": TOOLS}, "answer": [CALL]},
    "sharegpt": {
        "conversations": [{"from": k, "value": v} for k, v in [*SHAREGPT.items(), ("function_call", json.dumps(CALL))]],
        "tools": json.dumps([FUNCTION]),
    },
    "langsmith": {
        "inputs": {"messages": [{"type": kind.lower(), "data": data} for kind, data in LANGCHAIN], "tools": TOOLS},
        "outputs": {"message": said("assistant", "", tool_calls=[sent()])},
    },
    "dumped": {
        "messages": [{"lc": 1, "id": ["langchain", f"{kind}Message"], "kwargs": data} for kind, data in LANGCHAIN],
        "tools": TOOLS,
        "answer": [{"name": "refund", "args": {"order": 7}}],
    },
}


@pytest.mark.parametrize("name", STEPS)
def test_an_agents_step_reads_the_same_from_any_export(name):
    for file in in_every_format(STEPS[name]):
        [problem] = problems(file)
        assert (problem.question, problem.messages, problem.request) == ("Refund 7.", HISTORY, {"tools": TOOLS}), file
        assert (json.loads(problem.answer), problem.structured) == ([CALL], True)


def test_questions_and_conversations_share_a_file():
    rows = [
        {"question": "Hello?", "tools": TOOLS, "tool_choice": "auto", "answer": [], "price": 0.5},
        {"messages": HISTORY, "answer": {"paid": True}, "response_format": {"type": "json_object"}},
        {"messages": [said("system", "Add."), said("user", "1+1")], "answer": 2},
    ]
    assert [problem[:2] + problem[3:] for problem in problems(write(*rows))] == [
        ("Hello?", "[]", None, {"tools": TOOLS, "tool_choice": "auto"}, True, rows[0]),
        ("Refund 7.", '{"paid": true}', HISTORY, {"response_format": {"type": "json_object"}}, True, rows[1]),
        ("Add.\n\n1+1", "2", None, {}, False, rows[2]),
    ]


@pytest.mark.parametrize(
    ("more", "reply", "gold"),
    [({}, "So #### 4", "4"), ({}, '{"n": 4}', '{"n": 4}'), ({"tools": TOOLS}, "I cannot.", "[]")],
)
def test_the_last_reply_is_the_gold_answer(more, reply, gold):
    [problem] = problems(write({"messages": [said("user", "Q?"), said("assistant", reply)], **more}))
    assert (problem.question, problem.answer, problem.structured) == ("Q?", gold, gold != "4")


@pytest.mark.parametrize("gold", ["{}", "[]", "{1, 2}", "{'a': 1}", "[1, 2]"])
def test_text_in_brackets_stays_text(gold):
    [problem] = problems(write({"question": "Q?", "tools": ["calculator", {"kind": "ruler"}], "answer": gold}))
    assert (problem.answer, problem.structured, problem.request) == (gold, False, {})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"question": "Q?", "answer": []}, "answer is empty"),
        ({"question": "Q?", "answers": {"text": ["a"], "answer_start": [0]}}, "answers.text.0"),
        ({"question": "Q?", "answer": [{"name": "refund", "arguments": "{broken"}]}, "a JSON object"),
        ({"question": "Q?", "answer": [CALL, "refund"]}, "a JSON object"),
        ({"question": "Q?", "tools": '[{"name": ', "answer": []}, "tools are not a list"),
        ({"question": "Q?", "tools": [{"type": "web_search"}], "answer": []}, "must be a function"),
        ({"messages": HISTORY}, "--answer-column"),
        ({"messages": json.dumps(HISTORY)[:-9], "answer": 1}, "the chat starts as JSON"),
        ({"messages": json.dumps([said("user", "x" * 200_000)]), "answer": 1}, "use JSON Lines"),
        ({"messages": [*HISTORY, said("user", None)], "answer": 1}, "question is empty"),
        ({"question": "Q?", "tools": TOOLS, "answer": json.dumps([CALL])[:-3]}, "the answer starts as JSON"),
        ({"messages": HISTORY, "passage": "A story.", "answer": 1}, "cannot be added to a conversation"),
        ({"messages": [HISTORY[0], said("tool", "paid")], "answer": 1}, "follows no call"),
    ],
)
def test_a_broken_step_is_named(row, cause):
    with pytest.raises(InputError, match=f"line 1: .*{cause}"):
        problems(write(row))


def test_a_template_builds_the_question():
    row = {"Subject": "{{body}}", "body": "Late again.", "user": {"vip": True}, "article": "Not shown.", "label": "x"}
    for file in in_every_format(row):
        [problem] = problems(file, question_template="{{ subject }}: {{body}} VIP: {{user.vip}} {a}")
        assert (problem.question, problem.answer) == ("{{body}}: Late again. VIP: true {a}", "x")


def test_a_template_may_show_the_options():
    file = write({"ask": "Which?", "choices": METALS[:2], "answer": 0})
    [problem] = problems(file, question_template="{{ask}} A) {{choices.0}} B) {{choices.1}}")
    assert problem[:2] == ("Which? A) copper B) silver", "A")


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        ({"question_template": "{body}"}, "double braces"),
        ({"question_template": "{{body}} {{sbject}}"}, "'sbject', which is not among 'body', 'label'"),
        ({"question_template": "{{body}}", "question_column": "body"}, "not both"),
        ({"question_template": "{{label}}", "answer_column": "label"}, "show the model the answers"),
    ],
)
def test_a_wrong_template_is_refused(hints, cause):
    with pytest.raises(InputError, match=cause):
        problems(write({"body": "Late.", "label": "x"}), **hints)


def test_tools_count_even_if_the_first_rows_have_none():
    chat = {"messages": [said("user", "Q?")], "answer": 1}
    last = problems(write(*[chat] * 1000, {**chat, "tools": TOOLS, "system": "Be brief."}))[-1]
    assert (last.request, last.messages) == ({"tools": TOOLS}, [said("system", "Be brief."), *chat["messages"]])


@pytest.mark.parametrize(
    "text",
    [
        "```csv\ntext,label\nQ?,7\n```\n",
        "id,input_question,output_answer\na,Q?,7\n",
        '{"inputs": {"question": "Q?"}, "outputs": {"answer": 7}, "metadata": {}}',
    ],
)
def test_plain_questions_of_other_tools(text):
    Path("p.txt").write_text(text)
    assert [problem[:2] for problem in problems("p.txt")] == [("Q?", "7")]


@pytest.mark.parametrize(("typed", "arguments"), [("", {}), (None, {}), ("{bro", {"unreadable": "{bro"})])
def test_a_history_may_hold_a_broken_call(typed, arguments):
    step = said("assistant", None, tool_calls=[{"name": "look", "arguments": typed}])
    [problem] = problems(write({"messages": [HISTORY[0], step, said("tool", "error")], "answer": 1}))
    assert json.loads(problem.messages[1]["tool_calls"][0]["function"]["arguments"]) == arguments
