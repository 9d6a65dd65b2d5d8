"""The user's own test of an answer."""

import asyncio
import re
from functools import partial
from subprocess import CompletedProcess

import pytest
from langchain_core.exceptions import OutputParserException
from langgraph.checkpoint.memory import InMemorySaver
from pydantic import BaseModel

from pacer_graph import PacerError, Settings, create_graph, create_model, create_tool
from tests.helpers import QUESTION, SMALL, chat, codes, contested
from tests.scripted import Say, by_attempt, calls, trace, words

FIVE = Settings(attempts=5, method="majority", seed=0)


def is_43(answer):
    return answer == "43"


def asserts(answer):
    if answer != "43":
        raise ValueError("not 43")
    return True


def only_returns_true(answer):  # noqa: RET503
    if answer == "43":
        return True


async def is_43_async(answer):
    await asyncio.sleep(0)
    return answer == "43"


async def asserts_async(answer):
    return asserts(answer)


@pytest.mark.parametrize(
    "check",
    [
        is_43,
        asserts,
        only_returns_true,
        is_43_async,
        asserts_async,
        partial(asserts),
        re.compile("43").match,
        lambda answer: re.match("43", answer),
    ],
)
def test_every_way_to_write_a_check(server, check):
    server.script = by_attempt(*map(trace, ["7", "7", "7", "43", "43"]))
    out = create_graph(chat(server), FIVE, check=check).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["confidence"], "mostly_rejected" in codes(out)) == ("43", 3 / 7, True)
    assert [t["reason"] and t["reason"][:10] for t in out["pacer"]["traces"]] == ["your check"] * 3 + [None] * 2


@pytest.mark.parametrize("check", [print, lambda answer: print(answer)])
def test_a_check_that_returns_nothing_rejects_however_it_is_written(server, check):
    out = create_graph(chat(server), FIVE, check=check).invoke(QUESTION)
    assert (out["answer"], "has to return True" in out["pacer"]["traces"][0]["reason"]) == (None, True)


def test_an_async_check_runs_on_the_callers_loop(server):
    async def ask():
        async def check(answer):
            return asyncio.get_running_loop() is loop

        loop = asyncio.get_running_loop()
        return await create_tool(chat(server), FIVE, check=check).ainvoke("Q?")

    assert asyncio.run(ask()).startswith("Answer: 43")


def test_a_rejected_answer_does_not_settle_a_race(server):
    server.script = lambda request: trace("43" if request.seed % 5 == 4 and not request.is_review else "7")
    reply = create_model(chat(server), Settings.adaptive(seed=0, answer_format="math"), check=is_43).invoke("Q?")
    assert reply.text.endswith(r"\boxed{43}")
    assert [candidate["answer"] for candidate in reply.response_metadata["pacer"]["candidates"]] == ["43"]


def test_it_cannot_come_back_through_a_review_and_is_checked_once_across_a_resume(server):
    seen, thread = [], {"configurable": {"thread_id": "1"}}

    def check(answer):
        seen.append(answer)
        return answer not in ("7", "99")

    server.script = contested(lambda request: trace("7" if request.seed % 2 else "99"))
    saver = InMemorySaver()
    create_graph(chat(server), Settings(**SMALL), check=check, checkpointer=saver).invoke(
        QUESTION, thread, interrupt_before=["review"]
    )
    out = create_graph(chat(server), Settings(**SMALL), check=check, checkpointer=saver).invoke(None, thread)
    reviews = [trace["review"] for trace in out["pacer"]["traces"] if trace["review"]]
    assert (out["answer"], {(review["changed"], review["reason"]) for review in reviews}) == (
        "41",
        {(False, "your check returned False")},
    )
    assert sorted(seen) == ["1/2", "41", "43", "7", "99"]


def test_if_all_are_rejected_the_error_quotes_the_reason(server):
    server.script = by_attempt(trace("7"), *[trace("7", finish="length")] * 4)
    with pytest.raises(PacerError, match="raised ValueError: not 43"):
        create_model(chat(server), FIVE, check=asserts).invoke("Q?")
    out = create_graph(chat(server), FIVE, check=asserts).invoke(QUESTION)
    assert out["answer"] is None and "ValueError: not 43" in out["messages"][-1].text


def test_a_reply_that_is_written_afresh_is_checked_too(server):
    script = by_attempt(Say(words("Lyon")), review=Say(words("It is Paris")))
    server.script = lambda request: Say(words("Secretly Paris")) if "your notes" in request.prompt else script(request)
    model = create_model(chat(server), Settings(**SMALL), check=lambda reply: "Secret" not in reply)
    assert model.invoke("Capital?").text == "Lyon"


class Total(BaseModel):
    total: int


def move(step: int) -> str:
    """Take a step."""


def test_it_gets_the_answer_as_the_user_would_use_it(server):
    seen = []
    model = create_model(chat(server), FIVE, check=lambda answer: seen.append(answer) or True)
    server.script = lambda request: Say(words('{"total": "4",}'))
    assert model.with_structured_output(Total).invoke("Q?") == Total(total=4)
    assert (
        model.with_structured_output(Total.model_json_schema(), include_raw=True).invoke("Q?")["raw"].text
        == '{"total": 4}'
    )
    server.script = lambda request: calls(("move", {"step": "2"}), ("move", {"step": 1}))
    made = model.bind_tools([move]).invoke("Q?").tool_calls
    assert seen == [Total(total=4), {"total": 4}, made]
    assert [call["args"] for call in made] == [{"step": 2}, {"step": 1}]


def test_a_chat_model_takes_the_users_own_rules(server):
    server.script = by_attempt(*(Say(words(f"I say\n{city}")) for city in ("Nice", "PARIS", "Nice", "paris", "Paris")))
    for rule in ({"key": str.lower}, {"same": lambda a, b: a.lower() == b.lower()}):
        model = create_model(chat(server), FIVE, extract=lambda reply: reply.split()[-1], **rule)
        assert model.invoke("Q?").text == "I say\nPARIS"
    assert len(server.requests) == 10
    with pytest.raises(PacerError, match="check must be a function"):
        create_model(chat(server), check="runs")


class No:
    """Like NumPy's false, which is not `False`."""

    def __bool__(self):
        return False


@pytest.mark.parametrize(
    ("result", "passes"),
    [
        *((result, False) for result in ([No()], [None], [True, 0], [""], {False}, [[None]], (No(), "why"))),
        *((result, False) for result in ([(True, ""), (False, "why")], {"a": False}.values(), (True, None), ())),
        *((result, True) for result in (((0,),), [(None, 0), (1, "")], (True, ""), [True, re.match("a", "a")])),
        *((CompletedProcess([], status), status == 0) for status in (0, 1)),
    ],
)
def test_a_false_item_rejects_unless_it_is_in_a_row(server, result, passes):
    out = create_graph(chat(server), FIVE, check=lambda answer: result).invoke(QUESTION)
    assert (out["answer"] == "43") == passes


def test_checks_that_were_never_awaited_reject(server):
    assert create_graph(chat(server), FIVE, check=lambda a: [is_43_async(a)]).invoke(QUESTION)["answer"] is None


class Invoice(BaseModel):
    total: int


@pytest.mark.parametrize(
    ("schema", "given"), [(Invoice, Invoice(total=1)), (Invoice.model_json_schema(), {"total": 1})]
)
def test_an_object_that_comes_as_a_call_is_checked_as_that_object(server, schema, given):
    server.script, seen = lambda request: calls(("Invoice", {"total": 1})), []
    model = create_model(chat(server), FIVE, check=lambda answer: seen.append(answer) or True)
    assert (model.with_structured_output(schema, method="function_calling").invoke("Q?"), seen) == (given, [given])


def test_no_rejected_reply_leaves_a_graph_or_a_tool(server):
    server.script = lambda request: calls(("Invoice", {"total": 1}))
    last = create_graph(chat(server).bind_tools([Invoice]), FIVE, check=asserts).invoke(QUESTION)["messages"][-1]
    assert (last.tool_calls, "not 43" in last.text) == ([], True)
    server.script = lambda request: Say(words("```sql\nDROP TABLE orders\n```"))
    code = Settings(attempts=2, method="majority", answer_format="code")
    told = create_tool(chat(server), code, check=asserts).invoke(QUESTION)
    assert told.startswith("No attempt gave an answer") and "not 43" in told


def test_no_valid_object_is_langchains_own_error(server):
    with pytest.raises(OutputParserException, match=r"^No attempt gave an answer") as raised:
        create_model(chat(server), FIVE).with_structured_output(Invoice).invoke("Q?")
    assert isinstance(raised.value, PacerError)
