"""What `pacer eval` and `pacer tune` recommend: what to use, how it did, and the line that runs it."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pacer_graph.apps.evaluation.folder import RUN_EVAL_AGAIN
from pacer_graph.apps.evaluation.precision import Accepted, ToolAccepted
from pacer_graph.apps.evaluation.search import Search
from pacer_graph.apps.evaluation.set_ups import Fields, is_one_attempt, is_plain_majority
from pacer_graph.apps.evaluation.statistics import wilson_interval
from pacer_graph.apps.evaluation.tuning import Precision, Tuned, about_wrong_fields, settings_file
from pacer_graph.apps.problems.rows import quoted
from pacer_graph.apps.reports.figures import WHAT_AGREEMENT_MEANS, Table, money, terms_of, with_interval
from pacer_graph.apps.reports.terminal import print_table, say
from pacer_graph.prompts.templates import BUILT_IN
from pacer_graph.stored.evaluation_folders import lacks_the_guard

WITH_REPLACEMENT = (
    "Warning: there are more attempts than traces, so traces were drawn with replacement. "
    "That hides the gain of larger votes, and overstates agreement."
)
_TOO_MANY_FOR_CHANCE = 3
_NOTICEABLE_SHARE = 0.05


class Code(NamedTuple):
    introduction: str
    line: str


class Recommendation(NamedTuple):
    headline: str
    figures: Table
    code: Code
    notes: list[str]
    """What the user must know or do before relying on it."""
    guard: tuple[Table, Code] | None
    reasons: list[str]
    """Only the page has these."""


def verdict_on(tuned: Tuned, search: Search, file: Path) -> Recommendation:
    fields, notes = tuned["settings"], [WHAT_AGREEMENT_MEANS] * search.is_logged
    notes += _about_max_loss(tuned)
    if tuned["precision"]:
        notes += _about_precision(tuned, tuned["precision"], terms_of(search.is_logged).right)
    if lacks_the_guard(search):
        notes.append(f"This folder does not show what the guard would do. {RUN_EVAL_AGAIN}")
    elif search.has_tools and not tuned["guard"]:
        notes.append("The guard needs a plain vote on steps that call a tool: `pacer tune --precision` chooses one.")
    return Recommendation(
        f"Use {described(fields)}.",
        _figures(tuned, search),
        code_for("careful = create_model", fields, search, file),
        [*notes, *_assumptions(fields, search), *_troubles(search)],
        _guard(tuned, search, file),
        list(_reasons(tuned)),
    )


def print_verdict(verdict: Recommendation) -> None:
    say(verdict.headline, "bold")
    print_table(*verdict.figures)
    print_code(verdict.code)
    if verdict.guard:
        print_table(*verdict.guard[0])
        print_code(verdict.guard[1])
    if verdict.notes:
        say("\n".join(["", *verdict.notes]))


def print_code(code: Code) -> None:
    say(f"\n{code.introduction}\n    {code.line}")


def file_text(fields: Fields, search: Search) -> str:
    return settings_file(fields, f"These settings are for one task only. They come from evaluating {search.task}.")


def code_for(call: str, fields: Fields, search: Search, file: Path, more_arguments: str = "") -> Code:
    """The line that runs a settings file, as `create_model` or `create_graph` takes it."""
    needs = [] if "voters" in fields else ["your chat model as `model`"]
    if fields.keys() & {"voters", "escalate_to", "reviewer"}:
        needs.append("the models file in PACER_MODELS")
    has_format = "answer_schema" not in fields and any(problem.has_format for problem in search.problems)
    if sent := dict.fromkeys([*search.extra_body, *(["response_format"] if has_format else [])]):
        needs.append(f"the same {', '.join(sent)} in each request")
    arguments = ("settings=" if "voters" in fields else "model, ") + _loaded(search, file) + more_arguments
    return Code(f"To run it, with {' and '.join(needs)}:", f"{call}({arguments})")


def _loaded(search: Search, file: Path, without: str = "") -> str:
    functions = "".join(f", {name}={function}" for name, function in search.functions.items() if name != without)
    return f"Settings.load({json.dumps(file.as_posix(), ensure_ascii=False)}){functions}"


def _figures(tuned: Tuned, search: Search) -> Table:
    """The honest figure comes first. The folds may choose other set-ups, so the choice's own price has a row too."""
    baseline, (least, most) = tuned["baseline"], tuned["gain_interval"]
    has_several = len(tuned["alone"]) > 1
    has_rival = has_several or not is_plain_majority(tuned["settings"])

    def cost(amount: float) -> str:
        share = f" ({amount / baseline['cost']:.0%})" if has_several and baseline["cost"] else ""
        return (money(1000 * amount) if tuned["priced"] else f"{amount:,.0f}") + share

    gain = f"{100 * (tuned['held_out'] - baseline['accuracy']):+.1f} points ({100 * least:+.1f} to {100 * most:+.1f})"
    unseen = with_interval(tuned["held_out"], tuned["interval"])
    rows = [["Choosing this way, on unseen problems", unseen, cost(tuned["held_out_cost"]), gain * has_rival]]
    others = {}
    if not has_rival or tuned["settings"] != baseline["settings"]:
        others["The choice itself, on all problems"] = tuned["accuracy"], tuned["cost"]
    name = next((name for name, one in tuned["alone"].items() if one["settings"] == baseline["settings"]), "")
    if not has_several and not is_one_attempt(tuned["settings"]):
        (alone,) = tuned["alone"].values()
        others["One attempt"] = alone["accuracy"], alone["cost"]
    if has_rival:
        rival = f"{name}, the best model alone" if has_several else "The best majority that costs no more"
        others[rival] = baseline["accuracy"], baseline["cost"]
    rows += ([name, f"{accuracy:.1%}", cost(amount), ""] for name, (accuracy, amount) in others.items())
    header = [
        f"From {_evidence(tuned)}",
        f"{terms_of(search.is_logged).accuracy.capitalize()} (95% interval)",
        "Price of 1,000" if tuned["priced"] else "Tokens a question",
        f"Against {name if has_several else 'that majority'}",
    ]
    return Table(header, rows).without_empty_columns()


def _guard(tuned: Tuned, search: Search, file: Path) -> tuple[Table, Code] | None:
    if lacks_the_guard(search) or not (figures := tuned["guard"]):
        return None
    _, right, wrong, _ = terms_of(search.is_logged)
    shares = {
        f"{wrong} calls that it stops": figures["wrong_stopped"],
        f"{right} calls that it stops": figures["right_stopped"],
        f"approved calls that are {right}": figures["approved_right"],
        f"edited calls that are {right}": figures["edited_right"],
        "calls that go to a person": figures["to_a_person"],
        f"{wrong} steps with no call for it to see": figures["wrong_with_no_call"],
    }
    rows = [[name.capitalize(), with_interval(one["share"], one["interval"])] for name, one in shares.items() if one]
    if figures["cost"] is not None:
        rows.append(["Price of 1,000 steps", money(1000 * figures["cost"])])
    title = "The guard, before any min_confidence" if tuned["precision"] else "The guard, on every tool"
    own, *_ = tuned["settings"].get("voters") or ["the evaluated one"]
    line = f"guard = PacerMiddleware(settings={_loaded(search, file, without='key')})"
    return Table([title, "Share (95% interval)"], rows), Code(f"To guard an agent whose own model is {own}:", line)


def _about_max_loss(tuned: Tuned) -> Iterator[str]:
    if tuned["max_loss"] is None:
        return
    shown = f"was shown to be within {100 * tuned['max_loss']:g} points of the best model alone"
    if not tuned["qualifies"]:
        yield f"Warning: no vote {shown}, and this one comes nearest. More problems may show it."
    elif tuned["settings"] == tuned["baseline"]["settings"]:
        yield f"Nothing cheaper {shown}. More problems or a larger --max-loss may find something."


def _reasons(tuned: Tuned) -> Iterator[str]:
    """For the choice of `pacer eval`, which has neither a precision nor a cap on tokens."""
    if tuned["max_loss"] is None:
        why = "that is within one standard error of the best, so it may be that much worse"
    else:
        why = f"that trails the best model alone by at most {100 * tuned['max_loss']:g} points, by a 95% bound"
    yield f"Of the {tuned['set_ups']:,} set-ups that were tried, it is the cheapest {why}."
    yield (
        "The best of many set-ups is partly lucky. So the first row of the table repeats the choice on four fifths of "
        "the problems, and scores it on the rest. An interval that includes 0 shows neither a gain nor equality."
    )


def _troubles(search: Search) -> Iterator[str]:
    if wrong := about_wrong_fields(search, _TOO_MANY_FOR_CHANCE):
        yield f"Warning: the grading may have hidden what a vote gains. {wrong}Then evaluate again."
    if search.failed_traces:
        yield f"{search.failed_traces:,} attempts failed and count as wrong: run the same `pacer eval` again."
    rejections = [why for problem in search.problems for why in problem.no_calls]
    if rejections and all(rejections):
        yield (
            f"Warning: --check rejected every reply that calls no tool ({rejections[0]}), so all of those count as "
            "wrong. Let it pass a str, which is what it gets for them, and evaluate again."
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
            f"compares them and costs more, so evaluate live to learn its price."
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


_MOST_TOOLS = 10


def _about_precision(tuned: Tuned, precision: Precision, right: str) -> Iterator[str]:
    yield from _about_the_threshold(tuned, precision, right)
    if tuned["calls_only"]:
        yield "Only the guard pauses an unsure call for a person. create_model merely adds the warning unsure."
    else:
        yield "create_model still gives an unsure answer, with the warning unsure, so your code must hold it back."


def _about_the_threshold(tuned: Tuned, precision: Precision, right: str) -> Iterator[str]:
    wanted, things = f"{100 * precision['wanted']:g}%", "calls" if tuned["calls_only"] else "answers"
    if threshold := precision["threshold"]:
        yield (
            f"For {wanted} {right}, set min_confidence to {threshold['min_confidence']:g}. That marks "
            f"{1 - threshold['share']:.0%} of the {things} as unsure, and the others were "
            f"{_how_right(threshold, right)}."
        )
        yield from _about_tools(precision, wanted, right)
        return
    text = (
        f"No threshold reaches {wanted} {right}, as far as {_evidence(tuned)} can show, so min_confidence is set to "
        f"1, which marks all {things} as unsure."
    )
    if best := max(tuned["accepted"], key=lambda one: one["interval"][0], default=None):
        text += (
            f" The nearest is a confidence of {best['min_confidence']:g} or more, which {best['share']:.0%} of the "
            f"{things} have, and they were {_how_right(best, right)}."
        )
    one_right = wilson_interval(1, 1)[0]
    needed = math.ceil(precision["wanted"] / (1 - precision["wanted"]) * (1 - one_right) / one_right)
    if needed > tuned["conversations"] or (best and best["right"] == 1):
        text += f" At best, it would take {needed:,} accepted {things} of separate conversations to show."
    yield text


def _evidence(tuned: Tuned) -> str:
    grouped = tuned["conversations"] < tuned["problems"]
    return f"{tuned['problems']:,} problems" + f" in {tuned['conversations']:,} conversations" * grouped


def _about_tools(precision: Precision, wanted: str, right: str) -> Iterator[str]:
    """The easy calls of one tool can hide the wrong calls of another."""
    tools = sorted(precision["tools"].items(), key=lambda tool: (tool[1]["count"] * (tool[1]["right"] - 1), tool[0]))
    unproven = {name: found for name, found in tools if found["interval"][0] < precision["wanted"]}
    short = [name for name, found in unproven.items() if found["right"] < precision["wanted"]]
    for name in short[:_MOST_TOOLS]:
        count, how = round(unproven[name]["count"], 1), _how_right(unproven[name], right)
        yield f"Warning: {name} falls short of {wanted}. Its accepted calls ({count:g}) were {how}."
    if rest := short[_MOST_TOOLS:]:
        yield f"These tools fall short too: {quoted(rest)}."
    if few := [name for name in unproven if name not in short]:
        yield f"These tools have too few accepted calls to show {wanted} by themselves: {quoted(few, 5)}."


def _how_right(accepted: Accepted | ToolAccepted, right: str) -> str:
    low, high = accepted["interval"]
    interval = f"{math.floor(1000 * low) / 10:g}% to {high:.1%}"
    return f"{right} {accepted['right']:.1%} of the time (95% interval {interval})"


def described(fields: Fields) -> str:
    """A set-up in a few words, such as "a vote of mini and flash"."""
    voters, strong = fields.get("voters") or [], fields.get("escalate_to")
    names = " and ".join([", ".join(voters[:-1]), voters[-1]] if len(voters) > 2 else voters)
    if is_one_attempt(fields) and voters:
        return f"{names} alone"
    if "attempts" in fields:
        text = _rule(fields) + f" by {names}" * bool(voters)
    elif len(voters) > 1:
        text = names if strong else f"a vote of {names}"
    else:
        text = "one round of attempts" + f" by {names}" * bool(voters)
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
