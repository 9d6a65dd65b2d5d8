"""prepare: read the question, check everything that can be checked for free, and start afresh."""

import asyncio
import hashlib
import uuid

from langchain_core.messages import AIMessage, HumanMessage
from langgraph.types import Overwrite

from pacer_graph.answers.judge import Judge
from pacer_graph.engine.conversation import problem_from
from pacer_graph.engine.kind import choose_kind, with_fitting_measure
from pacer_graph.engine.line_up import line_up_for
from pacer_graph.engine.start import shaping_request, with_settings
from pacer_graph.engine.tokenizer import check_tokenizer
from pacer_graph.errors import InputError
from pacer_graph.models.fields import without_hosted
from pacer_graph.nodes.overrides import with_overrides
from pacer_graph.nodes.step import Step, Update
from pacer_graph.state import STATE_FORMAT, State

QUESTION_MARK = "pacer_question"


async def prepare(state: State, step: Step) -> Update:
    run_key, call, team = uuid.uuid4().hex, step.model_call, step.setup.team
    settings = with_overrides(step.setup.settings, step.overrides)
    if settings.escalate_to and not team.may_escalate(step.setup.settings):
        raise InputError("This graph has no node escalate: give escalate_to when you create it.")
    # A model of the models file is made when it is first named, which may block.
    roles = await asyncio.to_thread(team.roles, settings) if team.listed else team.roles(settings)
    request = {**shaping_request(roles.voters), **(call.request if call else {})}
    settings = with_fitting_measure(settings, request)
    choose_kind(settings, request, False, step.own, Judge(""))  # raises on broken tools or schemas
    messages = state.get("messages") or []
    question = _fresh_question(state)
    native = call is not None or "tools" in request or settings.answer_format == "auto"
    problem, history_length = problem_from(question, messages, native=native)
    if request:
        problem["request"] = without_hosted(request)
    await check_tokenizer(settings.tokenizer)
    options = with_settings(step.options(run_key), settings, step.emit)
    line_up, settings = await line_up_for(roles, settings, options)
    in_messages = history_length < len(messages)
    return {
        "state_format": STATE_FORMAT,
        "run_key": run_key,
        "settings": settings.model_dump(),
        "server": line_up["servers"][line_up["voters"][0]],
        "line_up": line_up,
        "problem": problem,
        "history_length": history_length,
        "messages": [],  # see Messages
        "question_digest": None if question is None else _digest(question),
        "echo_question": question is not None and not in_messages,
        "two_questions": question is not None
        and not in_messages
        and bool(messages)
        and isinstance(messages[-1], HumanMessage),
        "verdicts": [],
        "warmup_traces": [],
        "threshold": None,
        "online_traces": [],
        "top_answers": [],
        "packet": [],
        "packet_text": "",
        "review_plan": None,
        "escalating": False,
        "escalation": None,
        "reviews": Overwrite([]),
        "answer": None,
        "pacer": None,
    }


def _fresh_question(state: State) -> object:
    """A parent that has a `question` key keeps passing it, long after it was answered."""
    question, messages = state.get("question"), state.get("messages") or []
    if not isinstance(question, str) or not messages:
        return question
    if not question.strip():
        return None  # a form's empty field
    answered = (m.response_metadata.get(QUESTION_MARK) for m in messages if isinstance(m, AIMessage))
    return None if isinstance(messages[-1], HumanMessage) and _digest(question) in answered else question


def _digest(question: object) -> str:
    return hashlib.sha256(str(question).encode(errors="replace")).hexdigest()[:16]
