import pytest
from langchain_core.prompts import ChatPromptTemplate, PromptTemplate

from pacer_graph import PacerError, Settings, create_graph
from pacer_graph.prompts.templates import BUILT_IN
from tests.helpers import QUESTION, SMALL, chat, contested, small_graph


def test_filling_is_one_pass_and_escapes_nothing(server):
    template = r"REVIEW {{ question }} \boxed{} x^{{2}} {{ab}} {{Name}} $5 \boxed{{{answer}}} {single}"
    question = r"Is a<b & {{packet}} \1 $x?"
    small_graph(server, review_prompt=template, solve_prompt="Q: {{question}}").invoke({"question": question})
    assert server.attempts[0].prompt == f"Q: {question}"
    assert (
        server.reviews[0].prompt == f"REVIEW {question} " + r"\boxed{} x^{{2}} {{ab}} {{Name}} $5 \boxed{43} {single}"
    )


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"review_prompt": "{{question}} {{pakcet}}"}, "{{pakcet}}"),
        ({"solve_prompt": "{{question}} {{packet}}"}, "{{packet}}"),
        ({"review_prompt": "Think again."}, "blind, paper, self_refine, verify"),
        ({"review_prompt": __file__}, "neither a built-in name"),
    ],
)
def test_a_bad_template_costs_nothing(server, setting, cause):
    with pytest.raises(PacerError, match=cause):
        create_graph(settings=Settings(**setting))
    with pytest.raises(PacerError, match=cause):
        create_graph().invoke(QUESTION, context=setting)
    assert not server.requests


@pytest.mark.parametrize("name", BUILT_IN["review"])
def test_built_in_reviews(server, name):
    server.script = contested()
    small_graph(server, review_prompt=name).invoke(QUESTION)
    prompt = server.reviews[0].prompt
    assert ("Support: " in prompt) == (name in ("paper", "verify"))
    assert ("Candidate answer: 43" in prompt) == (name != "self_refine")
    assert "{{" not in prompt


def test_self_refine_never_sees_the_packet_and_a_review_always_sees_the_question(server):
    small_graph(server, method="self_refine", review_prompt="REVIEW {{packet}} {{candidates}}").invoke(QUESTION)
    assert [message["content"] for message in server.reviews[0].body["messages"]] == [
        server.attempts[0].prompt,
        "REVIEW (not shown) (not shown)",
    ]


@pytest.mark.parametrize(
    "template",
    [
        PromptTemplate.from_template("REVIEW\n\n{question} \\boxed{{{answer}}}"),
        PromptTemplate.from_template("{word}\n\n{question} \\boxed{{{answer}}}").partial(word="REVIEW"),
        ChatPromptTemplate([("system", "REVIEW"), ("human", "{question} \\boxed{{{answer}}}")]),
    ],
)
def test_langchain_templates(server, template):
    create_graph(chat(server), Settings(**SMALL), review_prompt=template).invoke({"question": "a<{b}"})
    assert server.reviews[0].prompt == "REVIEW\n\na<{b} \\boxed{43}"


def test_a_langchain_template_that_cannot_work_is_refused():
    with pytest.raises(PacerError, match="unknown variable x"):
        create_graph(review_prompt=PromptTemplate.from_template("{x}"))
    with pytest.raises(PacerError, match="computes with answer"):
        create_graph(review_prompt=PromptTemplate.from_template("{{ answer | upper }}", template_format="jinja2"))
