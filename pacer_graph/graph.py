"""The wiring: Algorithm 1 of the paper, one node a step."""

from collections.abc import Callable, Hashable
from typing import Any

from langchain_core.language_models import LanguageModelLike
from langchain_core.prompts import BasePromptTemplate
from langgraph.graph import END, START, StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.types import Checkpointer
from pydantic import BaseModel

from pacer_graph.answers.kinds.custom import OwnFunctions
from pacer_graph.answers.kinds.tool_calls import Effect
from pacer_graph.engine.check import Check
from pacer_graph.engine.kind import shapes_replies
from pacer_graph.engine.start import shaping_request
from pacer_graph.errors import InputError
from pacer_graph.models.team import Voters, team_of
from pacer_graph.nodes.assemble_packet import assemble_packet
from pacer_graph.nodes.escalate import after_selection, escalate
from pacer_graph.nodes.overrides import given_or_default, with_overrides
from pacer_graph.nodes.prepare import prepare
from pacer_graph.nodes.review import fan_out, review
from pacer_graph.nodes.sampling import online_sampling, warmup
from pacer_graph.nodes.select_top_n import select_top_n
from pacer_graph.nodes.step import Setup, as_node
from pacer_graph.nodes.vote import vote
from pacer_graph.prompts.from_langchain import template_text
from pacer_graph.settings import MAX_ATTEMPTS, Settings
from pacer_graph.state import Input, MessagesOnly, Output, ParsedOutput, State

PacerGraph = CompiledStateGraph[State, Any, Any, Output]


def create_graph(
    model: Voters = None,
    settings: Settings | None = None,
    *,
    review_prompt: str | BasePromptTemplate[Any] | None = None,
    extract: Callable[[str], str | None] | None = None,
    same: Callable[[str, str], bool] | None = None,
    checkpointer: Checkpointer = None,
    name: str = "pacer",
    output: type[BaseModel] | None = None,
    key: Callable[[str], Hashable] | None = None,
    messages_only: bool = False,
    check: Check | None = None,
    effect: Effect | None = None,
    escalate_to: LanguageModelLike | None = None,
    reviewer: LanguageModelLike | None = None,
) -> PacerGraph:
    """PACER as a graph that takes `question` or `messages`, and gives `answer`, `messages` and `pacer`.

    Args:
        model: Any LangChain chat model, or a list of them that vote together. Tools or a response format may be bound
            to it. Left out, the setting `voters` or `PACER_BASE_URL` says which model to ask.
        settings: The defaults of every run. Left out, they come from `PACER_SETTINGS`, or are the paper's.
        review_prompt: Template text, a built-in name or a LangChain template, in place of the setting.
        extract: Reads the answer, or None, from the text after the thinking.
        same: Says whether two answers are the same.
        output: A pydantic model. Answers must be valid instances of it, and the winner comes back as `parsed`.
        key: Turns an answer into a hashable value. Answers with equal keys vote together.
        messages_only: Read and write no key but `messages`, so that a parent's other keys are left alone.
        check: Your own test of an answer, which rejects it by returning false or by raising. It may be async.
        effect: Says what a tool call would do, as a hashable value. Calls with equal effects vote together.
        escalate_to: A stronger model, which answers a contested question in place of the reviews.
        reviewer: The model that does the reviews. Left out, each trace is reviewed by the model that made it.
    """
    if output is not None and not (isinstance(output, type) and issubclass(output, BaseModel)):
        raise InputError(
            f"output must be a pydantic model class, not {output!r:.80}. For a JSON Schema, set answer_schema."
        )
    settings = given_or_default(settings, "paper")
    team = team_of(settings, model, escalate_to, reviewer)
    fields = prompt_field(review_prompt)
    if output:
        fields["answer_schema"] = output.model_json_schema()
    if (
        "answer_format" not in settings.model_fields_set
        and extract is None
        and shapes_replies(shaping_request(team.known_voters(settings)))
    ):
        fields["answer_format"] = "auto"
    own = OwnFunctions(extract, same, key, output.model_validate_json if output else None, check=check, effect=effect)
    setup = Setup(team, with_overrides(settings, fields), own, messages_only)
    return wire(setup, checkpointer, name, MessagesOnly if messages_only else ParsedOutput if output else Output)


def prompt_field(review_prompt: str | BasePromptTemplate[Any] | None) -> dict[str, Any]:
    if isinstance(review_prompt, BasePromptTemplate):
        review_prompt = template_text(review_prompt)
    return {} if review_prompt is None else {"review_prompt": review_prompt}


def wire(
    setup: Setup,
    checkpointer: Checkpointer = None,
    name: str = "pacer",
    output: type[Any] = Output,
    context: type[Settings] | None = None,
) -> PacerGraph:
    given = MessagesOnly if setup.messages_only else Input
    graph: StateGraph[State, Any, Any, Output] = StateGraph(
        State, context or Settings, input_schema=given, output_schema=output
    )
    for node in (prepare, warmup, online_sampling, select_top_n, assemble_packet, review, vote):
        graph.add_node(node.__name__, as_node(node, setup))

    graph.add_edge(START, "prepare")
    graph.add_edge("prepare", "warmup")
    graph.add_edge("warmup", "online_sampling")
    graph.add_edge("online_sampling", "select_top_n")
    if setup.team.may_escalate(setup.settings):
        graph.add_node("escalate", as_node(escalate, setup))
        graph.add_conditional_edges("select_top_n", after_selection, ["escalate", "assemble_packet"])
        graph.add_edge("escalate", "vote")
    else:
        graph.add_edge("select_top_n", "assemble_packet")
    graph.add_conditional_edges("assemble_packet", fan_out, ["review", "vote"])
    graph.add_edge("review", "vote")
    graph.add_edge("vote", END)

    # Streams are limited by `concurrency`. LangGraph's own limit would also queue checkpoint writes.
    return graph.compile(checkpointer, name=name).with_config(max_concurrency=2 * MAX_ATTEMPTS)
