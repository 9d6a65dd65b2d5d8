"""Tools and response formats as OpenAI's API spells them, which is how the engine knows them for every model."""

import re
from typing import Any

from langchain_core.utils.function_calling import convert_to_openai_function
from openai import pydantic_function_tool
from pydantic import BaseModel


def response_format_of(given: Any) -> Any:
    """A response format as the API takes it, from that form, a JSON Schema, a pydantic model or a TypedDict."""
    if given is None or (isinstance(given, dict) and given.get("type") in ("json_schema", "json_object", "text")):
        return given
    if isinstance(given, dict) and "schema" in given and "name" in given:
        return {"type": "json_schema", "json_schema": given}
    if isinstance(given, type) and issubclass(given, BaseModel):
        described: dict[str, Any] = {"name": given.__name__, "schema": given.model_json_schema()}
    elif isinstance(given, dict) and not {"parameters", "function"} & given.keys():
        described = {"name": str(given.get("title", "answer")), "schema": given}
    else:
        described = convert_to_openai_function(given)
        described["schema"] = described.pop("parameters")
    return {"type": "json_schema", "json_schema": {**described, "name": re.sub(r"[^\w-]", "_", str(described["name"]))}}


def strict_format_of(given: object) -> dict[str, Any] | None:
    """What OpenAI's SDK sends for a pydantic model. None for anything else."""
    if not (isinstance(given, type) and issubclass(given, BaseModel)):
        return None
    schema = pydantic_function_tool(given)["function"]["parameters"]
    return {"type": "json_schema", "json_schema": {"name": given.__name__, "schema": schema, "strict": True}}
