"""What only the pages of an evaluation by release 0.3.0 hold: each problem's request, and the verdict on each trace."""

import html
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

_REQUEST = re.compile(r'<summary>The whole request</summary><div class="text">([^<]*)</div>')
_VERDICT = re.compile(r'id="trace-(?:(\d+)-)?(\d+)">\s*<summary>[^<]*<span class="(\w+)">')


class ProblemPage(NamedTuple):
    messages: list[dict[str, Any]] | None
    request: dict[str, Any]
    verdicts: dict[tuple[int, int], str]
    """By the numbers of the model and of its attempt."""


def problem_page(folder: Path, index: int) -> ProblemPage | None:
    """None if it is missing, or if the request was too long to be shown whole."""
    try:
        page = (folder / "problems" / f"{index + 1}.html").read_text(encoding="utf-8")
        request = json.loads(html.unescape(found[1])) if (found := _REQUEST.search(page)) else {}
    except (OSError, ValueError):
        return None
    verdicts = {(int(model or 0), int(attempt)): verdict for model, attempt, verdict in _VERDICT.findall(page)}
    return ProblemPage(request.pop("messages", None), request, verdicts) if verdicts else None
