"""`PacerMiddleware`, inside real agents."""

import asyncio
import json
from pathlib import Path

import pytest
from deepagents import create_deep_agent
from deepagents.middleware.subagents import GENERAL_PURPOSE_SUBAGENT
from langchain.agents import create_agent
from langchain.agents.middleware import (
    HumanInTheLoopMiddleware,
    ModelFallbackMiddleware,
    ModelRetryMiddleware,
    SummarizationMiddleware,
    after_model,
    wrap_model_call,
)
from langchain.agents.structured_output import ProviderStrategy, ToolStrategy
from langchain_core.callbacks import get_usage_metadata_callback
from langchain_core.language_models import FakeMessagesListChatModel
from langchain_core.messages import AIMessage, SystemMessage
from langchain_core.tools import tool
from langgraph.checkpoint.memory import InMemorySaver
from langgraph.checkpoint.sqlite import SqliteSaver
from langgraph.types import Command
from pydantic import BaseModel

from pacer_graph import PacerError, PacerMiddleware, Settings, create_model
from tests.dialects import SIGNATURE
from tests.helpers import chat
from tests.models.test_any_chat_model import claude
from tests.scripted import Http, Say, calls, words
from tests.team import NAMES, models

THREAD = {"configurable": {"thread_id": "1"}}
ASKED = {"messages": [("user", "Refund order 7.")]}


class TakesTools(FakeMessagesListChatModel):
    def bind_tools(self, tools, **options):
        return self.bind(tools=tools)


@pytest.fixture
def ran():
    return []


@pytest.fixture
def tools(ran):
    @tool
    def lookup(order: int) -> str:
        """Look an order up."""
        ran.append("lookup")
        return "It cost 15."

    @tool
    def refund(amount: int) -> str:
        """Pay an amount back."""
        ran.append(amount)
        return "Paid."

    return [lookup, refund]


def proposing(servers, *proposals):
    """Each model looks the order up, then proposes its amount or gives its own reply, and then says that it is done."""
    for server, proposal in zip(servers, proposals, strict=False):
        second = calls(("refund", {"amount": proposal})) if isinstance(proposal, int) else proposal
        steps = [calls(("lookup", {"order": 7})), second, Say(words("All done."))]
        server.scripts_whole_replies = True
        server.script = lambda r, steps=steps: steps[min(2, sum(m["role"] == "tool" for m in r.body["messages"]))]


@pytest.fixture
def agent(servers, tools):
    def build(*, before=(), after=(), saver=None, escalates=True, create=create_agent, agents=None, **options):
        mini, flash, strong = models(servers, max_retries=0, stream_usage=True)
        pacer = PacerMiddleware(
            ["refund"], **{"voters": [flash], "escalate_to": strong if escalates else None, **options}
        )
        return create(mini, tools, middleware=[*before, pacer, *after], checkpointer=saver, **agents or {})

    return build


def asked(servers):
    return [len(server.requests) for server in servers]


def voted(out):
    (message,) = (message for message in out["messages"] if "pacer" in message.response_metadata)
    return message


@pytest.mark.parametrize("create", [create_agent, create_deep_agent])
@pytest.mark.parametrize("is_async", [False, True])
def test_only_the_named_step_is_voted_on_and_the_draft_is_its_first_attempt(servers, agent, ran, create, is_async):
    proposing(servers, 15, 15)
    built = agent(create=create, min_confidence=0.7)
    out = asyncio.run(built.ainvoke(ASKED)) if is_async else built.invoke(ASKED)
    report = voted(out).response_metadata["pacer"]
    assert (ran, asked(servers), report["confidence"], report["warnings"]) == (["lookup", 15], [3, 1, 0], 0.75, [])
    for part in ("messages", "tools"):
        assert servers[1].requests[0].body[part] == servers[0].requests[1].body[part]


def test_the_winner_takes_the_drafts_place_in_the_streams(servers, agent, ran):
    proposing(servers, 150, 15, 15)
    with get_usage_metadata_callback() as counter:
        streamed = list(agent().stream(ASKED, stream_mode=["messages", "custom", "values"]))
    shown = [item[0] for mode, item in streamed if mode == "messages" and item[0].type != "tool"]
    winner = voted([item for mode, item in streamed if mode == "values"][-1])
    drafts = [call for message in shown for call in message.tool_calls if call["name"] == "refund"]
    assert (ran, len(drafts), drafts[0]["id"]) == (["lookup", 15], 1, winner.tool_calls[0]["id"])
    assert len({message.id for message in shown}) == 3 and winner.id in {message.id for message in shown}
    assert [message.text for message in shown if message.text] == ["All", " done."]
    assert [event["phase"] for mode, event in streamed if mode == "custom" and event["type"] == "pacer.phase"] == [
        "online",
        "escalation",
        "vote",
    ]
    assert {name: usage["output_tokens"] for name, usage in counter.usage_metadata.items()} == {
        name: server.generated for name, server in zip(("mini", "flash", "strong"), servers, strict=True)
    }


def test_alone_it_races_the_agents_own_model(servers, tools, ran):
    proposing(servers, 15)
    create_agent(
        models(servers)[0], tools, middleware=[PacerMiddleware([tools[1]], settings=Settings.adaptive(concurrency=1))]
    ).invoke(ASKED)
    assert (ran, asked(servers)) == (["lookup", 15], [3 + 3, 0, 0])


EDIT = {"type": "edit", "edited_action": {"name": "refund", "args": {"amount": 5}}}


@pytest.mark.parametrize(
    ("decision", "paid"), [({"type": "approve"}, [16]), (EDIT, [5]), ({"type": "reject", "message": "No."}, [])]
)
def test_an_unsure_step_goes_to_a_person_and_resumes_without_sampling(servers, agent, ran, tmp_path, decision, paid):
    proposing(servers, 150, 15, 16)
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        (pause,) = agent(saver=saver, min_confidence=0.7).invoke(ASKED, THREAD)["__interrupt__"]
    ((action,), (config,)) = pause.value["action_requests"], pause.value["review_configs"]
    assert (ran, action["name"], action["args"]) == (["lookup"], "refund", {"amount": 16})
    assert config == {"action_name": "refund", "allowed_decisions": ["approve", "edit", "reject"]}
    for amount, model in [(16, "strong"), (150, "mini"), (15, "flash")]:
        assert f'- refund({{"amount": {amount}}}): once, by {model}' in action["description"]
    with SqliteSaver.from_conn_string(str(tmp_path / "db")) as saver:
        out = agent(saver=saver, min_confidence=0.7).invoke(Command(resume={"decisions": [decision]}), THREAD)
    assert (ran[1:], asked(servers), out["messages"][-2].text) == (paid, [3, 1, 1], "Paid." if paid else "No.")


def test_a_decision_that_cannot_be_read_is_asked_for_again(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    built = agent(saver=InMemorySaver(), min_confidence=0.7)
    built.invoke(ASKED, THREAD)
    for wrong in ("yes", {"decisions": []}, {"decisions": [{"type": "accept"}]}, {"decisions": [{"type": "edit"}]}):
        assert built.invoke(Command(resume=wrong), THREAD)["__interrupt__"] and ran == ["lookup"]
    built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]


def test_with_no_checkpointer_it_says_so(servers, agent, ran):
    proposing(servers, 150, 15, 16)
    with pytest.raises(PacerError, match="has no checkpointer"):
        agent(min_confidence=0.7).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_vote_that_fails_never_lets_the_tool_run(servers, agent, ran):
    proposing(servers, 150, Http(503), Http(503))
    for beside in ([], [ModelRetryMiddleware(max_retries=1, initial_delay=0, on_failure="error")]):
        with pytest.raises(PacerError, match=r"No vote could be held.*flash failed"):
            agent(before=beside).invoke(ASKED)
    (pause,) = agent(saver=InMemorySaver(), min_confidence=0.1).invoke(ASKED, THREAD)["__interrupt__"]
    assert "flash failed" in pause.value["action_requests"][0]["description"]
    proposing(servers, 150, 150, 150)
    with pytest.raises(PacerError, match="your check returned False"):
        agent(check=lambda made: made[0]["args"]["amount"] <= 100).invoke(ASKED)
    assert set(ran) == {"lookup"}


@pytest.mark.parametrize(
    ("reply", "settings"),
    [(Http(500), Settings.adaptive(attempts=4)), (Say([]), None), (Say(words("Well"), "content_filter"), None)],
)
def test_the_agents_own_model_cannot_second_itself_for_a_voter_that_gave_nothing(servers, agent, ran, reply, settings):
    proposing(servers, 150, reply)
    with pytest.raises(PacerError, match=r"No vote could be held.*flash"):
        agent(escalates=False, settings=settings).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_lone_model_at_temperature_0_is_no_vote(servers, tools, ran):
    proposing(servers, 15)
    with pytest.raises(PacerError, match="it was the only attempt"):
        create_agent(models(servers, temperature=0)[0], tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert ran == ["lookup"]


@pytest.mark.parametrize("place", ["before", "after"])
def test_a_voter_that_drafts_as_a_fallback_cannot_second_itself(servers, agent, ran, place):
    proposing(servers, 15, 150, 15)
    servers[0].script = lambda request: Http(500)
    fallback = {place: [ModelFallbackMiddleware(models(servers, max_retries=0, stream_usage=True)[1])]}
    with pytest.raises(PacerError, match="its only voter, flash, also drafted it"):
        agent(escalates=False, **fallback).invoke(ASKED)
    report = voted(agent(**fallback).invoke(ASKED)).response_metadata["pacer"]
    assert (list(report["models"]), ran) == (["flash", "strong"], ["lookup", "lookup", 15])


def test_beside_a_lone_model_at_temperature_0_the_strong_model_votes(servers, tools, ran):
    proposing(servers, 150, 0, 15)
    mini, _, strong = models(servers, temperature=0)
    create_agent(mini, tools, middleware=[PacerMiddleware(["refund"], escalate_to=strong)]).invoke(ASKED)
    assert ran == ["lookup", 15]


def test_a_draft_of_the_models_own_fallback_is_that_models(servers, tools, ran):
    proposing(servers, 15, 15)
    servers[0].script = lambda request: Http(500)
    mini, flash, _ = models(servers, max_retries=0)
    vote = PacerMiddleware(["refund"], voters=[flash])
    with pytest.raises(PacerError, match="mini fell back to flash"):
        create_agent(mini.with_fallbacks([flash]), tools, middleware=[vote]).invoke(ASKED)
    assert ran == ["lookup"]


@pytest.fixture
def models_file(servers, tmp_path, monkeypatch):
    listed = (f'[{name}]\nbase_url = "{one.url}"\nmodel = "{name}"\n' for name, one in zip(NAMES, servers, strict=True))
    (path := tmp_path / "models.toml").write_text("".join(listed))
    monkeypatch.setenv("PACER_MODELS", str(path))


def test_a_tuned_voter_makes_the_attempts_after_a_draft_at_temperature_0(servers, tools, ran, models_file):
    proposing(servers, 150)
    greedy = servers[0].script
    servers[0].script = lambda r: greedy(r) if r.body.get("temperature") == 0 else calls(("refund", {"amount": 15}))
    vote = PacerMiddleware(["refund"], settings=Settings(method="majority", attempts=4, voters=["mini"]))
    out = create_agent(models(servers, temperature=0)[0], tools, middleware=[vote]).invoke(ASKED)
    assert (ran, [one["count"] for one in voted(out).response_metadata["pacer"]["candidates"]]) == (
        ["lookup", 15],
        [3, 1],
    )


def test_a_lone_voter_of_the_same_name_on_another_server_votes_once(servers, tools, ran, models_file):
    proposing(servers, 150, 15)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=["flash"]), min_confidence=0.7)
    agent = create_agent(chat(servers[0], model="flash"), tools, middleware=[vote], checkpointer=InMemorySaver())
    assert ("__interrupt__" in agent.invoke(ASKED, THREAD), ran, asked(servers)) == (True, ["lookup"], [2, 1, 0])


def test_a_draft_does_not_keep_a_vote_of_empty_replies_going(servers, tools, ran):
    servers[0].scripts_whole_replies = True
    servers[0].script = lambda r: calls(("refund", {"amount": 15})) if len(servers[0].requests) == 1 else Say([])
    with pytest.raises(PacerError, match="No vote could be held"):
        create_agent(models(servers)[0], tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert (ran, len(servers[0].requests)) == ([], 8)


def test_the_first_voter_of_a_tuned_file_is_the_agents_own_model(servers, tools, models_file):
    proposing(servers, 150, 15)
    vote = PacerMiddleware(["refund"], settings=Settings.adaptive(voters=["mini", "flash"]))
    out = create_agent(models(servers, temperature=0.3)[0], tools, middleware=[vote]).invoke(ASKED)
    assert voted(out).response_metadata["pacer"]["confidence"] == 0.5


def test_a_model_that_holds_votes_cannot_draft(servers, tools, ran):
    proposing(servers, 150, 15)
    with pytest.raises(PacerError, match="A model of create_model cannot vote"):
        create_agent(create_model(models(servers)[:2]), tools, middleware=[PacerMiddleware(["refund"])]).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_disputed_call_does_not_run_if_the_escalation_fails(servers, agent, ran):
    proposing(servers, 150, 15, Http(401))
    with pytest.raises(PacerError, match=r"the voters disagree\. strong gave no answer"):
        agent().invoke(ASKED)
    assert ran == ["lookup"]


def test_a_call_that_breaks_its_schema_goes_to_a_person_however_many_agree(servers, agent, ran):
    proposing(servers, *[calls(("refund", {"amount": "all of it"}))] * 3)
    (pause,) = agent(saver=InMemorySaver(), min_confidence=0.7).invoke(ASKED, THREAD)["__interrupt__"]
    assert ("schema" in pause.value["action_requests"][0]["description"], ran) == (True, ["lookup"])


def test_a_voter_that_falls_back_to_the_agents_own_model_is_no_second_opinion(servers, tools, ran):
    proposing(servers, 15, Http(500))
    mini, flash, _ = models(servers, max_retries=0)
    vote = PacerMiddleware(["refund"], voters=[flash.with_fallbacks([mini])])
    with pytest.raises(PacerError, match="flash fell back to mini"):
        create_agent(mini, tools, middleware=[vote]).invoke(ASKED)
    assert ran == ["lookup"]


def test_a_second_middleware_is_refused(servers, agent, ran):
    proposing(servers, 15, 15)
    with pytest.raises(PacerError, match="takes one PacerMiddleware"):
        agent(before=[PacerMiddleware(["lookup"])]).invoke(ASKED)
    assert not ran


def test_the_pause_outlasts_middleware_that_rebuilds_the_reply(servers, agent, ran):
    @after_model
    def rebuild(state, runtime):
        reply = state["messages"][-1]
        made = [{**call, "id": f"x{call['id']}"} for call in reply.tool_calls]
        return {"messages": [AIMessage(reply.content, id=reply.id, tool_calls=made)]}

    proposing(servers, 150, 15)
    built = agent(after=[rebuild], saver=InMemorySaver(), escalates=False, min_confidence=0.7)
    assert ("__interrupt__" in built.invoke(ASKED, THREAD), ran) == (True, ["lookup"])


def test_an_unsure_reply_from_a_cache_pauses_again(servers, agent, ran):
    @wrap_model_call
    def cached(request, handler):
        if (key := len(request.messages)) not in kept:
            kept[key] = handler(request)
        return kept[key]

    kept = {}
    proposing(servers, 150, 15)
    built = agent(before=[cached], saver=InMemorySaver(), escalates=False, min_confidence=0.7)
    outs = [built.invoke(ASKED, {"configurable": {"thread_id": thread}}) for thread in "12"]
    assert (["__interrupt__" in out for out in outs], ran, asked(servers)[1]) == ([True, True], ["lookup"] * 2, 1)


def test_calls_that_share_an_id_get_their_own_decisions(tools, ran):
    def paying(*amounts):
        made = [{"name": "refund", "args": {"amount": amount}, "id": "0"} for amount in amounts]
        return TakesTools(responses=[AIMessage("", tool_calls=made), AIMessage("Done.")])

    vote = PacerMiddleware(["refund"], voters=[paying(1)], min_confidence=0.7)
    built = create_agent(paying(15, 99), tools, middleware=[vote], checkpointer=InMemorySaver())
    built.invoke(ASKED, THREAD)
    built.invoke(Command(resume={"decisions": [{"type": "approve"}, EDIT]}), THREAD)
    assert sorted(ran) == [5, 15]


@pytest.mark.parametrize("is_async", [False, True])
def test_a_subagent_runs_a_named_tool_only_after_a_vote_of_its_own(servers, tools, ran, is_async):
    def script(request):
        if request.body["messages"][-1]["role"] == "tool":
            return Say(words("Done."))
        handing_on = ("task", {"description": "Pay 15.", "subagent_type": "general-purpose"})
        return calls(("refund", {"amount": 15}) if request.prompt.endswith("Pay 15.") else handing_on)

    def run(**options):
        built = create_deep_agent(mini, tools, middleware=[vote], **options)
        return asyncio.run(built.ainvoke(ASKED)) if is_async else built.invoke(ASKED)

    for server in servers:
        server.script, server.scripts_whole_replies = script, True
    mini, flash, _ = models(servers)
    vote = PacerMiddleware(["refund"], voters=[flash])
    with pytest.raises(PacerError, match="A subagent called refund with no vote"):
        run()
    assert (ran, asked(servers)[1]) == ([], 0)
    run(subagents=[{**GENERAL_PURPOSE_SUBAGENT, "middleware": [vote]}])
    assert (ran, asked(servers)[1]) == ([15], 1)


def test_a_voter_of_the_same_class_gets_no_signature_of_the_agents_model(servers, tools):
    own, other = (
        claude(server, model=f"claude-{name}", streaming=True) for server, name in zip(servers, "ab", strict=False)
    )
    for server in servers:
        server.script, server.scripts_whole_replies = lambda request: calls(("refund", {"amount": 15})), True
    thought = [{"type": "thinking", "thinking": "Hm.", "signature": SIGNATURE}, {"type": "text", "text": "Which?"}]
    earlier = AIMessage(thought, response_metadata={"model_name": "claude-a", "model_provider": "anthropic"})
    built = create_agent(own, tools, middleware=[PacerMiddleware(["refund"], voters=[other])])
    built.invoke({"messages": ["Refund it.", earlier, "Order 7."]}, interrupt_before=["tools"])
    assert [SIGNATURE in json.dumps(server.requests[0].body) for server in servers[:2]] == [True, False]


def test_a_check_of_calls_does_not_force_the_agent_to_act(servers, agent, ran):
    proposing(servers, 15, Say(words("I cannot refund that.")), Say(words("I cannot refund that.")))
    out = agent(check=lambda made: made[0]["args"]["amount"] <= 100).invoke(ASKED)
    assert (ran, out["messages"][-1].text) == (["lookup"], "I cannot refund that.")


@pytest.mark.parametrize("place", ["before", "after"])
def test_the_vote_sees_what_other_middleware_made_of_the_request(servers, agent, ran, place):
    @wrap_model_call
    def switch(request, handler):
        return handler(request.override(model=strong, system_message=SystemMessage("Be careful.")))

    strong = models(servers)[2]
    proposing(servers, 150, 15, 15)
    out = agent(escalates=False, **{place: [switch]}).invoke(ASKED)
    assert (ran, asked(servers), list(voted(out).response_metadata["pacer"]["models"])) == (
        ["lookup", 15],
        [0, 1, 3],
        ["strong", "flash"],
    )
    assert servers[1].requests[0].body["messages"][0]["content"] == "Be careful."


@pytest.mark.parametrize("place", ["before", "after"])
def test_beside_a_fallback_and_summarisation(servers, agent, ran, place):
    proposing(servers, 150, 15, 15)
    servers[0].script = lambda request: Http(500)
    beside = [
        ModelFallbackMiddleware(models(servers)[2]),
        SummarizationMiddleware(models(servers)[2], trigger=("messages", 9), keep=("messages", 5)),
    ]
    history = [(role, "Hello.") for _ in range(5) for role in ("user", "ai")]
    servers[2].script = lambda r, steps=servers[2].script: (
        steps(r) if "tools" in r.body else Say(words("They said hello."))
    )
    agent(escalates=False, **{place: beside}).invoke({"messages": [*history, *ASKED["messages"]]})
    assert ran == ["lookup", 15] and "They said hello." in servers[1].requests[0].body["messages"][0]["content"]


@pytest.mark.parametrize("place", ["before", "after"])
def test_an_edit_in_langchains_own_approval_is_kept(servers, agent, ran, place):
    proposing(servers, 15, 15)
    built = agent(saver=InMemorySaver(), min_confidence=0.7, **{place: [HumanInTheLoopMiddleware({"refund": True})]})
    built.invoke(ASKED, THREAD)
    built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]


def test_an_unsure_call_that_a_person_has_edited_is_not_shown_again_as_it_was(servers, agent, ran):
    proposing(servers, 150, 15)
    approval = HumanInTheLoopMiddleware({"refund": True})
    built = agent(saver=InMemorySaver(), escalates=False, min_confidence=0.7, after=[approval])
    built.invoke(ASKED, THREAD)
    assert "__interrupt__" not in built.invoke(Command(resume={"decisions": [EDIT]}), THREAD)
    assert ran == ["lookup", 5]


class Verdict(BaseModel):
    refunded: bool


@pytest.mark.parametrize(
    ("strategy", "reply"),
    [(ToolStrategy, calls(("Verdict", {"refunded": False}))), (ProviderStrategy, Say(words('{"refunded": false}')))],
)
def test_a_winner_may_be_the_agents_structured_response(servers, agent, ran, strategy, reply):
    proposing(servers, 150, reply, reply)
    out = agent(agents={"response_format": strategy(Verdict)}).invoke(ASKED)
    assert (ran, out["structured_response"]) == (["lookup"], Verdict(refunded=False))


def test_a_misspelt_tool_is_reported(servers, tools):
    proposing(servers, 15)
    with pytest.warns(UserWarning, match="names refnud"):
        create_agent(models(servers)[0], tools, middleware=[PacerMiddleware(["refnud"])]).invoke(ASKED)
    with pytest.raises(PacerError, match="list of tools"):
        PacerMiddleware([])


def test_a_kept_step_opens_in_report_and_review(servers, agent, pacer, monkeypatch):
    monkeypatch.setenv("PACER_RUNS", "runs")
    proposing(servers, 150, 15, 16)
    path = voted(agent().invoke(ASKED)).response_metadata["pacer_run"]
    assert "key-of" not in Path(path).read_text()
    assert pacer("report", path, "--out=run.html").status == 0 and "flash" in Path("run.html").read_text()
    servers[0].script, servers[0].requests = lambda request: calls(("refund", {"amount": 15})), []
    (compared,) = json.loads(pacer("review", path, "--json").out)["results"]
    assert (compared["repeats"][0]["votes"][0]["count"], compared["repeats"][0]["changed"]) == (2, 1)
    roles = [message["role"] for message in servers[0].requests[0].body["messages"]]
    assert roles == ["user", "assistant", "tool", "assistant", "user"]
