"""PACER as a graph: Algorithm 1 of the paper, with one node for each step. `nodes/` has the steps."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any, cast

from langchain_core.language_models import LanguageModelLike
from langchain_core.prompts import BasePromptTemplate
from langgraph.graph import END, START
from langgraph.types import All, Checkpointer
from pydantic import BaseModel

from pacer_graph.answers.custom import Check, Effect, OwnFunctions
from pacer_graph.engine.run import Run
from pacer_graph.engine.run_settings import given_or_default, with_overrides
from pacer_graph.errors import InputError
from pacer_graph.form import form_of
from pacer_graph.invocation import GraphSpec, Invocation, PacerBuilder, PacerGraph, as_node
from pacer_graph.models.team import Voters, team_of
from pacer_graph.nodes.packet import assemble_packet, select_top_n
from pacer_graph.nodes.prepare import prepare
from pacer_graph.nodes.review import after_selection, escalate, review, to_reviews
from pacer_graph.nodes.sampling import online_sampling, warmup
from pacer_graph.nodes.vote import vote
from pacer_graph.prompts.templates import prompt_field
from pacer_graph.records import PacketEntry, Trace
from pacer_graph.settings import MAX_ATTEMPTS, NODES, Settings
from pacer_graph.state import Input, MessagesOnly, Output, ParsedOutput, State, fresh_state
from pacer_graph.stored.migrations import StoredState


def build_graph(
    spec: GraphSpec | None,
    given: type[Any] = Input,
    output: type[Any] = Output,
    *,
    first: str = "prepare",
    **compiling: Any,
) -> PacerGraph:
    """With no `spec`, each call brings its own `Invocation`."""
    form = form_of(spec.settings, has_one_voter=spec.team.has_one_voter(spec.settings)) if spec else None
    graph = PacerBuilder(StoredState, form, input_schema=given, output_schema=output)
    graph.spec = spec
    for node in (prepare, warmup, online_sampling, select_top_n, assemble_packet, review):
        graph.add_node(node.__name__, as_node(node.__name__, node))
    graph.add_node("vote", as_node("vote", partial(vote, report_in_reply=output is MessagesOnly)))

    graph.add_edge(START, first)
    graph.add_edge("prepare", "warmup")
    graph.add_edge("warmup", "online_sampling")
    graph.add_edge("online_sampling", "select_top_n")
    if spec is None or spec.team.may_escalate(spec.settings):
        graph.add_node("escalate", as_node("escalate", escalate))
        graph.add_conditional_edges("select_top_n", after_selection, ["escalate", "assemble_packet"])
        graph.add_edge("escalate", "vote")
    else:
        graph.add_edge("select_top_n", "assemble_packet")
    graph.add_conditional_edges("assemble_packet", to_reviews, ["review", "vote"])
    graph.add_edge("review", "vote")
    graph.add_edge("vote", END)

    # Streams are limited by `concurrency`. LangGraph's own limit would also queue checkpoint writes.
    return graph.compile(**{"name": "pacer", **compiling}).with_config(max_concurrency=2 * MAX_ATTEMPTS)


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
    interrupt_before: All | list[str] | None = None,
    interrupt_after: All | list[str] | None = None,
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
        check: Your own test of an answer, which returns True if it passes. It may be async.
        effect: Says what a tool call would do, as a hashable value. Calls with equal effects vote together.
        escalate_to: A stronger model, which answers a contested question in place of the reviews.
        reviewer: The model that does the reviews. Left out, each trace is reviewed by the model that made it.
        interrupt_before: The nodes before which a run pauses, such as `["review"]`.
        interrupt_after: The nodes after which it pauses.

    The graph's `context_schema` is its form in Studio. A parent offers that form by taking it as its own.
    """
    if output is not None and not (isinstance(output, type) and issubclass(output, BaseModel)):
        raise InputError(
            f"output must be a pydantic model class, not {output!r:.80}. For a JSON Schema, set answer_schema."
        )
    settings = given_or_default(settings, "paper")
    team = team_of(settings, model, escalate_to, reviewer)
    fields: dict[str, Any] = prompt_field(review_prompt)
    if output:
        fields["answer_schema"] = output.model_json_schema()
    spec = GraphSpec(team, with_overrides(settings, fields), OwnFunctions(extract, same, key, check, effect), output)
    schemas = (MessagesOnly, MessagesOnly) if messages_only else (Input, ParsedOutput if output else Output)
    pauses: dict[str, Any] = {"interrupt_before": interrupt_before, "interrupt_after": interrupt_after}
    known = ["prepare", *NODES, *(["escalate"] if team.may_escalate(spec.settings) else [])]
    for argument, nodes in pauses.items():
        if nodes not in (None, "*") and (isinstance(nodes, str) or set(nodes).difference(known)):
            raise InputError(f"{argument} must be a list of some of {', '.join(known)}, not {nodes!r:.80}.")
    return build_graph(spec, *schemas, checkpointer=checkpointer, name=name, **pauses)


async def reviewed(
    run: Run,
    traces: Sequence[Trace],
    threshold: float | None,
    until: str | None = "vote",
    packet: Sequence[PacketEntry] = (),
) -> State:
    """Run the graph on traces that were sampled earlier, from `select_top_n` up to the node `until`, or to its end."""
    state = {**fresh_state(), "online_traces": traces, "threshold": threshold, "reviews": []}
    state |= {"settings": run.settings.model_dump(), "packet": list(packet)}
    invocation, pauses = Invocation(None, run=run), [until, "vote"] if until else []
    return cast(State, await _from_selection().ainvoke(state, context=invocation, interrupt_before=pauses))


class _ParsedState(State, ParsedOutput):
    pass


@cache
def _from_selection() -> PacerGraph:
    return build_graph(None, State, _ParsedState, first="select_top_n", checkpointer=False)
