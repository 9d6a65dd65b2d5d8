"""prepare: read the question, check everything that can be checked for free, and start afresh."""

import hashlib
import uuid

from langchain_core.messages import AIMessage, HumanMessage
from langgraph.types import Overwrite

from pacer_graph.answers.judge import Judge
from pacer_graph.engine.conversation import problem_from
from pacer_graph.engine.kind import choose_kind, with_fitting_measure
from pacer_graph.engine.run import is_greedy
from pacer_graph.engine.start import shaping_request, with_settings
from pacer_graph.engine.tokenizer import check_tokenizer
from pacer_graph.nodes.overrides import with_overrides
from pacer_graph.nodes.step import Step, Update
from pacer_graph.settings import merged
from pacer_graph.state import STATE_FORMAT, State

QUESTION_MARK = "pacer_question"


async def prepare(state: State, step: Step) -> Update:
    model, run_key = step.setup.model, uuid.uuid4().hex
    request = {**shaping_request(model), **(step.model_call.request if step.model_call else {})}
    settings = with_fitting_measure(with_overrides(step.setup.settings, step.overrides), request)
    if settings.stop_lead and is_greedy({**model.fields, **settings.model_dump(exclude_none=True)}):
        settings = merged(settings, {"attempts": 1, "warmup": None})  # a race of copies of one reply would tell nothing
    choose_kind(settings, request, False, step.own, Judge(""))  # raises on broken tools or schemas
    messages = state.get("messages") or []
    question = _fresh_question(state)
    native = step.model_call is not None or "tools" in request or settings.answer_format == "auto"
    problem, history_length = problem_from(question, messages, native=native)
    if request:
        problem["request"] = request
    await check_tokenizer(settings.tokenizer)
    in_messages = history_length < len(messages)
    return {
        "state_format": STATE_FORMAT,
        "run_key": run_key,
        "settings": settings.model_dump(),
        "server": await model.describe(with_settings(step.options(run_key), settings, step.runtime.stream_writer)),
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
