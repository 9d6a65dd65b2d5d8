"""What `pacer tune` chose, in words."""

import math

from pacer_graph.evaluation.search import Fields, is_plain_majority
from pacer_graph.evaluation.tuning import Tuned
from pacer_graph.prompts.templates import BUILT_IN


def choice_sentence(tuned: Tuned, most_tokens: int | None) -> str:
    why = "the cheapest of the settings that are within noise of the best"
    if most_tokens is not None:
        why = f"the most accurate of the settings within {most_tokens:,} tokens a question"
    return f"Chose {_described(tuned.fields)}, because at {math.ceil(tuned.tokens):,} tokens a question it is {why}."


def held_out_sentences(tuned: Tuned) -> list[str]:
    (low, high), (least, most) = tuned.interval, tuned.gain_interval
    gain = "a gain" if least > 0 else "a loss" if most < 0 else "no gain that these problems can show"
    accuracy = (
        f"On held-out problems, choosing this way was right {tuned.held_out:.1%} of the time "
        f"(95% interval {low:.0%} to {high:.0%}, from {tuned.problems} problems)."
    )
    if is_plain_majority(tuned.fields):
        return [accuracy, "The other ways of voting that were tried showed no gain worth their cost."]
    return [
        accuracy,
        f"The best plain majority that costs no more was right {tuned.majority:.1%} of the time, so that is {gain} "
        f"({100 * least:+.1f} to {100 * most:+.1f} points).",
    ]


def _described(fields: Fields) -> str:
    attempts = fields.get("attempts", 256)
    if attempts == 1:
        return "one attempt"
    if fields.get("stop_lead"):
        text = f"a race of up to {attempts} attempts for a lead of {fields['stop_lead']}"
    elif fields.get("stop_confidence"):
        text = f"up to {attempts} attempts in waves, stopping at a confidence of {fields['stop_confidence']}"
    else:
        text = f"a plain majority of {attempts}" if fields["method"] == "majority" else f"a vote of {attempts} attempts"
    if fields["method"] != "majority":
        keep, window = fields.get("keep_percent", 10), fields.get("window", 2048)
        text += f", screened by {fields.get('confidence_measure', 'top_k')} (window {window}, keep_percent {keep})"
    if fields["method"] != "pacer":
        return f"{text} and reviewed without a packet" if fields["method"] == "self_refine" else text
    prompt = fields.get("review_prompt", "paper")
    return f"{text} and reviewed with {f'the prompt {prompt}' if prompt in BUILT_IN['review'] else 'your own prompt'}"
