"""Agents that release 0.3.0 left paused."""

from langchain_core.messages import AIMessage


def was_paused_by_0_3(reply: AIMessage) -> bool:
    """That release also asked about a winning reply that calls no guarded tool, and the person's answer must hold."""
    report = reply.response_metadata.get("pacer") or {}
    return "outcome" not in report and any(warning["code"] == "unsure" for warning in report.get("warnings", ()))
