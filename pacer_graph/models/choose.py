"""Which kind of `Model` stands for what the user gave, as an argument or in a models file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from langchain_core.language_models import BaseChatModel, LanguageModelLike
from langchain_core.runnables import Runnable

from pacer_graph.errors import InputError
from pacer_graph.models.base import Model
from pacer_graph.models.langchain.model import LangChainModel
from pacer_graph.models.openai.connection import Connection
from pacer_graph.models.openai.from_chat_model import connection_of
from pacer_graph.models.openai.model import OpenAIModel
from pacer_graph.models.team import Roles, Team
from pacer_graph.settings import Settings
from pacer_graph.settings.models_file import ListedModel, read_models

Voters = LanguageModelLike | Sequence[LanguageModelLike] | None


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


def listed_team(listed: Mapping[str, ListedModel], default: Connection, concurrency: int, *, has_default: bool) -> Team:
    """`has_default` says whether the user named the `default` connection, which a models file otherwise replaces."""
    team = Team(Roles([]), listed, partial(_from_file, listed, default, concurrency))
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


def _from_file(listed: Mapping[str, ListedModel], default: Connection, concurrency: int, name: str) -> Model:
    entry, key = listed[name], None
    if entry.api_key_env and not (key := os.environ.get(entry.api_key_env, "").strip()):
        raise InputError(f"The model {name} needs its key in the variable {entry.api_key_env}, which is not set.")
    body, source = {**default.body, **entry.extra_body}, entry.api_key_env or f"api_key_env of {name}"
    model: Model
    if entry.langchain:
        model = model_of(_from_langchain(name, entry, key, default.body), concurrency)
    elif entry.base_url:  # the default key is for the default server alone
        model = OpenAIModel(Connection(entry.base_url, entry.model, key, source, body=body), concurrency)
    else:
        own_key: dict[str, Any] = {"key": key, "key_source": source} if key else {}
        model = OpenAIModel(replace(default, model=entry.model or name, body=body, **own_key), concurrency)
    model.label, model.prices = name, entry.prices
    return model


def _from_langchain(name: str, entry: ListedModel, key: str | None, shared: Mapping[str, Any]) -> Runnable[Any, Any]:
    given: dict[str, Any] = {"api_key": key, "base_url": entry.base_url}
    try:
        from langchain.chat_models import init_chat_model

        model: BaseChatModel = init_chat_model(
            str(entry.langchain), **{k: v for k, v in given.items() if v}, **entry.extra_body
        )
    except ImportError as error:
        raise InputError(f"The model {name} needs langchain and its provider's package: {error}") from None
    except Exception as error:  # a class of any provider may raise anything, and quote its key
        words = " ".join(str(error).replace(key or "\0", "***").split())[:300]
        raise InputError(f"The model {name} cannot be made from {entry.langchain!r}: {words}") from None
    return model.bind_tools(shared["tools"]) if "tools" in shared else model
