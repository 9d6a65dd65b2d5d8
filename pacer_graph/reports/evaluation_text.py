"""An evaluation's tables and findings, in the words that the terminal and the page share."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from pacer_graph.evaluation.summary import Summary
from pacer_graph.reports.terminal import note, print_table, say


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def print_costs(results: list[dict[str, Any]]) -> None:
    priced = list(dict.fromkeys(name for row in results for name, used in row["models"].items() if "cost" in used))
    if priced:
        rows = (
            [row_name(results, row), *(f"{row['models'].get(name, {}).get('cost', 0):.6f}" for name in priced)]
            for row in results
        )
        print_table(("Cost in all", *priced), rows)


def print_summary(summary: Summary) -> None:
    say(f"{summary['model']} on {_problems(len(summary['problems']))}", "bold")
    say(verdict(summary))
    for table in (accuracy_table(summary), coverage_table(summary), review_table(summary), prompt_table(summary)):
        if table.rows:
            print_table(*table)
    say()
    for finding in (*findings(summary), *table_notes(summary)):
        say(finding)
    for warning in warnings(summary):
        note(warning)


def _problems(count: int) -> str:
    return f"{count:,} problem{'' if count == 1 else 's'}"


def _p(value: float) -> str:
    return "p<0.01" if value < 0.01 else f"p={value:.2f}"


def series_name(rows: Sequence[Summary], row: Summary) -> str:
    """The method, and whatever else tells its rows apart."""
    alike = [other for other in rows if other["method"] == row["method"]]
    labels = {"keep_percent": "keep {}", "window": "window {}", "confidence_measure": "{}", "review_prompt": "{}"}
    shown = {**row, "keep_percent": f"{keep:g}%" if isinstance(keep := row["keep_percent"], float) else keep}
    parts = [label.format(shown[name]) for name, label in labels.items() if len({other[name] for other in alike}) > 1]
    if row["stops_early"] and row["method"] not in ("pacer-adaptive", "race"):
        parts.append("stopped early")
    return ", ".join([row["method"], *parts])


def row_name(rows: Sequence[Summary], row: Summary) -> str:
    return f"{series_name(rows, row)} @ {row['attempts']}"


def verdict(summary: Summary) -> str:
    results, total = summary["results"], len(summary["problems"])
    chosen, best = (
        results[summary["best_value"]],
        max(results, key=lambda result: (result["accuracy"], -result["tokens"])),
    )

    def described(row: Summary) -> str:
        cost = f"{row['tokens'] / total:,.0f} tokens a problem"
        return f"{row_name(results, row)}, right {row['accuracy']:.0%} of the time for {cost}"

    if chosen["accuracy"] == best["accuracy"]:
        text = f"Best value: {described(chosen)}. No row is more accurate."
    else:
        text = f"Best value: {described(chosen)}. That is within noise of the most accurate row, {described(best)}."
    # The majorities of all sizes are on the chart, though they are not rows.
    cheaper = [plain for plain in summary["majority_curve"] if plain["tokens"] <= chosen["tokens"]]
    rival = max(cheaper, key=lambda plain: plain["correct"], default=None)
    if rival and rival["correct"] >= chosen["correct"] and not _is_baseline(chosen):
        share = rival["correct"] / total
        text += f" But a plain majority of {rival['attempts']} costs no more, and is right {share:.0%} of the time."
    return text


def warnings(summary: Summary) -> list[str]:
    total, results = _problems(len(summary["problems"])), summary["results"]
    return [
        f"Warning on {found['problems']} of {total}, as in {row_name(results, results[found['result']])}: "
        f"{found['message']}"
        for found in summary["warnings"]
    ]


def accuracy_table(summary: Summary) -> Table:
    header = ["Method", "Attempts", "Right", "Accuracy (95% CI)", "Tokens in all", "Time"]
    rows = []
    for result in summary["results"]:
        low, high = result["interval"]
        by_tokens = result["majority_at_equal_tokens"]
        size = f"majority of {by_tokens['attempts']}{'*' if by_tokens['pool_too_small'] else ''}"
        rows.append(
            [
                series_name(summary["results"], result),
                str(result["attempts"]),
                f"{round(result['correct'], 1):g}/{result['total']}",
                f"{result['accuracy']:.{0 if summary['resamples'] == 1 else 1}%} ({low:.0%}-{high:.0%})",
                f"{result['tokens']:,}",
                f"{result['time']:.1f}",
                "" if _is_baseline(result) else _versus(result["majority_at_equal_attempts"]),
                "" if _is_baseline(result) else f"{_versus(by_tokens)} ({size})",
            ]
        )
    return Table([*header, "vs majority, equal attempts", "vs majority, equal tokens"], rows)


def _is_baseline(result: Summary) -> bool:
    return result["method"] == "single" or (result["method"] == "majority" and not result["stops_early"])


def coverage_table(summary: Summary) -> Table:
    """For each method at its most attempts: how many answers have some confidence, and how many of those are right."""
    results = summary["results"]
    most = max(result["attempts"] for result in results)

    def cell(band: Summary) -> str:
        return "none" if band["accuracy"] is None else f"{band['accuracy']:.0%} right of {band['coverage']:.0%} kept"

    header = ["Answers with confidence", *(f"{band['confidence']} or more" for band in results[0]["coverage"][1:])]
    shown = [result for result in results if result["attempts"] == most > 1]
    return Table(header, [[row_name(results, result), *map(cell, result["coverage"][1:])] for result in shown])


def prompt_table(summary: Summary) -> Table:
    results = summary["results"]
    rows = [
        [row_name(results, results[pair["results"][0]]), results[pair["results"][1]]["review_prompt"], _versus(pair)]
        for pair in summary["prompt_comparisons"]
    ]
    return Table(["Review prompt", "Against", "Problems won and lost"], rows)


def _versus(paired: Summary) -> str:
    return f"+{paired['wins']} -{paired['losses']}, {_p(paired['p_value'])}: {paired['verdict']}"


def review_table(summary: Summary) -> Table:
    header = [
        "Review",
        "Attempts",
        "Margin",
        "Reviews",
        "Repair rate",
        "Damage rate",
        "Effect (right traces)",
        "Review tokens",
    ]
    rows = []
    # Pruning changes no review, so its rows would repeat those of pacer.
    twins = ("pacer-pruned",) if any(result["method"] == "pacer" for result in summary["results"]) else ()
    for result in summary["results"]:
        if (review := result["review"]) and result["method"] not in twins:
            name, attempts = series_name(summary["results"], result), str(result["attempts"])
            rows.append([name, attempts, "all", *_rates(review), f"{result['review_tokens']:,}"])
            rows += (["", "", band["margin"], *_rates(band), ""] for band in review["by_margin"])
    return Table(header, rows)


def _rates(rates: Summary) -> list[str]:
    def share(count: int, of: int) -> str:
        return f"{count / of:.0%} ({count}/{of})" if of else "-"

    right, net = rates["right_before"], rates["repaired"] - rates["damaged"]
    effect = f"helps ({net:+})" if net > 0 else f"hurts ({net:+})" if net < 0 else "none" if rates["reviews"] else "-"
    return [
        str(rates["reviews"]),
        share(rates["repaired"], rates["reviews"] - right),
        share(rates["damaged"], right),
        effect,
    ]


def findings(summary: Summary) -> list[str]:
    return [*_troubles(summary), *_against_majority(summary), *_about_traces(summary["traces"])]


def table_notes(summary: Summary) -> list[str]:
    """How to read `accuracy_table`."""
    notes = [
        "Time is how long a question takes if all its streams advance together, in multiples of one attempt's.",
        "+N -M counts the problems on which the method did better, and worse, than the majority.",
    ]
    if any(result["majority_at_equal_tokens"]["pool_too_small"] for result in summary["results"]):
        notes.append("* The method spent more than all the attempts together, so this majority had fewer tokens.")
    return notes


def _troubles(summary: Summary) -> Iterator[str]:
    reviews = [result["review"] for result in summary["results"] if result["review"]]
    if summary["traces"]["failed"] or any(review["failed"] for review in reviews):
        yield (
            "Some requests failed, so these results are incomplete. A failed attempt cast no vote, and a failed review "
            "changed none: mend the cause in the warnings, and run the same command again."
        )
    if any(review["truncated"] > review["reviews"] / 4 for review in reviews):
        yield "Over a quarter of some method's reviews were cut off and changed nothing: raise --review-tokens."


def _against_majority(summary: Summary) -> list[str]:
    results, found = summary["results"], []
    compared = [result for result in results if not _is_baseline(result)]
    for verdict_, basis in product(("better", "worse"), ("attempts", "tokens")):
        key = f"majority_at_equal_{basis}"
        if rows := [result for result in compared if result[key]["verdict"] == verdict_]:
            clearest = min(rows, key=lambda result: result[key]["p_value"])
            others = f" So {'is 1 other row' if len(rows) == 2 else f'are {len(rows) - 1} other rows'}."
            found.append(
                f"{series_name(results, clearest)} at {clearest['attempts']} attempts is {verdict_} than a majority "
                f"vote at equal {basis} ({_p(clearest[key]['p_value'])}).{others if len(rows) > 1 else ''}"
            )
    verdicts = ({row[f"majority_at_equal_{basis}"]["verdict"] for basis in ("attempts", "tokens")} for row in compared)
    if {"cannot tell apart"} in verdicts:
        found.append(
            f"With {_problems(len(summary['problems']))}, we cannot tell "
            f"{'the other rows' if found else 'any method'} apart from a majority vote: "
            "the differences are within chance."
        )
    return found


def _about_traces(traces: Summary) -> Iterator[str]:
    if traces["auroc"] is None:
        yield "We cannot say whether stability helps: that takes a problem with confidences for right and wrong traces."
    else:
        yield (
            f"Stability ranks a right trace above a wrong one of the same problem with AUROC {traces['auroc']:.2f} "
            f"(mean of {_problems(traces['auroc_problems'])}; 0.5 is chance)."
        )
    yield (
        f"Of {traces['total']:,} traces, {traces['right']:,} were right, {traces['wrong']:,} wrong, "
        f"{traces['no_answer']:,} had no answer to extract, and {traces['truncated']:,} were cut off."
    )
