"""The one verdict of `pacer eval` and `pacer tune`, in words: what was chosen, how it did, and how to run it."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN
from pacer_graph.apps.evaluation.precision import Accepted, Share, ToolAccepted
from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.set_ups import Fields, is_one_attempt, is_plain_majority
from pacer_graph.apps.evaluation.statistics import wilson_interval
from pacer_graph.apps.evaluation.tuning import Precision, Tuned, about_wrong_fields, settings_file
from pacer_graph.apps.problems.rows import quoted
from pacer_graph.apps.reports.terminal import say
from pacer_graph.prompts.templates import BUILT_IN

WITH_REPLACEMENT = (
    "Warning: there are more attempts than traces, so traces were drawn with replacement. "
    "That hides the gain of larger votes, and overstates agreement."
)
_TOO_MANY_FOR_CHANCE = 3
_NOTICEABLE_SHARE = 0.05


class Recommendation(NamedTuple):
    headline: str
    details: list[str]
    python: str
    """The line that runs the choice."""
    needs: str
    """What that line needs."""
    guard: str = ""
    """How the choice does in the guard, or why that cannot run it."""
    guard_python: str = ""


def verdict_on(tuned: Tuned, search: Search, file: Path, most_tokens: int | None = None) -> Recommendation:
    fields, (low, high) = tuned["settings"], tuned["interval"]
    headline = (
        f"Chose {described(fields)}. On problems that the choice did not see, choosing this way was right "
        f"{tuned['held_out']:.1%} of the time (95% interval {low:.0%} to {high:.0%}, "
        f"from {_evidence(tuned)})."
    )
    why = "the cheapest that is within noise of the best"
    if tuned["precision"]:
        why += " among the votes that --precision can use"
    elif len(tuned["alone"]) > 1:
        why += ", and no worse on these problems than any single model"
    if most_tokens is not None:
        why = f"the most accurate within {most_tokens:,} tokens a question"
    cost = (
        f"{money(1000 * tuned['cost'])} for 1,000 questions"
        if tuned["priced"]
        else f"{tuned['cost']:,.0f} tokens a question"
    )
    details = [*_against_baseline(tuned), f"Of {tuned['set_ups']:,} set-ups that were tried it is {why}, at {cost}."]
    details += _assumptions(fields, search)
    if wrong := about_wrong_fields(search, _TOO_MANY_FOR_CHANCE):
        details.append(f"Warning: the grading may have hidden what a vote gains. {wrong}Then evaluate again.")
    if search.failed_traces:
        details.append(f"{search.failed_traces:,} attempts failed and count as wrong: run the same `pacer eval` again.")
    rejections = [why for problem in search.problems for why in problem.no_calls]
    if rejections and all(rejections):
        details.append(
            f"Warning: --check rejected every reply that calls no tool ({rejections[0]}), so all of those count as "
            "wrong. Here and in create_model it gets their text, while the guard checks only calls. Let it pass a str, "
            "and evaluate again."
        )
    if tuned["precision"]:
        details += [*_about_precision(tuned, tuned["precision"]), _who_pauses(tuned)]
    arguments = "settings=" if "voters" in fields else "model, "

    def loaded(without: str = "") -> str:
        functions = "".join(f", {name}={function}" for name, function in search.functions.items() if name != without)
        return f"Settings.load({json.dumps(file.as_posix())}){functions}"

    needs = [] if "voters" in fields else ["your chat model as `model`"]
    if fields.keys() & {"voters", "escalate_to", "reviewer"}:
        needs.append("the models file in PACER_MODELS")
    has_format = "answer_schema" not in fields and any(problem.has_format for problem in search.problems)
    if sent := dict.fromkeys([*search.extra_body, *(["response_format"] if has_format else [])]):
        needs.append(f"the same {', '.join(sent)} in each request")
    return Recommendation(
        headline,
        details,
        f"careful = create_model({arguments}{loaded()})",
        f"To run it, with {' and '.join(needs)}:",
        _about_the_guard(tuned, search, has_threshold=bool(tuned["precision"])),
        f"guard = PacerMiddleware(settings={loaded(without='key')})" if tuned["guard"] else "",
    )


def _assumptions(fields: Fields, search: Search) -> Iterator[str]:
    """Where the replays may differ from a live run."""
    if search.estimated:
        yield (
            f"Warning: no token counts came with traces of {', '.join(search.estimated)}, so that cost is estimated "
            "from the text. It may be far off, and the choice with it."
        )
    if _sharing_prompts(fields, search) & set(search.assumed_to_share):
        yield "That price assumes that a model's attempts share one prompt, which needs a server that takes `n`."
    if search.with_replacement:
        yield WITH_REPLACEMENT
    share = sum(problem.assumes_agreement for problem in search.problems) / (len(search.problems) or 1)
    if share >= _NOTICEABLE_SHARE and not is_one_attempt(fields):
        yield (
            f"Warning: on {share:.0%} of the problems, recorded replies in prose were taken to agree. A live vote "
            f"compares them, and so costs more{' and escalates more' * ('escalate_to' in fields)}."
        )
    judges = Counter(problem.judged_by for problem in search.problems if problem.judged_by)
    first = (fields.get("voters") or search.models)[0]
    judge, count = max(judges.items(), key=lambda item: item[1], default=(first, 0))
    if judge != first and count >= _NOTICEABLE_SHARE * len(search.problems) and not is_one_attempt(fields):
        yield (
            f"Warning: on {count / len(search.problems):.0%} of the problems, {judge} said which replies in prose "
            f"agree. A live vote asks {first}, and costs more if that model is a worse judge. To measure it, put "
            f"{first} first in the models file and evaluate again."
        )


def _sharing_prompts(fields: Fields, search: Search) -> set[str]:
    """The voters whose price has several attempts in one request."""
    voters = fields.get("voters") or search.models[:1]
    repeats = fields["attempts"] > len(voters) if "attempts" in fields else len(voters) == 1
    return set(voters) - set(search.one_choice) if search.priced and repeats else set()


def _about_the_guard(tuned: Tuned, search: Search, *, has_threshold: bool) -> str:
    if not search.has_tools:
        return ""
    if search.lacks_the_guard:
        return f"This folder does not show what the guard would do. {RUN_EVAL_AGAIN}"
    if (figures := tuned["guard"]) is None:
        return "The guard needs a plain vote on steps that call a tool: `pacer tune --precision` chooses one."

    def told(template: str, found: Share | None) -> list[str]:
        low, high = found["interval"] if found else (0, 0)
        return [template.format(f"{found['share']:.1%} ({low:.0%} to {high:.0%})")] if found else []

    facts = [
        *told("it stopped {} of the wrong calls", figures["wrong_stopped"]),
        *told("it stopped {} of the right calls", figures["right_stopped"]),
        *told("{} of the approved calls were right", figures["approved_right"]),
        *told("{} of the edited calls were right", figures["edited_right"]),
        *told("{} of all calls went to a person", figures["to_a_person"]),
        *told("{} of the wrong steps made no call, which no guard can see", figures["wrong_with_no_call"]),
    ]
    own, *_ = tuned["settings"].get("voters") or ["the evaluated one"]
    price = "" if figures["cost"] is None else f"It costs {money(1000 * figures['cost'])} for 1,000 steps. "
    return (
        f"With the guard on every tool{', and before any min_confidence' * has_threshold}: {'; '.join(facts)}. "
        f"{price}The agent's own model must be {own}:"
    )


def print_verdict(verdict: Recommendation) -> None:
    say(verdict.headline, "bold")
    for sentence in (*verdict.details, verdict.needs):
        say(sentence)
    say(f"    {verdict.python}")
    for line in filter(None, [verdict.guard, verdict.guard_python and f"    {verdict.guard_python}"]):
        say(line)


def file_text(fields: Fields, search: Search, verdict: Recommendation) -> str:
    scope = (
        f"These settings were chosen for one task, in the evaluation of {search.task}. They ask for that task's kind "
        "of answer, so use them for nothing else, and evaluate any other task by itself."
    )
    to_run = filter(None, [verdict.needs, verdict.python, verdict.guard, verdict.guard_python])
    return settings_file(fields, [scope, verdict.headline, *verdict.details, *to_run])


def money(amount: float) -> str:
    """In the currency of the models file, which it does not name."""
    return f"{amount:,.2f}" if amount >= 1 else f"{amount:.3g}"


def _against_baseline(tuned: Tuned) -> Iterator[str]:
    baseline, (least, most) = tuned["baseline"], tuned["gain_interval"]
    points = f"{100 * least:+.1f} to {100 * most:+.1f} points"
    if len(tuned["alone"]) > 1:
        name = next(name for name, one in tuned["alone"].items() if one["settings"] == baseline["settings"])
        if tuned["settings"] == baseline["settings"]:
            yield f"It is the strongest single model, with {baseline['accuracy']:.1%} on all the problems."
            return
        share, own = (f"{cost / (baseline['cost'] or 1):.0%}" for cost in (tuned["held_out_cost"], tuned["cost"]))
        level = "is more accurate" if least > 0 else "is less accurate" if most < 0 else "cannot be told apart from it"
        yield (
            f"The strongest single model, {name}, was right {baseline['accuracy']:.1%} of the time. "
            f"For {share} of its {'price' if tuned['priced'] else 'tokens'}, choosing this way {level} ({points})."
        ) + f" The final choice itself takes {own}." * (own != share)
        return
    if not is_one_attempt(tuned["settings"]):
        yield from (f"One attempt was right {one['accuracy']:.1%} of the time." for one in tuned["alone"].values())
    if is_plain_majority(tuned["settings"]):
        yield "The other ways of voting that were tried showed no gain worth their cost."
    elif least <= 0 <= most:
        yield f"These problems cannot tell it apart from the best plain majority that costs no more ({points})."
    else:
        yield (
            f"The best plain majority that costs no more was right {baseline['accuracy']:.1%} of the time, "
            f"so that is a {'gain' if least > 0 else 'loss'} ({points})."
        )


_MOST_TOOLS = 10


def _about_precision(tuned: Tuned, precision: Precision) -> Iterator[str]:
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
        f"No threshold reaches {wanted} right, as far as {_evidence(tuned)} can show, so min_confidence is set to 1, "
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


def _evidence(tuned: Tuned) -> str:
    grouped = tuned["conversations"] < tuned["problems"]
    return f"{tuned['problems']:,} problems" + f" in {tuned['conversations']:,} conversations" * grouped


def _who_pauses(tuned: Tuned) -> str:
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


def described(fields: Fields) -> str:
    """A set-up in a few words, such as "a vote of mini and flash"."""
    voters, strong = fields.get("voters") or [], fields.get("escalate_to")
    names = " and ".join([", ".join(voters[:-1]), voters[-1]] if len(voters) > 2 else voters)
    if "attempts" in fields:
        text = _rule(fields) + (f" of {names}" if is_one_attempt(fields) else f" by {names}") * bool(voters)
    else:
        text = f"a vote of {names}" if len(voters) > 1 else "one round of attempts" + f" by {names}" * bool(voters)
    if strong:
        return f"{text}, with {strong} when they disagree"
    if fields["method"] != "pacer":
        return f"{text} and reviewed without a packet" if fields["method"] == "self_refine" else text
    prompt = fields.get("review_prompt", "paper")
    return f"{text} and reviewed with {f'the prompt {prompt}' if prompt in BUILT_IN['review'] else 'your own prompt'}"


def _rule(fields: Fields) -> str:
    attempts = fields["attempts"]
    if attempts == 1:
        return "one attempt"
    if fields.get("stop_lead"):
        text = f"a race of up to {attempts} attempts for a lead of {fields['stop_lead']}"
    elif fields.get("stop_confidence"):
        text = f"up to {attempts} attempts in waves, stopping at a confidence of {fields['stop_confidence']}"
    else:
        text = f"a plain majority of {attempts}" if fields["method"] == "majority" else f"a vote of {attempts} attempts"
    if fields["method"] == "majority" or len(fields.get("voters") or ()) > 1:
        return text
    keep, window = fields.get("keep_percent", 10), fields.get("window", 2048)
    score = f"the {fields['trace_score']} of " if "trace_score" in fields else ""
    return (
        f"{text}, screened by {score}{fields.get('confidence_measure', 'top_k')} (window {window}, keep_percent {keep})"
    )
