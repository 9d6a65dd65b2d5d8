"""What `--help` shows: a command's own flags and the common ones first, and then the rest, a line each, by topic."""

import textwrap
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

OTHER_SETTINGS = "Other settings"
"""The heading of a setting that no topic lists."""

_FIRST = "Options"
_LINE = 50
_IN_FULL = "pacer.help_all"

# Each flag has a text that fits one line. With None, it shows its own.
_TOPICS: dict[str, dict[str, str | None]] = {
    _FIRST: {
        "base_url": "The server's address. Default: PACER_BASE_URL.",
        "model": "The model's name. Default: PACER_MODEL.",
        "local": "Run a small model on this machine.",
        "preset": None,
        "attempts": "The most traces to start.",
        "answer_format": "math, choice, text, json, code, free or auto.",
        "review_prompt": "A built-in name, a file or template text.",
        "settings": "A TOML file of settings. Flags win over it.",
    },
    "Reading the file": {
        "question_column": "The column of the questions.",
        "question_template": "Build the question from several columns.",
        "answer_column": "The column of the right answers.",
        "context_column": "A column to show before the question.",
        "options_column": "The column of a question's options.",
        "ignore_column": "A column that is no part of the problem.",
        "gold_form": "How a right answer names its option.",
        "encoding": "The file's encoding, such as cp1251.",
    },
    "Several models": {
        "models": "A TOML file that names models.",
        "voters": "The models that make the attempts.",
        "escalate_to": "The model that gets a contested question.",
        "reviewer": "The model that does the reviews.",
    },
    "Answers": {
        "labels": "A closed list of answers.",
        "answer_schema": "A JSON Schema that the answer must fit.",
        "free_text": "Fields whose wording does not matter.",
        "solve_prompt": "The prompt around the question.",
        "min_confidence": "Warn of an answer with a lower confidence.",
        "check": "Your function that accepts or rejects an answer.",
        "key": "Your function that says which answers agree.",
        "effect": "Your function that says what a call would do.",
    },
    "Cost and time": {
        "max_tokens": "The most tokens of one attempt.",
        "token_budget": "The most tokens of a whole run.",
        "deadline": "Seconds that a phase's attempts may take.",
        "stop_lead": "Stop once an answer is this many ahead.",
        "stop_confidence": "Stop once the leader is this likely to win.",
    },
    "Sampling": {
        "temperature": "The sampling temperature.",
        "top_p": "Nucleus sampling.",
        "top_k": "Top-k sampling.",
        "reasoning_effort": "low, medium or high.",
        "seed": "Gives every request a seed of its own.",
    },
    "Screening": {
        "method": "pacer, deepconf, majority or self_refine.",
        "warmup": "Attempts that set the threshold.",
        "keep_percent": "The share of warm-up traces that pass.",
        "window": "Tokens over which confidence is averaged.",
        "trace_score": "How a trace is scored.",
        "confidence_measure": "top_k or top_token.",
        "top_logprobs": "Log-probabilities asked for each token.",
        "prune_warmup": "Cancel warm-up traces that cannot matter.",
        "keep_full_text": "Keep the whole text of pool traces.",
    },
    "Review": {
        "review_tokens": "The most tokens of one review.",
        "candidates": "Answers that a review is shown.",
        "rationale_tokens": "Tokens shown of each answer's best trace.",
        "solution_tokens": "Tokens shown of the review's own trace.",
        "tokenizer": "A tiktoken encoding that counts those two.",
        "review_settled": "Review even after a clear lead.",
        "review_unanimous": "Review even when all answers agree.",
    },
    "The server": {
        "concurrency": "The most open streams.",
        "timeout": "Seconds that a model may stay silent.",
        "wait_for_server": "Seconds to wait for a server that is away.",
        "context_length": "The context, if the server does not say.",
        "extra_body": "More JSON fields for every request.",
    },
}
_TOPIC_OF = {name: topic for topic, flags in _TOPICS.items() for name in flags}
_PLACE_OF = {name: place for place, name in enumerate(_TOPIC_OF)}


class GroupedHelp(TyperCommand):
    """A command whose `--help` is short, and whose `--help-all` has every flag's whole text and default."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        if "help_all" not in (flag.name for flag in self.params):  # it has few enough to show them in full
            super().format_options(ctx, formatter)
            return
        sections: dict[str, list[tuple[str, str]]] = {name: [] for name in ("Arguments", *_TOPICS, OTHER_SETTINGS)}
        for flag in sorted(self.get_params(ctx), key=lambda one: (one.is_eager, _PLACE_OF.get(_shared_name(one), -1))):
            if not (row := flag.get_help_record(ctx)):
                continue
            if not isinstance(flag, TyperOption):
                sections["Arguments"].append(row)
                continue
            topic = _TOPIC_OF.get(_shared_name(flag)) or flag.rich_help_panel or _FIRST
            sections.setdefault(topic, []).append(row if ctx.meta.get(_IN_FULL) else _shortened(flag, topic, *row))
        for topic, rows in sections.items():
            if rows:
                with formatter.section(topic):
                    formatter.write_dl(rows, col_max=24)


def _shared_name(flag: Any) -> str:
    """Empty for a command's own flag that is named like a setting, because it may mean something else there."""
    from pacer_graph.settings import Settings  # `pacer --help` must not load pydantic

    is_own = flag.name in Settings.model_fields and getattr(flag, "rich_help_panel", None) != OTHER_SETTINGS
    return "" if is_own else flag.name or ""


def _shortened(flag: TyperOption, topic: str, usage: str, text: str) -> tuple[str, str]:
    short = _TOPICS.get(topic, {}).get(_shared_name(flag))
    if topic == _FIRST:
        return usage, short or text
    name = f"--[no-]{flag.opts[0].removeprefix('--')}" if flag.secondary_opts else flag.opts[0]
    return name, short or textwrap.shorten(text, _LINE, placeholder=" ...")


def _show_all(ctx: typer.Context, is_given: bool | None) -> None:
    if is_given:
        ctx.meta[_IN_FULL] = True
        typer.echo(ctx.get_help())
        raise typer.Exit


HelpAllFlag = Annotated[
    bool | None,
    typer.Option("--help-all", is_eager=True, callback=_show_all, help="Show every flag's whole text and default."),
]
