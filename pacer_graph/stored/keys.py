"""The hashes under which users' work is filed. A change to one would silently orphan what they have paid for."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from pacer_graph.errors import InputError
from pacer_graph.settings import Settings, merged

_USUAL: Mapping[str, Any] = {
    "method": "pacer",
    "attempts": 256,
    "keep_percent": 10.0,
    "window": 2048,
    "confidence_measure": "top_k",
    "trace_score": "lowest_window",
    "top_logprobs": 20,
    "candidates": 5,
    "rationale_tokens": 1024,
    "solution_tokens": 4096,
    "review_tokens": 32768,
    "solve_prompt": "auto",
    "review_prompt": "paper",
    "answer_format": "math",
    "keep_full_text": False,
    "prune_warmup": True,
    "review_settled": True,
    "review_unanimous": True,
}
"""A key leaves these values out, and None. A new setting with another default has to be listed here."""
_CHANGE_NO_ANSWER = ("preset", "concurrency", "wait_for_server")


def hashed_settings(settings: Settings, usual_attempts: int | None = None) -> dict[str, Any]:
    values = {**settings.model_dump(), "attempts": settings.attempts or usual_attempts or settings.most_attempts}
    return {
        name: value
        for name, value in values.items()
        if value not in (None, _USUAL.get(name)) and name not in _CHANGE_NO_ANSWER
    }


def thread_ids(
    question: str,
    model: str,
    body: Mapping[str, Any],
    settings: Settings,
    given: Mapping[str, Any],
    local: Mapping[str, Any],
) -> list[str]:
    """Where `pacer solve --checkpoint` files a run, and then where earlier releases filed that of the same command.

    `given` are the settings that the user named, and `local` those of a local model.
    """
    fields, meanings = {**local, **given}, [settings]
    if settings.stop_lead and "stop_lead" not in fields:  # the preset of 0.2.0
        meanings.append(merged(settings, {"stop_lead": 5}))
    if given.get("preset") == "adaptive":  # the preset of 0.1.0
        warmup = min(attempts := fields.get("attempts") or 256, max(8, attempts // 4), 16)
        preset = {"stop_confidence": 0.95, "review_unanimous": False, "warmup": warmup}
        with suppress(InputError):  # that release would have refused these flags
            meanings.append(merged(Settings(), {**preset, **fields, "preset": "paper"}))
    if "review_tokens" in local.keys() - given.keys():  # the smallest local model's, up to 0.3.0
        meanings += [merged(one, {"review_tokens": 160}) for one in meanings]
    named = ["attempts are named"] if (settings.voters or settings.escalate_to) and given.get("attempts") else []
    identities = ([question, model, hashed_settings(one, local.get("attempts")), body, *named] for one in meanings)
    return [_digest(identity)[:32] for identity in identities]


def review_key(name: str, answer_format: str | None, request: Mapping[str, Any], labels: Sequence[str]) -> str:
    """An evaluation's review. Its `name` counts, so that two unseeded traces with the same text get a review each."""
    return _digest([name, answer_format or "math", request, *labels])


def why_pools_differ(was: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """What to add to the refusal of an evaluation's folder, if an earlier release may be the cause."""
    if was.get("solve_prompt") != now.get("solve_prompt") == "{{question}}":
        return " If release 0.2.0 made them, give --ignore-column for the problems' tools, which it left out."
    return ""


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
