"""PACER as a LangGraph workflow: sample, cancel unstable traces, review once, vote."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pacer_graph.errors import PacerError
from pacer_graph.events import (
    PacketEvent,
    PhaseEvent,
    ProgressEvent,
    ReviewEndedEvent,
    ThresholdEvent,
    TokensEvent,
    TraceEndedEvent,
)
from pacer_graph.records import PacketEntry, Report, ReportWarning, ReviewReport, Tokens, TraceReport, Vote

if TYPE_CHECKING:
    from pacer_graph.answers.maths.answer import extract_answer
    from pacer_graph.answers.maths.equivalence import same_answer
    from pacer_graph.engine.stability_guard import StabilityGuard
    from pacer_graph.graph import create_graph
    from pacer_graph.hosts.chat_model import create_model
    from pacer_graph.hosts.guard.decisions import Decision
    from pacer_graph.hosts.guard.middleware import PacerMiddleware
    from pacer_graph.hosts.guard.tool_node import create_tool_node
    from pacer_graph.hosts.review_again import review_again
    from pacer_graph.hosts.tool import create_tool
    from pacer_graph.settings import Settings

__all__ = [
    "Decision",
    "PacerError",
    "PacerMiddleware",
    "PacketEntry",
    "PacketEvent",
    "PhaseEvent",
    "ProgressEvent",
    "Report",
    "ReportWarning",
    "ReviewEndedEvent",
    "ReviewReport",
    "Settings",
    "StabilityGuard",
    "ThresholdEvent",
    "Tokens",
    "TokensEvent",
    "TraceEndedEvent",
    "TraceReport",
    "Vote",
    "create_graph",
    "create_model",
    "create_tool",
    "create_tool_node",
    "extract_answer",
    "review_again",
    "same_answer",
]

# LangChain takes seconds to import, which `pacer --help` should not pay.
_LAZY = {
    "Decision": "hosts.guard.decisions",
    "PacerMiddleware": "hosts.guard.middleware",
    "Settings": "settings",
    "StabilityGuard": "engine.stability_guard",
    "create_graph": "graph",
    "create_model": "hosts.chat_model",
    "create_tool": "hosts.tool",
    "create_tool_node": "hosts.guard.tool_node",
    "extract_answer": "answers.maths.answer",
    "review_again": "hosts.review_again",
    "same_answer": "answers.maths.equivalence",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "PacerMiddleware" and find_spec("langchain") is None:
        return _needs_langchain  # raising here would break `from pacer_graph import *` for those who do without
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


def _needs_langchain(*_: object, **__: object) -> None:
    raise ImportError("PacerMiddleware needs the package langchain: run pip install langchain.")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
