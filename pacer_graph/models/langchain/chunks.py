"""A chat model's chunks as a transcript reads them, and its whole message at the end."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from langchain_core.messages import AIMessage, AIMessageChunk
from langchain_core.messages.ai import UsageMetadata, add_ai_message_chunks

from pacer_graph.models.base import is_greedy
from pacer_graph.models.chunks import Alternative, Choice, Delta, Event, Logprobs, PromptDetails, Token, Usage
from pacer_graph.models.errors import Transient
from pacer_graph.models.langchain.arguments import name_of
from pacer_graph.models.langchain.sampling_values import sampling_of
from pacer_graph.models.langchain.wrappers import Bound
from pacer_graph.models.messages import ASKED_MODEL
from pacer_graph.models.transcript import Transcript
from pacer_graph.records import Completion, ToolCall

_FINISH_KEYS = ("normalized_finish_reason", "finish_reason", "stop_reason", "stopReason", "done_reason")
_ENDINGS = {
    **dict.fromkeys(("tool_call", "complete", "completed", "function_call"), "stop"),
    **dict.fromkeys(("max_tokens", "max_output_tokens", "model_context_window_exceeded"), "length"),
    **dict.fromkeys(("safety", "recitation", "guardrail_intervened", "content_filtered"), "content_filter"),
}
# With these, a stream that ends with no reason was cut. Other classes may never give one.
_ALWAYS_GIVE_A_REASON = ("langchain_openai", "langchain_anthropic", "langchain_ollama", "langchain_google")


def completion_of(reply: AIMessage, model: object) -> Completion:
    """A whole reply that the model has already given."""
    add_chunk(transcript := Transcript(), reply)
    finish(transcript, [reply], None, model, as_text=False, is_whole=True)
    return transcript.completion()


def greedy_id(bound: Bound, fields: Mapping[str, Any]) -> str | None:
    """A fallback may be greedy where the first choice is not. Under one response id, its equal replies count once."""
    return f"greedy {name_of(bound.model)}" if is_greedy({**sampling_of(bound), **fields}) else None


def add_chunk(transcript: Transcript, chunk: AIMessage) -> None:
    blocks = chunk.content_blocks if chunk.additional_kwargs or not isinstance(chunk.content, str) else []
    thought = "".join(block.get("reasoning", "") for block in blocks if block["type"] == "reasoning")
    delta = Delta(content=str(chunk.text), reasoning=thought or chunk.additional_kwargs.get("reasoning_content"))
    listed = chunk.response_metadata.get("logprobs") or ()
    tokens = list(map(_token, (listed.get("content") or ()) if isinstance(listed, Mapping) else listed))
    if not (tokens or delta.content or delta.reasoning) and (_calls(chunk, whole=False) or _refusal(chunk)):
        tokens = [Token()]
    if not isinstance(chunk.content, str):  # an API with blocks never has its thinking inside the text
        transcript.note_that_thinking_is_apart()
    transcript.add(Event(choices=[Choice(delta, Logprobs(tokens))]))


def finish(
    transcript: Transcript,
    chunks: Sequence[AIMessage],
    spent: UsageMetadata | None,
    model: object,
    *,
    as_text: bool,
    is_whole: bool = False,
) -> None:
    """Take in the end of a stream that ran out by itself. With `as_text`, its one call is the object asked for."""
    whole = _merged(chunks)
    reasons = [str(whole.response_metadata[key]).lower() for key in _FINISH_KEYS if whole.response_metadata.get(key)]
    reason = min(reasons, key="other".__eq__, default=None)  # LangChain's word for a reason that it does not know
    if (
        reason is None
        and not is_whole
        and any(base.__module__.startswith(_ALWAYS_GIVE_A_REASON) for base in type(model).__mro__)
    ):
        raise Transient("the stream ended with no finish reason")
    content, calls = whole.content, _calls(whole, whole=True)
    if as_text and calls:
        transcript.replace_reply(calls[0]["arguments"])
        content, calls = [block for block in content if isinstance(block, dict) and not _is_call(block)] or "", []
    transcript.finish_reason, transcript.tool_calls = _ENDINGS.get(reason or "", reason or "stop"), calls
    transcript.response_id = whole.response_metadata.get("id") or (
        None if str(whole.id).startswith("lc_") else whole.id
    )
    beside = {key: value for key, value in whole.additional_kwargs.items() if key not in ("parsed", "tool_calls")}
    about = {key: value for key, value in whole.response_metadata.items() if key != "logprobs"}
    transcript.message = {
        **({} if isinstance(content, str) else {"content": content}),
        "additional_kwargs": {**beside, **({"refusal": refusal} if (refusal := _refusal(whole)) else {})},
        "response_metadata": {**about, ASKED_MODEL: name_of(model)},
    }
    count(transcript, chunks, spent)


def count(transcript: Transcript, chunks: Sequence[AIMessage], spent: UsageMetadata | None) -> None:
    """Take in the usage that the model reported, which is truer than our count of its chunks."""
    for usage in filter(None, [spent or _merged(chunks).usage_metadata]):
        cached = PromptDetails(usage.get("input_token_details", {}).get("cache_read"))
        generated = max(usage["output_tokens"], 0 if transcript.finish_reason else transcript.tokens)
        transcript.add(Event(usage=Usage(usage["input_tokens"], generated, cached)))
    transcript.spread_text_over_tokens()


def _merged(chunks: Sequence[AIMessage]) -> AIMessage:
    streamed = [chunk for chunk in chunks if isinstance(chunk, AIMessageChunk)]
    return add_ai_message_chunks(*streamed) if streamed else chunks[-1] if chunks else AIMessage("")


def _token(listed: Any) -> Token:
    tops = listed.get("top_logprobs") or ()
    return Token(listed.get("token"), [Alternative(top.get("logprob")) for top in tops])


def _calls(message: AIMessage, *, whole: bool) -> list[ToolCall]:
    """With their arguments as written: LangChain would complete JSON that stops half way."""
    if isinstance(message, AIMessageChunk):
        written = [(call["id"], call["name"], call["args"]) for call in message.tool_call_chunks]
    else:
        written = [(call["id"], call["name"], json.dumps(call["args"], default=str)) for call in message.tool_calls]
        written += [(call["id"], call["name"] or "?", call["args"]) for call in message.invalid_tool_calls]
    # The arguments of a provider's built-in tool stream as a call with no name.
    return [
        ToolCall(id=i or "", name=name or "", arguments=args or "") for i, name, args in written if name or not whole
    ]


def _is_call(block: Mapping[str, Any]) -> bool:
    return block.get("type") in ("tool_use", "tool_call", "function_call", "text")


def _refusal(message: AIMessage) -> str | None:
    blocks = [] if isinstance(message.content, str) else message.content
    said = (block.get("refusal") for block in blocks if isinstance(block, dict) and block.get("type") == "refusal")
    return message.additional_kwargs.get("refusal") or next(said, None)
