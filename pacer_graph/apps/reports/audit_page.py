"""An audit's page. Its steps go on over further pages, so that each stays quick to open."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pacer_graph.apps.audit.cases import Case, Vote
from pacer_graph.apps.audit.findings import Docket
from pacer_graph.apps.reports.audit_text import Told
from pacer_graph.apps.reports.pages import render
from pacer_graph.files import write_text

PAGE = "report.html"

_PAGE_CHARACTERS = 2_000_000
_MOST_STEPS = 250


def write_pages(out: Path, text: Told, read: Sequence[str], docket: Docket, to_label: Sequence[str]) -> None:
    """The disputed steps come first, and then the others that have a call to label."""
    offsets = [*docket.disputes, *docket.sampled(to_label)]
    for stale in out.glob("report-[0-9][0-9][0-9].html"):
        stale.unlink()
    shown = 0
    for number, cases in enumerate(_by_page(docket, offsets), 1):
        first, shown = shown + 1, shown + len(cases)
        # Most conversations share one long system prompt, which a page shows once.
        prompts = list(dict.fromkeys(text for case in cases for who, text in case.messages if who == "system"))
        page = render(
            "audit.html",
            text=text if number == 1 else None,
            read=read,
            disputed=len(docket.disputes),
            steps=[(case, _votes_of(case, docket)) for case in cases],
            prompts=prompts,
            span=(first, shown, len(offsets)),
            previous=_name(number - 1) if number > 1 else None,
            following=_name(number + 1) if shown < len(offsets) else None,
        )
        write_text(out / _name(number), page, private=True)


def _by_page(docket: Docket, offsets: Sequence[int]) -> Iterator[list[Case]]:
    cases, size, prompts = list[Case](), 0, set[str]()
    for offset in offsets:
        if size >= _PAGE_CHARACTERS or len(cases) >= _MOST_STEPS:
            yield cases
            cases, size, prompts = [], 0, set()
        cases.append(case := docket.cases.read(offset))
        size += sum(len(text) for _, text in case.messages if text not in prompts)
        prompts.update(text for who, text in case.messages if who == "system")
    yield cases


def _votes_of(case: Case, docket: Docket) -> list[tuple[str, Vote]]:
    return [(str(panel), vote) for panel, vote in zip(docket.panels, case.votes, strict=True) if isinstance(vote, Vote)]


def _name(number: int) -> str:
    return PAGE if number == 1 else f"report-{number:03}.html"
