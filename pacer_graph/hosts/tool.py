"""PACER as a tool that an agent calls on hard questions."""

from collections.abc import Mapping
from typing import Any

from langchain_core.language_models import LanguageModelLike
from langchain_core.tools import BaseTool, StructuredTool
from pydantic import BaseModel, Field

from pacer_graph.answers.custom import Check
from pacer_graph.graph import create_graph
from pacer_graph.models.team import Voters
from pacer_graph.records import Report
from pacer_graph.settings import Settings

_DESCRIPTION = (
    "Solve a hard problem that has one short answer, by sampling many solutions, reviewing them and voting. "
    "Slow and costly: use it when one pass of reasoning is not reliable."
)


class _Arguments(BaseModel):
    question: str = Field(description="The whole problem, with everything needed to solve it.")


def create_tool(
    model: Voters = None,
    settings: Settings | None = None,
    *,
    name: str = "pacer",
    description: str = _DESCRIPTION,
    check: Check | None = None,
    escalate_to: LanguageModelLike | None = None,
    reviewer: LanguageModelLike | None = None,
) -> BaseTool:
    """A tool that returns the answer and its write-up. The report is the `ToolMessage`'s artifact."""
    graph = create_graph(model, settings, check=check, escalate_to=escalate_to, reviewer=reviewer)

    def solve(question: str) -> tuple[str, Report]:
        return _result(graph.invoke({"question": question}))

    async def asolve(question: str) -> tuple[str, Report]:
        return _result(await graph.ainvoke({"question": question}))

    return StructuredTool.from_function(
        solve, asolve, name, description, args_schema=_Arguments, response_format="content_and_artifact"
    )


def _result(out: Mapping[str, Any]) -> tuple[str, Report]:
    write_up = out["messages"][-1].text
    if out["answer"] is None:
        return write_up, out["pacer"]
    # The agent reads only this text, and not the artifact.
    doubts = [warning["message"] for warning in out["pacer"]["warnings"] if warning["code"] == "unsure"]
    return "\n\n".join([f"Answer: {out['answer']}", *doubts, write_up]), out["pacer"]
