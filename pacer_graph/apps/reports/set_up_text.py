"""A set-up in a few words, such as "a vote of mini and flash"."""

from pacer_graph.apps.evaluation.set_ups import Fields, is_one_attempt
from pacer_graph.prompts.templates import BUILT_IN


def described(fields: Fields) -> str:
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
    return f"{text}, screened by {fields.get('confidence_measure', 'top_k')} (window {window}, keep_percent {keep})"
