"""A scripted reply in the wire formats of other APIs. Each yields whether an event holds a token, and the event."""

import json
import uuid
from itertools import groupby

SIGNATURE = "signed-by-the-server"


def _blocks(reply):
    """Runs of thinking, of text, and of one call's fragments."""

    def kind(token):
        key = token[2] if len(token) > 2 else "content"
        return key["index"] if isinstance(key, dict) else key

    return [(name, list(tokens)) for name, tokens in groupby(reply.tokens, kind)]


def _event(kind, **fields):
    return f"event: {kind}\ndata: {json.dumps({'type': kind, **fields})}\n\n"


def anthropic(body, reply):
    usage = {"input_tokens": 11, "output_tokens": 1}
    start = {"id": f"msg_{uuid.uuid4().hex}", "type": "message", "role": "assistant", "content": [], "usage": usage}
    yield False, _event("message_start", message={**start, "model": body["model"]})
    for index, (name, tokens) in enumerate(_blocks(reply)):
        if name == "content":
            block, deltas = {"type": "text", "text": ""}, [{"type": "text_delta", "text": t[0]} for t in tokens]
        elif name == "reasoning":
            block = {"type": "thinking", "thinking": "", "signature": ""}
            deltas = [{"type": "thinking_delta", "thinking": token[0]} for token in tokens]
            deltas.append({"type": "signature_delta", "signature": SIGNATURE})
        else:
            first, *rest = (token[2]["function"] for token in tokens)
            block = {"type": "tool_use", "id": f"toolu_{name}", "name": first["name"], "input": {}}
            deltas = [{"type": "input_json_delta", "partial_json": piece["arguments"]} for piece in rest]
        yield False, _event("content_block_start", index=index, content_block=block)
        for delta in deltas:
            yield True, _event("content_block_delta", index=index, delta=delta)
        yield False, _event("content_block_stop", index=index)
    if reply.finish:
        stop = {"stop": "end_turn", "tool_calls": "tool_use", "length": "max_tokens"}.get(reply.finish, reply.finish)
        usage = {"input_tokens": 11, "output_tokens": len(reply.tokens)}
        yield False, _event("message_delta", delta={"stop_reason": stop, "stop_sequence": None}, usage=usage)
        yield False, _event("message_stop")


def ollama(body, reply):
    def line(message, done=False, **more):
        said = {"role": "assistant", "content": "", **message}
        return json.dumps({"model": body["model"], "message": said, "done": done, **more}) + "\n"

    for name, tokens in _blocks(reply):
        if isinstance(name, int):
            first, *rest = (token[2]["function"] for token in tokens)
            arguments = json.loads("".join(piece["arguments"] for piece in rest))
            yield True, line({"tool_calls": [{"function": {"name": first["name"], "arguments": arguments}}]})
            continue
        for text, confidence, *_ in tokens:
            top = [{"token": text, "logprob": -confidence * share} for share in (0.5, 1.5)]
            scored = {"logprobs": [{**top[0], "top_logprobs": top}]} if body.get("logprobs") else {}
            yield True, line({"thinking" if name == "reasoning" else "content": text}, **scored)
    while reply.then == "hang":
        yield False, ""
    if reply.finish:
        reason = "stop" if reply.finish == "tool_calls" else reply.finish
        yield False, line({}, True, done_reason=reason, prompt_eval_count=11, eval_count=len(reply.tokens))


def responses(body, reply):
    response = {"id": f"resp_{uuid.uuid4().hex}", "object": "response", "created_at": 0, "model": body["model"]}
    response |= {"output": [], "tools": [], "tool_choice": "auto", "parallel_tool_calls": True}
    yield False, _event("response.created", response={**response, "status": "in_progress"})
    for index, (name, tokens) in enumerate(_blocks(reply)):
        place = {"output_index": index, "item_id": f"item_{index}"}
        if name == "reasoning":
            item = {"type": "reasoning", "id": f"item_{index}", "summary": [], "encrypted_content": SIGNATURE}
            deltas, whole = [], {}
        elif name == "content":
            item = {"type": "message", "id": f"item_{index}", "role": "assistant", "content": []}
            deltas = [("response.output_text.delta", token[0]) for token in tokens]
            whole = {"content": [{"type": "output_text", "text": "".join(t[0] for t in tokens), "annotations": []}]}
        else:
            first, *rest = (token[2]["function"] for token in tokens)
            item = {"type": "function_call", "id": f"item_{index}", "call_id": f"call_{name}", "name": first["name"]}
            item["arguments"], whole = "", {"arguments": "".join(piece["arguments"] for piece in rest)}
            deltas = [("response.function_call_arguments.delta", piece["arguments"]) for piece in rest]
        yield False, _event("response.output_item.added", output_index=index, item=item)
        for kind, delta in deltas:
            yield True, _event(kind, **place, content_index=0, delta=delta, logprobs=[])
        response["output"].append({**item, **whole})
        yield False, _event("response.output_item.done", output_index=index, item={**item, **whole})
    usage = {"input_tokens": 11, "output_tokens": len(reply.tokens), "total_tokens": 11 + len(reply.tokens)}
    if reply.finish == "length":
        cut = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
        yield False, _event("response.incomplete", response={**response, **cut, "usage": usage})
    elif reply.finish:
        yield False, _event("response.completed", response={**response, "status": "completed", "usage": usage})


DIALECTS = {"/v1/messages": anthropic, "/api/chat": ollama, "/v1/responses": responses}
