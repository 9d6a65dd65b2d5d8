"""Problems that are conversations, that have tools or objects for answers, or that a template builds."""

import json
from pathlib import Path

import pytest

from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.reader import read_problems
from pacer_graph.errors import InputError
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
    "traced": {"inputs": {"messages": [HISTORY], "tools": TOOLS}, "answer": [CALL]},
    "dumped": {
        "messages": [{"lc": 1, "id": ["langchain", f"{kind}Message"], "kwargs": data} for kind, data in LANGCHAIN],
        "tools": TOOLS,
        "answer": [{"name": "refund", "args": {"order": 7}}],
    },
}


@pytest.mark.parametrize("name", STEPS)
def test_an_agents_step_reads_the_same_from_any_export(name):
    for file in in_every_format(STEPS[name]):
        problem = problems(file)[-1]
        assert (problem.question, problem.messages, problem.request) == ("Refund 7.", HISTORY, {"tools": TOOLS}), file
        assert (json.loads(problem.answer), problem.structured) == ([CALL], True)


def test_questions_and_conversations_share_a_file():
    rows = [
        {"question": "Hello?", "tools": TOOLS, "tool_choice": "auto", "answer": [], "price": 0.5},
        {"messages": HISTORY, "answer": {"paid": True}, "response_format": {"type": "json_object"}},
        {"messages": [said("system", "Add."), said("user", "1+1")], "answer": 2},
    ]
    assert [problem[:2] + problem[3:7] for problem in problems(write(*rows))] == [
        ("Hello?", "[]", None, {"tools": TOOLS, "tool_choice": "auto"}, True, rows[0]),
        ("Refund 7.", '{"paid": true}', HISTORY, {"response_format": {"type": "json_object"}}, True, rows[1]),
        ("Add.\n\n1+1", "2", rows[2]["messages"], {}, False, rows[2]),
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
        ({"messages": HISTORY[:1]}, "--answer-column"),
        ({"messages": HISTORY[:1], "tools": TOOLS}, "--answer-column"),
        ({"messages": json.dumps(HISTORY)[:-9], "answer": 1}, "the chat starts as JSON"),
        ({"messages": json.dumps([said("user", "x" * 200_000)]), "answer": 1}, "use JSON Lines"),
        ({"messages": [*HISTORY, said("user", None)], "answer": 1}, "question is empty"),
        ({"question": "Q?", "tools": TOOLS, "answer": json.dumps([CALL])[:-3]}, "the answer starts as JSON"),
        ({"messages": HISTORY, "passage": "A story.", "answer": 1}, "cannot be added to a conversation"),
        ({"messages": [HISTORY[0], said("tool", "paid")], "answer": 1}, "follows no call"),
        ({"question": {"0": "Q?", "1": "R?"}, "answer": {"0": 1, "1": 2}}, "orient='records'"),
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


def test_columns_that_are_only_named_like_options_can_be_ignored():
    file, template = write({"A": 3, "B": 4, "C": 5, "answer": 12}), "{{A}} + {{B}} + {{C}}?"
    with pytest.raises(InputError, match="--ignore-column"):
        problems(file, question_template=template)
    assert problems(file, question_template=template, ignored_columns=["A", "B", "C"])[0][:2] == ("3 + 4 + 5?", "12")


@pytest.mark.parametrize(
    ("hints", "cause"),
    [
        ({"question_template": "{body}"}, "double braces"),
        ({"question_template": r"{{label}}\n{body}"}, "would send {body} as it is"),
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


@pytest.mark.parametrize(
    ("reply", "more", "gold"),
    [
        ([said("assistant", "I will refund 7."), said("assistant", None, tool_calls=[sent()])], TOOLS, [CALL]),
        ([said("assistant", None, tool_calls=[sent()])] * 2 + [said("assistant", "Done.")], TOOLS, [CALL, CALL]),
        ([{"from": "gpt", "value": r"It is \boxed{42}."}, {"from": "gpt", "value": "More?"}], [], 42),
        ([said("assistant", "42"), said("system", "")], [], 42),
    ],
)
def test_a_reply_of_several_turns_is_all_gold_and_never_sent(reply, more, gold):
    [problem] = problems(write({"messages": [said("user", "Q?"), *reply], "tools": more}))
    assert (problem.question, json.loads(problem.answer)) == ("Q?", gold)
    assert problem.messages == ([said("user", "Q?")] if more else None)


EARLIER = [{"type": "human", "content": "2+2?"}, {"type": "ai", "content": "4"}]
ASKED, CENTS = said("user", "Twice that?"), said("system", "Answer in cents")
WHOLE = [said("user", "2+2?"), said("assistant", "4"), ASKED]


@pytest.mark.parametrize(
    ("row", "messages"),
    [
        ({"question": "Twice that?", "chat_history": EARLIER}, WHOLE),
        ({"question": "Twice that?", "history": [*WHOLE, said("assistant", "8")]}, WHOLE),
        ({"question": "Twice that?", "chat_history": []}, None),
        ({"question": "Twice that?", "system": "Answer in cents"}, [CENTS, ASKED]),
        ({"messages": [ASKED], "system_prompt": "Answer in cents"}, [CENTS, ASKED]),
        ({"question": "Twice that?", "system": "Windows 11 Pro"}, None),
        ({"question": "Twice that?", "system_prompt": "You are a helpful assistant."}, None),
    ],
)
def test_a_history_and_a_system_message_beside_the_question_are_sent(row, messages):
    for file in in_every_format({**row, "answer": 8}):
        assert [(one.question, one.messages) for one in problems(file)] == [("Twice that?", messages)], file


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({"text": "See above.", "subject": "Refund please"}, "'subject' looks like part of the question"),
        ({"question": "Twice?", "history": [["2+2?", "It is 4."]]}, "'history' looks like part of the question"),
        ({"messages": WHOLE, "context": "POLICY"}, "'context' cannot be added to a conversation"),
    ],
)
def test_a_column_that_belongs_to_the_question_is_not_dropped(row, cause):
    with pytest.raises(InputError, match=cause):
        problems(write({**row, "answer": 8}))


def test_langsmiths_history_is_sent():
    row = {"inputs": {"question": "Twice that?", "chat_history": EARLIER}, "outputs": {"answer": 8}}
    assert problems(write(row))[0].messages == WHOLE


def test_a_short_passage_on_few_rows_is_no_tag():
    plain = {"question": "Who?", "answer": 1}
    assert problems(write(plain, plain, {**plain, "passage": "Bob"}))[-1].question == "Bob\n\nWho?"


@pytest.mark.parametrize(
    ("late", "flag", "asked"),
    [
        ({"passage": "Bob signed."}, "context", "Bob signed.\n\nWho?"),
        ({"premise": "Bob signed."}, "context", "Bob signed.\n\nWho?"),
        ({"choices": ["Al", "Bo"]}, "options", "Who?\n\n(A) Al\n(B) Bo"),
    ],
)
def test_a_part_that_the_first_rows_lack_fails_its_row_until_it_is_named(late, flag, asked):
    plain, [name] = {"question": "Who?", "answer": "A"}, late
    Path("p.csv").write_text(f"question,answer,{name}\n" + "Who?,A,\n" * 1000 + f'Who?,A,"{late[name]}"\n')
    for file in (write(*[plain] * 1000, {**plain, "note": "Not asked."}, plain | late), "p.csv"):
        with pytest.raises(InputError, match=f"line 1002: .*'{name}'.*--{flag}-column"):
            problems(file)
        assert problems(file, **{f"{flag}_columns": [name]})[-1].question == asked


def test_a_row_that_lacks_a_column_of_the_template_fails():
    rows = [{"subject": "a", "body": None, "label": 1}, {"subject": "c", "description": "d", "label": 1}]
    with pytest.raises(InputError, match="line 2: the row has no 'body'"):
        problems(write(*rows), question_template=r"{{subject}}: {{body}} \boxed{label}")


def test_a_template_keeps_the_system_message_and_the_history():
    row = {"ask": "that?", "system": "Answer in cents", "chat_history": EARLIER}
    for file in in_every_format({**row, "answer": 8}):
        assert problems(file, question_template="Twice {{ask}}")[0].messages == [CENTS, *WHOLE], file
    nested = write({"inputs": row, "answer": 8})
    assert problems(nested, question_template="Twice {{inputs.ask}}")[0].messages == [CENTS, *WHOLE]


def test_what_a_template_shows_is_not_sent_twice():
    file = write({"ask": "Twice?", "system": "Answer in cents", "chat_history": EARLIER, "answer": 8})
    [problem] = problems(file, question_template="{{system}}. {{chat_history.1.content}}. {{ask}}")
    assert (problem.question, problem.messages) == ("Answer in cents. 4. Twice?", None)
