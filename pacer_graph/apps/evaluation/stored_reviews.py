"""An evaluation's reviews and groupings on disk, so that each is paid for once."""

import copy
from collections.abc import Callable
from typing import Any, Self

from pacer_graph.answers.short import ShortAnswer
from pacer_graph.apps.evaluation.folder import FOLDER_FORMAT, CachedReview, StoredReply
from pacer_graph.apps.evaluation.log import Log
from pacer_graph.engine.reviews import read_review
from pacer_graph.engine.run import Run
from pacer_graph.models.base import Request
from pacer_graph.models.errors import ContextOverflow
from pacer_graph.records import Completion
from pacer_graph.stored.keys import review_key


class StoredReviews:
    """The `Store` of a `CachedModel`. It keeps only a review's write-up, and the answer that `run` read in it."""

    def __init__(self, log: Log[CachedReview], run: Callable[[], Run], on_generated: Callable[[int], None]) -> None:
        self._log = log
        self._run = run
        self._on_generated = on_generated
        self._replies = {record.key: record.reply for _, record in log.scan()}
        self._failures: dict[str, Completion] = {}
        self._labels: list[str] = []

    def of(self, label: str | None) -> Self:
        """The same store, for one listed model. Two servers may give different models the same name."""
        own = copy.copy(self)
        own._labels = [label] if label else []
        return own

    def key(self, request: Request, identity: dict[str, Any]) -> str:
        return review_key(request.name, self._run().settings.answer_format, identity, self._labels)

    def get(self, key: str) -> Completion | None:
        if (reply := self._replies.get(key)) is None:
            return self._failures.get(key)
        run, stated = self._run(), reply["stated"]
        if stated is not None and isinstance(run.kind, ShortAnswer):  # their rules may have improved since
            again = run.kind.read_review(Completion("finished", text=reply["text"]), run.wording.review_prompt)
            stated = again.text if again else stated
        ended = reply["status"], reply["reason"], reply["text"], reply["tokens"], reply["prompt_tokens"]
        return Completion(*ended, is_read=True, answer=stated)

    def put(self, key: str, request: Request, completion: Completion) -> None:
        self._on_generated(completion.lost_tokens + completion.tokens)
        if completion.status == "failed":
            if not isinstance(completion.error, ContextOverflow):
                self._failures[key] = completion  # only for now, so that the next evaluation tries again
            return
        stated, text, why_unread = read_review(self._run(), completion)
        self._replies[key] = reply = StoredReply(
            status=completion.status,
            reason=why_unread or completion.reason,
            tokens=completion.lost_tokens + completion.tokens,
            prompt_tokens=completion.prompt_tokens * completion.requests,
            text=text,
            stated=stated.text if stated and request.purpose != "grouping" else None,
        )
        self._log.append(CachedReview(FOLDER_FORMAT, key, reply))
