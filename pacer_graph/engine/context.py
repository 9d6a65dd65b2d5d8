"""Making requests fit the server's context length."""

from typing import NamedTuple

from pacer_graph.engine.conversation import solve_messages
from pacer_graph.engine.run import Run
from pacer_graph.errors import InputError
from pacer_graph.models.openai.bodies import attempt_limit
from pacer_graph.models.openai.probe import count_prompt
from pacer_graph.models.openai.prompt_size import estimated_tokens
from pacer_graph.records import ChatMessage

LEAST_ROOM = 16


class Room(NamedTuple):
    tokens: int
    """What may be generated: as much as was wanted, or the rest of the context."""
    exact: bool


async def room_after(run: Run, messages: list[ChatMessage], wanted: int) -> Room:
    context, tools = run.context_length, run.request.get("tools")
    sized = [*messages, {"role": "system", "content": str(tools)}] if tools else messages
    # No token is shorter than a byte, so most prompts fit without asking.
    if context is None or estimated_tokens(sized, bytes_per_token=1) + wanted <= context:
        return Room(wanted, exact=True)
    counted = await count_prompt(run.session.link, run.server, messages, tools)
    return Room(min(wanted, context - (counted or estimated_tokens(sized, bytes_per_token=3))), counted is not None)


async def fitted_attempt_limit(run: Run) -> int:
    wanted = attempt_limit(run.session.endpoint, run.settings)
    room = await room_after(run, solve_messages(run.problem, run.wording), wanted)
    context = run.context_length or 0
    if not room.exact:
        return min(wanted, max(room.tokens, context // 8))  # on a guess, let the server be the judge
    if room.tokens < min(wanted, LEAST_ROOM):
        raise InputError(
            f"The question takes {context - room.tokens:,} tokens and the server's context holds {context:,}: "
            "shorten it, or serve the model with a longer context."
        )
    return room.tokens
