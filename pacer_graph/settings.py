"""The settings of a run, which are also the graph's context, the commands' flags and the keys of a settings file."""

import difflib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from pacer_graph.errors import InputError
from pacer_graph.files import decode_text, read_bytes
from pacer_graph.records import Method

_VARIABLE = "PACER_SETTINGS"

MAX_ATTEMPTS = 4096
MAX_STREAMS = 1024
MAX_QUESTION_BYTES = 1_000_000

AnswerFormat = Literal["math", "choice", "text", "json", "code", "free", "auto"]
Preset = Literal["paper", "adaptive"]
Measure = Literal["top_k", "top_token"]
TraceScore = Literal["lowest_window", "tail", "lowest_tenth", "mean"]


ADAPTIVE: Mapping[str, Any] = {
    "stop_lead": 4,
    "review_settled": False,
    "review_unanimous": False,
    "window": "auto",
    "keep_percent": "auto",
}
"""The values of `Settings.adaptive`, chosen with benchmarks/race.py."""

PRESET_ATTEMPTS = {"paper": 256, "adaptive": 64}
ROUND_OF_A_LONE_VOTER = 4

STOP_RULES = ("stop_lead", "stop_confidence")

NODES = ("warmup", "online_sampling", "select_top_n", "assemble_packet", "review", "vote")


class Use:
    """Where a setting applies. Every field of `Settings` carries one.

    `commands` are those that have a flag for it, beside those that answer questions, which have them all.
    `until` is the last node at which a resumed or forked run can still take a new value.
    """

    def __init__(self, *commands: str, until: str | None = "warmup") -> None:
        self.commands = ("solve", "batch", "serve", *commands)
        self.nodes = NODES[: NODES.index(until) + 1] if until else ()


_OF_PACKET = Use("eval", "review", until="assemble_packet")
_OF_SAMPLER = Use("eval", "review", "doctor", until="review")


def _prompt_editor(*nodes: str) -> dict[str, Any]:
    return {"langgraph_type": "prompt", "langgraph_nodes": list(nodes)}


def refuse_true_for_one(value: object, info: Any) -> object:
    if isinstance(value, bool) and Settings.model_fields[info.field_name].annotation is not bool:
        raise ValueError("must not be true or false")
    return value


class Settings(BaseModel):
    """How a question is sampled, reviewed and voted on. The defaults are the paper's algorithm."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    preset: Annotated[SkipJsonSchema[Preset], Use(until=None)] = Field(
        default="paper",
        description="paper, or adaptive (recommended), which ends a clear question after a few attempts. "
        "It gives the values of the settings that you leave out.",
    )
    method: Annotated[Method, Use(until="assemble_packet")] = Field(
        default="pacer",
        description="pacer, or a baseline: deepconf (no review), majority (no screening either) "
        "or self_refine (a review with no packet).",
    )
    attempts: Annotated[int | None, Use("eval", until="online_sampling")] = Field(
        default=None,
        ge=1,
        le=MAX_ATTEMPTS,
        description="Traces to start. Unset: 256, or 64 under adaptive, or one round with several models.",
    )
    warmup: Annotated[int | None, Use("eval")] = Field(
        default=None,
        ge=1,
        le=MAX_ATTEMPTS,
        description="Attempts that set the threshold. Unset: a quarter of the attempts.",
    )
    keep_percent: Annotated[Annotated[float, Field(gt=0, le=100)] | Literal["auto"], Use()] = Field(
        default=10.0,
        description="The share of warm-up traces that the threshold lets through. "
        "auto keeps half of long traces, and does not screen short ones.",
    )
    window: Annotated[Annotated[int, Field(ge=1, lt=2**31)] | Literal["auto"], Use()] = Field(
        default=2048,
        description="Tokens over which confidence is averaged. No trace is cancelled before it is this long. "
        "auto fits it to the length of the warm-up's traces.",
    )
    confidence_measure: Annotated[Measure, Use("doctor")] = Field(
        default="top_k",
        description="How a token's confidence is measured: top_k, from all the listed log-probabilities, "
        "or top_token, which needs only one.",
    )
    trace_score: Annotated[TraceScore, Use()] = Field(
        default="lowest_window",
        description="How a trace is scored from its tokens' confidences: lowest_window (the paper's), tail (the last "
        "window), lowest_tenth (of the windows) or mean. Only lowest_window can cancel a trace early.",
    )
    top_logprobs: Annotated[int, Use("eval", "doctor")] = Field(
        default=20,
        ge=1,
        description="Log-probabilities asked for each token under top_k, which needs two or more. "
        "vLLM allows 20 by default.",
    )
    candidates: Annotated[int, _OF_PACKET] = Field(default=5, ge=1, description="Answers shown in the packet.")
    rationale_tokens: Annotated[int, _OF_PACKET] = Field(
        default=1024, ge=0, description="Tokens shown in the packet from the end of each answer's best trace."
    )
    solution_tokens: Annotated[int, _OF_PACKET] = Field(
        default=4096, ge=0, description="Tokens that a review sees from the end of its own trace."
    )
    review_tokens: Annotated[int, _OF_PACKET] = Field(
        default=32768, ge=1, description="The most tokens that a review may generate."
    )
    seed: Annotated[int | None, Use("eval", "review", until="review")] = Field(
        default=None,
        ge=0,
        lt=2**50,
        description="Gives every request a seed of its own, derived from this. Unset: no seed is sent.",
    )
    concurrency: Annotated[int, Use("eval", "review", until="review")] = Field(
        default=64,
        ge=1,
        le=MAX_STREAMS,
        description="Open streams, over all questions of one graph. A run can only lower it.",
    )
    max_tokens: Annotated[int | None, Use("eval", "doctor", until="online_sampling")] = Field(
        default=None,
        ge=1,
        description="The most tokens that an attempt may generate, within the context. "
        "Unset: the model's value, else 65,536.",
    )
    temperature: Annotated[float | None, _OF_SAMPLER] = Field(
        default=None, ge=0, description="Sampling temperature. Unset: the model's value, else the server's."
    )
    top_p: Annotated[float | None, _OF_SAMPLER] = Field(
        default=None, gt=0, le=1, description="Nucleus sampling. Unset: the model's value, else the server's."
    )
    top_k: Annotated[int | None, _OF_SAMPLER] = Field(
        default=None, ge=-1, description="Top-k sampling. Unset: the model's value, else the server's."
    )
    reasoning_effort: Annotated[str | None, _OF_SAMPLER] = Field(
        default=None,
        min_length=1,
        description="For GPT-OSS: low, medium or high. Unset: the model's value, else the server's.",
    )
    solve_prompt: Annotated[str, Use("eval")] = Field(
        default="auto",
        description="Template text with {{question}} and perhaps {{format}}, or a built-in name: math, choice, text, "
        "or auto for the one that fits the answer format.",
        json_schema_extra=_prompt_editor("warmup", "online_sampling"),
    )
    review_prompt: Annotated[str, Use(until="review")] = Field(
        default="paper",
        description="Template text with any of {{question}}, {{solution}}, {{answer}}, {{packet}}, "
        "{{candidates}} and {{format}}, or a built-in name: paper, verify, blind or self_refine.",
        json_schema_extra=_prompt_editor("review"),
    )
    answer_format: Annotated[AnswerFormat | None, Use("eval")] = Field(
        default=None,
        description="How answers are read and compared: math, choice (a letter), text (a short phrase), json, code, "
        "free (prose), or auto, which follows the request's tools or schema and is otherwise free. "
        "Unset: auto if there are tools or a response format, or in place of a chat model, and otherwise math.",
    )
    labels: Annotated[list[str] | None, Use("eval")] = Field(
        default=None, min_length=1, description="A closed list of answers. Anything else is no answer."
    )
    answer_schema: Annotated[dict[str, Any] | None, Use("eval")] = Field(
        default=None, description="A JSON Schema. The answer is then an object that is valid under it."
    )
    free_text: Annotated[list[str] | None, Use("eval")] = Field(
        default=None,
        description="Fields of an object or a tool call whose wording does not matter, such as reason, "
        "refund.reason or items.note. Every other field counts in the vote and in the confidence.",
    )
    min_confidence: Annotated[float | None, Use(until="vote")] = Field(
        default=None,
        ge=0,
        le=1,
        description="An answer with a lower confidence, or with none, gets the warning unsure.",
    )
    tokenizer: Annotated[str | None, Use("eval")] = Field(
        default=None,
        min_length=1,
        description="A tiktoken encoding that counts rationales and solutions, such as o200k_harmony. "
        "Unset: the served model's own tokens, as streamed.",
    )
    keep_full_text: Annotated[bool, Use(until="online_sampling")] = Field(
        default=False, description="Keep the whole text of pool traces in the report."
    )
    prune_warmup: Annotated[bool, Use()] = Field(
        default=True, description="Cancel warm-up traces that can no longer matter. The answer is the same."
    )
    stop_confidence: Annotated[float | None, Use("eval", until="online_sampling")] = Field(
        default=None,
        gt=0.5,
        lt=1,
        description="Stop sampling once the leading answer beats the runner-up with this probability. "
        "Turns pruning off.",
    )
    stop_lead: Annotated[int | None, Use("eval")] = Field(
        default=None,
        ge=1,
        le=MAX_ATTEMPTS,
        description="Race the attempts, and stop once one answer is this many ahead. "
        "The lead asked for shrinks as the attempts run out. It cannot be combined with stop_confidence.",
    )
    review_settled: Annotated[bool, Use("eval", until="assemble_packet")] = Field(
        default=True, description="Review even when sampling ended with a clear lead."
    )
    review_unanimous: Annotated[bool, Use("eval", until="assemble_packet")] = Field(
        default=True, description="Review even when the pool has only one answer."
    )
    token_budget: Annotated[int | None, Use(until="assemble_packet")] = Field(
        default=None, ge=1, description="The most tokens that a whole run may generate, reviews included."
    )
    context_length: Annotated[int | None, _OF_SAMPLER] = Field(
        default=None,
        ge=1,
        lt=2**31,
        description="The tokens that the model's context holds, for a server that does not say. "
        "Unset: what the server publishes or reveals.",
    )
    deadline: Annotated[float | None, Use(until="assemble_packet")] = Field(
        default=None,
        gt=0,
        description="Seconds that the attempts of each phase may take. Those that still run then do not vote. "
        "Unset: 120 in the guard, and otherwise no limit.",
    )
    wait_for_server: Annotated[float | None, Use("eval", "review", until="review")] = Field(
        default=None,
        ge=0,
        description="Seconds to wait for a server that has answered before and is now away. "
        "Unset: 300, but 0 in create_model, the guard and pacer serve, whose callers are waiting.",
    )
    voters: Annotated[list[str] | None, Use("eval", "doctor", until=None)] = Field(
        default=None,
        min_length=1,
        description="Names from the models file, of the models that make the attempts in turn. "
        "Models that are given as arguments win.",
    )
    escalate_to: Annotated[str | None, Use("eval", "doctor", until=None)] = Field(
        default=None,
        description="A name from the models file, of the model that gets a contested question in place of reviews.",
    )
    reviewer: Annotated[str | None, Use("eval", "doctor", until="assemble_packet")] = Field(
        default=None,
        description="A name from the models file, of the model that does the reviews. Unset: each trace's own voter.",
    )

    @model_validator(mode="before")
    @classmethod
    def _with_the_preset(cls, given: Any) -> Any:
        return overlaid({}, given) if isinstance(given, dict) else given

    _true_is_not_one = field_validator("*", mode="before")(refuse_true_for_one)

    @model_validator(mode="after")
    def _warmup_fits(self) -> Self:
        if self.attempts and self.warmup and self.warmup > self.attempts:
            raise ValueError(f"warmup ({self.warmup}) must not exceed attempts ({self.attempts})")
        return self

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if len(rules := [rule for rule in STOP_RULES if getattr(self, rule) is not None]) > 1:
            raise ValueError(f"{' and '.join(rules)} are different rules for when to stop, so set only one")
        if self.labels is not None and self.answer_schema is not None:
            raise ValueError("labels and answer_schema are two kinds of answer, so set only one")
        if self.labels and not all(label.strip() for label in self.labels):
            raise ValueError("labels must not be blank")
        if self.voters and len(set(self.voters)) < len(self.voters):
            raise ValueError("voters must not name a model twice; raise attempts to ask each more often")
        if self.top_logprobs < 2 and self.confidence_measure == "top_k":
            raise ValueError("top_logprobs must be 2 or more, unless confidence_measure is top_token")
        return self

    @property
    def most_attempts(self) -> int:
        """The attempts of a run that is not one round."""
        return self.attempts or max(PRESET_ATTEMPTS[self.preset], self.warmup or 0)

    def round_size(self, voters: int, *, escalates: bool) -> int | None:
        """The attempts of a run that makes one round. None if it makes `most_attempts`."""
        if self.attempts or not (voters > 1 or escalates):
            return None
        return voters if voters > 1 else ROUND_OF_A_LONE_VOTER

    @classmethod
    def adaptive(cls, **fields: Any) -> Self:
        """The settings that we recommend: clear questions end after a few attempts, and contested ones get a review.

        Fields that are given win over the preset's, whose values may improve between releases.
        """
        return cls(**{**fields, "preset": "adaptive"})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Settings":
        """Read a TOML file that has fields at its top level, and perhaps `preset = "adaptive"`."""
        return read_file(Path(path)).settings()


def overlaid(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with some fields replaced. A preset among them brings its values, and a stopping rule ousts the other."""
    preset = ADAPTIVE if overrides.get("preset") == "adaptive" else {}
    if (base.get("preset"), overrides.get("preset")) == ("adaptive", "paper"):
        preset = {name: Settings.model_fields[name].default for name in ADAPTIVE}
    has_rule = any(overrides.get(rule) is not None for rule in STOP_RULES)
    no_rule = dict.fromkeys(STOP_RULES if has_rule or preset else ())
    return {**base, **no_rule, **preset, **(no_rule if has_rule else {}), **overrides}


def merged(base: Settings, overrides: Mapping[str, Any]) -> Settings:
    """`base` with some fields replaced, checked as a whole."""
    try:
        return Settings(**overlaid(base.model_dump(), overrides))
    except ValidationError as error:
        raise InputError(explain(error)) from None


def explain(error: ValidationError) -> str:
    """One sentence for what pydantic found."""
    causes: dict[str, str] = {}
    for found in error.errors():
        field = str(found["loc"][0]) if found["loc"] else ""
        cause = found["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable to parse")[0]
        if found["type"] == "extra_forbidden":
            close = difflib.get_close_matches(field.replace("-", "_"), Settings.model_fields, 1, 0.8)
            causes[field] = f"{field} is not a setting" + "".join(f" (did you mean {name}?)" for name in close)
        elif field in causes:  # the other half of "a number, or auto"
            causes[field] = causes[field].replace(", not ", " or 'auto', not ", 1)
        else:
            causes[field] = f"{field} {cause}, not {found['input']!r:.80}" if field else cause
    return f"Bad settings: {'; '.join(causes.values())}."


def use_of(name: str) -> Use:
    (use,) = (item for item in Settings.model_fields[name].metadata if isinstance(item, Use))
    return use


class SettingsFile(NamedTuple):
    """Settings as they were written down, in a file or in `PACER_SETTINGS`."""

    source: str
    fields: dict[str, Any]

    def settings(self, preset: str = "paper") -> Settings:
        """`preset` applies unless the file names its own."""
        try:
            return Settings(**{"preset": preset, **self.fields})
        except ValidationError as error:
            raise InputError(f"{self.source}: {explain(error)}") from None


def read_file(path: Path) -> SettingsFile:
    return _as_written(str(path), read_toml(path))


def read_toml(path: Path) -> dict[str, Any]:
    """An error names the line and does not quote it, because it may hold a key."""
    text = decode_text(read_bytes(path, limit_mb=1), path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = "" if "at line" in str(error) else f", on line {len(text.rstrip().splitlines())}"
        raise InputError(f"{path}: not valid TOML: {error}{line}.") from None


def read_environment() -> SettingsFile:
    value = os.environ.get(_VARIABLE, "").strip()
    if value and not value.startswith(("{", "[")):
        try:
            return read_file(Path(value).expanduser())
        except InputError as error:
            raise InputError(f"{_VARIABLE}: {error}") from None
    try:
        fields = json.loads(value or "{}")
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise InputError(f"""{_VARIABLE} must be a file's path or a JSON object, such as '{{"attempts": 16}}'.""")
    return _as_written(_VARIABLE, fields)


def _as_written(source: str, fields: dict[str, Any]) -> SettingsFile:
    if (preset := fields.get("preset", "paper")) not in get_args(Preset):
        raise InputError(f"{source}: preset must be paper or adaptive, not {preset!r:.80}.")
    if isinstance(schema := fields.get("answer_schema"), str):  # as JSON text, because TOML has no null
        try:
            fields["answer_schema"] = json.loads(schema)
        except (ValueError, RecursionError):
            raise InputError(f"{source}: answer_schema must be a table, or the text of a JSON Schema.") from None
    return SettingsFile(source, fields)
