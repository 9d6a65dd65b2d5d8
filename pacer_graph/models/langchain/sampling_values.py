"""The sampling values of a chat model, which its class may keep in fields, in arguments or in a dict among either."""

from collections.abc import Mapping, Sequence
from typing import Any

from pacer_graph.models.base import SAMPLING_FIELDS
from pacer_graph.models.langchain.wrappers import Bound

_DICTS = ("model_kwargs", "extra_body", "options", "generation_config")


def sampling_of(bound: Bound, names: Sequence[str] = SAMPLING_FIELDS) -> dict[str, Any]:
    own = vars(bound.model)
    places = [own, *_dicts_in(own).values(), bound.arguments, *_dicts_in(bound.arguments).values()]
    return {name: place[name] for place in places for name in names if place.get(name) is not None}


def dicts_with_ours(place: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """Those dicts among a model's fields or arguments that would otherwise win over our values or fix the seed.

    One of `ours` that is None takes the model's away.
    """
    changed = {}
    for name, values in _dicts_in(place).items():
        # Ollama's `options` take the place of all the model's fields, so ours have to go there too.
        relevant = {key: value for key, value in ours.items() if key in values or name == "options"}
        kept = {key: value for key, value in {**values, **relevant}.items() if value is not None or key not in relevant}
        if kept != values:
            changed[name] = kept
    return changed


def _dicts_in(place: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    return {name: place[name] for name in _DICTS if isinstance(place.get(name), Mapping)}
