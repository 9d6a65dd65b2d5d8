"""A finished run on the terminal."""

from collections import Counter
from collections.abc import Sequence

from pacer_graph.evaluation.saved_run import Result
from pacer_graph.report import Report, Vote
from pacer_graph.reports.terminal import note, one_line, print_table, say

_ENDED = {
    "attempts": "",
    "settled": " Sampling stopped once the answer was settled.",
    "budget": " Sampling stopped at the token budget.",
}
_SHOWN_VOTES = 8


def print_run(run: Result) -> None:
    report = run["pacer"]
    say("No answer." if run["answer"] is None else f"Answer: {one_line(run['answer'], 2000)}", "bold")
    if report["votes"]:
        before, after = _shares(report["votes_before"]), _shares(report["votes"])
        answers = list({**after, **before})[:_SHOWN_VOTES]
        if any(trace["review"] for trace in report["traces"]):
            rows = [(one_line(answer), before.get(answer, "-"), after.get(answer, "-")) for answer in answers]
            print_table(("Answer", "Before review", "After review"), rows)
        else:
            print_table(("Answer", "Votes"), [(one_line(answer), after[answer]) for answer in answers])
    say()
    say(trace_counts(report))
    say(token_counts(report))
    for warning in report["warnings"]:
        note(f"Warning: {warning['message']}")


def trace_counts(report: Report) -> str:
    kinds = Counter(
        "not started" if trace["status"] == "cancelled" and not trace["tokens"] else trace["status"]
        for trace in report["traces"]
    )
    pool = sum(trace["in_pool"] for trace in report["traces"])
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
    return f"Traces: {counts}; {pool} in the pool.{_ENDED[report['sampling_ended']]}"


def token_counts(report: Report) -> str:
    spent = report["tokens"]
    return (
        f"Tokens: {spent['total']:,} generated ({spent['warmup']:,} warm-up, {spent['online']:,} online, "
        f"{spent['review']:,} review), and {spent['prompt']:,} in prompts."
    )


def _shares(votes: Sequence[Vote]) -> dict[str, str]:
    total = sum(vote["weight"] for vote in votes) or 1
    return {vote["answer"]: f"{vote['weight'] / total:.0%} from {vote['count']}" for vote in votes}
