"""The steps that call a guarded tool, from a log or a `PACER_RUNS` folder, one at a time."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from langchain_core.messages import AIMessage, BaseMessage, convert_to_messages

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


@dataclass
class Survey:
    """What one pass over the source has found."""

    conversations: int = 0
    calls: int = 0
    tools: set[str] = field(default_factory=set)
    steps: Counter[str] = field(default_factory=Counter)
    prompt_tokens: Counter[str] = field(default_factory=Counter)
    """These two are by the name of the model that drafted the steps."""
    unnamed: int = 0
    """The steps whose log does not name that model."""
    repeats: int = 0
    unreadable: int = 0
    first_unreadable: str = ""
    skipped_files: Counter[str] = field(default_factory=Counter)


class Source:
    """It can be read again. A pass ends with an error if a guarded name matches no tool, or nothing was found."""

    def __init__(self, path: Path, hints: Hints, guarded: Collection[str], limit: int | None) -> None:
        """For a folder, `guarded` may be empty, and each vote then has its own."""
        self.path, self.guarded, self.survey = path, guarded, Survey()
        self._hints, self._limit = hints, limit

    def __iter__(self) -> Iterator[Logged]:
        self.survey = survey = Survey()
        for logged in self._in_folder() if self.path.is_dir() else self._in_log():
            step = logged.step
            survey.calls += len(step.calls)
            survey.steps[step.drafter.name] += 1
            survey.prompt_tokens[step.drafter.name] += usual_tokens(step.conversation, step.tool_fields["tools"])
            yield logged
        self._check()

    def _in_folder(self) -> Iterator[Logged]:
        threads: set[str] = set()
        for kept in islice(read_kept_votes(self.path, self.survey.skipped_files), self._limit):
            fields, record = tool_fields_of(kept.tools), kept.record
            threads.add(thread := record["thread_id"] or record["id"])
            self.survey.conversations = len(threads)
            self.survey.tools |= {*tool_names(fields), *record["guarded"]}
            if step := step_in([*kept.messages, kept.draft], fields, (self.guarded or record["guarded"]).__contains__):
                yield _logged(step, kept.path.name, thread, kept)

    def _in_log(self) -> Iterator[Logged]:
        """A log may write a conversation again as it grows. Each of its steps still counts once."""
        seen: dict[int, tuple[str, int]] = {}
        names: set[str] = set()
        with closing(read_conversations(self.path, self._hints)) as conversations:
            for conversation in islice(conversations, self._limit):
                name, length = conversation.id, len(conversation.messages)
                for step in self._steps_in(conversation):
                    logged = _logged(step, f"line {conversation.line}", name)
                    mark = hash((*logged.ids, *(call["id"] for call in step.calls)))
                    # Two whole conversations that are alike under two names are two users who asked the same.
                    if (earlier := seen.get(mark)) and (earlier[0] == name or earlier[1] != length):
                        name = earlier[0]
                        self.survey.repeats += 1
                    else:
                        seen[mark] = name, length
                        self.survey.unnamed += conversation.model is None
                        yield logged
                names.add(name)
                self.survey.conversations = len(names)

    def _steps_in(self, conversation: Conversation) -> Iterator[Step]:
        survey = self.survey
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
        for name in self.guarded:
            if name not in survey.tools:
                close = "".join(f" Did you mean {one}?" for one in similar_names(name, survey.tools))
                known = quoted(sorted(survey.tools), 40)
                raise InputError(f"--guard names {name}, but the tools of {self.path} are {known}.{close}")
        if not survey.calls:
            why = f" See {survey.first_unreadable}." if survey.unreadable else ""
            raise InputError(f"{self.path} has no readable call of {quoted(self.guarded)}.{why}")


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
