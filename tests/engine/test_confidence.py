"""The confidence never claims an agreement that was not there, and the rivals are shown."""

import pytest

from pacer_graph import Settings, create_graph, create_model
from tests.helpers import QUESTION, SMALL, chat, codes, contested, four_agree, small_graph
from tests.scripted import Http, Say, by_attempt, calls, trace, words


def delete_account(account: str) -> str:
    """Delete an account."""


def report_of(reply):
    return reply.response_metadata["pacer"]


def warned(reply):
    return [warning["code"] for warning in report_of(reply)["warnings"]]


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: model.with_retry()], ids=["fast", "langchain"])
def test_a_caching_server_gives_one_sample(server, wrap):
    server.script, server.most_choices = lambda request: trace("43", id="chatcmpl-same"), 1
    reply = create_model(wrap(chat(server))).invoke("Q?")
    assert (report_of(reply)["confidence"], warned(reply)) == (2 / 3, ["cached_replies"])
    assert len(server.requests) < 16


def test_the_same_id_with_other_words_is_another_sample(server):
    server.script = four_agree(lambda request: trace("43", id="chatcmpl-same", tag=f"t{request.seed}"))
    assert create_graph(chat(server), Settings.adaptive(seed=0)).invoke(QUESTION)["pacer"]["confidence"] == 5 / 6


@pytest.mark.parametrize(
    ("own", "arguments"),
    [({"temperature": 0}, {}), ({}, {"temperature": 0}), ({}, {"top_k": 1}), ({"extra_body": {"min_p": 1}}, {})],
)
def test_a_greedy_model_is_asked_once_and_has_no_confidence(server, own, arguments):
    reply = create_model(chat(server, **own), Settings.adaptive(min_confidence=0.1)).invoke("Q?", **arguments)
    assert (report_of(reply)["confidence"], warned(reply), len(server.requests)) == (
        None,
        ["identical_traces", "unsure"],
        1,
    )


def test_a_greedy_model_behind_two_wrappers_is_still_one(server):
    model = chat(server, temperature=0)
    reply = create_model([model, model.with_retry()]).invoke("Q?")
    assert (report_of(reply)["confidence"], warned(reply)) == (None, ["identical_traces"])


def test_greedy_voters_have_one_say_each_however_many_rounds(server):
    voters = [chat(server, model=name, temperature=0) for name in "ab"]
    reply = create_model(voters, Settings.adaptive(attempts=16)).invoke("Q?")
    assert (report_of(reply)["confidence"], warned(reply)) == (3 / 4, ["identical_traces"])


@pytest.mark.parametrize("wrap", [lambda model: model, lambda model: model.with_retry()], ids=["fast", "langchain"])
def test_what_constrains_the_replies_does_not_constrain_their_judge(server, wrap):
    server.script = lambda request: Say(words("no" if request.is_grouping else f"It is {request.seed}"))
    model = chat(server, logit_bias={16: 100}, extra_body={"guided_choice": ["1", "2"], "priority": 1})
    create_model(wrap(model), Settings.adaptive(attempts=2, seed=0, method="majority")).invoke("Rate it.")
    sent = {
        (r.is_grouping, *map(r.body.__contains__, ("logit_bias", "guided_choice", "priority"))) for r in server.requests
    }
    assert sent == {(False, True, True, True), (True, False, False, True)}


def test_a_setting_can_lift_the_models_temperature(server):
    server.script = four_agree(server.script)
    reply = create_model(chat(server, temperature=0), Settings.adaptive(seed=0, temperature=0.7)).invoke("Q?")
    assert report_of(reply)["confidence"] == 5 / 6


def test_streams_that_broke_off_count_against_the_answer(server):
    server.script = by_attempt(trace("7"), *[trace("43", finish=None)] * 2, Http(400))
    out = small_graph(server, attempts=4, method="majority", model={"max_retries": 0}).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["confidence"]) == ("7", 2 / 5)


def test_total_disagreement_shows_every_rival_and_gets_no_review(server):
    server.script = lambda request: calls(("delete_account", {"account": f"acct-{request.seed}"}))
    model = create_model(chat(server), Settings.adaptive(attempts=5, seed=0, min_confidence=0.5))
    reply = model.bind_tools([delete_account]).invoke("Q?")
    rivals = report_of(reply)["candidates"]
    assert (report_of(reply)["confidence"], warned(reply), len(server.requests)) == (2 / 7, ["unsure"], 5)
    assert [(rival["tool_calls"][0]["args"]["account"], rival["count"], rival["models"]) for rival in rivals] == [
        (f"acct-{n}", 1, ["scripted"]) for n in range(5)
    ]


def test_the_rivals_outlast_reviews_that_converge(server):
    server.script = contested(trace("43"))
    out = small_graph(server, min_confidence=0.3).invoke(QUESTION)
    assert ([vote["answer"] for vote in out["pacer"]["votes"]], "unsure" in codes(out)) == (["43"], False)
    assert [(rival["answer"], rival["count"]) for rival in out["pacer"]["candidates"]] == [
        ("41", 2),
        ("43", 2),
        ("1/2", 1),
        ("7", 1),
    ]


def test_a_judge_that_fails_is_reported_and_prose_that_never_agrees_stops_at_eight(server):
    server.script = lambda request: Http(400) if request.is_grouping else Say(words(f"A poem, {request.seed}"))
    reply = create_model(chat(server), Settings.adaptive(seed=0)).invoke("Write a poem.")
    assert (warned(reply), report_of(reply)["confidence"]) == (["grouping_failed"], 0.2)
    assert (len(server.attempts), len(server.reviews)) == (8, 0)


def test_prose_that_was_never_compared_does_not_count_as_agreeing(server):
    prose = [Say(words(f"I will not, because {why}", 9.0)) for why in ("rules", "tired")]
    server.script = by_attempt(*prose, *[calls(("delete_account", {"account": "a"}), confidence=1.0)] * 3)
    settings = Settings(**{**SMALL, "attempts": 5, "warmup": 5, "keep_percent": 100, "method": "deepconf"})
    reply = create_model(chat(server), settings).bind_tools([delete_account]).invoke("Q?")
    assert (reply.tool_calls, report_of(reply)["confidence"]) == ([], 2 / 7)


def test_a_call_left_as_text_is_reported(server):
    left = Say(words('<tool_call>{"name": "delete_account", "arguments": {"account": "a"}}</tool_call>'))
    server.script = by_attempt(left, left, calls(("delete_account", {"account": "a"})))
    model = create_model(chat(server), Settings(attempts=3, method="majority", seed=0))
    reply = model.bind_tools([delete_account]).invoke("Q?")
    assert reply.tool_calls and "--tool-call-parser hermes" in str(report_of(reply)["warnings"])


def test_a_batch_counts_rows_under_min_confidence_as_doubtful(server, pacer, tmp_path):
    (tmp_path / "q.jsonl").write_text('{"question": "Q?"}')
    assert "Doubtful: 0" in pacer("batch", "q.jsonl", "--out=a.csv").out
    assert "Doubtful: 1" in pacer("batch", "q.jsonl", "--out=a.csv", "--min-confidence=0.9").out
