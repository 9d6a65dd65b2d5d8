"""Reviews run live, once: the same request again is answered from disk."""

import asyncio
import hashlib
import json
from collections import defaultdict
from collections.abc import Callable

from pacer_graph.answers.kinds.short import ShortAnswer
from pacer_graph.engine.reviewing import Reply, ask_server
from pacer_graph.engine.run import Run
from pacer_graph.errors import ContextOverflow
from pacer_graph.evaluation.folder import FOLDER_FORMAT, CachedReview
from pacer_graph.evaluation.log import Log
from pacer_graph.models.openai.call import Call
from pacer_graph.runtime.workers import off_loop


class ReviewCache:
    def __init__(self, log: Log[CachedReview], on_generated: Callable[[int], None]) -> None:
        self._log = log
        self._on_generated = on_generated
        self._replies = {record.key: record.reply for _, record in log.scan()}
        self._asking: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def ask(self, run: Run, call: Call, name: str) -> Reply:
        # With the name, so that two unseeded traces with the same text still get a review each.
        request = {field: value for field, value in call.body.items() if not field.startswith("stream")}
        key = hashlib.sha256(
            json.dumps([name, run.settings.answer_format, request], sort_keys=True).encode()
        ).hexdigest()
        async with self._asking[key]:
            if key not in self._replies:
                reply = await ask_server(run, call, name)
                self._on_generated(reply["tokens"])
                if isinstance(call.error, ContextOverflow):
                    return reply  # each caller has to see the overflow, so that it tries a shorter prompt
                self._replies[key] = reply
                if reply["status"] != "failed":
                    await off_loop(self._log.append, CachedReview(FOLDER_FORMAT, key, reply))
        return await off_loop(_read_anew, run, self._replies[key])


def _read_anew(run: Run, reply: Reply) -> Reply:
    """The rules for short answers may have improved since the review was stored. Its write-up holds what it stated."""
    if reply["stated"] is None or not isinstance(run.kind, ShortAnswer):
        return reply
    return {**reply, "stated": run.kind.read_review(reply["text"], run.wording.review_prompt) or reply["stated"]}
