"""What a run should tell its user, each with a cause and a remedy."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pacer_graph.engine.losses import LONGER_CONTEXT, MORE_BUDGET, STEADIER_STREAMS, Loss, loss_of, loss_of_review
from pacer_graph.engine.run import Run
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.tally import Pool, Tally
from pacer_graph.models.fields import SAMPLING_FIELDS, is_greedy
from pacer_graph.records import (
    CACHED,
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
_SOUND_POOL = 3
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
"""Codes and messages."""


class Finding(NamedTuple):
    """Something that went wrong, which may share its cause with other things that did."""

    code: str
    fact: str
    remedy: str = ""


class Lost(NamedTuple):
    """The attempts that gave no answer for one cause."""

    loss: Loss
    traces: list[Trace]


def find_warnings(
    run: Run, counted: Tally, plan: ReviewPlan, reviews: Sequence[Review], ended: SamplingEnd
) -> list[ReportWarning]:
    pool, groups = counted.pool, counted.groups
    started = list(filter(was_started, pool.traces))
    asked = [*started, counted.escalation] if counted.escalation else started
    winner = groups[counted.answer] if counted.answer is not None else None
    doubts = list(_about_doubts([t for t in asked if t["answer"] is not None and groups[t["answer"]] == winner]))
    of_attempts = list(_about_attempts(run, counted, started, asked, ended))
    of_reviews = list(_about_reviews(run, plan, reviews))
    # Where the reviews are what is being measured, their warnings are read apart from those of the attempts.
    phases = [of_attempts, of_reviews] if run.caller.finishes_reviews else [of_attempts + of_reviews]
    found = [
        *(warning for findings in phases for warning in _one_for_each_cause(findings)),
        *_about_escalation(run, counted),
        *_about_agreement(run, pool, started),
        *_about_sureness(run.settings.min_confidence, counted.confidence, is_doubted=bool(doubts)),
        *_about_fallbacks(run, started),
        *_about_dropped_fields(run, asked),
        *doubts,
        *counted.grouping.warnings(),
        *(_about_logprobs(run, pool, started) if pool.members else ()),
        *(about_window(run.recipe, started) if pool.members and not pool.is_plain else ()),
    ]
    return [{"code": code, "message": message} for code, message in found]


def lost_most(traces: Sequence[TraceSummary]) -> bool:
    started = list(filter(was_started, traces))
    return 2 * sum(trace["status"] == "failed" for trace in started) > len(started)


def _one_for_each_cause(findings: Iterable[Finding]) -> Found:
    """Findings with the same remedy make one warning, under the code of the first."""
    by_cause: dict[str, list[Finding]] = {}
    for finding in findings:
        by_cause.setdefault(finding.remedy or finding.code, []).append(finding)
    for same in by_cause.values():
        yield same[0].code, _sentence(". ".join(finding.fact for finding in same), same[0].remedy)


def _sentence(fact: str, remedy: str) -> str:
    return f"{fact}: {remedy}." if remedy else f"{fact}."


def _in_brackets(why: str) -> str:
    return f" ({why})" if why else ""


def _fate(loss: Loss) -> str:
    return {"failed": "failed", "stated none": "gave no answer"}.get(loss.label, f"were {loss.label}")


def _about_attempts(
    run: Run, counted: Tally, started: Sequence[Trace], asked: Sequence[Trace], ended: SamplingEnd
) -> Iterator[Finding]:
    losses = _losses(run, started)
    is_empty = not (counted.pool.members or counted.decider)
    if is_empty:
        # A caller who gets no answer is told only this one, and can act on what their own check said.
        main = next((lost for lost in losses if lost.loss.label == "rejected"), losses[0] if losses else None)
        yield _about_empty_pool(run, started, main, ended)
        losses = [lost for lost in losses if lost is not main]
    guesses = list(_about_guesses(run, asked))
    if guesses:  # these replies only happen to hold no number
        losses = [
            lost._replace(loss=lost.loss._replace(remedy=guesses[0].remedy))
            if lost.loss.code == "no_answer_found" and not lost.loss.why
            else lost
            for lost in losses
        ]
    told = [lost for lost in losses if _is_worth_telling(lost, losses, started)]
    yield from (_about_loss(run, lost, started) for lost in told if lost.loss.label == "failed")
    yield from guesses
    yield from (_about_loss(run, lost, started) for lost in told if lost.loss.label != "failed")
    # Where streams broke until their attempts failed, the failure says why.
    if (broken := broken_tries(started)) and not broken_tries([t for t in started if t["status"] == "failed"]):
        yield Finding(
            "broken_streams",
            f"{broken} streams broke part-way and were asked for again. They count against the confidence, because "
            "long replies break most often",
            STEADIER_STREAMS,
        )
    if not (is_empty or counted.decider):
        yield from _about_small_pool(run, counted.pool, started, told, ended)
        yield from _about_threshold(run, counted.pool, started, told, ended)


def _losses(run: Run, started: Sequence[Trace]) -> list[Lost]:
    """The commonest first."""
    by_cause: dict[tuple[str, str], Lost] = {}
    for trace in started:
        if loss := loss_of(run, trace, run.voter_of(trace["attempt"])):
            by_cause.setdefault((loss.code, loss.remedy), Lost(loss, [])).traces.append(trace)
    return sorted(by_cause.values(), key=lambda lost: -len(lost.traces))


def _is_worth_telling(lost: Lost, losses: Sequence[Lost], started: Sequence[Trace]) -> bool:
    """Any model is cut off, states nothing or is wrong now and then. A fault is always told."""
    code, statuses = lost.loss.code, Counter(trace["status"] for trace in started)
    count = sum(len(other.traces) for other in losses if other.loss.code == code)
    return {
        "budget": False,
        "truncated_traces": count >= _MANY * (count + statuses["finished"]),
        "no_answer_found": count >= _MANY * statuses["finished"],
        "mostly_rejected": 2 * count > statuses["finished"],
    }.get(code, True)


def _about_loss(run: Run, lost: Lost, started: Sequence[Trace]) -> Finding:
    loss, traces = lost
    whose = "" if len(run.voters) == 1 else f", of {' and '.join(dict.fromkeys(map(run.recipe.maker_of, traces)))},"
    fact = f"{len(traces)} of {len(started)} attempts{whose} {_fate(loss)} and did not vote{_in_brackets(loss.why)}"
    return Finding(loss.code, fact, loss.remedy)


def _about_empty_pool(run: Run, started: Sequence[Trace], main: Lost | None, ended: SamplingEnd) -> Finding:
    losses = (loss_of(run, trace, run.voter_of(trace["attempt"])) or trace["status"] for trace in started)
    labels = Counter(loss.label if isinstance(loss, Loss) else loss for loss in losses)
    fact = "No attempt gave an answer" + _in_brackets(", ".join(f"{n} {label}" for label, n in labels.most_common()))
    if main is None:
        return Finding("empty_pool", fact, {"budget": MORE_BUDGET, "deadline": "raise deadline"}.get(ended, ""))
    if "rejected" in (first := main.traces[0]):
        reason = Counter(trace["reason"] for trace in main.traces).most_common(1)[0][0]
        first = next(trace for trace in main.traces if trace["reason"] == reason)
        return Finding("empty_pool", f"{fact}: {reason}, on {first['rejected']!r:.200}")
    if main.loss.why:
        fact += f', with the error "{main.loss.why}"' if main.loss.label == "failed" else f", because {main.loss.why}"
    return Finding("empty_pool", fact, main.loss.remedy)


def _following(cause: Lost, fact: str) -> Finding:
    """What follows from lost attempts is told in their warning."""
    return Finding(cause.loss.code, fact, cause.loss.remedy)


def _screens(run: Run, pool: Pool, started: Sequence[Trace]) -> bool:
    return run.recipe.steps.scores and not pool.is_plain and run.recipe.keep_percent_after(started) is not None


def _about_small_pool(
    run: Run, pool: Pool, started: Sequence[Trace], told: Sequence[Lost], ended: SamplingEnd
) -> Iterator[Finding]:
    size = len(pool.members)
    is_explained = pool.is_plain or pool.stands == "hopeless" or run.recipe.is_greedy or _copies(started)
    if size >= _SOUND_POOL or run.line_up["one_round"] or is_explained:
        return
    fact = f"The pool holds only {'one trace' if size == 1 else 'two traces'}, too few for a sound vote"
    kept = len(started) - sum(len(lost.traces) for lost in told)
    # Without the losses, the same share of all attempts would have been enough.
    if told and size * len(started if ended == "budget" else pool.traces) >= _SOUND_POOL * kept:
        yield _following(told[0], fact)
    elif ended == "budget":
        yield Finding("small_pool", fact, MORE_BUDGET)
    else:
        rule = "stop_lead" if run.settings.stop_lead else "stop_confidence"
        more = rule if ended == "settled" else "attempts"
        was_screened = _screens(run, pool, started) and size < kept
        yield Finding("small_pool", fact, f"raise {more}{' or keep_percent' * was_screened}")


def _about_threshold(
    run: Run, pool: Pool, started: Sequence[Trace], told: Sequence[Lost], ended: SamplingEnd
) -> Iterator[Finding]:
    # A race may be over before any warm-up trace has ended, and nothing is wrong with those.
    warmup = [trace for trace in started if trace["phase"] == "warmup" and trace["reason"] != "settled"]
    scored = any(trace["answer"] is not None and trace["stability"] is not None for trace in warmup)
    all_settled = ended == "settled" and not warmup
    if scored or all_settled or not _screens(run, pool, started) or _unscored(run.recipe, started):
        return
    fact = "No warm-up trace gave a scored answer, so online attempts ran unscreened"
    if cause := next((lost for lost in told if any(trace["phase"] == "warmup" for trace in lost.traces)), None):
        yield _following(cause, fact)
    else:
        yield Finding("no_threshold", fact, MORE_BUDGET if ended == "budget" else "raise warmup")


def _about_escalation(run: Run, counted: Tally) -> Found:
    trace = counted.escalation
    if trace and (loss := loss_of(run, trace, run.escalation or run.voters[0])):
        why = loss.why or ("it was cut off" if loss.label == "cut off" else "it stated none")
        outcome = ", so the voters' own vote stands" if counted.pool.members else ""
        yield (
            "escalation_failed",
            _sentence(f"{trace['model']} gave no answer{_in_brackets(why)}{outcome}", loss.remedy),
        )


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
    are_alike = len(run.voters) == 1 < len(finished) and len({trace["digest"] for trace in finished}) == 1
    if run.recipe.is_greedy:
        by_server = "is_greedy" in run.voters[0].options.server
        why = "Under the server's own sampling values" if by_server else "Under these sampling values"
        remedy = "set temperature above 0, and top_k above 1" if by_server else _for_variety(run)
        yield "identical_traces", f"{why} every attempt is the same, so there is no vote and no confidence: {remedy}."
    elif pool.members and are_alike and not expected:
        yield (
            "identical_traces",
            f"All {len(finished)} finished traces are identical, so the vote adds nothing: {_for_variety(run)}"
            f"{', or give the model n=1 if its server copies one reply into all choices' * are_shared}.",
        )
    elif repeats := len(finished) - len(run.recipe.without_repeats(finished)):
        yield (
            "identical_traces",
            f"{repeats} replies only repeated an earlier one of the same greedy model, and add nothing to the "
            f"confidence: {_for_variety(run)}, or ask each model once.",
        )
    if copies := _copies(started):
        yield (
            "cached_replies",
            f"{copies} replies were copies of an earlier one, from a cache or a greedy model, and did not count: "
            "turn off the response cache of the server or its proxy"
            f"{', or set seed so that the requests differ' * (run.settings.seed is None)}.",
        )
    if message := run.judge.warning():  # replies that were never compared are not known to disagree
        yield "grouping_failed", message
    elif pool.stands == "hopeless" and pool.members and not run.escalation:
        yield "no_agreement", "No two replies reach the same conclusion, so sampling stopped, and one of them is given."


def _for_variety(run: Run) -> str:
    """Names the values that keep replies from differing."""
    values = [value for voter in run.voters for value in {**voter.model.fields, **run.fields}.items()]
    greedy = dict.fromkeys(name for name, value in values if is_greedy({name: value}))
    cures = {"temperature": "above 0", "top_p": "above 0", "top_k": "above 1", "min_p": "below 1"}
    return f"set {', and '.join(f'{name} {cures[name]}' for name in greedy)}" if greedy else "raise temperature"


def _about_sureness(least: float | None, confidence: float | None, *, is_doubted: bool) -> Found:
    """Replies that are all misread in one way agree, so a doubt about the reading outweighs any confidence."""
    if least is not None and (confidence is None or confidence < least):
        has = "no confidence" if confidence is None else f"a confidence of {confidence:.2f}"
        yield "unsure", f"The answer has {has}, where min_confidence is {least:g}: have a person look at it."
    elif least and is_doubted:
        yield "unsure", "Most replies that gave the answer could also be read as another: have a person look at it."


def _about_fallbacks(run: Run, started: Sequence[Trace]) -> Found:
    attempts = (trace for trace in started if trace["phase"] != "escalation")
    if stood_in := [trace for trace in attempts if run.recipe.maker_of(trace) != run.voter_of(trace["attempt"]).name]:
        yield (
            "voter_fell_back",
            f"{run.voter_of(stood_in[0]['attempt']).name} fell back to {run.recipe.maker_of(stood_in[0])}, "
            "which also votes, so that reply counts as agreeing with no other: give it a fallback that does not vote.",
        )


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


def _about_guesses(run: Run, traces: Sequence[Trace]) -> Iterator[Finding]:
    """In one round, and in an escalation, a single answer can decide the question."""
    answered = [trace for trace in traces if trace["answer"] is not None]
    guessed = [trace for trace in answered if "guessed" in trace]
    decides = any(run.line_up["one_round"] or trace["phase"] == "escalation" for trace in guessed)
    if decides or 2 * len(guessed) > len(answered):
        fits = Counter(trace["guessed"] for trace in guessed).most_common(1)[0][0]
        yield Finding(
            "answers_guessed",
            f"{len(guessed)} of {len(answered)} answers are only the last number in their reply, so their "
            "agreement may mean nothing",
            f"unless you asked for a number, set answer_format to {fits}{', or give labels' * (fits == 'free')}",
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


def _about_reviews(run: Run, plan: ReviewPlan, reviews: Sequence[Review]) -> Iterator[Finding]:
    by_cause: dict[tuple[str, str], list[Loss]] = {}
    for loss in filter(None, (loss_of_review(run, review, plan) for review in reviews)):
        by_cause.setdefault((loss.code, loss.remedy), []).append(loss)
    many_are_cut = sum(review["status"] == "truncated" for review in reviews) >= _MANY * len(reviews)
    for (code, remedy), losses in by_cause.items():
        if code != "truncated_reviews" or many_are_cut:
            fact = f"{len(losses)} of {len(reviews)} reviews {_fate(losses[0])} and kept their answers"
            yield Finding(code, fact + _in_brackets(losses[0].why), remedy)
    if cut := [review["cut_at"] for review in reviews if "cut_at" in review]:
        yield Finding(
            "prompt_cut",
            f"The server silently cut {len(cut)} review prompts to {cut[0]:,} tokens, so shorter ones were sent "
            "in their place",
            "set context_length to the server's context, or serve a longer one",
        )
    elif plan["shrunk"]:
        fact = "Rationales and solutions were shortened to fit the server's context"
        yield Finding("review_shrunk", fact, LONGER_CONTEXT)
    if unreviewed := plan.get("unaffordable"):
        yield Finding("budget", f"No tokens were left to review {unreviewed} traces", MORE_BUDGET)
