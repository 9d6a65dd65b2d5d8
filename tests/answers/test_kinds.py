"""Votes on labels, objects and code, from the request to the report."""

import json
from pathlib import Path
from typing import Literal

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from pydantic import BaseModel, field_validator

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.answers.code import CodeAnswer
from pacer_graph.answers.labels import LabelAnswer
from pacer_graph.answers.objects import ObjectAnswer
from tests.answers.reading import read
from tests.answers.voting import THREAD, counts, says, voted
from tests.helpers import QUESTION, SMALL, SMALL_FLAGS, chat, codes, small_graph
from tests.scripted import Http, Say, words


@pytest.mark.parametrize(
    ("reply", "label"),
    [
        (r"So \boxed{\text{Tech\_Support}}", "tech_support"),
        (r"\boxed{TECH SUPPORT}", "tech_support"),
        (r"\boxed{correct}", "correct"),
        (r"\boxed{R\&D}", "R&D"),
        (r"\boxed{c++}", "C++"),
        (r"\boxed{-1}", None),
        (r"Maybe correct. \boxed{refund}", None),
        ("<think>correct</think>**Label:** C.", "C"),
        ("The category is tech-support, because it broke.", "tech_support"),
        ('{"label": "1"}', "1"),
        ("It is not correct at all.", None),
    ],
)
def test_reading_a_label(reply, label):
    assert read(LabelAnswer(["tech_support", "correct", "R&D", "C", "C++", "1"]), reply) == label


def test_a_label_off_the_list_cannot_win_and_reviews_get_the_list(server):
    replies = [r"\boxed{refund}"] * 3 + [r"\boxed{BILLING}", "billing"]
    out = voted(server, replies, settings={"labels": ["Billing", "Sales"]}, review_prompt="REVIEW {{question}}")
    assert (out["answer"], counts(out)) == ("Billing", [2])
    assert all("- Billing\n- Sales" in request.prompt for request in server.requests)


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ('<think>{"a": 1}</think> {"b": 2.0, "a": "é"}', '{"a":"é","b":2.0}'),
        ('Like {"a": 0}, so:\n```json\n{"a": [1]}\n```\nDone {x}.', '{"a":[1]}'),
        ('First {"a": 1} and then {"a": {"b": 2}}.', '{"a":{"b":2}}'),
        ('{"a": {"b": 2}, oops}', None),
        ('{"a": NaN}', None),
        ('{"a": "\\ud800"}', None),
        ("[" * 5000, None),
        ("42", None),
    ],
    ids=range(8),
)
def test_reading_an_object(reply, answer):
    assert read(ObjectAnswer(), reply) == answer


class Invoice(BaseModel):
    vendor: Literal["a", "b", "c", "d"]
    total: float
    paid: bool

    @field_validator("total")
    @classmethod
    def _positive(cls, total):
        assert total > 0
        return total


def invoice(vendor="a", total=2, paid=True):
    return json.dumps({"paid": paid, "total": total, "vendor": vendor})


def test_the_object_whose_fields_have_most_support_wins(server):
    replies = [
        invoice("b", 9),
        invoice("b", 8),
        invoice(paid=False),
        invoice(total=2.0),
        invoice("c"),
        invoice(total=3),
    ]
    replies += [invoice(total=-1), invoice("z")]
    out = voted(server, replies, output=Invoice, checkpointer=None)
    assert (out["parsed"], out["answer"]) == (
        Invoice(vendor="a", total=2, paid=True),
        '{"paid":true,"total":2.0,"vendor":"a"}',
    )
    assert out["messages"][-1].content == replies[3]
    assert out["pacer"]["fields"] == {"paid": 5 / 6, "total": 3 / 6, "vendor": 3 / 6}
    assert all(r.body["response_format"]["json_schema"]["schema"]["title"] == "Invoice" for r in server.requests)
    assert "boxed" not in server.reviews[0].prompt


def test_parsed_exists_only_with_output_and_is_not_stored(server, caplog):
    assert "parsed" not in voted(server, ["{}"], settings={"answer_format": "json"})
    server.script = says(invoice())
    graph = create_graph(chat(server), Settings(**SMALL), output=Invoice, checkpointer=InMemorySaver())
    assert graph.invoke(QUESTION, THREAD)["parsed"].total == 2
    assert ("parsed" in graph.get_state(THREAD).values, caplog.text) == (False, "")


def test_a_grammars_mask_does_not_make_a_forced_token_look_unsure(server):
    def reply(vendor, listed):
        return Say([(text, listed) for text, *_ in words(invoice(vendor))])

    forced, unsure = (-0.01, -4.0, -9999.0), (-1.2, -1.3, -30.0)
    out = voted(server, [reply("a", forced), reply("b", unsure)], settings={"keep_percent": 50}, output=Invoice)
    assert out["parsed"].vendor == "a"


def test_a_server_without_structured_output_is_asked_in_the_prompt(server):
    refusal = Http(400, b'{"error": {"message": "This response_format type is unavailable now"}}')
    server.script = lambda r: refusal if "response_format" in r.body else Say(words(f"Sure: {invoice()}"))
    graph = create_graph(chat(server), Settings(**SMALL, answer_format="auto"), output=Invoice)
    assert graph.invoke(QUESTION)["parsed"].vendor == "a"
    assert [request.prompt.count('"vendor": {"enum"') for request in server.requests] == [0] + [1] * 16


@pytest.mark.parametrize(
    ("schema", "cause"), [({"type": "thing"}, "not valid at"), ({"$ref": "other.json"}, "not inside")]
)
def test_a_broken_schema_is_named(server, schema, cause):
    with pytest.raises(PacerError, match=cause):
        small_graph(server, answer_schema=schema)


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ("def f(a,b):\n  return a+b", "def f(a, b):\n\n    return a + b  # sum", True),
        ("if a:\n  b\n  c", "if a:\n  b\nc", False),
        ("SELECT a,b FROM t\n  WHERE x=1", "SELECT a, b\nFROM t WHERE x = 1", True),
        ("SELECT * FROM t LIMIT 10", "DELETE FROM t LIMIT 10", False),
        ("SELECT 'a  b' FROM t", "SELECT 'a b' FROM t", False),
        ("int f(){return a*b;}", "int f()\n{\n  return a * b;\n}", True),
        ("sudo rm -rf / tmp", "sudo rm -rf /tmp", False),
        ("rm -rf / tmp/x", "rm -rf /tmp/x", False),
        ("echo a\nls", "echo a ls", False),
        ("// no\nrun();", "// no run();", False),
        ("a:\n  b: 1\n  c: 2", "a:\n  b: 1\nc: 2", False),
    ],
)
def test_code_is_equal_but_for_layout(a, b, same):
    assert CodeAnswer().same(a, b) == same


def test_code_and_the_users_key(server):
    replies = [f"```\nfirst\n```\nBetter:\n```sql\n{code}\n```" for code in ("DELETE 10", "SELECT 'a'", "SELECT 'A'")]
    assert counts(voted(server, replies, settings={"answer_format": "code"})) == [1, 1, 1]
    out = voted(server, replies, settings={"answer_format": "code"}, key=str.lower)
    assert (out["answer"], counts(out), out["messages"][-1].content) == ("SELECT 'a'", [2, 1], replies[1])
    assert "comparison_failed" in codes(voted(server, replies, settings={"answer_format": "code"}, key=list))


@pytest.mark.parametrize("template", ["paper", "REVIEW {{question}} {{format}}"])
def test_a_review_keeps_the_solve_prompt_and_demands_no_box(server, template):
    settings = {"solve_prompt": "{{question}}\n\nEnd with a line that holds only the city."}
    voted(server, ["Paris"], settings=settings, review_prompt=template, extract=str.strip)
    assert server.reviews[0].prompt.endswith(" End with a line that holds only the city.")


@pytest.mark.parametrize(
    ("reply", "fits"), [("SELECT a LIMIT 10", "code"), ('{"day": 10}', "json"), ("Due in 10 days", "free")]
)
def test_agreement_on_last_numbers_is_warned_of(server, reply, fits):
    warnings = voted(server, [reply] * 3)["pacer"]["warnings"]
    assert f"answer_format to {fits}" in next(w["message"] for w in warnings if w["code"] == "answers_guessed")
    assert "answers_guessed" not in codes(voted(server, [r"\boxed{10}", r"\boxed{10}", reply]))


def test_the_commands_take_labels_and_schemas(server, pacer):
    server.script = says(r"\boxed{b}", r"\boxed{a}", r"\boxed{B}", "No.")
    assert "Answer: B" in pacer("solve", "Q?", *SMALL_FLAGS, "--labels=A, B").out
    server.script = says(invoice(), invoice(total=3), invoice(), invoice("b"))
    Path("schema.json").write_text(json.dumps(Invoice.model_json_schema()))
    out = pacer("solve", "Q?", *SMALL_FLAGS, "--answer-schema=schema.json", "--save=run.json", "--html=run.html").out
    assert ["total", "75%"] in [line.split() for line in out.splitlines()]
    assert 'id="fields"' in Path("run.html").read_text()
    assert pacer("review", "run.json").status == 0
    assert "response_format" in server.requests[-1].body
