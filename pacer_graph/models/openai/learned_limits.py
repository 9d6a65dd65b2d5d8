"""What a server's refusals have taught us, so that each is paid for once."""

import re
from dataclasses import dataclass, field
from typing import Any

from pacer_graph.models.base import Request
from pacer_graph.models.errors import ContextOverflow, LogprobsRefused, ServerError
from pacer_graph.models.openai.history import Repair, repair_for, repaired
from pacer_graph.models.openai.traits import Traits

LIMIT, OLD_LIMIT = "max_completion_tokens", "max_tokens"
SMALLEST_LIMIT = 16
_MOST_FORMATS = 256

# A number that stands alone, and is no part of a model's name or an HTTP status.
_NUMBER = re.compile(r"(?<![\w.-])(?<!HTTP )(?<!code: )\d{1,9}(?![\w-]|\.\d)")
_UNKNOWN = re.compile(r"unsupported|not supported|unknown|unrecogni[sz]ed|unexpected|extra|not permitted|not allowed")
_NO_FORMAT = re.compile(r"response.format|json.(schema|object|mode)|structured.output|grammar|guided")
_EXTENSIONS = ("continuous_usage_stats", "stream_interval", "stream_options", "parallel_tool_calls")


@dataclass
class LearnedLimits:
    output_cap: int | None = None
    limit_name: str = LIMIT
    most_logprobs: int | None = None
    context_length: int | None = None
    refused_fields: set[str] = field(default_factory=set)
    refused_formats: dict[int, None] = field(default_factory=dict)
    """Each response format by itself, because a server may refuse one schema and take the next."""
    logprobs_refused: dict[bool, str] = field(default_factory=dict)
    """The server's words, by whether the request had tools: llama.cpp refuses only the two together."""
    refuses_template_arguments: bool = False
    """vLLM does for Mistral's models. Only a grouping, to which we add them, may then go without."""
    history_repairs: dict[Repair, None] = field(default_factory=dict)
    _refused_names: set[str] = field(default_factory=set)

    def begin(self, output_cap: int | None, traits: Traits) -> None:
        """Take in what is known before any request."""
        self.output_cap = output_cap
        if traits.reads_only_max_tokens:
            self.limit_name = OLD_LIMIT

    def refuses_format(self, response_format: object) -> bool:
        return bool(self.refused_formats) and _digest(response_format) in self.refused_formats

    def adapt(self, body: dict[str, Any], request: Request) -> dict[str, Any]:
        """The request as this server takes it."""
        sent = {name: value for name, value in body.items() if name not in self.refused_fields}
        sent[self.limit_name] = min(sent.pop(LIMIT), self.output_cap or body[LIMIT])
        if "stream_options" in sent and self.refused_fields & {"continuous_usage_stats", "stream_interval"}:
            sent["stream_options"] = {"include_usage": True}
        sent["messages"] = repaired(sent["messages"], self.history_repairs)
        if self.refuses_template_arguments and request.purpose == "grouping":
            sent.pop("chat_template_kwargs", None)
        if "top_logprobs" in sent:
            sent["top_logprobs"] = min(sent["top_logprobs"], self.most_logprobs or sent["top_logprobs"])
            if ("tools" in sent) in self.logprobs_refused and not (request.logprobs and request.logprobs.required):
                del sent["logprobs"], sent["top_logprobs"]
                if sent.get("provider") == {"require_parameters": True}:
                    del sent["provider"]
        return sent

    def learn(self, error: ServerError, sent: dict[str, Any]) -> None:
        words = str(error).lower()
        if isinstance(error, ContextOverflow) and error.context_length:
            self.context_length = error.context_length
        elif isinstance(error, LogprobsRefused) and "top_logprobs" in sent:
            if most := _largest_below(sent["top_logprobs"], str(error)):
                self.most_logprobs = min(most, self.most_logprobs or most)
            else:
                self.logprobs_refused["tools" in sent] = str(error)
        elif (repair := repair_for(words)) and repaired(sent["messages"], [repair]) != sent["messages"]:
            self.history_repairs[repair] = None
        elif "response_format" in sent and _NO_FORMAT.search(words):
            self.refused_formats[_digest(sent["response_format"])] = None
            if len(self.refused_formats) > _MOST_FORMATS:
                del self.refused_formats[next(iter(self.refused_formats))]
        elif "chat_template_kwargs" in sent and "chat_template" in words:
            self.refuses_template_arguments = True
        elif named := [name for name in _EXTENSIONS if name in words]:
            self.refused_fields.add(next((name for name in named if name not in self.refused_fields), named[0]))
        elif (LIMIT in words or OLD_LIMIT in words) and _UNKNOWN.search(words):
            self._try_other_limit_name(sent, refused=True)
        elif re.search(r"max_(\w+_)?tokens|(output|completion) tokens", words):
            cap = _largest_below(limit_of(sent), str(error))
            self.output_cap = cap if cap and cap >= SMALLEST_LIMIT else self.output_cap

    def limit_was_ignored(self, sent: dict[str, Any]) -> None:
        if LIMIT in sent:
            self._try_other_limit_name(sent, refused=False)

    def _try_other_limit_name(self, sent: dict[str, Any], *, refused: bool) -> None:
        used, other = (LIMIT, OLD_LIMIT) if LIMIT in sent else (OLD_LIMIT, LIMIT)
        if refused:
            self._refused_names.add(used)
        if other not in self._refused_names:
            self.limit_name = other


def _digest(response_format: object) -> int:
    return hash(repr(response_format))


def limit_of(sent: dict[str, Any]) -> int:
    limit: int = sent.get(LIMIT) or sent[OLD_LIMIT]
    return limit


def _largest_below(asked: int, words: str) -> int | None:
    """Servers word a cap in many ways, but it is always the largest number that they name under what was asked."""
    return max((number for number in map(int, _NUMBER.findall(words)) if 0 < number < asked), default=None)
