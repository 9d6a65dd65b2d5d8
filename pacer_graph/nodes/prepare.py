"""Before any token is spent: read the question, settle the settings, and find out who votes."""

import asyncio
import uuid

from langchain_core.messages import HumanMessage

from pacer_graph.engine.excerpts import check_tokenizer
from pacer_graph.engine.line_up import line_up_for, shaping_request
from pacer_graph.engine.question import Question
from pacer_graph.engine.run import Run
from pacer_graph.engine.run_settings import with_answer_format, with_fitting_measure, with_overrides
from pacer_graph.errors import InputError
from pacer_graph.invocation import Invocation
from pacer_graph.records import digest_of
from pacer_graph.state import State, Update, fresh_state

QUESTION_MARK = "pacer_question"
"""In a reply's `response_metadata`: the digest of the `question` that it answers, or empty if that was a message."""


async def prepare(state: State, invocation: Invocation) -> Update:
    spec, question, team = invocation.spec, invocation.question, invocation.spec.team
    settings = with_overrides(spec.settings, invocation.overrides)
    if settings.escalate_to and not team.may_escalate(spec.settings):
        raise InputError("This graph has no node escalate: give escalate_to when you create it.")
    # A model of the models file is made when it is first named, which may block.
    roles = await asyncio.to_thread(team.roles, settings) if team.listed else team.roles(settings)

    bound = shaping_request(roles.voters)
    request, is_whole = (
        {**bound, **(question.request if question else {})},
        bool(question and question.wants == "whole_reply"),
    )
    settings = with_answer_format(settings, {} if spec.own.extract else request, for_whole_reply=is_whole)
    settings = with_fitting_measure(settings, request)
    text, messages = _fresh_question(state), state.get("messages") or []
    if question is None:
        native = "tools" in request or settings.answer_format == "auto"
        question = Question.of(text, messages, native=native, output=spec.output)
    question = question.over(bound)

    await check_tokenizer(settings.tokenizer)
    caller = invocation.caller(uuid.uuid4().hex)
    line_up, settings = await line_up_for(roles, settings, caller.options(question, settings))
    invocation.begin(Run.of(question, roles, line_up, settings, spec.own, caller))

    is_apart = text is not None and question.history_length == len(messages)
    return {
        **fresh_state(),
        "run_key": caller.run_key,
        "settings": settings.model_dump(),
        "overrides": dict(invocation.overrides),
        "line_up": line_up,
        "problem": question.problem,
        "history_length": question.history_length,
        "question_digest": None if text is None else digest_of(text),
        "echo_question": is_apart,
        "two_questions": is_apart and bool(messages) and isinstance(messages[-1], HumanMessage),
    }


def _fresh_question(state: State) -> object:
    """A parent that has a `question` key keeps passing it, long after it was answered."""
    question, messages = state.get("question"), state.get("messages") or []
    if not isinstance(question, str) or not messages:
        return question
    if not question.strip():
        return None  # a form's empty field
    marks = [message.response_metadata.get(QUESTION_MARK) for message in messages]
    last_reply = max((n for n, mark in enumerate(marks) if mark is not None), default=-1)
    has_new_message = any(isinstance(message, HumanMessage) for message in messages[last_reply + 1 :])
    return None if has_new_message and digest_of(question) in marks else question
