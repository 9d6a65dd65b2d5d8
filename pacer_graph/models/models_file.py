"""The models file, which gives models the names that settings use, and says where they are and what they cost."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from pacer_graph.errors import InputError
from pacer_graph.records import Prices
from pacer_graph.settings import read_toml

_Price = Annotated[float, Field(ge=0)] | None
_Name = Annotated[str, Field(min_length=1)] | None
# The providers that report writes to their caches charge at least this multiple of the input price.
_USUAL_CACHE_WRITE = 1.25
_NOT_ONE_MODELS_OWN = ("tools", "tool_choice", "parallel_tool_calls", "response_format")


class ListedModel(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    base_url: _Name = None
    model: _Name = None
    langchain: _Name = None
    """For `init_chat_model`, in place of `model`."""
    api_key_env: str | None = None
    extra_body: dict[str, JsonValue] = {}
    """More fields for each request. With `langchain`, more arguments for `init_chat_model`."""
    input_price: _Price = None
    cached_input_price: _Price = None
    cache_write_price: _Price = None
    output_price: _Price = None

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.langchain and self.model:
            raise ValueError("langchain names the model, so leave out model")
        given = {self.input_price, self.cached_input_price, self.cache_write_price, self.output_price}
        if not self.prices and given != {None}:
            raise ValueError("give both input_price and output_price, or no price")
        if self.api_key_env is not None and not self.api_key_env.isidentifier():
            raise ValueError("api_key_env must be the name of a variable, and not the key")
        if self.api_key_env and not (self.base_url or self.langchain):
            raise ValueError("api_key_env needs base_url or langchain, or the key would go to the default server")
        if shaping := [name for name in _NOT_ONE_MODELS_OWN if name in self.extra_body]:
            raise ValueError(f"all models of a run get the same {shaping[0]}, so give it with --extra-body")
        if self.extra_body.keys() & {"model", "base_url", "api_key"}:
            raise ValueError("extra_body cannot stand in for model, base_url or api_key_env")
        return self

    @property
    def prices(self) -> Prices | None:
        if self.input_price is None or self.output_price is None:
            return None
        cached = self.input_price if self.cached_input_price is None else self.cached_input_price
        write = _USUAL_CACHE_WRITE * self.input_price if self.cache_write_price is None else self.cache_write_price
        return Prices(self.input_price, cached, self.output_price, write)


def read_models(path: Path | None = None) -> dict[str, ListedModel]:
    """The models of this file, or else of `PACER_MODELS`, or else none. No message quotes a value: it may be a key."""
    if path is None:
        if not (named := os.environ.get("PACER_MODELS", "").strip()):
            return {}
        path = Path(named).expanduser()
    if not (tables := read_toml(path)):
        raise InputError(f"{path}: it lists no model. Give each a table, such as [mini].")
    return {name: _listed(path, name, table) for name, table in tables.items()}


def _listed(path: Path, name: str, table: object) -> ListedModel:
    if not isinstance(table, dict):
        raise InputError(f"{path}: {name} must stand in a model's table, such as [mini]. Settings have their own file.")
    try:
        return ListedModel(**table)
    except ValidationError as error:
        first = error.errors()[0]
        field, cause = ".".join(map(str, first["loc"][:1])), first["msg"].removeprefix("Value error, ")
        if first["type"] == "string_too_short":
            cause = "must not be empty"
        if first["type"] == "extra_forbidden":
            cause = f"is not a field. The fields are {', '.join(ListedModel.model_fields)}"
            if isinstance(first["input"], dict):
                cause = f'is not a field. A name with a dot needs quotes, as in ["{name}.{field}"]'
        raise InputError(f"{path}, [{name}]: {field} {cause.removeprefix('Input ')}.".replace(":  ", ": ")) from None
