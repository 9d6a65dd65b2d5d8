"""Labels, objects, code, prose and tool calls, through the graph."""

import json
from pathlib import Path
from typing import Literal

import pytest
from langgraph.checkpoint.memory import InMemorySaver
from pydantic import BaseModel, field_validator

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.answers.kinds.code import CodeAnswer
from pacer_graph.answers.kinds.labels import LabelAnswer
from pacer_graph.answers.kinds.objects import ObjectAnswer
from tests.helpers import QUESTION, SMALL, SMALL_FLAGS, chat, codes, small_graph
from tests.scripted import WIRE, Http, Say, by_attempt, calls, trace, words

THREAD = {"configurable": {"thread_id": "1"}}
TOOLS = [
    {"type": "function", "function": {"name": name, "parameters": {}}} for name in ("search", "get_weather", "multiply")
]


def says(*texts, review=None):
    return by_attempt(*(Say(words(text)) if isinstance(text, str) else text for text in texts), review=review)


def voted(server, replies, model=None, review=None, settings=None, **arguments):
    server.script = says(*replies, review=review)
    fields = {**SMALL, "attempts": len(replies), "warmup": len(replies), "keep_percent": 100, **(settings or {})}
    return create_graph(model or chat(server), Settings(**fields), **arguments).invoke(QUESTION)


def counts(out):
    return [vote["count"] for vote in out["pacer"]["votes"]]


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
    assert LabelAnswer(["tech_support", "correct", "R&D", "C", "C++", "1"]).read(reply) == label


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
    assert ObjectAnswer().read(reply) == answer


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


PROSE = ["I would say Lyon", "It is Paris", "Surely Nice", "The capital is Paris", "It is Paris"]


@pytest.mark.parametrize(("rule", "requests"), [({}, 1), ({"stop_lead": 50, "concurrency": 1}, 3)])
def test_prose_is_grouped_by_one_call_for_the_replies_that_come_together(server, rule, requests):
    out = voted(server, PROSE, settings={"answer_format": "free", "method": "deepconf", **rule})
    assert (out["answer"], counts(out), out["pacer"]["confidence"]) == ("It is Paris", [3, 1, 1], 4 / 7)
    assert sum(request.is_grouping for request in server.requests) == requests
    assert out["pacer"]["tokens"]["packet"] == 3
    assert out["pacer"]["tokens"]["total"] == server.generated
    assert server.attempts[0].prompt == QUESTION["question"]


def test_a_failed_grouping_starts_a_new_group(server):
    script = says(*PROSE)
    server.script = lambda r: Http(400) if r.is_grouping else script(r)
    assert counts(small_graph(server, attempts=5, answer_format="free", method="majority").invoke(QUESTION)) == [
        2,
        1,
        1,
        1,
    ]


def test_a_resumed_run_asks_no_grouping_again(server):
    server.script = says(*PROSE, review=Say(words("On reflection, Paris")))
    graph = small_graph(server, attempts=5, answer_format="free", checkpointer=InMemorySaver())
    graph.invoke(QUESTION, THREAD, interrupt_before=["vote"])
    server.requests.clear()
    out = graph.invoke(None, THREAD)
    assert (counts(out), out["answer"], server.requests, out["pacer"]["tokens"]["packet"]) == (
        [5],
        "It is Paris",
        [],
        4,
    )


def test_under_auto_boxed_replies_are_compared_as_math(server):
    replies = [r"So \boxed{0.5}", r"Thus \boxed{1/2} it is", r"\boxed{3}"]
    out = voted(server, replies, settings={"answer_format": "auto", "method": "deepconf"})
    assert (out["answer"], counts(out), len(server.requests)) == (replies[0], [2, 1], 3)


def with_tools(server, replies, **bound):
    return voted(server, replies, chat(server).bind_tools(TOOLS, **bound), settings={"method": "deepconf"})


@pytest.mark.parametrize(
    ("capture", "names"),
    [("tool-call", ["get_weather"]), ("two-tool-calls", ["get_weather"] * 2), ("named-tool-choice", ["multiply"])],
)
def test_real_captures_of_tool_calls(server, capture, names):
    bodies = ((WIRE / f"vllm-{capture}.sse").read_bytes().replace(b"chatcmpl-", b"chatcmpl-%d" % n) for n in range(3))
    out = with_tools(server, [Http(200, body, content_type="text/event-stream") for body in bodies])
    made = out["messages"][-1].tool_calls
    assert ([call["name"] for call in made], counts(out)) == (names, [3])
    assert made[0]["args"].get("city", "Oslo") == "Oslo"
    assert all({"name": call["name"], "arguments": call["args"]} in json.loads(out["answer"]) for call in made)
    assert server.requests[0].body["tools"] == TOOLS


def test_calls_agree_in_any_order_and_broken_ones_do_not_vote(server):
    oslo, rome = ("get_weather", {"city": "Oslo", "days": 2}), ("get_weather", '{"days":2.0, "city":"Rome"}')
    broken = [calls(("drop", {}))] * 3 + [calls(("search", "{oops"))] * 3
    out = with_tools(
        server, [calls(rome, oslo), calls(oslo, ("get_weather", {"city": "Rome", "days": 2})), calls(oslo), *broken]
    )
    assert ([call["args"]["city"] for call in out["messages"][-1].tool_calls], counts(out)) == (
        ["Rome", "Oslo"],
        [2, 1],
    )


def test_the_names_are_voted_on_before_the_arguments(server):
    products = [calls(("multiply", {"a": n})) for n in (1, 2, 2, 3, 4)]
    out = with_tools(server, [*[calls(("search", {}))] * 3, *products])
    assert (out["answer"], out["pacer"]["fields"]) == ('[{"arguments":{"a":2},"name":"multiply"}]', {"a": 0.4})


def test_no_call_is_a_candidate_whose_prose_is_grouped_only_if_it_leads(server):
    out = with_tools(server, [*[calls(("search", {}))] * 3, "Lyon", "Paris"])
    assert (counts(out), len(server.requests)) == ([3, 2], 5)
    out = with_tools(server, [*[calls(("search", {}))] * 3, *PROSE[:4]])
    assert (out["answer"], out["messages"][-1].tool_calls) == ("It is Paris", [])
    assert with_tools(server, [calls(("search", {})), "Lyon", "Lyon"], tool_choice="required")["messages"][
        -1
    ].tool_calls


def test_named_free_text_neither_splits_the_vote_nor_keeps_the_race_going(server):
    server.script = lambda r: calls(("search", {"query": f"wording {r.seed}", "limit": 3}))
    settings = Settings.adaptive(seed=0, stop_lead=5, concurrency=1, free_text=["query"])
    out = create_graph(chat(server).bind_tools(TOOLS), settings).invoke(QUESTION)
    assert (counts(out), out["pacer"]["fields"]) == ([5], {"limit": 1, "query": 0.2})


def test_a_review_that_only_talks_does_not_withdraw_its_call(server):
    out = voted(server, [calls(("search", {}))] * 2, chat(server).bind_tools(TOOLS))
    assert (out["messages"][-1].tool_calls[0]["name"], server.reviews[0].body["tools"]) == ("search", TOOLS)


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


def test_an_evaluation_of_prose_pays_for_its_groupings_once(server, pacer):
    server.script = says(*PROSE, review=trace(None))
    Path("p.jsonl").write_text('{"question": "Capital?", "answer": "Paris"}')
    command = [
        "eval",
        "p.jsonl",
        "--out=out",
        "--attempts=5",
        "--seed=0",
        "--answer-format=free",
        "--methods=single,majority",
    ]
    assert pacer(*command).status == 0
    assert [result["correct"] for result in json.loads(Path("out/summary.json").read_text())["results"]] == [0, 1]
    server.requests.clear()
    assert (pacer(*command).status, server.requests) == (0, [])


def test_a_marker_that_a_reply_only_mentions_stays_in_it(server):
    said = 'Use t.split("</think>") after <think>.'
    reply = Say([*words("Hm, </think>?", key="reasoning"), *((letter, 5.0) for letter in said)])
    out = voted(server, [reply] * 2, settings={"answer_format": "free", "method": "deepconf"})
    assert (out["answer"], out["messages"][-1].content) == (said, said)


@pytest.mark.parametrize(
    "said",
    ["It starts with a <think> tag.", "Keep all before the </think> tag.", "First remove <think>...</think> from it."],
)
def test_a_marker_that_is_a_noun_stays_in_a_reply_with_no_thinking(server, said):
    out = voted(server, [Say(words(said))] * 2, settings={"answer_format": "free", "method": "deepconf"})
    assert (out["answer"], out["messages"][-1].content) == (said, said)


def test_a_split_between_a_few_names_is_no_free_text(server):
    out = with_tools(server, [calls(("search", {"to": name})) for name in ["ann", "bo", "cy"] * 2 + ["bo"]])
    assert (counts(out), out["messages"][-1].tool_calls[0]["args"]) == ([3, 2, 2], {"to": "bo"})


def test_a_call_that_lacks_an_argument_does_not_vote(server):
    tool = {"type": "function", "function": {"name": "pay", "parameters": {"type": "object", "required": ["sum"]}}}
    replies = [calls(("pay", {}))] * 2 + [calls(("pay", {"sum": 1}))]
    assert voted(server, replies, chat(server).bind_tools([tool]))["messages"][-1].tool_calls[0]["args"] == {"sum": 1}
