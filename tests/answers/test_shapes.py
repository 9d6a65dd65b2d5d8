"""Objects and calls that look like another answer than the one that the reply gives."""

import json
from decimal import Decimal

import pytest
from pydantic import BaseModel, Field

from pacer_graph import Settings, create_graph
from pacer_graph.answers.choosing import choose_kind
from pacer_graph.answers.custom import CustomAnswer, OwnFunctions
from pacer_graph.answers.judge import Judge
from pacer_graph.answers.objects import ObjectAnswer
from pacer_graph.answers.text import TextAnswer
from pacer_graph.answers.tool_calls import ToolCallAnswer
from pacer_graph.prompts.wording import Wording
from tests.answers.reading import calling, groups_of, is_doubted, read, read_review
from tests.helpers import QUESTION, chat
from tests.scripted import by_attempt, calls


class Item(BaseModel):
    note: str = ""
    count: int = 1
    price: Decimal | None = None
    size: str = Field("S", pattern="^[SML]$")


class RefundRequest(BaseModel):
    order: str
    amount: int | None = None
    rate: float = 0
    unit_price: Decimal = Decimal("1.50")
    version: float | str = ""
    items: list[Item] | None = None
    extra: dict[str, int] = {}


REFUND = RefundRequest.model_json_schema()


def tools(schema=REFUND):
    return [{"type": "function", "function": {"name": "pay_back", "parameters": schema}}]


def with_tools(schema=REFUND, free_text=()):
    return ToolCallAnswer(tools(schema), None, TextAnswer(), free_text=free_text)


def called(arguments, name="pay_back"):
    return calling((name, arguments))


def warned(kind, arguments):
    return dict(kind.grouping([read(kind, called(arguments))]).warnings())


def chosen(settings, request=None, **more):
    return choose_kind(settings, request or {}, OwnFunctions(), Judge(""), **more)


@pytest.mark.parametrize("key", ["arguments", "Final Answer", "tool_input", "PayBack", "refund_request"])
def test_a_neutral_wrapper_is_removed(key):
    kind = with_tools()
    assert kind.answer(read(kind, called({key: {"order": "A"}}))).calls[0]["args"] == {"order": "A"}


@pytest.mark.parametrize("key", ["exclude", "not", "dry_run", "old_data", "do_not_pay_back"])
def test_any_other_wrapper_is_no_answer(key):
    assert read(with_tools(), called({key: {"order": "A"}})) is None
    assert read(ObjectAnswer(Item.model_json_schema()), json.dumps({key: {"count": 2}})) is None


def test_a_response_format_s_name_is_a_wrapper():
    described = {"name": "Stock", "schema": {"properties": {"count": {}}}}
    kind = chosen(
        Settings(answer_format="auto"), {"response_format": {"type": "json_schema", "json_schema": described}}
    )
    assert read(kind, '{"stock": {"count": 2}}') == '{"count":2}'


@pytest.mark.parametrize(
    ("schema", "arguments", "named"),
    [
        (REFUND, {"order": "A", "amount_usd": 5}, "amount_usd"),
        (REFUND, {"order": "A", "items": [{"quantity": 5}]}, "items.0.quantity"),
        ({"properties": {}}, {"folder": "a"}, "folder"),
        (REFUND, {"order": "A", "extra": {"any": 5}}, None),
        (REFUND | {"additionalProperties": True}, {"order": "A", "amount_usd": 5}, None),
        ({"properties": {"a": {}}, "allOf": [{"properties": {"b": {}}}]}, {"a": 1, "b": 1}, None),
        ({"properties": {"a": {}}, "patternProperties": {"^x": {}}}, {"x1": 1}, None),
        ({"type": "object"}, {"a": 1}, None),
    ],
)
def test_an_undeclared_argument_does_not_fit(schema, arguments, named):
    warnings = warned(with_tools(schema), arguments)
    assert repr(named) in warnings["call_does_not_fit"] if named else not warnings


@pytest.mark.parametrize(
    ("attempts", "winner"),
    [
        ([{"amount_usd": 5}] * 3 + [{"amount": 5}] * 2, [{"amount": 5}]),
        (
            [{"unit_price": price} for price in (199, 19.9, "19.90", 199, "19.9", 199, 19.9, "19.90")],
            [{"unit_price": 19.9}, {"unit_price": "19.90"}],
        ),
    ],
)
def test_the_vote(server, attempts, winner):
    server.script = by_attempt(*(calls(("pay_back", {"order": "A"} | given), per_event=64) for given in attempts))
    graph = create_graph(chat(server).bind_tools(tools()), Settings(method="majority", attempts=len(attempts), seed=0))
    assert graph.invoke(QUESTION)["messages"][-1].tool_calls[0]["args"] in [{"order": "A"} | one for one in winner]


@pytest.mark.parametrize(
    ("a", "b", "same"),
    [
        ({"unit_price": 20}, {"unit_price": "20.00"}, True),
        ({"unit_price": 1.5}, {}, True),
        ({"items": [{"price": 0.1}]}, {"items": [{"price": "0.10"}]}, True),
        ({"unit_price": 0.1}, {"unit_price": "0.1" + "0" * 40 + "1"}, False),
        ({"unit_price": 7}, {"unit_price": "007"}, False),
        ({"version": "1.1"}, {"version": "1.10"}, False),
        ({"order": "1.1"}, {"order": "1.10"}, False),
    ],
)
def test_decimals_agree_by_exact_value(a, b, same):
    assert ObjectAnswer(REFUND).same(json.dumps(a), json.dumps(b)) == same


@pytest.mark.parametrize(
    ("field", "quoted", "number"),
    [
        ("amount", "4.0", 4),
        ("amount", "9007199254740993.0", 9007199254740993),
        ("rate", "48.857", 48.857),
        ("rate", "1e-5", 1e-5),
        *(("amount", text, None) for text in ("1.000", "12e3", "1.00000000000000000001")),
        *(("rate", text, None) for text in ("1.500", "0.12345678901234567891", "1e-999", "1e-" + "9" * 30)),
    ],
)
def test_a_quoted_number_is_mended_exactly_or_not_at_all(field, quoted, number):
    answer = read(ObjectAnswer(REFUND), json.dumps({"order": "A", field: quoted}))
    assert repr(answer and json.loads(answer)[field]) == repr(number)


@pytest.mark.parametrize(
    ("item", "warns"), [({"count": 5}, True), ({"price": "5.50"}, True), ({"size": "M"}, True), ({"note": "a"}, False)]
)
def test_free_text_warns_of_what_it_hides_at_any_depth(item, warns):
    assert ("free_text_not_text" in warned(with_tools(free_text=["items"]), {"order": "A", "items": [item]})) == warns


@pytest.mark.parametrize(
    ("later", "stands"),
    [
        ({"order": "A", "amount": "1,000"}, False),
        ({"Amount": 5}, False),
        ({"correction": {"order": "A", "amount": 5}}, False),
        ({"source": "the ledger"}, True),
        (REFUND, True),
    ],
)
def test_an_invalid_correction_withdraws_the_draft(later, stands):
    answer = read(ObjectAnswer(REFUND), f'{{"order": "A", "amount": 500}} And now: {json.dumps(later)}')
    assert answer == ('{"amount":500,"order":"A"}' if stands else None)


@pytest.mark.parametrize(
    ("reply", "answer"),
    [
        ("Filtering [4, 7, 9] for even numbers, we get [4]", "[4]"),
        ("[7]\nWait, if I look again, there are two: [7, 8]", "[7,8]"),
        ("[7]\nHere is the corrected list, let me know if you need more:\n[8]", "[8]"),
        ("```json\n[7]\n```\nIf there were none, I would return [].", "[7]"),
        ("```json\n[7]\n```\nIf you need it as JSON, here it is:\n```json\n[7, 8]\n```", "[7,8]"),
        ("Start:\n[1, 2, 3]\nThe answer is [2]", "[2]"),
        ("For example: [7]\nIf we apply this to your log, we get: [8]", "[8]"),
        ("If I had to guess, the list holds: [7]", "[7]"),
    ],
)
def test_a_citation_or_a_supposed_case_is_not_the_list(reply, answer):
    assert read(ObjectAnswer({"type": "array", "items": {"type": "integer"}}), reply) == answer


@pytest.mark.parametrize(
    ("said", "meant"), [("In Progress", "in_progress"), ("A-B", "a-b"), ("a b", None), ("1 2", None), ("-x", None)]
)
def test_an_enum_is_mended_from_its_words_if_only_one_member_has_them(said, meant):
    kind = ObjectAnswer({"type": "object", "properties": {"s": {"enum": ["in_progress", "a_b", "a-b", "1-2", "x"]}}})
    assert read(kind, json.dumps({"s": said})) == (meant and f'{{"s":"{meant}"}}')


@pytest.mark.parametrize(("notes", "blank"), [(["", "", "a", "b", "c"], False), (["a", "", ""], True)])
def test_a_free_field_is_blank_only_if_most_attempts_left_it_so(notes, blank):
    kind, answers = ObjectAnswer(free_text=["note"]), [json.dumps({"to": 1, "note": note}) for note in notes]
    (name,) = set(groups_of(kind, answers).values())
    assert (json.loads(name)["note"] == "") == blank


@pytest.mark.parametrize(
    ("before", "doubted"),
    [
        ('{"order": "A", "amount": 5} For a full refund it would be', True),
        ('{"order": "B", "amount": 500}', True),
        ('{"order": "A", "amount": "500", "rate": 0} That is,', False),
        ('<think>{"order": "B"}</think> {"source": 1}', False),
    ],
)
def test_several_objects_that_differ_are_doubted(before, doubted):
    kind = CustomAnswer(ToolCallAnswer(tools(), None, ObjectAnswer(REFUND)), OwnFunctions(key=str))
    reply = before + ' {"order": "A", "amount": 500}'
    assert (read(kind, reply), is_doubted(kind, reply)) == ('{"amount":500,"order":"A"}', doubted)
    assert not is_doubted(CustomAnswer(kind, OwnFunctions(extract=str)), reply)


@pytest.mark.parametrize("own", [OwnFunctions(key=len), OwnFunctions(same=lambda a, b: len(a) == len(b))])
def test_the_user_s_group_is_named_by_its_most_common_spelling(own):
    kind, answers = CustomAnswer(TextAnswer(), own), ["a", "b", "b", "yy", "xx"]
    assert groups_of(kind, answers) == {"a": "b", "b": "b", "yy": "yy", "xx": "yy"}


def test_a_key_of_none_merges_nothing():
    kind = CustomAnswer(TextAnswer(), OwnFunctions(key={}.get))
    grouping = kind.grouping("ab")
    assert grouping.groups("ab") == {"a": "a", "b": "b"}
    assert "returned None" in dict(grouping.warnings())["comparison_failed"]


def test_the_calls_of_hidden_tools_are_compared():
    settings = Settings(answer_format="auto", free_text=["why"])
    kind, prose = chosen(settings, may_hide_tools=True), chosen(settings)
    five, again, six = (read(kind, called({"n": n, "why": w}, "any")) for n, w in ("5a", "5b", "6a"))
    assert (kind.same(five, again), kind.same(five, six)) == (True, False)
    assert (Wording.of(settings, kind), kind.grouping([five, six]).warnings()) == (Wording.of(settings, prose), [])
    text = '<tool_call>{"name": "any", "arguments": {}}</tool_call>'
    assert read(kind, text) == read_review(kind, text) == text
    assert CustomAnswer(kind, OwnFunctions(key=str)).reads_calls and not prose.reads_calls


@pytest.mark.parametrize("fields", [{"labels": ["a", "b"]}, {"answer_format": "free"}, {"answer_schema": REFUND}])
def test_other_kinds_read_no_hidden_calls(fields):
    assert not chosen(Settings(**{"answer_format": "auto"} | fields), may_hide_tools=True).reads_calls
