"""Who votes on a step. Each model, known by its server and its name, casts one ballot, and the draft is its model's."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from pacer_graph.background import together
from pacer_graph.engine.line_up import described, undescribed
from pacer_graph.hosts.guard.step import Drafter
from pacer_graph.hosts.guard.vote import same_name
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.models.fields import SHAPING_FIELDS
from pacer_graph.models.langchain.arguments import Bound, server_of
from pacer_graph.models.team import Team, model_of, priced
from pacer_graph.records import Server
from pacer_graph.settings import Settings

_MOST_DRAFTERS = 16


class Identity(NamedTuple):
    server: str | None
    name: str | None
    """Either is None if it could be any."""
    answers_to_any_name: bool = False

    def may_be(self, other: "Identity") -> bool:
        if self.server is not None and other.server is not None:
            if self.server != other.server:
                return False
            if self.answers_to_any_name or other.answers_to_any_name:
                return True
        return self.name is None or other.name is None or same_name(self.name, other.name)


class _UnaskedDrafter(NoModel):
    """Stands for the drafter where it is not asked again."""

    def __init__(self, name: str, twin: Model | None) -> None:
        self.name = name
        if twin:
            self.label, self.prices = twin.label, twin.prices

    async def describe(self, options: CallOptions) -> Server:
        return undescribed(self)


class Electorate:
    """The models of one guard."""

    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._concurrency = team, settings.concurrency
        self.voters: Sequence[Model] = team.roles(settings).voters if team.given.voters or settings.voters else ()
        self._escalation = team.escalation(settings)
        self._drafters: dict[tuple[int, str], tuple[object, Model]] = {}

    async def roles_beside(self, drafter: Drafter, options: CallOptions) -> Roles:
        """The drafter is the first voter. If it is the only one it races itself, as far as it can be asked again."""
        drafters = [Identity(server_of(one.model), drafter.name) for one in drafter.choices] or [
            Identity(None, drafter.name)
        ]
        known = [*drafters]
        others, twin = list[Model](), None
        for voter, identity in zip(
            self.voters, await together(_identity(v, options) for v in self.voters), strict=True
        ):
            if any(map(identity.may_be, drafters)):
                twin = twin or voter
            elif not any(map(identity.may_be, known)):
                others.append(voter)
                known.append(identity)
        strong = self._escalation
        if strong and any(map((await _identity(strong, options, known)).may_be, known)):
            strong = None
        if others or not (twin or drafter.choices):
            return Roles([priced(_UnaskedDrafter(drafter.name, twin), self._team.listed), *others], strong)
        # A listed twin has the sampling values with which it was evaluated.
        return Roles([twin or await asyncio.to_thread(self._model_of, drafter.choices[0])], strong)

    def _model_of(self, choice: Bound) -> Model:
        """Kept, with what it has learned of its server. Other middleware may change the model from step to step."""
        arguments = {name: value for name, value in choice.arguments.items() if name not in (*SHAPING_FIELDS, "strict")}
        if (known := self._drafters.get(key := (id(choice.model), repr(arguments)))) is None:
            if len(self._drafters) >= _MOST_DRAFTERS:
                self._drafters = {}
            model = priced(
                model_of(choice.model.bind(**arguments) if arguments else choice.model, self._concurrency),
                self._team.listed,
            )
            known = self._drafters[key] = choice.model, model  # holding the model keeps its id from reuse
        return known[1]


async def _identity(model: Model, options: CallOptions, beside: Sequence[Identity] | None = None) -> Identity:
    """With `beside`, a server that none of those share is not asked about itself."""
    if beside is not None and model.name and all(other.server != model.server for other in beside):
        return Identity(model.server, model.name)
    name = (await described(model, options, is_needed=False))["model"]
    return Identity(model.server, name or None, model.ignores_name)
