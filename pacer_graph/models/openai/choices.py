"""Sorting the events of one stream into the transcripts of its choices."""

from collections.abc import Callable, Sequence

from pacer_graph.models.chunks import Choice, Event, Usage
from pacer_graph.models.errors import Transient
from pacer_graph.models.openai.stream import SERVERS_FAULT
from pacer_graph.models.transcript import Transcript


class Choices(Transcript):
    """To a `Stream` it is one transcript, with the tokens of all choices, which has ended when they all have."""

    def __init__(
        self,
        parts: Sequence[Transcript],
        limit: int,
        on_change: Callable[[], None],
        *,
        has_running_usage: bool,
        counts_each_choice: bool,
    ) -> None:
        """`on_change` is called when a choice begins, ends or is counted."""
        super().__init__()
        self.parts = parts
        self.latest = 0
        """The choice that spoke last. `fresh_confidences` are its own."""
        self.seen: set[int] = set()
        self.counted: set[int] = set()
        """The ended choices for which the server has sent a usage of their own."""
        self.over_limit: set[int] = set()
        self.total = 0
        """The server's count of all choices together, which may include tokens that it did not show."""
        self.are_mixed = False
        self._limit, self._on_change = limit, on_change
        self._has_running_usage, self._counts_each_choice = has_running_usage, counts_each_choice

    def add(self, event: Event) -> None:
        self.response_id = self.response_id or event.id
        choices, usage = event.choices or (), event.usage
        is_running = self._has_running_usage and len(choices) == 1
        for choice in choices:
            self._add_choice(choice, event if is_running or (len(choices) == 1 and not usage) else None)
        if usage:
            self._add_usage(usage, is_running=is_running)

    def _add_choice(self, choice: Choice, whole: Event | None) -> None:
        index = choice.index or 0
        if not 0 <= index < len(self.parts) or self.parts[index].finish_reason:
            self._refuse_if_mixed(choice, index, has_usage=whole is None)
            return
        part, self.latest = self.parts[index], index
        before = part.tokens
        part.add(whole or Event(choices=[choice]))
        self.tokens += part.tokens - before
        self.fresh_confidences = part.fresh_confidences
        if part.tokens > self._limit and not part.finish_reason:
            part.finish_reason = "length"
            self.over_limit.add(index)
        if part.finish_reason or index not in self.seen:
            self.seen.add(index)
            reasons = {self.parts[one].finish_reason for one in self.seen}
            self.finish_reason = next((one for one in (None, *SERVERS_FAULT) if one in reasons), "stop")
            self._on_change()

    def _refuse_if_mixed(self, choice: Choice, index: int, *, has_usage: bool) -> None:
        """Some proxies give every choice the index 0, and the text is then a jumble of several replies."""
        says_more = choice.delta and (choice.delta.content or choice.delta.tool_calls)
        ends_again = choice.finish_reason and not has_usage and len(self.seen) == 1
        if (says_more or ends_again) and index not in self.over_limit and len(self.parts) > 1:
            self.are_mixed = True
            raise Transient("it mixed up the choices of one request")

    def _add_usage(self, usage: Usage, *, is_running: bool) -> None:
        self.prompt_tokens = usage.prompt_tokens or self.prompt_tokens
        if details := usage.prompt_tokens_details:
            self.cached_tokens = details.cached_tokens or self.cached_tokens
        if is_running:
            return
        part = self.parts[self.latest]
        if self._counts_each_choice and part.finish_reason and self.latest not in self.counted:
            uncounted = max(0, (usage.completion_tokens or 0) - part.tokens)
            part.tokens, self.tokens = part.tokens + uncounted, self.tokens + uncounted
            self.counted.add(self.latest)
            self._on_change()
        else:
            self.total = usage.completion_tokens or self.total
