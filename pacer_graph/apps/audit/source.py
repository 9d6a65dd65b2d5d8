"""The steps that call a guarded tool, from a log or a `PACER_RUNS` folder, one at a time."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from langchain_core.messages import AIMessage, BaseMessage, SystemMessage, convert_to_messages

from pacer_graph.apps.problems.conversations import LogKeys, conversation_key, is_guessed
from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.logs import Conversation, steps_of
from pacer_graph.apps.problems.reader import read_conversations
from pacer_graph.apps.problems.rows import quoted
from pacer_graph.errors import InputError
from pacer_graph.hosts.guard.guard import similar_names
from pacer_graph.hosts.guard.step import Step, step_in, tool_fields_of, tool_names
from pacer_graph.prompts.messages import usual_tokens
from pacer_graph.stored.kept_votes import KeptVote, read_kept_votes

ID_PATTERN = "call-[0-9a-f]{14}"
"""No spreadsheet takes such an id for a number or a date."""


class Logged(NamedTuple):
    step: Step
    where: str
    """Its line in the log, or its file in the folder."""
    conversation: str
    key: str
    """What the voters' replies are filed under: all that they are shown."""
    ids: list[str]
    """What each guarded call's label is filed under: the call, and all that came before it."""
    kept: KeptVote | None = None

    @property
    def prompt_tokens(self) -> int:
        return usual_tokens(self.step.conversation, self.step.tool_fields["tools"])


@dataclass
class Survey:
    """What one pass over the source has found."""

    conversations: int = 0
    calls: int = 0
    tools: set[str] = field(default_factory=set)
    has_definitions: bool = False
    """Whether any tool is described, and not only called."""
    recorded: set[str] = field(default_factory=set)
    """The tools that a folder's votes guarded."""
    steps: Counter[str] = field(default_factory=Counter)
    """By the name of the model that drafted them."""
    unnamed: int = 0
    """The steps whose log does not name that model."""
    without_system: int = 0
    """The steps of a log that have no system message, and were given none."""
    is_grouped_by_opening: bool = False
    repeats: int = 0
    unreadable: int = 0
    first_unreadable: str = ""
    skipped_files: Counter[str] = field(default_factory=Counter)


class Source:
    """It can be read again. A pass ends with an error if a guarded name matches no tool, or nothing was found."""

    def __init__(
        self, path: Path, hints: Hints, guarded: Collection[str], limit: int | None, system_prompt: str | None = None
    ) -> None:
        """For a folder, `guarded` may be empty, and each vote then has its own."""
        self.path, self.guarded, self.survey = path, guarded, Survey()
        self._hints, self._limit, self._system_prompt = hints, limit, system_prompt

    def __iter__(self) -> Iterator[Logged]:
        self.survey = survey = Survey()
        for logged in self._in_folder() if self.path.is_dir() else self._in_log():
            step = logged.step
            survey.calls += len(step.calls)
            survey.steps[step.drafter.name] += 1
            yield logged
        self._check()

    def _in_folder(self) -> Iterator[Logged]:
        names: dict[str, str] = {}
        for kept in islice(read_kept_votes(self.path, self.survey.skipped_files), self._limit):
            fields, record = tool_fields_of(kept.tools), kept.record
            said = ({"role": message.type, "content": message.content} for message in kept.messages)
            name = self._name(conversation_key(record["thread_id"], said), record["thread_id"] or record["id"], names)
            self.survey.tools |= {*tool_names(fields), *record["guarded"]}
            self.survey.recorded.update(record["guarded"])
            guarded = set(record["guarded"]).intersection(self.guarded or record["guarded"])
            if step := step_in([*kept.messages, kept.draft], fields, guarded.__contains__):
                yield _logged(step, kept.path.name, name, kept)

    def _in_log(self) -> Iterator[Logged]:
        keys, seen, names = LogKeys(), _SeenSteps(), dict[str, str]()
        with closing(read_conversations(self.path, self._hints)) as conversations:
            for row in islice(conversations, self._limit):
                name = self._name(keys.of(row), row.id, names)
                for step in self._steps_in(row):
                    logged = _logged(step, f"line {row.line}", name)
                    if seen.is_repeat(logged, row):
                        self.survey.repeats += 1
                    else:
                        self.survey.unnamed += row.model is None
                        yield self._with_system_prompt(logged)

    def _name(self, key: str, own: str, names: dict[str, str]) -> str:
        """A conversation is shown under the id of its first row."""
        self.survey.is_grouped_by_opening |= is_guessed(key) and key in names
        name = names.setdefault(key, own)
        self.survey.conversations = len(names)
        return name

    def _with_system_prompt(self, logged: Logged) -> Logged:
        """The ids stay, so that labels outlive a change of the prompt. The replies do not."""
        if any(message.type == "system" for message in logged.step.conversation):
            return logged
        if not self._system_prompt:
            self.survey.without_system += 1
            return logged
        step = replace(logged.step, conversation=[SystemMessage(self._system_prompt), *logged.step.conversation])
        return _logged(step, logged.where, logged.conversation)._replace(ids=logged.ids)

    def _steps_in(self, conversation: Conversation) -> Iterator[Step]:
        survey = self.survey
        survey.has_definitions |= bool(conversation.tools)
        survey.tools.update(tool["function"]["name"] for tool in conversation.tools)
        for turn in steps_of(conversation):
            survey.tools.update(names := [call["name"] for call in turn.calls])
            is_guarded = any(name in self.guarded for name in names)
            if turn.fault and (is_guarded or not names):
                survey.unreadable += 1
                survey.first_unreadable = survey.first_unreadable or f"line {conversation.line}: {turn.fault}"
            elif is_guarded:
                calls = [{"name": call["name"], "args": call["arguments"], "id": call["id"]} for call in turn.calls]
                try:
                    messages = [*convert_to_messages(turn.history), AIMessage(turn.text, tool_calls=calls)]
                except ValueError as error:
                    cause = " ".join(str(error).split())[:200]
                    raise InputError(f"{self.path}, line {conversation.line}: cannot be sent ({cause}).") from None
                fields = tool_fields_of(conversation.tools, turn.request)
                if step := step_in(messages, fields, self.guarded.__contains__, conversation.model):
                    yield step

    def _check(self) -> None:
        survey = self.survey
        if not survey.conversations:
            raise InputError(f"{self.path} holds no vote of the guard. Name a log, or a folder that PACER_RUNS named.")
        if not (survey.has_definitions or self.path.is_dir()):
            raise InputError(f"{self.path} has no tools in a known column: give them in a JSON file with --tools.")
        for name in self.guarded:
            if name not in survey.tools:
                close = "".join(f" Did you mean {one}?" for one in similar_names(name, survey.tools))
                known = quoted(sorted(survey.tools), 40)
                raise InputError(f"--guard names {name}, but the tools of {self.path} are {known}.{close}")
            if self.path.is_dir() and name not in survey.recorded:
                raise InputError(
                    f"--guard names {name}, but the votes in {self.path} kept only the calls of "
                    f"{quoted(sorted(survey.recorded), 40)}. Guard it in shadow mode first, or audit a log."
                )
        if not survey.calls:
            why = f" See {survey.first_unreadable}." if survey.unreadable else ""
            raise InputError(f"{self.path} has no readable call of {quoted(self.guarded)}.{why}")


class _SeenSteps:
    """A log may hold a step again, as when it writes a conversation each time that it grows."""

    def __init__(self) -> None:
        self._lengths: dict[int, int] = {}
        self._in_rows: set[int] = set()

    def is_repeat(self, logged: Logged, row: Conversation) -> bool:
        step = hash((row.is_named and row.id, *logged.ids, *(call["id"] for call in logged.step.calls)))
        in_row = hash((step, None if row.id == logged.where else row.id))
        # Rows that are alike but for their own ids are two users who asked the same.
        is_seen = in_row in self._in_rows or self._lengths.setdefault(step, len(row.messages)) != len(row.messages)
        self._in_rows.add(in_row)
        return is_seen


def _logged(step: Step, where: str, conversation: str, kept: KeptVote | None = None) -> Logged:
    history = digest([_content_of(message) for message in step.conversation])
    calls = [digest([history, call["name"], call["args"]]) for call in step.calls]
    # Of two equal refunds in one step, the first may be right and the second wrong.
    ids = [f"call-{digest([call, calls[:place].count(call)])[:14]}" for place, call in enumerate(calls)]
    return Logged(step, where, conversation, digest([history, step.tool_fields]), ids, kept)


def _content_of(message: BaseMessage) -> Sequence[object]:
    return message.type, message.content, [(call["name"], call["args"]) for call in getattr(message, "tool_calls", ())]


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:24]
