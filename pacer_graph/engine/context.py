"""Making requests fit the server's context length."""

from collections.abc import Sequence
from typing import NamedTuple

from langchain_core.messages import BaseMessage, SystemMessage

from pacer_graph.engine.run import Participant, Run
from pacer_graph.models.errors import QuestionTooLong
from pacer_graph.prompts.size import estimated_tokens

LEAST_ROOM = 16


class Room(NamedTuple):
    tokens: int
    """What may be generated: as much as was wanted, or the rest of the context."""
    exact: bool


async def room_after(run: Run, asked: Participant, messages: Sequence[BaseMessage], wanted: int) -> Room:
    context, tools = asked.context_length, run.fields.get("tools")
    sized = [*messages, SystemMessage(str(tools))] if tools else messages
    # No token is shorter than a byte, so most prompts fit without asking.
    if context is None or estimated_tokens(sized, bytes_per_token=1) + wanted <= context:
        return Room(wanted, exact=True)
    counted = await asked.model.count_prompt(messages, tools, asked.options)
    return Room(min(wanted, context - (counted or estimated_tokens(sized, bytes_per_token=3))), counted is not None)


async def fitted_attempt_limit(run: Run, asked: Participant) -> int:
    wanted = run.attempt_limit(asked)
    room = await room_after(run, asked, run.attempt_messages, wanted)
    context = asked.context_length or 0
    if not room.exact and (limit := max(room.tokens, context // 8)) > 0:
        return min(wanted, limit)  # on a guess, let the server be the judge
    if room.tokens < min(wanted, LEAST_ROOM):
        raise QuestionTooLong(
            f"The question takes {context - room.tokens:,} tokens and the server's context holds {context:,}: "
            "shorten it, or serve the model with a longer context."
        )
    return room.tokens
