"""A graph's context schema, which Studio shows as a form. It has that graph's own values, and the prompts as text."""

from collections.abc import Mapping
from copy import copy
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, create_model, field_validator

from pacer_graph.engine.run_settings import as_overrides
from pacer_graph.prompts.templates import BUILT_IN
from pacer_graph.settings import Settings, refuse_true_for_one

_FIRST = ("review_prompt", "attempts", "method", "candidates", "keep_percent", "temperature", "solve_prompt")
_AUTO_SOLVE_PROMPT = "{{question}}\n\n{{format}}"


class Form(BaseModel):
    """A parent graph may take it as its own `context_schema`, or subclass it to add fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    built_with: ClassVar[Settings]
    _true_is_not_one = field_validator(*Settings.model_fields, mode="before", check_fields=False)(refuse_true_for_one)


def form_of(settings: Settings, *, has_one_voter: bool) -> type[Form]:
    shown = settings.model_dump()
    shown["review_prompt"] = BUILT_IN["review"].get(settings.review_prompt, settings.review_prompt)
    solve_prompts = {**BUILT_IN["solve"], "auto": _AUTO_SOLVE_PROMPT}
    shown["solve_prompt"] = solve_prompts.get(settings.solve_prompt, settings.solve_prompt)
    if has_one_voter:
        shown["attempts"] = settings.most_attempts
    fields: dict[str, Any] = {}
    for name in dict.fromkeys([*_FIRST, *Settings.model_fields]):
        field = copy(Settings.model_fields[name])
        field.default = shown[name]
        fields[name] = field.annotation, field
    form: type[Form] = create_model("Settings", __base__=Form, __doc__="The settings of one run.", **fields)
    form.built_with = settings
    return form


def overrides_in(context: object, settings: Settings) -> Mapping[str, Any]:
    """What a run's context changes, for the graph that was built with `settings`."""
    if isinstance(context, Settings):
        return as_overrides(context)
    if not isinstance(context, Form):  # a parent's own context is none of our business
        return {}
    given = context.model_dump(include=context.model_fields_set & Settings.model_fields.keys())
    edited = {name: value for name, value in given.items() if value != type(context).model_fields[name].default}
    if context.built_with != settings:  # another graph's form, of which only the edits are meant for all
        return edited
    # A field that comes back as it was shown means the graph's own value, such as a prompt's name.
    return {**settings.model_dump(include=given.keys() - {"preset"}), **edited}
