"""A set-up is one way to answer a question: settings, with the models that vote and the one to escalate to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from pacer_graph.engine.line_up import line_up_for, line_up_for_a_poll, recipe_for
from pacer_graph.method.recipe import Recipe
from pacer_graph.models.base import CallOptions, Model, NoModel, Roles
from pacer_graph.records import LineUp, Prices, Server
from pacer_graph.settings import MAX_STREAMS, STOP_RULES, Settings, merged

Fields = dict[str, Any]
"""Settings as a file has them. Without `attempts`, there is one round."""

UNNAMED = ""
"""Stands for the model that is not in a models file."""

_OF_THE_TASK = {
    *("temperature", "top_p", "top_k", "reasoning_effort", "max_tokens", "context_length", "top_logprobs"),
    *("solve_prompt", "labels", "answer_schema", "free_text", "tokenizer"),
}
_OF_THE_EVALUATION_ALONE = {"seed", "concurrency", "prune_warmup", "wait_for_server"}
_SCREENING = {"warmup", "window", "keep_percent", "confidence_measure"}


class StandIn(NoModel):
    """A model of which only stored traces are used."""

    def __init__(self, name: str, prices: Prices | None = None, fields: Mapping[str, Any] = {}) -> None:
        self.name, self.label, self.prices, self.fields = name, name, prices, fields
        self._description = Server(model=name, kind="other", context_length=None)

    @classmethod
    def of(cls, model: Model, name: str, server: Server) -> Self:
        stand_in = cls(name, model.prices, model.fields)
        stand_in._description = server
        return stand_in

    async def describe(self, options: CallOptions) -> Server:
        return self._description


@dataclass(frozen=True, eq=False)
class SetUp:
    settings: Settings
    line_up: LineUp
    recipe: Recipe
    voters: tuple[str, ...]
    escalation: str | None
    prices: Mapping[str, Prices | None]

    @classmethod
    async def of(
        cls, settings: Settings, models: Mapping[str, StandIn], *, one_round: bool = False, as_poll: bool = False
    ) -> Self:
        """The line-up is found as a live run finds it."""
        voters, escalation = tuple(settings.voters or [UNNAMED]), settings.escalate_to
        if one_round and (len(voters) > 1 or escalation):
            settings = merged(settings, {"attempts": None})
        roles = Roles([models[name] for name in voters], models[escalation] if escalation else None)
        line_up, settings = await (line_up_for_a_poll if as_poll else line_up_for)(roles, settings, CallOptions())
        prices = {str(model.name): model.prices for model in roles.everyone}
        return cls(settings, line_up, recipe_for(roles, line_up, settings), voters, escalation, prices)

    @classmethod
    async def from_fields(cls, fields: Fields, models: Mapping[str, StandIn]) -> Self:
        settings = merged(Settings(), {**fields, "concurrency": MAX_STREAMS, "prune_warmup": False})
        return await cls.of(settings, models)

    @classmethod
    async def of_guard(cls, fields: Fields, models: Mapping[str, StandIn]) -> Self | None:
        """What the guard makes of these settings. None if they are no plain vote: a draft has nothing to screen by."""
        if fields["method"] != "majority" or is_one_attempt(fields):
            return None
        return await cls.of(merged(Settings(), {**fields, "concurrency": MAX_STREAMS}), models, as_poll=True)

    @property
    def reviews(self) -> bool:
        """An escalation takes the place of reviews."""
        return self.recipe.steps.reviews and self.escalation is None

    def as_fields(self) -> Fields:
        """The settings that make a live run do the same."""
        settings, scores = self.settings, self.recipe.steps.scores
        if self.reviews:
            own = settings.model_dump(exclude_defaults=True, exclude=_OF_THE_EVALUATION_ALONE)
            fields = {**own, "method": settings.method, "attempts": settings.attempts}
        else:
            names = {"attempts", "voters", "escalate_to", *STOP_RULES, *(_SCREENING if scores else ())}
            own = settings.model_dump(include=names, exclude_none=True)
            if scores and not self.recipe.cancels:
                own["trace_score"] = settings.trace_score
            fields = {"method": "deepconf" if scores else "majority", **own}
        unused = ("attempts", *STOP_RULES) if self.line_up["one_round"] else ()
        return {name: value for name, value in {**fields, **task_fields(settings)}.items() if name not in unused}


def task_fields(settings: Settings) -> Fields:
    """What decides how a model is asked. The format is always named, because the hosts differ in their default."""
    return {
        "answer_format": settings.answer_format or "math",
        **settings.model_dump(include=_OF_THE_TASK, exclude_defaults=True),
    }


def is_plain_majority(fields: Fields) -> bool:
    is_alone = len(fields.get("voters", ())) < 2 and "escalate_to" not in fields
    return fields["method"] == "majority" and is_alone and fields.keys().isdisjoint(STOP_RULES)


def is_one_attempt(fields: Fields) -> bool:
    return is_plain_majority(fields) and fields.get("attempts") == 1
