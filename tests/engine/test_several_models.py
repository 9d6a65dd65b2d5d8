"""Several voters, escalation and a reviewer, each model on a server of its own."""

import json
import threading

import pytest
from langchain.agents import create_agent
from langchain_anthropic import ChatAnthropic
from langchain_core.exceptions import ContextOverflowError
from langchain_core.language_models import FakeListChatModel
from langgraph.checkpoint.memory import InMemorySaver

from pacer_graph import PacerError, Settings, create_graph, create_model, create_tool
from tests.dialects import SIGNATURE
from tests.helpers import QUESTION, SMALL, codes, contested, eventually, four_agree
from tests.scripted import Http, Say, by_attempt, calls, same_last_word, trace, words
from tests.team import NAMES, models, says

THREAD = {"configurable": {"thread_id": "1"}}


def graph_of(servers, *, escalates=True, settings=None, **options):
    mini, flash, strong = models(servers)
    return create_graph(
        [mini, flash], settings or Settings.adaptive(), escalate_to=strong if escalates else None, **options
    )


def asked(servers):
    return [len(server.requests) for server in servers]


def test_voters_that_agree_are_asked_once_each_at_the_same_time(servers):
    both_open = threading.Event()

    def script(request):
        if all(server.requests for server in servers[:2]):
            both_open.set()
        return trace("43", hold=both_open)

    servers[0].script = servers[1].script = script
    report = graph_of(servers).invoke(QUESTION)["pacer"]
    assert (asked(servers), report["escalated"], report["confidence"], report["warnings"]) == (
        [1, 1, 0],
        False,
        0.75,
        [],
    )
    assert [(t["model"], t["stability"]) for t in report["traces"]] == [("mini", None), ("flash", None)]
    assert not any("logprobs" in server.requests[0].body for server in servers[:2])
    assert [request.headers["Authorization"] for server in servers for request in server.requests] == [
        "Bearer key-of-mini",
        "Bearer key-of-flash",
    ]


@pytest.mark.parametrize(
    ("strong", "confidence", "first"), [("2", 3 / 5, ["flash", "strong"]), ("3", 2 / 5, ["strong"])]
)
@pytest.mark.parametrize("settings", [Settings.adaptive(), Settings()])
def test_the_strong_models_reply_wins_a_disagreement(servers, settings, strong, confidence, first):
    says(servers, trace("1"), trace("2"), trace(strong, tag="strong"))
    out = graph_of(servers, settings=settings).invoke(QUESTION)
    report, reply = out["pacer"], out["messages"][-1]
    assert (out["answer"], report["escalated"], report["confidence"], report["warnings"]) == (
        strong,
        True,
        confidence,
        [],
    )
    assert (report["candidates"][0]["models"], reply.text[:7], reply.response_metadata["model_name"]) == (
        first,
        "strong0",
        "strong",
    )
    assert (asked(servers), servers[2].requests[0].body["messages"]) == (
        [1, 1, 1],
        servers[0].requests[0].body["messages"],
    )
    spent = {"requests": 1, "prompt_tokens": 16, "cached_prompt_tokens": 0, "generated_tokens": 12}
    assert (report["models"], report["tokens"]["total"], report["tokens"]["prompt"]) == (
        dict.fromkeys(NAMES, spent),
        36,
        48,
    )


@pytest.mark.parametrize("reply", [Http(503), Http(401), trace("9"), trace("3", finish="length")], ids=range(4))
def test_the_vote_stands_if_the_escalation_fails_or_is_rejected(servers, reply):
    says(servers, trace("1"), trace("2"), reply)
    out = graph_of(servers, check=lambda answer: answer != "9", checkpointer=InMemorySaver()).invoke(QUESTION, THREAD)
    assert (out["answer"], out["pacer"]["escalated"], codes(out), asked(servers)) == (
        "1",
        False,
        {"escalation_failed"},
        [1, 1, 1],
    )


@pytest.mark.parametrize("how", ["stopped", 401, 429, 500])
@pytest.mark.parametrize("attempts", [{}, {"attempts": 16}])
def test_a_voter_that_is_down_is_not_waited_for(servers, how, attempts):
    graph = graph_of(servers, escalates=False, settings=Settings.adaptive(**attempts))
    graph.invoke(QUESTION)  # a server that has answered before would otherwise be waited for
    servers[0].stop() if how == "stopped" else says(
        servers, Http(how, headers={"Retry-After": "500"} if how == 429 else {})
    )
    out = graph.invoke(QUESTION)
    (warning,) = (warning for warning in out["pacer"]["warnings"] if warning["code"] == "failed_attempts")
    assert (out["answer"], out["pacer"]["candidates"][0]["models"], "of mini" in warning["message"]) == (
        "43",
        ["flash"],
        True,
    )


def test_with_both_voters_down_the_strong_model_answers_and_with_all_down_the_error_is_its_own(servers):
    full = Http(400, b'{"error": {"message": "prompt is too long"}}')
    says(servers, full, Http(503), trace("3"))
    assert graph_of(servers).invoke(QUESTION)["answer"] == "3"
    says(servers, full, full, full)
    for escalates in (True, False):
        with pytest.raises(ContextOverflowError):
            graph_of(servers, escalates=escalates).invoke(QUESTION)


def test_a_lone_voter_makes_four_attempts_and_the_first_disagreement_ends_them(servers):
    mini, _, strong = models(servers)
    graph = create_graph(mini, Settings.adaptive(seed=0), escalate_to=strong)
    assert (graph.invoke(QUESTION)["pacer"]["confidence"], asked(servers)) == (5 / 6, [4, 0, 0])
    servers[0].script = by_attempt(trace("1"), trace("2"), *[trace("1", then="hang")] * 2)
    assert graph.invoke(QUESTION)["pacer"]["escalated"]
    eventually(lambda: not servers[0].open)


def test_named_attempts_race_in_whole_rounds(servers):
    for server in servers:
        server.script = four_agree(lambda request: trace("43"))
    report = graph_of(servers, settings=Settings.adaptive(attempts=64, stop_lead=3, seed=0)).invoke(QUESTION)["pacer"]
    says(servers, trace("43"), trace("43"))
    counted = [trace["model"] for trace in report["traces"] if trace["status"] == "finished"]
    assert (counted, report["escalated"]) == (["mini", "flash"] * 2, False)
    assert len(graph_of(servers).invoke(QUESTION, context=Settings.adaptive())["pacer"]["traces"]) == 2
    assert len(graph_of(servers).invoke(QUESTION, context={"attempts": 6})["pacer"]["traces"]) == 6


@pytest.mark.parametrize(("attempts", "each"), [(1, 1), (3, 1), (5, 2)])
def test_no_voter_gets_more_attempts_than_another(servers, attempts, each):
    graph_of(servers, escalates=False).invoke(
        QUESTION, context={"attempts": attempts, "method": "majority", "stop_lead": None}
    )
    assert asked(servers) == [each, each, 0]


@pytest.mark.parametrize(("temperature", "confidence"), [(0, 0.5), (1, 0.6)])
def test_a_greedy_voter_that_is_asked_again_adds_no_agreement(servers, temperature, confidence):
    says(servers, trace("1"), trace("2"))
    mini, flash, _ = models(servers, temperature=temperature)
    assert create_graph([mini, flash], escalate_to=mini).invoke(QUESTION)["pacer"]["confidence"] == confidence


def test_a_short_race_in_which_all_agree_does_not_escalate(servers):
    assert not graph_of(servers, settings=Settings.adaptive(attempts=2)).invoke(QUESTION)["pacer"]["escalated"]
    servers[1].script = lambda request: trace("7")
    assert graph_of(servers, settings=Settings.adaptive(attempts=2)).invoke(QUESTION)["pacer"]["escalated"]


def test_under_a_rule_with_no_notion_of_clear_any_dissent_escalates(servers):
    graph = graph_of(servers, settings=Settings(attempts=6, method="majority", seed=0))
    assert not graph.invoke(QUESTION)["pacer"]["escalated"]
    servers[1].script = lambda request: trace("7" if request.choice == 2 else "43")
    assert graph.invoke(QUESTION)["pacer"]["escalated"]


def test_without_escalation_each_voter_reviews_its_own_and_a_tie_goes_to_the_first(servers):
    says(servers, trace("1"), trace("2"))
    out = graph_of(servers, escalates=False).invoke(QUESTION)
    assert (out["answer"], [[r.is_review for r in s.requests] for s in servers]) == ("1", [[False, True]] * 2 + [[]])
    servers[1].script = lambda request: trace("2" if request.seed == 1 else None)
    tied = Settings(attempts=4, method="majority", seed=0, answer_format="text")
    servers[0].script = by_attempt(trace(None), None, trace("late"), None)
    assert graph_of(servers, escalates=False, settings=tied).invoke(QUESTION)["answer"] == "late"


def test_a_number_that_was_only_guessed_from_one_voter_is_a_warning(servers):
    says(servers, trace("2"), Say(words("I cannot answer question 2")))
    assert codes(graph_of(servers).invoke(QUESTION)) == {"answers_guessed"}


def test_a_reviewer_does_all_the_reviews(servers):
    mini, _, strong = models(servers)
    servers[0].script = contested()
    out = create_graph(mini, Settings(**SMALL), reviewer=strong).invoke(QUESTION)
    assert (out["answer"], asked(servers), out["pacer"]["models"]["strong"]["requests"]) == ("43", [8, 0, 4], 4)
    assert create_tool([mini], Settings(**SMALL), reviewer=strong).invoke("Q?").startswith("Answer: 43")


def test_the_first_voter_groups_the_prose_and_the_next_if_it_cannot(servers):
    def prose(text, judge):
        return lambda request: judge(request) if request.is_grouping else Say(words(text))

    model = create_model(models(servers)[:2], escalate_to=models(servers)[2])
    for judge, requests in [(same_last_word, [2, 1, 0]), (lambda _: Http(503), [4, 3, 0])]:
        servers[0].script, servers[1].script = prose("It is Paris", judge), prose("Surely Paris", same_last_word)
        reply = model.invoke("Capital?")
        assert (reply.text, reply.response_metadata["pacer"]["confidence"], asked(servers)) == (
            "It is Paris",
            0.75,
            requests,
        )


def test_the_node_is_there_only_with_a_model_for_it(servers):
    assert "escalate" in graph_of(servers).nodes and "escalate" not in graph_of(servers, escalates=False).nodes
    with pytest.raises(PacerError, match="no node escalate"):
        graph_of(servers, escalates=False).invoke(QUESTION, context={"escalate_to": "strong"})
    with pytest.raises(PacerError, match="list of models is empty"):
        create_graph([])


@pytest.mark.parametrize("before", ["escalate", "vote"])
def test_a_resumed_run_asks_no_model_again(servers, before):
    says(servers, trace("1"), trace("2"), trace("3"))
    saver = InMemorySaver()
    graph_of(servers, checkpointer=saver).invoke(QUESTION, THREAD, interrupt_before=[before])
    with pytest.raises(PacerError, match="began with the voters mini, flash"):
        create_graph(models(servers)[0], escalate_to=models(servers)[2], checkpointer=saver).invoke(None, THREAD)
    assert (graph_of(servers, checkpointer=saver).invoke(None, THREAD)["answer"], asked(servers)) == ("3", [1, 1, 1])
    assert "key-of" not in str([saver.storage, saver.blobs, saver.writes])


def test_voters_at_temperature_0_vote_unless_they_are_one_model(servers):
    mini, flash, _ = models(servers, temperature=0)
    assert create_graph([mini, flash], Settings.adaptive()).invoke(QUESTION)["pacer"]["confidence"] == 0.75
    assert create_graph([mini, mini], Settings.adaptive()).invoke(QUESTION)["pacer"]["confidence"] is None


def test_models_with_one_name_are_told_apart():
    voters = [FakeListChatModel(responses=[rf"\boxed{{{answer}}}"]) for answer in "122"]
    report = create_graph(voters, Settings.adaptive(method="majority")).invoke(QUESTION)["pacer"]
    assert report["candidates"][0]["models"] == ["FakeListChatModel (2)", "FakeListChatModel (3)"]


def refund(order: int) -> str:
    """Pay an order back."""
    return "done"


def test_a_conversation_that_one_model_began_is_accepted_by_the_others(servers):
    def demanding(complaint, is_content):
        def script(request):
            if len(messages := request.body["messages"]) == 1:
                return calls(("refund", {"order": servers.index(next(s for s in servers if request in s.requests))}))
            if SIGNATURE in json.dumps(messages) or not is_content(messages[1], messages[2]):
                return Http(400, json.dumps({"error": {"message": complaint}}).encode())
            return Say(words("Done"))

        return script

    servers[0].script = demanding(
        "Function call is missing a thought_signature", lambda call, _: "extra_content" in call["tool_calls"][0]
    )
    first = demanding("The reasoning_content must be passed back", lambda call, _: "reasoning_content" in call)
    then = demanding(
        "Tool call id was toolu_0 but must be a-z, A-Z, 0-9, with a length of 9.",
        lambda call, result: len(result["tool_call_id"]) == 9 and result["tool_call_id"] == call["tool_calls"][0]["id"],
    )
    servers[1].script = lambda request: reply if isinstance(reply := first(request), Http) else then(request)
    says(servers[2:], Say([*words("Hm.", key="reasoning"), *calls(("refund", {"order": 7})).tokens], "tool_calls"))
    claude = ChatAnthropic(model="claude-sonnet-4-5", base_url=servers[2].url.removesuffix("/v1"), api_key="unused")
    agent = create_agent(create_model(models(servers)[:2], escalate_to=claude), [refund])
    _, call, _, done = agent.invoke({"messages": "Refund order 7."})["messages"]
    assert (call.tool_calls[0]["args"], SIGNATURE in json.dumps(call.content)) == ({"order": 7}, True)
    assert (done.text, done.response_metadata["pacer"]["confidence"], len(servers[2].requests)) == ("Done", 0.75, 1)


def test_the_reply_names_the_voter_that_wrote_it(servers):
    says(servers, trace("41"), trace("43"), trace("43"))
    reply = create_graph(models(servers), Settings(method="majority")).invoke(QUESTION)["messages"][-1]
    assert reply.response_metadata["model_name"] == "flash"
