"""What an answer is, and what a kind of answer does: it instructs the model, reads its reply, and groups answers.

All of this may block, so it runs on worker threads. None of it asks a model.
"""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from heapq import merge
from typing import Any, Literal

from pacer_graph.records import Completion, Reply

Call = Mapping[str, Any]
"""A `name` and its `args`, as in LangChain."""

Groups = Mapping[str, str]
"""For each answer's text, the text that names its group."""

Scores = Mapping[str, tuple[float, ...]]
Warnings = list[tuple[str, str]]
"""Each has a code and a message."""


@dataclass(frozen=True)
class Answer:
    text: str
    """How traces, votes and checkpoints spell it. `AnswerKind.answer` turns that back into an `Answer`."""
    value: object
    """What the user's `check` gets: the text, the object or the calls."""
    shape: Literal["value", "prose", "object", "calls"] = "value"
    calls: Sequence[Call] = ()
    doubt: str | None = None
    """Why the reply may not mean this answer."""
    is_last_number: bool = False
    """Whether the reply stated no answer, so that its last number was taken."""
    stands_alone: bool = False
    """Whether it votes, but counts as agreeing with no other."""


class Unusable(Exception):
    """Why a finished reply is no answer. `cause` is the code of the warning that this leads to."""

    def __init__(self, reason: str, cause: str = "unusable") -> None:
        super().__init__(reason)
        self.reason = reason
        self.cause = cause


class AnswerKind(ABC):
    """A new kind needs `instruction`, `read` and `same`. The rest has defaults that suit one short value.

    An instance serves one question.
    """

    instruction: str
    """What the built-in solve prompt says after the question, and what `{{format}}` stands for."""
    review_instruction = ""
    """What a review is told instead, if attempts are told nothing."""
    insists = False
    """Whether `instruction` is added to a user's own prompts too, because no answer could be read without it."""
    is_whole_reply = False
    """Whether the winner's whole reply is given back, and not just the end of its write-up."""
    reads_calls = False
    """Whether a reply's tool calls are part of its answer."""
    longest_shown = 4000
    """The characters of an answer that a review sees."""
    request: Mapping[str, Any] = {}
    """Fields that make the server produce this kind, such as `response_format`."""

    def __init__(self) -> None:
        self.agree = cache(lambda a, b: a == b or self.same(a, b))
        """As `same`, but each pair is compared once."""

    @abstractmethod
    def read(self, completion: Completion, prompt: str = "") -> Answer | None:
        """An attempt's answer, if it has one. `prompt` asked for it. Raise `Unusable` to say why there is none."""

    def read_review(self, completion: Completion, prompt: str = "") -> Answer | None:
        """A review mentions answers that it does not hold, so a kind that guesses in `read` must not do so here."""
        return self.read(completion, prompt)

    def answer(self, text: str) -> Answer:
        """The answer that is spelled so."""
        return Answer(text, text)

    def mended(self, reply: Reply) -> Reply:
        """The reply, with whatever `read` had to mend in it."""
        return reply

    @abstractmethod
    def same(self, a: str, b: str) -> bool:
        """Whether two answers, given by their text, should vote together."""

    def bucket(self, answer: str) -> Hashable | None:
        """A cheap key that spares comparisons: answers with different keys are never `same`. None rules out nothing."""
        return None

    def matching(self, answer: str, others: Iterable[str]) -> set[str]:
        """Those of `others` that are the same as `answer`."""
        return {other for other in others if self.agree(answer, other)}

    def grouping(self, attempts: Sequence[str]) -> "Grouping":
        """`attempts` are the answers of all attempts, on which the names and the ranks of groups can depend."""
        return Grouping(self, Counter(attempts if self.is_whole_reply else ()))

    def read_gold(self, gold: str) -> str:
        """An evaluation's right answer, as this kind spells its own. Raises `Unusable` if no reply could match it."""
        return gold

    def grade_fields(self, gold: str, answer: str) -> dict[str, bool]:
        """For an answer with parts, whether each is right."""
        return {}


class Pregrouped(AnswerKind):
    """For counting answers whose groups are known. One that `groups` lacks is a group of its own."""

    instruction = ""

    def __init__(self, groups: Mapping[str, str] = {}) -> None:
        super().__init__()
        self._groups = groups

    def read(self, completion: Completion, prompt: str = "") -> Answer:
        return self.answer(completion.text)

    def same(self, a: str, b: str) -> bool:
        return self.bucket(a) == self.bucket(b)

    def bucket(self, answer: str) -> str:
        return self._groups.get(answer, answer)


class Grouping:
    """Which answers to one question vote together. A kind with parts, or in prose, has a subclass."""

    def __init__(self, kind: AnswerKind, counts: Counter[str]) -> None:
        """A group is named by its member with the highest of `counts`, and else by its first."""
        self._kind, self._counts = kind, counts

    def groups(self, answers: Iterable[str]) -> Groups:
        """Each answer joins the first group whose first member it equals, because equality is not transitive."""
        distinct, names = list(dict.fromkeys(answers)), dict[str, str]()
        firsts: list[int] = []
        firsts_in: defaultdict[Hashable | None, list[int]] = defaultdict(list)
        for place, answer in enumerate(distinct):
            bucket = self._kind.bucket(answer) if len(distinct) > 1 else None
            rivals = firsts if bucket is None else merge(firsts_in[bucket], firsts_in[None])
            names[answer] = next((distinct[n] for n in rivals if self._kind.agree(distinct[n], answer)), answer)
            if names[answer] == answer:
                firsts.append(place)
                firsts_in[bucket].append(place)
        return self._named(names)

    def groups_for_stopping(self, answers: Iterable[str]) -> Groups:
        """Groups that may be looser. They only say when a race can stop."""
        return self.groups(answers)

    def scores(self, ballots: Sequence[tuple[str, float]]) -> Scores | None:
        """How to rank answers that have these weights, if not by the weight of their groups. The highest wins."""
        return None

    def fields(self, answer: str) -> dict[str, float] | None:
        """For an answer with parts, the share of the attempts that agree with each."""
        return None

    def warnings(self) -> Warnings:
        return []

    def _named(self, groups: Groups) -> Groups:
        names: dict[str, str] = {}
        for answer in sorted(groups, key=lambda answer: -self._counts[answer]):
            names.setdefault(groups[answer], answer)
        return {answer: names[group] for answer, group in groups.items()}
