"""The models that a graph may ask: making them from what the user gave, and giving them their roles in a run."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any

from langchain_core.language_models import BaseChatModel, LanguageModelLike
from langchain_core.runnables import Runnable

from pacer_graph.errors import InputError
from pacer_graph.models.base import Model, Roles
from pacer_graph.models.fields import SHAPING_FIELDS
from pacer_graph.models.langchain.model import LangChainModel
from pacer_graph.models.models_file import ListedModel, read_models
from pacer_graph.models.openai.connection import Connection, connection_of, timeouts
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.settings import Settings

HIDES_DISAGREEMENT = (
    "A model of create_model cannot vote, or draft for PacerMiddleware, because the disagreement inside it would be "
    "hidden from the confidence. Give the models that it wraps."
)

Voters = LanguageModelLike | Sequence[LanguageModelLike] | None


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
        if any(isinstance(voter, LangChainModel) and voter.holds_votes for voter in voters):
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

    def has_one_voter(self, settings: Settings) -> bool:
        """Whether every run has one voter, and nobody to escalate to."""
        return len(self.given.voters) < 2 and not self.may_escalate(settings)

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
            if _are_same(one, other):
                raise InputError(
                    f"The voters {one.label} and {other.label} are the same model on the same server: "
                    "name it once, and raise attempts to ask it more often."
                )
        return voters

    def _if_named(self, name: str | None, setting: str) -> Model | None:
        return None if name is None else self.named(name, setting)


def _are_same(one: Model, other: Model) -> bool:
    """Whether the two are known to be one model, asked in one way."""
    if isinstance(one, LangChainModel):
        return one.is_set_up_like(other)
    same_name = one.name == other.name or None in (one.name, other.name)  # a server of one model needs none
    return same_name and (one.address, one.fields) == (other.address, other.fields)


def team_of(settings: Settings, voters: object = None, escalate_to: object = None, reviewer: object = None) -> Team:
    """The models of a factory's arguments, beside those of `PACER_MODELS`."""
    listed, made = read_models(), dict[int, Model]()

    def once(given: object) -> Model:
        """A model that has two roles still has one limit on streams."""
        if id(given) not in made:
            made[id(given)] = priced(model_of(given, settings.concurrency), listed)
        return made[id(given)]

    if isinstance(voters, list | tuple) and not voters:
        raise InputError("The list of models is empty: give at least one.")
    several = voters if isinstance(voters, list | tuple) else [] if voters is None else [voters]
    others = (None if given is None else once(given) for given in (escalate_to, reviewer))
    given = Roles(list(map(once, several)), *others)
    if several and not listed:
        team = Team(given)
    else:
        has_default = bool(os.environ.get("PACER_BASE_URL") or os.environ.get("PACER_MODEL"))
        team = listed_team(listed, Connection.from_environment(), settings.concurrency, has_default=has_default)
        team.given = given
    if team.known_voters(settings):
        team.roles(settings)  # so that a wrong name or a missing key is an error now
    return team


def listed_team(
    listed: Mapping[str, ListedModel],
    default: Connection,
    concurrency: int,
    *,
    has_default: bool,
    timeout: float | None = None,
) -> Team:
    """`has_default` says whether the user named the `default` connection, which a models file otherwise replaces."""
    default = replace(default, **timeouts(timeout))
    team = Team(Roles([]), listed, partial(_from_file, listed, default, concurrency, timeout))
    if default.model and default.model in listed:
        team.default = team.named(default.model, "model")
    elif has_default or not listed:
        team.default = priced(OpenAIModel(default, concurrency), listed)
    return team


def model_of(given: object, concurrency: int) -> Model:
    """A plain `ChatOpenAI` takes the fast path, and any other chat model goes through LangChain."""
    if isinstance(given, Model):
        return given
    if not isinstance(given, Runnable):
        raise InputError(f"model must be a LangChain chat model, such as ChatOpenAI, not {type(given).__name__}.")
    through_langchain = LangChainModel(given, concurrency)
    connection = connection_of(given)
    return through_langchain if connection is None else OpenAIModel(connection, concurrency, through_langchain)


def priced(model: Model, listed: Mapping[str, ListedModel]) -> Model:
    """A model that was given as an argument takes its prices from the entry that has its name."""
    for name, entry in listed.items():
        if model.name and model.name in (name, entry.model, (entry.langchain or "").partition(":")[2]):
            model.prices = model.prices or entry.prices
    return model


def _from_file(
    listed: Mapping[str, ListedModel], default: Connection, concurrency: int, timeout: float | None, name: str
) -> Model:
    entry = listed[name]
    key, source = _key_of(name, entry)
    body = {**default.body, **entry.extra_body}
    try:
        if entry.langchain:
            model = _through_langchain(entry, key, default.body, concurrency, timeout)
        elif entry.base_url:  # the default key is for the default server alone
            model = OpenAIModel(
                Connection(entry.base_url, entry.model, key, source, body=body, **timeouts(timeout)), concurrency
            )
        else:
            model = OpenAIModel(replace(default, model=entry.model or name, body=body), concurrency)
    except InputError as error:
        raise InputError(f"[{name}] in the models file: {error}") from None
    model.label, model.prices = name, entry.prices
    return model


def _key_of(name: str, entry: ListedModel) -> tuple[str | None, str]:
    """The key, and what a message may call its place."""
    variable = entry.api_key_env or ""
    # A key such as hf_abc, pasted where its variable belongs, would also pass for a variable's name.
    source = variable if variable.isupper() else f"the variable that api_key_env of [{name}] names"
    if not variable:
        return None, source
    if not (key := os.environ.get(variable, "").strip()):
        raise InputError(f"The model {name} needs its key in {source}, which is not set.")
    return key, source


def _through_langchain(
    entry: ListedModel, key: str | None, shared: Mapping[str, Any], concurrency: int, timeout: float | None
) -> Model:
    if unsendable := [name for name in shared if name not in SHAPING_FIELDS]:
        raise InputError(
            f"LangChain cannot be given the {unsendable[0]} of --extra-body. "
            "Put it in the extra_body of each model that takes it."
        )
    # With no key, a provider's class would send its own variable, such as OPENAI_API_KEY, to this other address.
    given = {"api_key": key or (entry.base_url and "no-key"), "base_url": entry.base_url, "timeout": timeout}
    arguments: dict[str, Any] = {**entry.extra_body, **{name: value for name, value in given.items() if value}}
    if timeout and str(entry.langchain).startswith("ollama:"):  # its class ignores `timeout`
        arguments["client_kwargs"] = {**arguments.get("client_kwargs", {}), "timeout": timeout}
    try:
        from langchain.chat_models import init_chat_model

        chat: BaseChatModel = init_chat_model(str(entry.langchain), **arguments)
    except ImportError as error:
        raise InputError(f"It needs langchain and its provider's package: {error}") from None
    except Exception as error:  # a class of any provider may raise anything, and quote its key
        words = " ".join(str(error).replace(key or "\0", "***").split())[:300]
        raise InputError(f"It cannot be made from {entry.langchain!r}: {words}") from None
    model = model_of(chat, concurrency)
    model.fields = {**model.fields, **shared}
    if isinstance(model, LangChainModel):
        # So that stored work is not taken for that of a model with other arguments. They may hold a secret.
        made_with = json.dumps([entry.base_url, entry.extra_body], sort_keys=True).encode()
        model.fields = {**model.fields, "arguments": hashlib.sha256(made_with).hexdigest()[:12]}
    return model
