"""Mending, comparing and voting on objects and tool calls, through the kinds themselves."""

import json
from datetime import datetime
from typing import Annotated, Literal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, Field

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.answers.choosing import offers_tools
from pacer_graph.answers.custom import CustomAnswer, OwnFunctions
from pacer_graph.answers.objects import ObjectAnswer, validator_of
from pacer_graph.answers.text import TextAnswer
from pacer_graph.answers.tool_calls import ToolCallAnswer
from pacer_graph.records import Completion, Reply
from tests.answers.reading import calling, groups_of, read, tool, why_unusable
from tests.helpers import QUESTION, chat
from tests.scripted import by_attempt, calls


class Cat(BaseModel):
    kind: Literal["cat"]
    lives: int = 9


class Dog(BaseModel):
    kind: Literal["dog"]
    chip: str = ""


class Line(BaseModel):
    count: int = 1
    note: str = ""
    parts: list["Line"] = []


class Order(BaseModel):
    number: int | None = None
    limit: int | None = 20
    price: float = 0
    ref: str = ""
    city: str = ""
    password: str = ""
    paid: bool = False
    size: Literal["small", "mW", "MW"] | None = None
    at: datetime | None = None
    tags: set[str] = set()
    grid: list[list[int]] = []
    pair: tuple[int, str] = (0, "")
    stock: dict[str, int] = {}
    pet: Annotated[Cat | Dog, Field(discriminator="kind")] | None = None
    lines: list[Line] = []


ORDER = Order.model_json_schema()
CITY = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}


TOOLS = [tool("order", ORDER), tool("weather", CITY)]


def with_tools(tools=TOOLS, choice=None, free_text=()):
    return ToolCallAnswer(tools, choice, TextAnswer(), free_text=free_text)


def orders(kind, *arguments):
    return [read(kind, calling(("order", given))) for given in arguments]


def count(groups):
    return len(set(groups.values()))


def codes(kind, answers):
    return [code for code, _ in kind.grouping(answers).warnings()]


@pytest.mark.parametrize(
    ("written", "mended"),
    [
        (
            {"number": "4", "price": " 1.5", "paid": "True", "ref": 7},
            {"number": 4, "price": 1.5, "paid": True, "ref": "7"},
        ),
        ({"number": str(10**30 + 1), "ref": 10**30 + 1}, {"number": 10**30 + 1, "ref": str(10**30 + 1)}),
        ({"size": "Small ", "price": None, "limit": None}, {"size": "small", "limit": None}),
        ({"grid": '[["1"], "[2]"]', "pair": ["1", 2]}, {"grid": [[1], [2]], "pair": [1, "2"]}),
        ({"pet": '{"kind": "CAT", "lives": "3"}'}, {"pet": {"kind": "cat", "lives": 3}}),
        ({"lines": [{"parts": [{"count": "2", "note": None}]}]}, {"lines": [{"parts": [{"count": 2}]}]}),
        ({"stock": {"a": "1"}}, {"stock": {"a": 1}}),
        ({"arguments": {"number": "4"}}, {"number": 4}),
        ({"type": "object", "title": "Order", "properties": {"number": 4}}, {"number": 4}),
        (json.dumps(json.dumps({"number": 4})), {"number": 4}),
        (
            "{'paid': True, number: None, /* it's */ 'ref': 'True: +1',}",
            {"paid": True, "number": None, "ref": "True: +1"},
        ),
        ('{"ref": "a\nb", "number": 1, "number": 1}', {"ref": "a\nb", "number": 1}),
    ],
)
def test_what_has_one_reading_is_mended(written, mended):
    kind, text = with_tools(), written if isinstance(written, str) else json.dumps(written)
    assert json.loads(read(ObjectAnswer(ORDER), text)) == mended
    assert kind.answer(read(kind, calling(("order", text)))).calls == [{"name": "order", "args": mended}]


@pytest.mark.parametrize(
    "text",
    [
        *(
            f'{{"number": {number}}}'
            for number in ("8 * 16", "128 // 2\n", "1-2", "1.0.", "010", "NaN", "1e999", "9" * 5000)
        ),
        *(f'{{"number": "{number}"}}' for number in ("1,000", "007", "4.5", "4 seats", "0x10", "8 // x", "true")),
        *(f'{{"ref": {ref}}}' for ref in ("1.10", "+4712345678", "0x10", "true", r'"C:\dir"', '"a", "ref": "b"')),
        '{"paid": 1}',
        '{"size": "mw"}',
        "{ref: 'a', ref: 'b'}",
        '{"lines": [{"count": 1}, {"cou',
        '{"lines": [{"count": 1}]}, "number": 2}',
        'Draft: {"number": 1}. No, rather {"number": 8 * 16}',
        r"So \boxed{} [1]",
        json.dumps(ORDER),
        '{"properties": {"number": {"type": "integer"}}}',
    ],
    ids=lambda text: text[:30],
)
def test_nothing_is_guessed(text):
    kind = ObjectAnswer(ORDER)
    assert read(kind, text) is None
    assert why_unusable(kind, text).reason


@pytest.mark.parametrize(
    ("schema", "reply", "answer"),
    [
        (CITY, 'In [0, 1) it\'s {"city": "a}"}, in the shape {"city": ...}, and not {"town": 1} [2].', '{"city":"a}"}'),
        (CITY, '{"result": {"city": "a"}}', '{"city":"a"}'),
        ({"type": "array", "items": {"type": "integer"}}, 'They are ["1", 2].', "[1,2]"),
        ({"type": "integer"}, "Here:\n```json\n4\n```", "4"),
        ({"$id": "urn:a", "properties": {"a/b %": {"type": "integer"}}}, '{"a/b %": "1"}', '{"a/b %":1}'),
        ({"anyOf": [{"$ref": "#"}, CITY], "required": ["city"]}, '{"town": "a"}', None),
        ({"properties": {"n": {"multipleOf": 3}}}, f'{{"n":{3 * 10**30 + 3}}}', f'{{"n":{3 * 10**30 + 3}}}'),
        ({"properties": {"n": {"multipleOf": 0.01}}}, '{"n": 19.995}', None),
        ({"properties": {"s": {"pattern": r"^(\p{L}+ ?)+$"}}}, json.dumps({"s": "a" * 60 + "!"}), None),
    ],
)
def test_finding_the_object(schema, reply, answer):
    assert read(ObjectAnswer(schema), reply) == answer


def test_a_reference_is_never_fetched(server, tmp_path):
    (tmp_path / "schema.json").write_text("{}")
    for address in (f"{server.url}/models", (tmp_path / "schema.json").as_uri()):
        with pytest.raises(PacerError, match="not inside"):
            validator_of({"$ref": address})


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ({}, {"number": None, "limit": 20.0, "lines": []}, True),
        ({"pet": {"kind": "cat"}, "lines": [{}]}, {"pet": {"kind": "cat", "lives": 9}, "lines": [{"count": 1}]}, True),
        ({"tags": ["red", "blue"]}, {"tags": ["blue", "red"]}, True),
        ({"at": "2027-05-02T09:00:00Z"}, {"at": "2027-05-02T11:00:00.000+02:00"}, True),
        ({}, {"limit": None}, False),
        ({"number": 2**53}, {"number": 2**53 + 1}, False),
        ({"other": 1}, {"other": True}, False),
        ({"other": None}, {}, False),
        ({"other": []}, {"other": {}}, False),
        ({"grid": [[1, 2]]}, {"grid": [[2, 1]]}, False),
        ({"tags": ["red"]}, {"tags": ["red", "Red"]}, False),
        ({"at": "2027-05-02T09:00:00Z"}, {"at": "2027-05-02T09:00:00"}, False),
        ({"at": "2027-05-02T09:00:00.0000001Z"}, {"at": "2027-05-02T09:00:00.0000002Z"}, False),
        ({"password": "Hunter"}, {"password": "hunter"}, False),
        ({"userId": "Ann"}, {"userId": "ann"}, False),
        *(({"ref": a}, {"ref": a.lower()}, False) for a in ("aBcD", "Mb", "rm -R x", "src/App", "Readme.md", "AB12")),
        ({"ref": "    return"}, {"ref": "  return"}, False),
        ({"ref": "Maße"}, {"ref": "Masse"}, False),
        ({"ref": "now here"}, {"ref": "nowhere"}, False),
    ],
)
def test_comparing(a, b, same):
    kind = with_tools()
    assert kind.same(*orders(kind, a, b)) == ObjectAnswer(ORDER).same(json.dumps(a), json.dumps(b)) == same


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ({"city": "S\xe3o Paulo, Brazil"}, {"city": "S\xc3O  paulo,brazil "}),
        ({"tags": ["red", "blue"]}, {"tags": ["Blue", "red"]}),
    ],
)
def test_plain_words_are_loose_in_an_object_and_exact_in_a_call(a, b):
    kind = with_tools()
    assert (ObjectAnswer(ORDER).same(json.dumps(a), json.dumps(b)), kind.same(*orders(kind, a, b))) == (True, False)


def test_a_default_is_not_taken_from_one_of_several_branches_that_fit():
    kind = ObjectAnswer({"anyOf": [{"properties": {"force": {"default": on}}} for on in (True, False)]})
    assert not kind.same("{}", '{"force":true}') and not kind.same("{}", '{"force":false}')


def test_a_recursive_default_ends():
    assert not ObjectAnswer({"properties": {"next": {"$ref": "#", "default": {}}}}).same("{}", '{"next":1}')


def test_several_calls_agree_in_any_order_and_spelling_but_not_in_any_number():
    kind, oslo = with_tools(free_text=["ref"]), ("order", {"city": "Oslo", "ref": "a"})
    first, second, twice = (
        read(kind, calling(*called))
        for called in (
            [oslo, ("order", {"city": "Rome", "ref": "b", "number": 2})],
            [
                ("functions.order", {"city": "Rome", "number": 2.0, "limit": 20}),
                ("order", {"city": "Oslo", "ref": "z"}),
            ],
            [oslo, oslo, ("order", {"city": "Rome", "number": 2})],
        )
    )
    assert (kind.same(first, second), kind.same(first, twice)) == (True, False)


@pytest.mark.parametrize(
    ("names", "groups", "warned"),
    [
        ([], 2, []),
        (["lines.note"], 1, []),
        (["order.lines.note", "weather.city"], 1, []),
        (["lines"], 1, []),
        (["note"], 2, ["free_text_unknown"]),
        (["weather.lines.note"], 2, ["free_text_unknown"]),
        (["lines.count"], 2, ["free_text_not_text"]),
    ],
)
def test_the_names_of_free_text(names, groups, warned):
    kind = with_tools(free_text=names)
    answers = orders(kind, {"lines": [{"note": "broken"}]}, {"lines": [{"note": "damaged"}]})
    assert (count(groups_of(kind, answers)), codes(kind, answers)) == (groups, warned)


@pytest.mark.parametrize(
    ("field", "values", "for_stopping"),
    [
        ("ref", ["rain in Oslo", "Oslo rain today", "is it raining"], 1),
        ("ref", ["rain in Oslo", "rain in Oslo", "Oslo rain today", "is it raining"], 3),
        ("ref", ["Ann Berg", "Tom Holt", "Eva Lund"], 3),
        ("at", ["1 May 2027", "2 May 2027", "3 May 2027"], 3),
    ],
)
def test_only_the_race_overlooks_reworded_phrases(field, values, for_stopping):
    kind = CustomAnswer(with_tools(), OwnFunctions(extract=str))
    answers = orders(kind, *({field: value} for value in values))
    grouping = kind.grouping(answers)
    assert (count(grouping.groups(answers)), count(grouping.groups_for_stopping(answers))) == (3, for_stopping)
    assert [(code, f"`{field}`" in message) for code, message in grouping.warnings()] == [("field_reworded", True)] * (
        for_stopping == 1
    )
    own = CustomAnswer(kind, OwnFunctions(key=str)).grouping(answers)
    assert (count(own.groups_for_stopping(answers)), own.warnings()) == (3, [])


@pytest.mark.parametrize(("misfits", "fitting", "winner"), [(6, 1, "four"), (4, 3, 40), (1, 1, 40)])
def test_a_call_that_does_not_fit_loses_to_a_backed_one_but_not_to_a_lone_one(misfits, fitting, winner):
    kind = with_tools()
    answers = orders(kind, *[{"number": "four"}] * misfits, *[{"number": 40}] * fitting)
    scores = kind.grouping(answers).scores([(answer, 1.0) for answer in answers])
    assert kind.answer(max(scores, key=scores.get)).calls[0]["args"] == {"number": winner}
    assert codes(kind, answers) == ["call_does_not_fit"]


def test_a_broken_tool_schema_is_warned_of():
    kind = with_tools([tool("order", {"type": "dict"})])
    assert codes(kind, orders(kind, {"a": 1})) == ["tool_schema_invalid"]


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (("admin.order", {}), "no tool 'admin.order'"),
        (("weather", {"city": None, "town": "a"}), None),
        (("weather", {"town": "a"}), '"city" is a required'),
        (("weather", '{"city": "a"}{"city": "b"}'), "objects that differ"),
        (("weather", '{}{"city": "a"} {"city": "a"}'), None),
        (("order", "[1]"), "not an object"),
    ],
)
def test_why_a_call_is_no_answer(call, reason):
    kind = CustomAnswer(with_tools(), OwnFunctions(key=str))
    why = why_unusable(kind, reply := calling(("order", {}), call))
    assert (read(kind, reply) is None) == (why is not None) == (reason is not None)
    assert why is None or reason in why.reason


CALL = '{"name": "weather", "arguments": {"city": "Oslo"}}'


@pytest.mark.parametrize(
    ("text", "parser"),
    [
        (f"Checking.<tool_call>{CALL}</tool_call>", "hermes"),
        ("<tool_call>\n<function=weather>\n<parameter=city>Oslo", "qwen3_coder"),
        ("<tool_call>weather\n<arg_key>city</arg_key>", "glm45"),
        ('[TOOL_CALLS]weather[ARGS]{"city": "Oslo"}', "mistral"),
        ("<\uff5ctool\u2581calls\u2581begin\uff5c>weather", "deepseek_v3"),
        ('<|channel|>commentary to=functions.weather <|constrain|>json<|message|>{"city": "Oslo"}', "openai"),
        ('<function=weather>{"city": "Oslo"}</function>', "llama3_json"),
        ('[weather(city="Oslo")]', "pythonic"),
        ("```python\nprint(default_api.weather(city='Oslo'))\n```", "pythonic"),
        ('<invoke name="weather">', "NAME"),
        ("Thought: look.\nAction: weather\nAction Input: Oslo", "NAME"),
        (f"Let me look.\n```json\n{CALL}\n```\nOne moment.", "NAME"),
        ("I should think. " * 20 + f"functools[{CALL}]", "NAME"),
        ('{"name": "invented", "arguments": {}}', "NAME"),
        ("I cannot call weather(city) without a city.", None),
        ("Hermes wraps its calls in <tool_call> tags.", None),
        ('{"name": "Ann", "city": "Oslo"}', None),
        ("I do not know your city. " * 9 + f"I would send {CALL} if it were Oslo.", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_call_left_as_text(text, parser):
    why = why_unusable(with_tools(), text)
    assert (why and why.cause) == (parser and "call_left_as_text")
    assert why is None or f"--tool-call-parser {parser}," in why.reason


def test_an_object_that_was_asked_for_is_no_call_left_as_text():
    assert read(ToolCallAnswer(TOOLS, None, ObjectAnswer({"properties": {"name": {}, "arguments": {}}})), CALL)


@pytest.mark.parametrize(
    ("choice", "usable"),
    [
        ("auto", [True, True, True]),
        ("required", [True, True, True]),  # the built-in tool may have been the one
        ({"type": "web_search"}, [True, True, True]),
        (tool("order", {}), [True, False, False]),
        ({"type": "function", "name": "order"}, [True, False, False]),
        ({"type": "allowed_tools", "allowed_tools": {"mode": "required", "tools": TOOLS[1:]}}, [False, True, False]),
        ({"type": "allowed_tools", "mode": "auto", "tools": TOOLS[:1]}, [True, False, True]),
    ],
)
def test_tool_choice_beside_a_built_in_tool(choice, usable):
    kind = with_tools([{"type": "web_search"}, {"google_search": {}}, *TOOLS], choice)
    replies = [calling(("order", {})), calling(("weather", {"city": "a"})), Completion("finished", text="Hello")]
    assert [read(kind, reply) is not None for reply in replies] == usable


def test_built_in_tools_alone_offer_no_call():
    assert not offers_tools({"tools": [{"type": "web_search"}]}) and offers_tools({"tools": TOOLS})


def test_a_mended_reply_keeps_all_else():
    kind = CustomAnswer(ToolCallAnswer(TOOLS, None, ObjectAnswer(ORDER)), OwnFunctions(key=str))
    made = [
        {"id": "b", "name": "weather<|channel|>commentary", "arguments": '{ "city" :"\\u00e9"}', "signature": "s"},
        {"id": "a", "name": "order", "arguments": '{"ref": 7, "number": "4",}'},
    ]
    mended = [{**made[0], "name": "weather"}, {**made[1], "arguments": '{"ref": "7", "number": 4}'}]
    assert kind.mended(Reply("On it.", made)) == Reply("On it.", mended)
    assert made[1]["arguments"].endswith(",}")
    text = "Here:\n```json\n{number: '4'}\n```\nDone."
    assert kind.mended(Reply(text)).text == 'Here:\n```json\n{"number": 4}\n```\nDone.'


def test_an_answer_as_the_user_would_use_it():
    kind = ToolCallAnswer(TOOLS, None, ObjectAnswer(ORDER, Order.model_validate_json))
    (call,) = orders(kind, {"number": "4"})
    own = CustomAnswer(kind, OwnFunctions(extract=str.upper))
    assert own.answer(call).value == [{"name": "order", "args": {"number": 4}, "id": None, "type": "tool_call"}]
    assert (kind.answer('{"number":4}').value, kind.answer('{"number":4}').calls) == ({"number": 4}, ())
    assert (own.answer("[1]").value, ObjectAnswer().answer("[1]").value) == ("[1]", [1])


TEXTS = st.sampled_from(["4", "true", "null", "[1]", '"a"', "Small", " a "]) | st.text(max_size=5)
LINES = st.recursive(
    st.builds(Line, count=st.integers(), note=TEXTS),
    lambda inner: st.builds(Line, parts=st.lists(inner, max_size=2)),
    max_leaves=3,
)
ORDERS = st.builds(
    Order,
    number=st.none() | st.integers(),
    limit=st.none() | st.integers(),
    price=st.floats(allow_nan=False, allow_infinity=False),
    ref=TEXTS,
    tags=st.sets(TEXTS, max_size=3),
    stock=st.dictionaries(TEXTS, st.integers(), max_size=2),
    pet=st.none() | st.builds(Dog, chip=TEXTS),
    lines=st.lists(LINES, max_size=2),
)


@settings(max_examples=50)
@given(ORDERS, st.sets(st.sampled_from(sorted(Order.model_fields))), st.sampled_from([None, 2]))
def test_mending_changes_nothing_that_was_valid(order, fields, indent):
    text, kind, objects = order.model_dump_json(include=fields, indent=indent), with_tools(), ObjectAnswer(ORDER)
    reply = calling(("order", text))
    answer = read(kind, reply)
    assert kind.answer(answer).calls[0]["args"] == json.loads(read(objects, text)) == json.loads(text)
    assert kind.mended(Reply("", reply.tool_calls)).tool_calls == reply.tool_calls
    assert objects.mended(Reply(text)).text == text


def test_confidence_never_exceeds_what_full_matches_support(server):
    graph = create_graph(chat(server).bind_tools(TOOLS), Settings(method="majority", attempts=6, seed=0))
    refs = st.sampled_from(["AC-1", "AC-2", "ac-1", "close the account", "close my account", "shut that one"])

    @settings(max_examples=15)
    @given(st.lists(st.fixed_dictionaries({"ref": refs, "number": st.integers(1, 2)}), min_size=6, max_size=6))
    def holds(attempts):
        server.script = by_attempt(*(calls(("order", given), per_event=64) for given in attempts))
        out = graph.invoke(QUESTION)
        matches = attempts.count(out["messages"][-1].tool_calls[0]["args"])
        assert matches and out["pacer"]["confidence"] <= (matches + 1) / 8

    holds()
