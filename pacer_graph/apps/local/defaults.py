"""Settings with which a laptop can finish a question on each local model."""

import re
from pathlib import Path
from typing import Any

DEFAULT_MODEL = "HuggingFaceTB/SmolLM2-360M-Instruct"

_ANY_MODEL = {"attempts": 16, "keep_percent": 50.0, "concurrency": 4, "temperature": 0.6, "top_p": 0.95}
_SMOLLM2 = {
    **_ANY_MODEL,
    "attempts": 12,
    "window": 32,
    "max_tokens": 200,
    "candidates": 3,
    "rationale_tokens": 40,
    "solution_tokens": 64,
    "review_tokens": 160,
}
# It gets room to think. The excerpts are short because a CPU reads prompts hardly faster than it writes.
_SMOLLM3 = {
    **_ANY_MODEL,
    "window": "auto",
    "keep_percent": "auto",
    "candidates": 3,
    "rationale_tokens": 200,
    "solution_tokens": 400,
}


def _is(family: str, model: str | None) -> bool:
    return re.search(family, Path(model or DEFAULT_MODEL).name, re.IGNORECASE) is not None


def _is_smollm2(model: str | None) -> bool:
    return _is(r"smollm2?[-_.:]?(135m|360m|1\.7b)", model)


def local_defaults(model: str | None) -> dict[str, Any]:
    """A model that we do not know keeps the paper's window and budgets, which suit a reasoner."""
    return dict(_SMOLLM2 if _is_smollm2(model) else _SMOLLM3 if _is("smollm3", model) else _ANY_MODEL)


def local_preset(model: str | None) -> str:
    return "adaptive" if _is("smollm3", model) else "paper"


def context_per_stream(model: str | None) -> int:
    return 2048 if _is_smollm2(model) else 16384
