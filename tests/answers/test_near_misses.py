"""Replies that are spelled almost as another answer is, each beside one that must not be read so."""

import json

import pytest

from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.labels import LabelAnswer
from pacer_graph.answers.objects import ObjectAnswer
from pacer_graph.answers.text import TextAnswer
from pacer_graph.answers.thinking import split_thinking
from pacer_graph.answers.tool_calls import ToolCallAnswer
from tests.answers.reading import calling, read, tool, why_unusable
from tests.answers.test_code import QUERY, doubted, fenced
from tests.answers.test_shapes import warned
from tests.answers.test_structured import CITY

OSLO = '{"city":"Oslo"}'
LONG = "I do not know which of them you mean. " * 5


def with_tools():
    return ToolCallAnswer([tool("weather", CITY), tool("rooms", {"properties": {}})], None, TextAnswer())


def is_left_as_text(text):
    why = why_unusable(with_tools(), text)
    return why is not None and why.cause == "call_left_as_text"


@pytest.mark.parametrize("lead", ["", "I will look that up.\n\n", LONG + "\n"], ids=len)
@pytest.mark.parametrize(
    "call",
    [
        'weather(city="Oslo")',
        'weather(\n    city="Oslo (town) today",\n)',
        'weather("Oslo")',
        "rooms()",
        '```python\nweather(city="Oslo")\n```',
        "<weather>\n<city>Oslo\n\nNorway</city>\n</weather>",
        "<rooms>\n</rooms>",
        f"<tool_use><name>weather</name><arguments>{OSLO}</arguments></tool_use>",
        '<call tool="weather"><param name="city">Oslo</param></call>',
        '<weather city="Oslo"/>',
        f"\u273fFUNCTION\u273f: weather\n\u273fARGS\u273f: {OSLO}",
        f"**Tool:** `weather`\n**Arguments:**\n```json\n{OSLO}\n```",
        "Tool: rooms\nArguments: {}",
        f"[Calling tool weather with {OSLO}]",
    ],
)
def test_a_tool_s_name_with_its_arguments_is_a_call_left_as_text(lead, call):
    assert is_left_as_text(lead + call)


@pytest.mark.parametrize(
    "text",
    [
        "The weather tool needs a city: which one?",
        'I called weather(city="Oslo") and it is sunny.',
        'It is sunny, according to weather(city="Oslo").',
        'Done. `weather(city="Oslo")` returned rain.',
        "I have these tools:\n- weather(city: string): the forecast\n- rooms()",
        "I have two tools.\n1. `rooms()`\n2. weather\n   - `city`: the town",
        "Tool: weather\nParameters:\n- city: the town",
        f"Here is the weather:\n{OSLO}",
        'Sure.\nweather_report(city="Oslo")',
        f'{LONG}\nweather(city="Oslo")\n\nThat is what I would send for Oslo.',
    ],
    ids=lambda text: text[-30:],
)
def test_a_tool_that_is_only_mentioned_is_prose(text):
    assert not is_left_as_text(text)


@pytest.mark.parametrize(
    ("written", "is_mended"),
    [
        *((text, True) for text in ("[@]", "```json\n@\n```", "@}", "@</tool_call>", "@<|call|>", '@""', "[@]\n]")),
        ('{"name": "weather", "arguments": @}', True),
        ('[{"name": "weather", "parameters": @}]', True),
        ('{"weather_info": @}', True),
        ('{"name": "rooms", "arguments": @}', False),
        ('{"name": "weather", "arguments": @, "dry_run": true}', False),
        *((f'{{"{key}": @}}', False) for key in ("old_weather", "weather_2", "\u975eweather")),
        *((text, False) for text in ('[@, {"city":"Rome"}]', "[@", "not @", "@ or Rome", '@, "days": 2}', "@<x>1</x>")),
    ],
)
def test_arguments_lose_only_what_adds_no_meaning(written, is_mended):
    kind = with_tools()
    plain = read(kind, calling(("weather", OSLO)))
    assert read(kind, calling(("weather", written.replace("@", OSLO)))) == (plain if is_mended else None)


@pytest.mark.parametrize("name", ["functions/weather", "assistant<|channel|>commentary to=functions.weather"])
def test_a_name_loses_what_the_parser_left(name):
    kind = with_tools()
    assert kind.answer(read(kind, calling((name, OSLO)))).calls[0]["name"] == "weather"


def test_an_argument_with_an_empty_name_does_not_fit():
    assert "call_does_not_fit" in warned(
        ToolCallAnswer([tool("pay_back", {"properties": {}})], None, TextAnswer()), {"": 1}
    )


@pytest.mark.parametrize("written", ["[@]", '{"branch_info": @}', '{"BranchDetails": @}'])
def test_an_object_loses_its_wrapper(written):
    assert read(ObjectAnswer(CITY | {"title": "Branch"}), written.replace("@", OSLO)) == OSLO
    assert read(ObjectAnswer(), f"[{OSLO}]") == f"[{OSLO}]"


@pytest.mark.parametrize(
    ("field", "a", "b", "same"),
    [
        *((field, "SAVE", "save", False) for field in ("userid", "apikey", "tablename", "coupon", "variable")),
        ("script", "git checkout Main", "git checkout main", False),
        ("city", "Winston-Salem", "winston-salem", False),
        ("name", "Makefile", "makefile", True),
        ("name", "O'Hare", "o'hare", True),
        ("city", "St. Louis", "st. louis ", True),
    ],
)
def test_case_always_counts_in_a_call_and_sometimes_in_an_object(field, a, b, same):
    assert ObjectAnswer().same(*(json.dumps({field: value}) for value in (a, b))) == same
    kind = ToolCallAnswer([tool("act", {})], None, TextAnswer())
    assert not kind.same(*(read(kind, calling(("act", {field: value}))) for value in (a, b)))


@pytest.mark.parametrize(
    ("words", "later", "is_taken"),
    [
        ("Sample data:", "INSERT INTO staff VALUES ('Ruth');", False),
        ("Assuming this table:", "CREATE TABLE staff (name text);", False),
        ("To speed it up, add an index:", "CREATE INDEX i ON staff (name);", False),
        ("Assuming that it is called people:", "SELECT name FROM people", True),
    ],
)
def test_what_is_offered_for_a_query_does_not_take_its_place(words, later, is_taken):
    reply = f"{fenced('sql', QUERY)}{words}\n{fenced('sql', later)}"
    assert (read(KINDS["code"](), reply), doubted(reply)) == (later if is_taken else QUERY, True)


@pytest.mark.parametrize(
    "reply",
    [
        "@\n```",
        "@\n```\nThis lists the staff.",
        "try ls -l or this\n```\n@",
        "<sql>@</sql>",
        "Here it is:\n<code>\n@\n</code>",
        "[SQL]@[/SQL]",
        "SQL: @\nExplanation: this lists the staff.",
    ],
)
def test_code_loses_what_stands_in_for_a_fence(reply):
    assert read(KINDS["code"](), reply.replace("@", QUERY)) == QUERY


def test_labels_in_a_list_of_alternatives_are_set_aside():
    reply = json.dumps({"intent": "billing", "alternatives": ["sales"]})
    assert read(LabelAnswer(["billing", "sales"]), reply) == "billing"


@pytest.mark.parametrize(
    ("text", "reply"),
    [
        ("<|START_THINKING|>Hm.<|END_THINKING|><|START_RESPONSE|>Yes.<|END_RESPONSE|>", "Yes."),
        ("<|begin_of_thought|>Hm.<|end_of_thought|><|begin_of_solution|>Yes.<|end_of_solution|>", "Yes."),
        ("Qwen puts its reasoning between <think> and </think> tags.", None),
        ("It starts with <think> and ends with </think>.", None),
    ],
)
def test_the_reply_beside_markers_of_thinking(text, reply):
    assert split_thinking(text)[1] == (reply or text)
