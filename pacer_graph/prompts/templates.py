"""Prompt templates: `{{name}}` is a placeholder, and everything else is literal."""

import re
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, Literal

from langchain_core.prompts import BasePromptTemplate

from pacer_graph.answers.choosing import KINDS
from pacer_graph.errors import InputError
from pacer_graph.settings import Settings

Kind = Literal["solve", "review"]

PLACEHOLDERS: dict[Kind, tuple[str, ...]] = {
    "solve": ("question", "format"),
    "review": ("question", "solution", "answer", "packet", "candidates", "format"),
}
BUILT_IN: dict[Kind, dict[str, str]] = {
    "solve": {name: f"{{{{question}}}}\n\n{KINDS[name].instruction}" for name in ("choice", "math", "text")},
    # Read on import: `langgraph dev` fails a node that touches the disk.
    "review": {
        file.name.removesuffix(".txt"): file.read_text(encoding="utf-8").strip()
        for file in sorted((files("pacer_graph.prompts") / "review").iterdir(), key=str)
    },
}

_PLACEHOLDER = re.compile(r"\{\{ *([a-z]{3,}(?:_[a-z]+)*) *\}\}")


def placeholders(template: str) -> set[str]:
    return set(_PLACEHOLDER.findall(template))


def fill(template: str, values: Mapping[str, str]) -> str:
    """One pass, so that a value which looks like a placeholder stays as it is."""
    return _PLACEHOLDER.sub(lambda found: values[found[1]], template)


def check_prompts(settings: Settings) -> None:
    checked("review", settings.review_prompt)
    if settings.solve_prompt != "auto" and "question" not in placeholders(checked("solve", settings.solve_prompt)):
        raise InputError("solve_prompt must have the placeholder {{question}}.")


def checked(kind: Kind, prompt: str) -> str:
    """The template that `prompt` is or names."""
    if prompt in BUILT_IN[kind]:
        return BUILT_IN[kind][prompt]
    used = placeholders(prompt)
    allowed = ", ".join(f"{{{{{name}}}}}" for name in PLACEHOLDERS[kind])
    if not used:
        raise InputError(
            f"{kind}_prompt {prompt[:60]!r} is neither a built-in name ({', '.join(BUILT_IN[kind])}) "
            f"nor a template with a placeholder ({allowed})."
        )
    if unknown := sorted(used.difference(PLACEHOLDERS[kind])):
        names = ", ".join(f"{{{{{name}}}}}" for name in unknown)
        raise InputError(f"{kind}_prompt has the unknown placeholder {names}; it may use {allowed}.")
    return prompt


def prompt_field(review_prompt: str | BasePromptTemplate[Any] | None) -> dict[str, str]:
    """The argument `review_prompt` as a setting. It becomes text, so that checkpoints and Studio can hold it."""
    if isinstance(review_prompt, BasePromptTemplate):
        review_prompt = _template_text(review_prompt)
    return {} if review_prompt is None else {"review_prompt": review_prompt}


def _template_text(prompt: BasePromptTemplate[Any]) -> str:
    """The messages of a chat template are joined into one."""
    names = set(prompt.input_variables)
    if unknown := sorted(names.difference(PLACEHOLDERS["review"])):
        raise InputError(
            f"review_prompt has the unknown variable {', '.join(unknown)}; "
            f"it may use {', '.join(PLACEHOLDERS['review'])}."
        )
    messages = prompt.format_prompt(**{name: f"{{{{{name}}}}}" for name in names}).to_messages()
    text = "\n\n".join(message.text for message in messages)
    if lost := sorted(names - placeholders(text)):
        raise InputError(f"review_prompt computes with {', '.join(lost)}; a variable can only be inserted.")
    return text
