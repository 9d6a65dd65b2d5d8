"""A LangChain prompt template as template text, so that checkpoints and Studio can hold it."""

from typing import Any

from langchain_core.prompts import BasePromptTemplate

from pacer_graph.errors import InputError
from pacer_graph.prompts.templates import PLACEHOLDERS, placeholders


def template_text(prompt: BasePromptTemplate[Any]) -> str:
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
