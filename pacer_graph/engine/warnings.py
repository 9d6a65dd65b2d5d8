"""What a run should tell its user, each with a cause and a remedy."""

from collections import Counter
from collections.abc import Iterator, Sequence

from pacer_graph.engine.run import Run
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.tally import Pool, Tally
from pacer_graph.models.fields import SAMPLING_FIELDS
from pacer_graph.records import (
    CACHED,
    FILTERED_ENDINGS,
    TOO_LATE,
    ReportWarning,
    Review,
    ReviewPlan,
    SamplingEnd,
    Trace,
    TraceSummary,
    broken_tries,
    was_started,
)

_MANY = 0.25
_SHORT_REPLY = 200
_SELDOM_REPEATED = 64

NO_CLEAN_REPLY: ReportWarning = {
    "code": "no_clean_reply",
    "message": "Only reviews reached the winning answer, and no clean reply for it could be had, so they were ignored.",
}
TWO_QUESTIONS: ReportWarning = {
    "code": "two_questions",
    "message": "Both `question` and a different last message were given, and `question` was answered: "
    "if it is left over from an earlier turn, clear it, or build the graph with messages_only=True.",
}
"""The vote node adds these two."""

Found = Iterator[tuple[str, str]]


def find_warnings(
    run: Run, counted: Tally, plan: ReviewPlan, reviews: Sequence[Review], ended: SamplingEnd
) -> list[ReportWarning]:
    pool, groups = counted.pool, counted.groups
    started = list(filter(was_started, pool.traces))
    asked = [*started, counted.escalation] if counted.escalation else started
    winner = groups[counted.answer] if counted.answer is not None else None
    doubts = list(_about_doubts([t for t in asked if t["answer"] is not None and groups[t["answer"]] == winner]))
    found = [
        *(() if counted.decider else _about_pool(run, pool, started, ended)),
        *_about_escalation(counted.escalation),
        *_about_agreement(run, pool, started),
        *_about_sureness(run.settings.min_confidence, counted.confidence, is_doubted=bool(doubts)),
        *_about_traces(run, started),
        *_about_dropped_fields(run, asked),
        *_about_guesses(run, asked),
        *doubts,
        *counted.grouping.warnings(),
        *_about_logprobs(run, pool, started),
        *(() if pool.is_plain else about_window(run.recipe, started)),
        *_about_reviews(plan, reviews),
        *_about_extract([*started, *reviews]),
    ]
    if lost_most(started):
        found.sort(key=lambda warning: warning[0] != "failed_attempts")
    if unreviewed := plan.get("unaffordable"):
        found.append(("budget", f"No tokens were left to review {unreviewed} traces: raise token_budget."))
    return [{"code": code, "message": message} for code, message in found]


def lost_most(traces: Sequence[TraceSummary]) -> bool:
    started = list(filter(was_started, traces))
    return 2 * sum(trace["status"] == "failed" for trace in started) > len(started)


def _about_extract(replies: Sequence[Trace | Review]) -> Found:
    if unread := [reply["reason"] for reply in replies if reply.get("cause") == "extract_failed"]:
        yield (
            "extract_failed",
            f"{len(unread)} of the replies gave no answer, because {unread[0]}: return None for no answer.",
        )


def _count(traces: Sequence[Trace] | Sequence[Review], status: str) -> int:
    return sum(trace["status"] == status for trace in traces)


def _refused(traces: Sequence[Trace]) -> list[Trace]:
    return [trace for trace in traces if trace.get("cause") == "refused" or trace["reason"] in FILTERED_ENDINGS]


def _why_refused(trace: Trace) -> str:
    return "the provider's content filter stopped it" if trace["reason"] in FILTERED_ENDINGS else str(trace["reason"])


def _remedy_for(failed: Trace) -> str:
    return "raise deadline" if str(failed["reason"]).startswith(TOO_LATE) else "check the server's log"


def _why_no_answer(started: Sequence[Trace], ended: SamplingEnd) -> str:
    refused = _refused(started)
    rejected = [trace for trace in started if "rejected" in trace]
    others = [trace for trace in started if trace not in refused and trace not in rejected]
    counts = {
        "cut off": _count(others, "truncated"),
        "failed": _count(others, "failed"),
        "stated none": _count(others, "finished"),
        "cancelled": _count(others, "cancelled"),
        **({"refused": len(refused)} if refused else {}),
        **({"rejected": len(rejected)} if rejected else {}),
    }
    commonest = max(("cut off", "stated none", "refused"), key=lambda name: counts.get(name, 0))
    if rejected:
        reason = Counter(trace["reason"] for trace in rejected).most_common(1)[0][0]
        remedy = f"{reason}, on {next(t['rejected'] for t in rejected if t['reason'] == reason)!r:.200}"
    elif lost_most(started):
        remedy = f"{_remedy_for(failure := next(t for t in started if t['status'] == 'failed'))} ({failure['reason']})"
    elif ended == "budget":
        remedy = "raise token_budget"
    elif commonest == "refused":
        remedy = _why_refused(refused[0])
    elif commonest == "cut off":
        remedy = "raise max_tokens"
    else:
        remedy = next((str(t["reason"]) for t in others if t.get("cause")), "check solve_prompt and answer_format")
    return f"No attempt gave an answer ({', '.join(f'{count} {name}' for name, count in counts.items())}): {remedy}."


def _about_pool(run: Run, pool: Pool, started: Sequence[Trace], ended: SamplingEnd) -> Found:
    recipe = run.recipe
    screens = recipe.steps.scores and not pool.is_plain and recipe.keep_percent_after(started) is not None
    if not pool.members:
        yield "empty_pool", _why_no_answer(started, ended)
    elif len(pool.members) < 3 and not (
        pool.is_plain or run.line_up["one_round"] or run.recipe.is_greedy or _copies(started)
    ):
        remedy = "token_budget" if ended == "budget" else "attempts or keep_percent" if screens else "attempts"
        held = "one trace" if len(pool.members) == 1 else "two traces"
        yield "small_pool", f"The pool holds only {held}, too few for a sound vote: raise {remedy}."
    # A race may be over before any warm-up trace has ended, and nothing is wrong with those.
    warmup = [trace for trace in started if trace["phase"] == "warmup" and trace["reason"] != "settled"]
    scored = any(trace["answer"] is not None and trace["stability"] is not None for trace in warmup)
    all_settled = ended == "settled" and not warmup
    if screens and not (scored or all_settled) and not _unscored(recipe, started):
        yield (
            "no_threshold",
            "No warm-up trace gave a scored answer, so online attempts ran unscreened: raise warmup or max_tokens.",
        )


def _about_escalation(trace: Trace | None) -> Found:
    if trace and trace["answer"] is None:
        why = trace["reason"] or "it stated none"
        why = f"it was cut off, as {why}" if trace["status"] == "truncated" else why
        yield "escalation_failed", f"{trace['model']} gave no answer ({why}), so the voters' own vote stands."


def _about_doubts(backers: Sequence[Trace]) -> Found:
    if 2 * len(doubts := [trace["doubt"] for trace in backers if "doubt" in trace]) > len(backers):
        yield doubts[0]["code"], doubts[0]["message"]


def _copies(traces: Sequence[Trace]) -> int:
    return sum(trace["reason"] == CACHED for trace in traces)


def _about_agreement(run: Run, pool: Pool, started: Sequence[Trace]) -> Found:
    finished = [trace for trace in started if trace["status"] == "finished"]
    # A bare call or object is the same each time if the model is sure of it.
    expected = run.keeps_replies and all(trace["length"] < _SHORT_REPLY or trace.get("bare") for trace in finished)
    are_shared = any(trace.get("shares_request") for trace in finished)
    expected &= not (
        are_shared and all(trace["length"] >= _SELDOM_REPEATED and not trace.get("bare") for trace in finished)
    )
    if run.recipe.is_greedy:
        by_server = "is_greedy" in run.voters[0].options.server
        why = "Under the server's own sampling values" if by_server else "At temperature 0 or top_k 1"
        yield (
            "identical_traces",
            f"{why} every attempt is the same, so there is no vote and no confidence: set temperature above 0"
            f"{', and top_k above 1' * by_server}.",
        )
    elif len(run.voters) == 1 < len(finished) and len({trace["digest"] for trace in finished}) == 1 and not expected:
        yield (
            "identical_traces",
            f"All {len(finished)} finished traces are identical, so the vote adds nothing: set temperature above 0"
            f"{', or give the model n=1 if its server copies one reply into all choices' * are_shared}.",
        )
    elif repeats := len(finished) - len(run.recipe.without_repeats(finished)):
        yield (
            "identical_traces",
            f"{repeats} replies only repeated an earlier one of the same model at temperature 0 or top_k 1, and add "
            "nothing to the confidence: set temperature above 0, or ask each model once.",
        )
    if copies := _copies(started):
        yield (
            "cached_replies",
            f"{copies} replies were copies of an earlier one, from a cache or a greedy model, and did not count: "
            "turn off the response cache of the server or its proxy, or set seed so that the requests differ.",
        )
    if pool.stands == "hopeless" and pool.members and not run.escalation:
        yield "no_agreement", "No two replies reach the same conclusion, so sampling stopped, and one of them is given."
    if message := run.judge.warning():
        yield "grouping_failed", message


def _about_sureness(least: float | None, confidence: float | None, *, is_doubted: bool) -> Found:
    """Replies that are all misread in one way agree, so a doubt about the reading outweighs any confidence."""
    if least is not None and (confidence is None or confidence < least):
        has = "no confidence" if confidence is None else f"a confidence of {confidence:.2f}"
        yield "unsure", f"The answer has {has}, where min_confidence is {least:g}: have a person look at it."
    elif least and is_doubted:
        yield "unsure", "Most replies that gave the answer could also be read as another: have a person look at it."


def _about_traces(run: Run, started: Sequence[Trace]) -> Found:
    if failed := [trace for trace in started if trace["status"] == "failed"]:
        whose = "" if len(run.voters) == 1 else f", of {' and '.join(dict.fromkeys(map(run.recipe.maker_of, failed)))},"
        yield (
            "failed_attempts",
            f"{len(failed)} of {len(started)} attempts{whose} failed and did not vote ({failed[0]['reason']}): "
            f"{_remedy_for(failed[0])}.",
        )
    attempts = (trace for trace in started if trace["phase"] != "escalation")
    if stood_in := [trace for trace in attempts if run.recipe.maker_of(trace) != run.voter_of(trace["attempt"]).name]:
        yield (
            "voter_fell_back",
            f"{run.voter_of(stood_in[0]['attempt']).name} fell back to {run.recipe.maker_of(stood_in[0])}, "
            "which also votes, so that reply counts as agreeing with no other.",
        )
    if broken := broken_tries(started):
        yield (
            "broken_streams",
            f"{broken} streams broke part-way and were asked for again. They count against the confidence, because "
            "long replies break most often: check the time limits of the server and of any proxy.",
        )
    if refused := _refused(started):
        yield "refused", f"{len(refused)} of {len(started)} attempts did not vote, because {_why_refused(refused[0])}."
    finished = [trace for trace in started if trace["status"] == "finished" and trace not in refused]
    truncated = _count(started, "truncated") - _count(refused, "truncated")
    if truncated and truncated >= _MANY * (truncated + len(finished)):
        yield (
            "truncated_traces",
            f"{truncated} of {len(started)} attempts were cut off and did not vote: "
            "raise max_tokens, or the context length or token_budget if that was the limit.",
        )
    unanswered = [trace for trace in finished if trace["answer"] is None]
    if as_text := [trace for trace in unanswered if trace.get("cause") == "call_left_as_text"]:
        yield (
            "call_left_as_text",
            f"{len(as_text)} of {len(finished)} replies did not vote, because {as_text[0]['reason']}.",
        )
    if 2 * len(rejected := [trace for trace in unanswered if "rejected" in trace]) > len(finished):
        yield (
            "mostly_rejected",
            f"{len(rejected)} of {len(finished)} answers did not vote, because {rejected[0]['reason']}.",
        )
    others = [trace for trace in unanswered if trace not in as_text and trace not in rejected]
    if others and len(others) >= _MANY * len(finished):
        why = next(filter(None, (trace["reason"] for trace in others)), "check solve_prompt and answer_format")
        yield "no_answer_found", f"{len(others)} of {len(finished)} finished traces state no answer: {why}."


def _about_dropped_fields(run: Run, traces: Sequence[Trace]) -> Found:
    effects = {
        "response_format": "only the prompt asked for the format",
        "parallel_tool_calls": "the model chose how many calls to make",
        "earlier thinking": "the model saw only its earlier calls",
        "thinking": "the model answered without it",
        **dict.fromkeys(SAMPLING_FIELDS, "the model sampled as it always does"),
    }
    answered = (trace for trace in traces if trace["status"] != "failed")
    dropped = dict.fromkeys((run.recipe.maker_of(t), name) for t in answered for name in t.get("dropped_fields", ()))
    for model, name in dropped:
        yield "field_dropped", f"{model} refuses this {name}, so it was left out, and {effects[name]}."


def _about_guesses(run: Run, traces: Sequence[Trace]) -> Found:
    """In one round, and in an escalation, a single answer can decide the question."""
    answered = [trace for trace in traces if trace["answer"] is not None]
    guessed = [trace for trace in answered if "guessed" in trace]
    decides = any(run.line_up["one_round"] or trace["phase"] == "escalation" for trace in guessed)
    if decides or 2 * len(guessed) > len(answered):
        fits = Counter(trace["guessed"] for trace in guessed).most_common(1)[0][0]
        yield (
            "answers_guessed",
            f"{len(guessed)} of {len(answered)} answers are only the last number in their reply, so their "
            f"agreement may mean nothing: unless you asked for a number, set answer_format to {fits}"
            f"{', or give labels' if fits == 'free' else ''}.",
        )


def _streamed(recipe: Recipe, traces: Sequence[Trace]) -> list[Trace]:
    """The traces that should have confidences."""
    return [trace for trace in traces if recipe.steps.scores and trace["length"] and trace["status"] != "failed"]


def _unscored(recipe: Recipe, traces: Sequence[Trace]) -> bool:
    streamed = _streamed(recipe, traces)
    return bool(streamed) and not any(trace["scored"] for trace in streamed)


def _about_logprobs(run: Run, pool: Pool, started: Sequence[Trace]) -> Found:
    recipe = run.recipe
    if _unscored(recipe, started):
        would_screen = not pool.is_plain and recipe.keep_percent_after(started) is not None
        if run.voters[0].model.owes_logprobs or would_screen:
            yield (
                "no_logprobs",
                "The server refuses logprobs or sends none, so no trace was screened and each has one vote: "
                "run `pacer doctor`, or set method to majority if that is all you need.",
            )
        return
    streamed = _streamed(recipe, started)
    if gappy := sum(trace["length"] - trace["scored"] > max(2, _MANY * trace["length"]) for trace in streamed):
        yield (
            "missing_logprobs",
            f"In {gappy} of {len(streamed)} traces many tokens came without usable logprobs, so stability misses "
            "them: run `pacer doctor`, and try the server without its reasoning parser or speculative decoding.",
        )


def about_window(recipe: Recipe, traces: Sequence[Trace]) -> Found:
    if recipe.window is None or recipe.keep_percent_after(traces) is None or _unscored(recipe, traces):
        return
    if recipe.trace_score == "mean":
        return
    streamed = [trace for trace in _streamed(recipe, traces) if trace["reason"] != "settled"]
    short = sum(trace["scored"] < recipe.window for trace in streamed)
    if short > len(streamed) / 2:
        usual = sorted(trace["scored"] for trace in streamed)[len(streamed) // 2]
        loss = "could not be cancelled early" if recipe.cancels else "were scored by their means"
        yield (
            "window_not_filled",
            f"{short} of {len(streamed)} traces never filled the window of {recipe.window} tokens, so they "
            f"{loss}: lower window to about {max(1, usual // 4)}, or set it to auto.",
        )


def _about_reviews(plan: ReviewPlan, reviews: Sequence[Review]) -> Found:
    if failed := [review for review in reviews if review["status"] == "failed"]:
        yield (
            "failed_reviews",
            f"{len(failed)} of {len(reviews)} reviews failed and kept their answers ({failed[0]['reason']}): "
            "check the server's log.",
        )
    truncated = _count(reviews, "truncated")
    if truncated and truncated >= _MANY * len(reviews):
        yield (
            "truncated_reviews",
            f"{truncated} of {len(reviews)} reviews were cut off and kept their answers: "
            "raise review_tokens, or the context length or token_budget if that was the limit.",
        )
    if cut := [review["cut_at"] for review in reviews if "cut_at" in review]:
        yield (
            "prompt_cut",
            f"The server silently cut {len(cut)} review prompts to {cut[0]:,} tokens, so shorter ones were sent "
            "in their place: set context_length to the server's context, or serve a longer one.",
        )
    if plan["shrunk"]:
        yield (
            "review_shrunk",
            "Rationales and solutions were shortened to fit the server's context: "
            "serve a longer context, or lower candidates.",
        )
