"""`pacer review` on the terminal."""

from collections import Counter
from collections.abc import Mapping, Sequence

from langchain_core.messages import BaseMessage, convert_to_openai_messages

from pacer_graph.apps.evaluation.prompt_trials import Comparison, Planned
from pacer_graph.apps.reports.terminal import note, one_line, print_table, say


def print_comparison(comparison: Sequence[Comparison]) -> None:
    header = ("Run", "Prompt", "Reviewer", "Before", "After review", "Changed their mind", "Review tokens")
    print_table(header, map(_row, comparison))
    for row in comparison:
        for message in dict.fromkeys(warning["message"] for trial in row["repeats"] for warning in trial["warnings"]):
            by = f" by {row['reviewer']}" if len({one["reviewer"] for one in comparison}) > 1 else ""
            note(f"Warning for {row['run']} with {row['review_prompt']}{by}: {message}")


def _row(row: Comparison) -> list[str]:
    trials = row["repeats"]
    answers = Counter(one_line(trial["answer"], 30) for trial in trials).most_common()
    return [
        row["run"],
        row["review_prompt"],
        one_line(row["reviewer"], 40),
        one_line(row["answer_before"], 30),
        ", ".join(f"{answer} ({count}/{len(trials)})" if len(trials) > 1 else answer for answer, count in answers),
        f"{_spread([trial['changed'] for trial in trials])} of {trials[0]['reviews']}",
        _spread([trial["tokens"] for trial in trials]),
    ]


def _spread(values: list[int]) -> str:
    return f"{min(values):,}" if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def print_prompts(plan: Planned, requests: Mapping[int, Sequence[BaseMessage]]) -> None:
    for attempt, messages in requests.items():
        say(f"=== {plan.path}, {plan.label}, attempt {attempt}", "bold")
        for message in messages:
            say(f"--- {convert_to_openai_messages(message)['role']}", "dim")
            say(str(message.content))
