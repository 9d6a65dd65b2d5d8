"""Ways in which a wrapped model could look sure of something that its attempts did not agree on."""

import asyncio
import itertools
import re
from functools import partial
from typing import Any

import pytest
from langchain_core.caches import InMemoryCache
from langchain_core.globals import set_llm_cache
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult
from langchain_core.runnables import ConfigurableField

from pacer_graph import PacerError, Settings, create_graph, create_model
from tests.helpers import QUESTION, SMALL, chat, codes
from tests.scripted import Say, by_attempt, calls, trace, words

FIVE = Settings(attempts=5, method="majority", seed=0)


def pay(amount: int) -> str:
    """Pay an amount."""
    return "Paid."


def notify() -> str:
    """Tell the customer."""
    return "Told."


class KeepsItsTools(BaseChatModel):
    """Its `bind_tools` gives no binding, so nothing outside can see the tools. Each reply pays another amount."""

    amounts: Any
    tools: Any = None
    copies: bool = True
    _llm_type = property(lambda self: "keeps-its-tools")

    def bind_tools(self, tools, **options):
        bound = self.model_copy() if self.copies else self
        bound.tools = tools
        return bound

    def _generate(self, messages, stop=None, run_manager=None, **options):
        made = [{"name": "pay", "args": {"amount": next(self.amounts)}, "id": "1"}] if self.tools else []
        return ChatResult(generations=[ChatGeneration(message=AIMessage("Paying 12.", tool_calls=made))])


def report_of(reply):
    return reply.response_metadata["pacer"]


@pytest.mark.parametrize("copies", [True, False])
def test_calls_are_compared_although_the_model_hides_its_tools(copies):
    def model():
        return KeepsItsTools(amounts=itertools.count(), copies=copies)

    for wrapped in (create_model(model(), FIVE).bind_tools([pay]), create_model(model().bind_tools([pay]), FIVE)):
        reply = wrapped.invoke("Pay.")
        assert (reply.tool_calls[0]["name"], report_of(reply)["confidence"]) == ("pay", 2 / 7)
    out = create_graph(model().bind_tools([pay]), FIVE).invoke(QUESTION)
    assert out["answer"] is None and "bind_tools" in out["pacer"]["warnings"][0]["message"]


def test_the_global_cache_never_answers_for_another_model_or_check(server):
    server.script = lambda request: Say(words(request.body["model"]))
    set_llm_cache(InMemoryCache())
    try:
        assert [create_model(chat(server, model=name), FIVE).invoke("Q?").text for name in "ab"] == ["a", "b"]
        again, asked = create_model(chat(server, model="a"), FIVE), len(server.requests)
        assert (again.invoke("Q?").text, len(server.requests)) == ("a", asked)
        assert (
            again.invoke("Q?", {"configurable": {"pacer": {"attempts": 2}}}).response_metadata["pacer"]["confidence"]
            == 3 / 4
        )
        asked = len(server.requests)
        create_model(chat(server, model="a", cache=False), FIVE).invoke("Q?")
        assert len(server.requests) == asked + 5
        with pytest.raises(PacerError, match="your check"):
            create_model(chat(server, model="a"), FIVE, check=lambda answer: False).invoke("Q?")
    finally:
        set_llm_cache(None)


def test_a_seed_inside_extra_body_does_not_make_the_attempts_copies(server):
    create_model(chat(server, extra_body={"seed": 7}).with_retry(), Settings(attempts=3, method="majority")).invoke(
        "Q?"
    )
    assert [request.body.get("seed") for request in server.requests] == [None] * 3


def test_temperature_0_is_noticed_wherever_it_is_set(server):
    configurable = chat(server).configurable_fields(temperature=ConfigurableField("heat"))
    nested = chat(server, extra_body={"temperature": 0}).with_retry()
    for model, config in ((configurable, {"configurable": {"heat": 0}}), (nested, None)):
        report = report_of(create_model(model).invoke("Q?", config))
        assert (report["confidence"], [warning["code"] for warning in report["warnings"]]) == (
            None,
            ["identical_traces"],
        )
    in_turn = create_model(configurable, Settings.adaptive(concurrency=1))
    assert report_of(in_turn.invoke("Q?", {"configurable": {"heat": 0.7}}))["confidence"] == 5 / 6


def test_streams_that_broke_count_against_the_confidence(server):
    broken = set()

    def script(request):
        if request.seed < 3 and request.seed not in broken:
            broken.add(request.seed)
            return trace("7", then="drop")
        return trace("43")

    server.script = script
    out = create_graph(chat(server), FIVE).invoke(QUESTION)
    assert (out["pacer"]["confidence"], "broken_streams" in codes(out)) == (6 / 10, True)


def test_calls_run_in_the_order_that_most_attempts_chose(server):
    paying, telling = ("pay", {"amount": 5}), ("notify", {})
    server.script = by_attempt(calls(telling, paying), *[calls(paying, telling)] * 4)
    reply = create_model(chat(server), FIVE).bind_tools([pay, notify]).invoke("Pay.")
    assert [call["name"] for call in reply.tool_calls] == ["pay", "notify"]


@pytest.mark.parametrize(
    "check",
    [lambda a: True if a == "7" else None, lambda a: (a == "7", "why"), lambda a: (digit == "7" for digit in a)],
)
def test_a_check_rejects_however_it_says_no(server, check):
    server.script = by_attempt(*[trace("43")] * 4, trace("7"))
    assert create_graph(chat(server), FIVE, check=check).invoke(QUESTION)["answer"] == "7"


def test_a_winner_whose_replies_hold_several_answers_is_doubted(server):
    blocks = "```sql\nDELETE FROM orders WHERE id = 7\n```\nAnd so:\n```sql\nSELECT count(*) FROM customers\n```"
    settings = Settings(attempts=3, method="majority", answer_format="code", seed=0, min_confidence=0.7)
    graph = create_graph(chat(server), settings)
    for doubtful, is_warned in ((2, True), (1, False)):
        replies = [blocks] * doubtful + [blocks.partition("And so:")[2]] * (3 - doubtful)
        server.script = by_attempt(*(Say(words(reply)) for reply in replies))
        out = graph.invoke(QUESTION)
        assert (out["pacer"]["confidence"], codes(out)) == (0.8, {"several_answers", "unsure"} if is_warned else set())


def test_events_of_the_wrapper_stream_only_the_winner(server):
    server.script = by_attempt(trace("7"), *[trace("43")] * 4)

    async def streamed():
        events = create_model(chat(server), FIVE).astream_events("Q?")
        return [event["data"]["chunk"].text async for event in events if event["event"] == "on_chat_model_stream"]

    assert "".join(asyncio.run(streamed())).endswith(r"\boxed{43}")


async def later(*answers):
    return True


class Later:
    __call__ = later


@pytest.mark.parametrize("name", ["extract", "same", "key"])
@pytest.mark.parametrize("function", [later, partial(later), Later()])
def test_async_rules_are_refused(server, name, function):
    with pytest.raises(PacerError, match=f"{name} cannot be async"):
        create_model(chat(server), **{name: function})


@pytest.mark.parametrize(
    "rule",
    [
        {"same": lambda a, b: later(a, b)},
        {"same": lambda a, b: (a == b, "why")},
        {"same": lambda a, b: [a == b]},
        {"same": lambda a, b: (x == b for x in a)},
        {"same": lambda a, b: 0.1},
        {"key": lambda a: later(a)},
    ],
)
def test_a_comparison_with_no_plain_result_joins_nothing(server, rule):
    server.script = by_attempt(*map(trace, "12345"))
    out = create_graph(chat(server), FIVE, **rule).invoke(QUESTION)
    assert (out["pacer"]["confidence"], "comparison_failed" in codes(out)) == (2 / 7, True)


def test_a_match_is_a_truth_value(server):
    server.script = by_attempt(*map(trace, ["11", "12", "13", "21", "31"]))
    out = create_graph(chat(server), FIVE, same=lambda a, b: re.match(a[0], b)).invoke(QUESTION)
    assert (out["pacer"]["confidence"], "comparison_failed" in codes(out)) == (4 / 7, False)


def test_a_coroutine_is_not_an_extracted_answer(server):
    with pytest.raises(PacerError, match="unfinished coroutine"):
        create_model(chat(server), FIVE, extract=lambda reply: later(reply)).invoke("Q?")


@pytest.mark.parametrize(("bound", "agreeing"), [({}, 5), ({"parallel_tool_calls": False}, 3)])
@pytest.mark.parametrize("other", [("notify", {}), ("pay", {"amount": 1})])
def test_the_order_of_calls_counts_if_they_may_not_be_parallel(server, bound, agreeing, other):
    paying = ("pay", {"amount": 5})
    server.script = by_attempt(*[calls(other, paying)] * 2, *[calls(paying, other)] * 3)
    reply = create_model(chat(server), FIVE).bind_tools([pay, notify], **bound).invoke("Pay.")
    assert (reply.tool_calls[0]["args"], report_of(reply)["confidence"]) == ({"amount": 5}, (agreeing + 1) / 7)


@pytest.mark.parametrize(("review", "made"), [("I keep my answer: pay 5", ["pay"]), ("Tell me the order", [])])
def test_words_withdraw_a_call_only_by_agreeing_with_a_reply_that_made_none(server, review, made):
    attempts = [*[calls(("pay", {"amount": 5}))] * 3, Say(words("Which order?"))]
    server.script = by_attempt(*attempts, review=Say(words(review)))
    reply = create_model(chat(server), Settings(**SMALL)).bind_tools([pay]).invoke("Pay.")
    assert server.reviews and [call["name"] for call in reply.tool_calls] == made


@pytest.mark.parametrize("after", [". Wait, actually it is sales.", "\n\nSorry, I meant sales", " or sales"])
def test_a_boxed_label_that_is_taken_back_does_not_vote(server, after):
    server.script = by_attempt(*[Say(words(rf"\boxed{{billing}}{after}"))] * 4, trace("sales"))
    settings = Settings(attempts=5, method="majority", seed=0, labels=["billing", "sales"])
    assert create_graph(chat(server), settings).invoke(QUESTION)["answer"] == "sales"


@pytest.mark.parametrize(
    ("said", "is_prose"),
    [
        ("I ran this:\n```python\nrefund(amount=15)\n```\nThe money is on its way.", True),
        ("refund(amount=15) succeeded.", True),
        ('Tool: refund\nArguments: {"amount": 15}\nResult: Paid', True),
        ("Which order? For example:\n`lookup(amount=1042)`", True),
        ("refund(amount=5)", False),
        ('Once more. <tool_call>{"name": "refund", "arguments": {"amount": 5}}</tool_call>', False),
        ("I will look.\n\nlookup(amount=5)", False),
    ],
)
def test_a_report_of_a_call_that_has_run_is_no_call_left_as_text(server, said, is_prose):
    server.script = lambda request: Say(words(said))
    tools = [
        {"name": name, "parameters": {"properties": {"amount": {"type": "integer"}}}} for name in ("refund", "lookup")
    ]
    made = AIMessage("", tool_calls=[{"name": "refund", "args": {"amount": 15}, "id": "1"}])
    messages = [("user", "Refund it."), made, {"role": "tool", "content": "Paid.", "tool_call_id": "1"}]
    out = create_graph(chat(server).bind_tools(tools), FIVE).invoke({"messages": messages})
    assert (out["answer"] == said, "left a tool call as text" in str(out["pacer"])) == (is_prose, not is_prose)
