"""The models that a graph may ask, and which of them has which role in a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from pacer_graph.errors import InputError
from pacer_graph.models.base import Model
from pacer_graph.models.models_file import ListedModel
from pacer_graph.settings import Settings

HIDES_DISAGREEMENT = (
    "A model of create_model cannot vote, or draft for PacerMiddleware, because the disagreement inside it would be "
    "hidden from the confidence. Give the models that it wraps."
)


class Roles(NamedTuple):
    voters: Sequence[Model]
    escalation: Model | None = None
    reviewer: Model | None = None

    @property
    def everyone(self) -> list[Model]:
        return list(dict.fromkeys(filter(None, [*self.voters, self.escalation, self.reviewer])))


@dataclass
class Team:
    """Models that were given as arguments win over the names in the settings."""

    given: Roles
    listed: Mapping[str, ListedModel] = field(default_factory=dict)
    build: Callable[[str], Model] | None = None
    """Makes the model of a listed name. Each is made once, and only if a run needs it."""
    default: Model | None = None
    """The lone voter if none is given or named."""
    _built: dict[str, Model] = field(default_factory=dict)

    def roles(self, settings: Settings) -> Roles:
        if not (voters := self.known_voters(settings)):
            raise InputError(f"No model is chosen to vote: set voters to some of {', '.join(self.listed)}.")
        if any(voter.holds_votes for voter in voters):
            raise InputError(HIDES_DISAGREEMENT)
        return Roles(
            voters, self.escalation(settings), self.given.reviewer or self._if_named(settings.reviewer, "reviewer")
        )

    def escalation(self, settings: Settings) -> Model | None:
        return self.given.escalation or self._if_named(settings.escalate_to, "escalate_to")

    def known_voters(self, settings: Settings) -> Sequence[Model]:
        """Empty if each run has to name its own."""
        named = self.given.voters or self._distinct([self.named(name, "voters") for name in settings.voters or ()])
        return named or ([self.default] if self.default else [])

    def may_escalate(self, settings: Settings) -> bool:
        """Whether any run could. With only a models file, each run may name a model for it."""
        return bool(self.given.escalation or settings.escalate_to or (self.listed and not self.given.voters))

    def named(self, name: str, setting: str) -> Model:
        if name not in self.listed or self.build is None:
            known = (
                f"The models file has {', '.join(self.listed)}"
                if self.listed
                else "Give a models file with --models or PACER_MODELS"
            )
            raise InputError(f"{setting} names {name!r:.80}, which is not a listed model. {known}.")
        if name not in self._built:
            self._built[name] = self.build(name)
        return self._built[name]

    def _distinct(self, voters: list[Model]) -> list[Model]:
        """A model that agrees with itself would pass for two that agree."""
        for one, other in combinations(voters, 2):
            if one.is_same_as(other):
                raise InputError(
                    f"The voters {one.label} and {other.label} are the same model on the same server: "
                    "name it once, and raise attempts to ask it more often."
                )
        return voters

    def _if_named(self, name: str | None, setting: str) -> Model | None:
        return None if name is None else self.named(name, setting)
