"""What programs are written against. Names may be added here, never changed or removed."""

import inspect
from typing import get_args

import pytest
import typer

import pacer_graph
from pacer_graph.cli import COMMANDS, build_app

NAMES = """PacerError PacerMiddleware Settings StabilityGuard create_graph create_model create_tool create_tool_node
Decision extract_answer review_again
same_answer Report PacketEntry ReportWarning ReviewReport Tokens TraceReport Vote
ProgressEvent PacketEvent PhaseEvent ReviewEndedEvent ThresholdEvent TokensEvent TraceEndedEvent"""
SIGNATURES = {
    "create_graph": "model settings * review_prompt extract same checkpointer name output key messages_only check "
    "effect escalate_to reviewer interrupt_before interrupt_after",
    "review_again": "run model * review_prompt output check effect key same extract",
    "create_model": "model settings * review_prompt name check effect key same extract escalate_to reviewer",
    "create_tool": "model settings * name description check escalate_to reviewer",
    "PacerMiddleware": "tools * voters settings escalate_to check effect min_confidence shadow on_decision",
    "create_tool_node": "tools guarded * voters system_prompt settings escalate_to check effect min_confidence "
    "shadow on_decision",
    "extract_answer": "text",
    "same_answer": "a b",
    "StabilityGuard": "threshold window",
}
KEYS = {
    "Report": """method threshold margin votes votes_before packet traces tokens warnings sampling_ended
    confidence fields candidates escalated models""",
    "TraceReport": "attempt phase status reason tokens stability answer in_pool revised_answer review curve text "
    "model rejected ending",
    "ReviewReport": "status reason tokens text changed",
    "PacketEntry": "answer weight count rationale",
    "Tokens": "warmup online review packet total prompt",
    "ReportWarning": "code message",
    "Decision": "id outcome by calls cleared candidates confidence failures models seconds time thread_id shadow",
    "PhaseEvent": "type phase total",
    "TokensEvent": "type running tokens",
    "TraceEndedEvent": "type attempt phase status reason tokens stability answer",
    "ThresholdEvent": "type threshold",
    "PacketEvent": "type packet",
    "ReviewEndedEvent": "type attempt status tokens answer revised_answer changed",
}
CONNECTION = """base-url model models reviewer extra-body local temperature top-p top-k reasoning-effort context-length
timeout help-all"""
REVIEWS = f"""{CONNECTION} candidates rationale-tokens solution-tokens review-tokens seed concurrency review-prompt
wait-for-server"""
SAMPLING = f"""{REVIEWS} method attempts warmup keep-percent window top-logprobs max-tokens solve-prompt answer-format
tokenizer stop-confidence review-unanimous no-review-unanimous
labels answer-schema stop-lead review-settled no-review-settled confidence-measure free-text voters escalate-to
check key effect trace-score"""
COLUMNS = "context-column options-column ignore-column gold-form encoding"
ANSWERING = f"""{SAMPLING} preset token-budget keep-full-text no-keep-full-text prune-warmup no-prune-warmup
min-confidence deadline"""
FLAGS = {
    "solve": f"{ANSWERING} json save html checkpoint",
    "batch": f"{ANSWERING} out question-column context-column options-column ignore-column encoding"
    " question-template limit dry-run",
    "serve": f"{ANSWERING} port host max-requests usage ignore-field forward-field",
    "review": f"{REVIEWS} repeats show-prompt json check key effect",
    "report": "out html",
    "eval": f"{SAMPLING} out methods budgets question-column answer-column {COLUMNS} limit dry-run recorded resamples"
    + " grader question-template tools baseline max-loss",
    "audit": "help-all base-url model models extra-body local timeout check effect guard out voters escalate-to"
    " free-text system-prompt min-confidence precision sample concurrency max-tokens limit dry-run"
    f" tools question-column question-template answer-column {COLUMNS}",
    "doctor": f"{CONNECTION} top-logprobs max-tokens confidence-measure voters escalate-to",
    "tune": "out max-tokens-per-question precision max-loss",
    "local": "model",
}


def flags_of(command):
    parameters = typer.main.get_command(build_app(COMMANDS)).commands[command].params
    return {flag for p in parameters for flag in (*p.opts, *p.secondary_opts) if flag.startswith("--")}


def test_names():
    assert sorted(pacer_graph.__all__) == sorted(NAMES.split())
    assert all(getattr(pacer_graph, name) for name in pacer_graph.__all__)
    assert len(get_args(pacer_graph.ProgressEvent)) >= 6


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    parameters = inspect.signature(getattr(pacer_graph, name)).parameters.values()
    positional, _, keywords = SIGNATURES[name].partition("*")
    assert [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD] == positional.split()
    assert [p.name for p in parameters if p.kind is p.KEYWORD_ONLY] == keywords.split()


@pytest.mark.parametrize("name", KEYS)
def test_keys(name):
    assert set(getattr(pacer_graph, name).__annotations__) == set(KEYS[name].split())


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command):
    assert flags_of(command) == {f"--{flag}" for flag in ["settings", *FLAGS[command].split()]}


def test_every_setting_is_a_flag_and_the_defaults_are_the_papers():
    assert {f"--{name.replace('_', '-')}" for name in pacer_graph.Settings.model_fields} <= flags_of("solve")
    assert {name: value for name, value in pacer_graph.Settings() if value is not None} == {
        "method": "pacer",
        "preset": "paper",
        "keep_percent": 10,
        "window": 2048,
        "top_logprobs": 20,
        "candidates": 5,
        "rationale_tokens": 1024,
        "solution_tokens": 4096,
        "review_tokens": 32768,
        "concurrency": 64,
        "solve_prompt": "auto",
        "review_prompt": "paper",
        "keep_full_text": False,
        "prune_warmup": True,
        "review_unanimous": True,
        "review_settled": True,
        "confidence_measure": "top_k",
        "trace_score": "lowest_window",
    }
