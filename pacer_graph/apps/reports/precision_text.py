"""What `pacer tune --precision` found, in words."""

import math
from collections.abc import Iterator

from pacer_graph.apps.evaluation.precision import Accepted, ToolAccepted
from pacer_graph.apps.evaluation.statistics import wilson_interval
from pacer_graph.apps.evaluation.tuning import Precision, Tuned
from pacer_graph.apps.problems.rows import quoted

_MOST_TOOLS = 10


def about_precision(tuned: Tuned, precision: Precision) -> Iterator[str]:
    wanted, things = f"{100 * precision['wanted']:g}%", "calls" if tuned["calls_only"] else "answers"
    if tuned["calls_only"]:
        yield (
            "--precision counts only the steps that call a tool, since only those act or can pause. It takes the "
            "worse of create_model and the guard, and says nothing of calls that are missed."
        )
    if threshold := precision["threshold"]:
        yield (
            f"For {wanted} right, set min_confidence to {threshold['min_confidence']:g}. That marks "
            f"{1 - threshold['share']:.0%} of the {things} as unsure, and the others were {_how_right(threshold)}."
        )
        yield from _about_tools(precision, wanted)
        return
    text = (
        f"No threshold reaches {wanted} right, as far as {evidence(tuned)} can show, so min_confidence is set to 1, "
        f"which marks all {things} as unsure."
    )
    if best := max(tuned["accepted"], key=lambda one: one["interval"][0], default=None):
        text += (
            f" The nearest is a confidence of {best['min_confidence']:g} or more, which {best['share']:.0%} of the "
            f"{things} have, and they were {_how_right(best)}."
        )
    one_right = wilson_interval(1, 1)[0]
    needed = math.ceil(precision["wanted"] / (1 - precision["wanted"]) * (1 - one_right) / one_right)
    if needed > tuned["conversations"] or (best and best["right"] == 1):
        text += f" Even with none wrong, it would take {needed:,} accepted {things} of separate conversations to show."
    yield text


def evidence(tuned: Tuned) -> str:
    grouped = tuned["conversations"] < tuned["problems"]
    return f"{tuned['problems']:,} problems" + f" in {tuned['conversations']:,} conversations" * grouped


def who_pauses(tuned: Tuned) -> str:
    if tuned["calls_only"]:
        return (
            "Only the guard pauses an unsure call for a person. create_model merely adds the warning unsure, "
            "and an agent still runs the call."
        )
    return "create_model still gives an unsure answer, with the warning unsure, so your code must hold it back."


def _about_tools(precision: Precision, wanted: str) -> Iterator[str]:
    """The easy calls of one tool can hide the wrong calls of another."""
    tools = sorted(precision["tools"].items(), key=lambda tool: (tool[1]["count"] * (tool[1]["right"] - 1), tool[0]))
    unproven = {name: found for name, found in tools if found["interval"][0] < precision["wanted"]}
    short = [name for name, found in unproven.items() if found["right"] < precision["wanted"]]
    for name in short[:_MOST_TOOLS]:
        count, how = round(unproven[name]["count"], 1), _how_right(unproven[name])
        yield f"Warning: {name} falls short of {wanted}. Its accepted calls ({count:g}) were {how}."
    if rest := short[_MOST_TOOLS:]:
        yield f"These tools fall short too: {quoted(rest)}."
    if few := [name for name in unproven if name not in short]:
        yield f"These tools have too few accepted calls to show {wanted} by themselves: {quoted(few, 5)}."


def _how_right(accepted: Accepted | ToolAccepted) -> str:
    low, high = accepted["interval"]
    return f"right {accepted['right']:.1%} of the time (95% interval {math.floor(1000 * low) / 10:g}% to {high:.1%})"
