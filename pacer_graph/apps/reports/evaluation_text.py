"""The tables and findings of `pacer eval` and `pacer review`, in the words that the terminal and the page share."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from statistics import fmean

from langchain_core.messages import BaseMessage, convert_to_openai_messages

from pacer_graph.answers.tool_calls import NO_CALL
from pacer_graph.apps.evaluation.bench import Progress
from pacer_graph.apps.evaluation.prompt_trials import Comparison, Planned
from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.summary import Summary
from pacer_graph.apps.reports.figures import WHAT_AGREEMENT_MEANS, Table, money, terms_of, with_interval
from pacer_graph.apps.reports.terminal import Status, following, note, one_line, print_table, say
from pacer_graph.apps.reports.tuning_text import (
    WITH_REPLACEMENT,
    Code,
    Recommendation,
    code_for,
    described,
    print_code,
    print_verdict,
)
from pacer_graph.prompts.templates import BUILT_IN

_MOST_FIELDS = 15
_MOST_SET_UPS = 12
_NOTICEABLE_SHARE = 0.05


def print_summary(summary: Summary, verdict: Recommendation | None, prompt: Code | None) -> None:
    """Only what to use, the rows, and what calls for action. The page has the rest."""
    say(f"{summary['model']} on {_problems(len(summary['problems']))}")
    if verdict:
        print_verdict(verdict)
    else:
        say(summary["no_choice"], "bold")
    if prompt:
        print_code(prompt)
    print_table(*accuracy_table(summary))
    say()
    for sentence in cautions(summary):
        say(sentence)
    # A rare warning calls for no action, unless it says why requests failed.
    for warning in warnings(summary, 0 if _has_failures(summary) else _NOTICEABLE_SHARE):
        note(warning)


def _problems(count: int) -> str:
    return f"{count:,} problem{'' if count == 1 else 's'}"


def _p(value: float) -> str:
    return "p<0.01" if value < 0.01 else f"p={value:.2f}"


def series_name(rows: Sequence[Summary], row: Summary) -> str:
    """The method, and whatever else tells its rows apart."""
    alike = [other for other in rows if other["method"] == row["method"]]
    labels = {
        "keep_percent": "keep {}",
        "window": "window {}",
        "confidence_measure": "{}",
        "trace_score": "{}",
        "review_prompt": "{}",
    }
    shown = {**row, "keep_percent": f"{keep:g}%" if isinstance(keep := row["keep_percent"], float) else keep}
    parts = [label.format(shown[name]) for name, label in labels.items() if len({other[name] for other in alike}) > 1]
    if row["stops_early"] and row["method"] not in ("pacer-adaptive", "race"):
        parts.append("stopped early")
    is_all_one_team = len({(str(other["voters"]), other["escalate_to"]) for other in rows}) == 1
    if (is_all_one_team or not row["voters"]) and not row["escalate_to"]:
        return ", ".join([row["method"], *parts])
    models = " + ".join(row["voters"] or ["default"]) + (f" > {row['escalate_to']}" if row["escalate_to"] else "")
    return models if row["method"] == "single" else ", ".join([models, row["method"], *parts])


def row_name(rows: Sequence[Summary], row: Summary) -> str:
    return f"{series_name(rows, row)} @ {row['attempts']}"


def warnings(summary: Summary, least_share: float = 0) -> list[str]:
    """Those that came on at least this share of the problems."""
    total, results = _problems(len(summary["problems"])), summary["results"]
    return [
        f"Warning on {found['problems']} of {total}, as in {row_name(results, results[found['result']])}: "
        f"{found['message']}"
        for found in summary["warnings"]
        if found["problems"] >= least_share * len(summary["problems"])
    ]


def accuracy_table(summary: Summary) -> Table:
    accuracy, right, *_ = map(str.capitalize, terms_of(summary["is_logged"]))
    header = ["Method", "Attempts", right, f"{accuracy} (95% interval)", "Tokens in all", "Price of 1,000", "Time"]
    header += ["vs majority, equal attempts", "vs majority, equal tokens", f"vs {summary['baseline']}"]
    rows = []
    for result in summary["results"]:
        rows.append(
            [
                series_name(summary["results"], result),
                str(result["attempts"]),
                f"{round(result['correct'], 1):g}/{result['total']}",
                with_interval(result["accuracy"], result["interval"]),
                f"{result['tokens']:,}",
                "" if result["cost"] is None else money(1000 * result["cost"] / result["total"]),
                f"{result['time']:.1f}",
                *_comparisons(summary, result),
            ]
        )
    return Table(header, rows).without_empty_columns()


def _comparisons(summary: Summary, result: Summary) -> list[str]:
    """With a majority of equal attempts and of equal tokens, or else with the baseline that the user named."""
    results, by_tokens = summary["results"], result["majority_at_equal_tokens"]
    if paired := result["baseline"]:
        has_several = sum(not row["baseline"] for row in results) > 1
        return ["", "", _versus(paired) + f" ({row_name(results, results[paired['result']])})" * has_several]
    if summary["baseline"] or _is_majority(result):
        return ["", "", "the baseline" if summary["baseline"] else ""]
    size = f"majority of {by_tokens['attempts']}{'*' if by_tokens['pool_too_small'] else ''}"
    return [_versus(result["majority_at_equal_attempts"]), f"{_versus(by_tokens)} ({size})", ""]


def best_set_ups(search: Search) -> Table:
    """Those that no cheaper one matches, on all the problems."""
    measured = [
        (fmean(one.cost if search.priced else one.tokens), fmean(map(fmean, one.right)), one) for one in search.set_ups
    ]
    rows, best = [], -1.0
    for cost, accuracy, tried in sorted(measured, key=lambda found: (found[0], -found[1])):
        if accuracy > best + 1e-9:
            best = accuracy
            rows.append(
                [described(tried.settings), f"{accuracy:.1%}", money(1000 * cost) if search.priced else f"{cost:,.0f}"]
            )
    header = [
        "Set-up",
        f"{terms_of(search.is_logged).accuracy.capitalize()}, on all problems",
        "Price of 1,000" if search.priced else "Tokens a problem",
    ]
    return Table(header, rows[-_MOST_SET_UPS:])


def field_table(summary: Summary) -> Table:
    """The fields that the choice gets wrong most often, beside each model alone."""
    results = summary["results"]
    columns = {"The choice": summary["choice"]["fields"]} if summary["choice"] else {}
    alone = sorted((row for row in results if row["method"] == "single"), key=lambda row: -row["accuracy"])
    columns |= {series_name(results, row): row["fields"] for row in alone[:3] or results[-1:] * (not columns)}
    first = next(iter(columns.values()))
    names = sorted(first, key=lambda name: (first[name]["correct"] - first[name]["total"], -first[name]["total"]))

    if len(names) > _MOST_FIELDS:
        names = [name for name in names if first[name]["correct"] < first[name]["total"]][:_MOST_FIELDS]

    def cell(field: Summary | None) -> str:
        return f"{field['correct'] / field['total']:.0%} of {round(field['total'], 1):g}" if field else ""

    rows = [[name, *(cell(fields.get(name)) for fields in columns.values())] for name in names]
    worst = f"The fields most often {terms_of(summary['is_logged']).wrong}"
    return Table(["Field" if len(names) == len(first) else worst, *columns], rows)


def accepted_table(summary: Summary) -> Table:
    accepted = summary["choice"]["accepted"] if summary["choice"] else []
    rows = [
        [
            f"{one['min_confidence']:g} or more",
            f"{one['share']:.0%}",
            with_interval(one["right"], one["interval"]),
        ]
        for one in accepted
    ]
    things = "Calls" if accepted and summary["choice"]["calls_only"] else "Answers"
    right = f"{terms_of(summary['is_logged']).right.capitalize()} (95% interval)"
    return Table(["The choice's confidence", things, right], rows if len(rows) > 1 else [])


def _is_majority(result: Summary) -> bool:
    return result["method"] == "single" or (result["method"] == "majority" and not result["stops_early"])


def coverage_table(summary: Summary) -> Table:
    """For each method at its most attempts: how many answers have some confidence, and how many of those are right."""
    results, right = summary["results"], terms_of(summary["is_logged"]).right
    most = max(result["attempts"] for result in results)

    def cell(band: Summary) -> str:
        return "none" if band["accuracy"] is None else f"{band['accuracy']:.0%} {right} of {band['coverage']:.0%} kept"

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


def code_for_the_best_prompt(summary: Summary, search: Search, file: Path) -> Code | None:
    """`file` has the settings that the prompt was measured under, and the text of a prompt that is not built in."""
    if not (best := summary["best_prompt"]):
        return None
    row, rivals = summary["results"][best["result"]], [summary["results"][n] for n in best["rivals"]]
    scores = ", ".join(f"{one['review_prompt']} {round(one['correct'], 1):g}/{one['total']}" for one in (row, *rivals))
    finding = (
        f"The better review prompt is {row['review_prompt']} ({scores})."
        if best["is_shown"]
        else f"These problems do not show which review prompt is better ({scores}). This line only tries the first."
    )
    prompt = best["settings"].get("review_prompt", "paper")
    named = f', review_prompt="{prompt}"' if prompt in BUILT_IN["review"] else ""
    code = code_for("graph = create_graph", best["settings"], search, file, named)
    return Code(f"{finding} {code.introduction}", code.line)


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
        f"Effect ({terms_of(summary['is_logged']).right} traces)",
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


def cautions(summary: Summary) -> Iterator[str]:
    """What the user must know or do before relying on the rows."""
    if _has_failures(summary):
        yield (
            "Some requests failed, so these results are incomplete. A failed attempt cast no vote, and a failed review "
            "changed none: mend the cause in the warnings, and run the same command again."
        )
    if any(row["review"]["truncated"] > row["review"]["reviews"] / 4 for row in summary["results"] if row["review"]):
        yield "Over a quarter of some method's reviews were cut off and changed nothing: raise --review-tokens."
    if not summary["choice"]:  # or else the recommendation says these
        yield from [WHAT_AGREEMENT_MEANS] * summary["is_logged"] + [WITH_REPLACEMENT] * summary["with_replacement"]


def _has_failures(summary: Summary) -> bool:
    in_reviews = any(row["review"]["failed"] for row in summary["results"] if row["review"])
    return in_reviews or (summary["traces"]["failed"] > 0 and not summary["recorded"])


def findings(summary: Summary) -> list[str]:
    return [*_against_baseline(summary), *_assumptions(summary), *_about_traces(summary)]


def table_notes(summary: Summary) -> list[str]:
    """How to read `accuracy_table`."""
    notes = ["Time is how long a question takes if all its streams advance together, in multiples of one attempt's."]
    if summary["baseline"] or not all(map(_is_majority, summary["results"])):
        notes.append("+N -M counts the problems or conversations that the row won and lost in that comparison.")
    if any(result["escalate_to"] for result in summary["results"]):
        notes.append("The model after > is asked when the voters disagree, in place of reviews.")
    if not summary["baseline"] and any(
        result["majority_at_equal_tokens"]["pool_too_small"] for result in summary["results"]
    ):
        notes.append("* The method spent more than all the attempts together, so this majority had fewer tokens.")
    return notes


def _assumptions(summary: Summary) -> Iterator[str]:
    if summary["recorded"] and any(NO_CALL in problem["answers"] for problem in summary["problems"]):
        yield (
            "With no model to compare them, all replies that call no tool count as agreeing. A live run asks a model, "
            "so it may agree less often and cost more."
        )
    if summary["choice"] and summary["choice"]["settings"].get("escalate_to"):
        yield f"The choice escalates {summary['choice']['escalated']:.0%} of the questions."


def _against_baseline(summary: Summary) -> list[str]:
    results, found, name = summary["results"], [], summary["baseline"] or "a majority vote"
    if summary["baseline"]:
        rivals, compared = {"baseline": name}, [row for row in results if row["baseline"]]
    else:
        rivals = {f"majority_at_equal_{basis}": f"{name} at equal {basis}" for basis in ("attempts", "tokens")}
        compared = [row for row in results if not _is_majority(row)]
    for verdict, (key, rival) in product(("better", "worse"), rivals.items()):
        if rows := [row for row in compared if row[key]["verdict"] == verdict]:
            clearest = min(rows, key=lambda row: row[key]["p_value"])
            others = f" So {'is 1 other row' if len(rows) == 2 else f'are {len(rows) - 1} other rows'}."
            found.append(
                f"{row_name(results, clearest)} is {verdict} than {rival} ({_p(clearest[key]['p_value'])})."
                + others * (len(rows) > 1)
            )
    if any(all(row[key]["verdict"] == "cannot tell apart" for key in rivals) for row in compared):
        found.append(
            f"With {_problems(len(summary['problems']))}, we cannot tell "
            f"{'the other rows' if found else 'any method'} apart from {name}. That does not show them to be as good."
        )
    return found


def _about_traces(summary: Summary) -> Iterator[str]:
    traces, (_, right, wrong, _) = summary["traces"], terms_of(summary["is_logged"])
    if traces["auroc"] is not None:
        yield (
            f"Stability ranks a {right} trace above a {wrong} one of the same problem with AUROC {traces['auroc']:.2f} "
            f"(mean of {_problems(traces['auroc_problems'])}; 0.5 is chance)."
        )
    yield (
        f"Of {traces['total']:,} traces, {traces['right']:,} were {right}, {traces['wrong']:,} {wrong}, "
        f"{traces['no_answer']:,} had no answer to extract, {traces['truncated']:,} were cut off and "
        f"{traces['failed']:,} failed."
    )


_PROGRESS_LINES = 30


@contextmanager
def progress_bar(problems: int, attempts: int) -> Iterator[Progress]:
    """A bar on a terminal; elsewhere a line now and then."""
    progress, total = Progress(), problems * attempts

    def status() -> Status:
        held = progress.sampled + progress.reused
        text = f"{progress.problems}/{problems} problems, {held}/{total} attempts, {progress.tokens:,} new tokens"
        return Status(text, held, progress.sampled, progress.problems * _PROGRESS_LINES // problems)

    with following(total, status):
        yield progress


def print_comparison(comparison: Sequence[Comparison]) -> None:
    """The table of `pacer review`."""
    header = ("Run", "Prompt", "Reviewer", "Before", "After review", "Changed their mind", "Review tokens")
    print_table(header, map(_comparison_row, comparison))
    for row in comparison:
        for message in dict.fromkeys(warning["message"] for trial in row["repeats"] for warning in trial["warnings"]):
            by = f" by {row['reviewer']}" if len({one["reviewer"] for one in comparison}) > 1 else ""
            note(f"Warning for {row['run']} with {row['review_prompt']}{by}: {message}")


def _comparison_row(row: Comparison) -> list[str]:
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
