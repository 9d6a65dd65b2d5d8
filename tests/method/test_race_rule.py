"""The race's rule, through the schedule alone."""

import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import pytest

from pacer_graph import Settings
from pacer_graph.answers.kind import Pregrouped
from pacer_graph.method.recipe import Recipe
from pacer_graph.method.replay import WholeTrace, replay
from pacer_graph.method.schedule import Schedule
from pacer_graph.method.screening import profile
from pacer_graph.method.stopping import Race
from pacer_graph.method.tally import confidence, how_it_stands, tally
from pacer_graph.records import unstarted

GROUPS = {answer: answer for answer in [*"abc", *(f"poem {n}" for n in range(64))]}


def is_prose(answer):
    return answer.startswith("poem")


def race(lead=4, attempts=64, round_size=1, **fields):
    settings = Settings(**{"method": "majority", **fields}, stop_lead=lead, attempts=attempts)
    return replace(Recipe.of(settings), stop=Race(lead, round_size))


def ending(attempt, answer=None, status="finished", reason=None, tokens=10, **more):
    trace = unstarted(attempt, "online", status, reason)
    return {**trace, "answer": answer, "tokens": tokens, "length": tokens, **more}


def drive(recipe, endings, choose=min):
    """Run a schedule to its end. Gives it, the attempts that it started, and those that ended by themselves."""
    schedule, started, ended = Schedule(recipe, is_prose), 0, []
    while not schedule.settled:
        while due := schedule.due():
            schedule.start(due[0])
            started += 1
        if not schedule.running:
            break
        ended.append(choose(sorted(schedule.running)))
        schedule.end(endings[ended[-1]], GROUPS)
    for attempt in sorted(schedule.running):
        schedule.end(endings[attempt], GROUPS)  # as if its cancellation came too late
    schedule.leave_out(range(recipe.attempts), "cancelled", "settled")
    return schedule, started, ended


def verdict_of(schedule):
    return how_it_stands(schedule.recipe, schedule.ended.values(), GROUPS, is_prose)


def safe_lead(endings, ended, n):
    counts = sorted(Counter(endings[i]["answer"] for i in ended if i < n and endings[i]["answer"]).values())
    *_, runner_up, leader = 0, 0, *counts
    return leader - runner_up - len(set(range(n)) - set(ended))


def first_n(recipe, endings, ended):
    """The documented rule, with nothing done for speed."""
    lead, size, attempts = recipe.stop.lead, recipe.stop.round_size, recipe.attempts
    reach = min(attempts, (max(ended, default=-1) // size + 1) * size)
    whole = [n for n in range(1, reach + 1) if n % size == 0 or n == attempts]
    return next((n for n in whole if safe_lead(endings, ended, n) >= max(1, lead * (1 - Fraction(n, attempts)))), None)


def random_races(count):
    for seed in range(count):
        chance = random.Random(seed)
        recipe = race(
            chance.choice([1, 2, 3, 4, 9]),
            chance.randint(1, 24),
            chance.choice([1, 1, 2, 3]),
            concurrency=chance.choice([1, 3, 64, 64]),
        )
        answers = chance.choice([["a", "a", "a", "b", None], ["a", "b"], ["a", "a", "b", "c", None]])
        drawn = chance.choices(answers, k=recipe.attempts)
        endings = [
            ending(n, answer) if answer else ending(n, None, chance.choice(["finished", "truncated", "failed"]))
            for n, answer in enumerate(drawn)
        ]
        yield recipe, endings, *drive(recipe, endings, chance.choice)


def test_a_race_stops_as_soon_as_the_documented_rule_allows_and_only_the_first_n_count():
    for recipe, endings, schedule, _, ended in random_races(300):
        assert all(first_n(recipe, endings, ended[:count]) is None for count in range(len(ended)))
        n = first_n(recipe, endings, ended)
        assert n or len(ended) == recipe.attempts
        counted = {attempt for attempt, trace in schedule.ended.items() if trace["reason"] != "settled"}
        assert counted == {attempt for attempt in ended if attempt < (n or recipe.attempts)}
        assert all(schedule.ended[attempt]["tokens"] == 10 for attempt in ended)
        broken_off = sum(trace["status"] == "failed" for trace in schedule.ended.values())
        is_clear = n is not None and safe_lead(endings, ended, n) - broken_off >= recipe.stop.lead
        assert verdict_of(schedule) == ("clear" if is_clear else "contested")


def test_the_winner_would_still_lead_if_every_cancelled_attempt_among_the_first_n_had_gone_against_it():
    tried = 0
    for recipe, endings, schedule, _, ended in random_races(600):
        if schedule.settled:
            traces = [schedule.ended[attempt] for attempt in range(first_n(recipe, endings, ended))]
            cancelled = sum(trace["status"] == "cancelled" for trace in traces)
            winner, *rivals = tally(
                Recipe.of(Settings(method="majority")), Pregrouped(), list(schedule.ended.values())
            ).votes
            assert winner.weight > max((rival.weight for rival in rivals), default=0) + cancelled
            tried += cancelled > 0
    assert tried > 100


def test_a_journal_of_endings_restores_the_same_traces():
    for recipe, endings, schedule, _, ended in random_races(100):
        resumed = Schedule(recipe, is_prose)
        for attempt in ended:
            resumed.end(endings[attempt], GROUPS)
        assert resumed.settled == schedule.settled
        assert resumed.ended == {attempt: schedule.ended[attempt] for attempt in ended}


def test_quick_wrong_replies_do_not_overtake_earlier_attempts():
    recorded = [WholeTrace(ending(0, "a", tokens=30))] * 4 + [WholeTrace(ending(0, "b", tokens=10))] * 60
    traces = replay(recorded, race(), GROUPS).traces
    assert [trace["answer"] for trace in traces] == ["a"] * 4 + [None] * 60
    assert [(trace["reason"], trace["tokens"]) for trace in traces[4:6]] == [("settled", 10)] * 2
    assert (confidence(traces, {"a"}), how_it_stands(race(), traces, GROUPS)) == (5 / 6, "clear")


def test_a_safe_lead_of_nothing_does_not_cancel_the_last_attempt():
    schedule, _, ended = drive(race(50, 4), [ending(n, answer) for n, answer in enumerate("abab")])
    assert (ended, verdict_of(schedule)) == ([0, 1, 2, 3], "contested")


@pytest.mark.parametrize(
    ("answers", "running"), [("", 6), ("a", 5), ("aaa", 3), ("ab", 7), ("abc", 8), ("ab" * 8, 3 + 2 + 8)]
)
def test_a_split_race_keeps_more_attempts_running(answers, running):
    schedule = Schedule(race())
    for attempt, answer in enumerate(answers):
        schedule.end(ending(attempt, answer), GROUPS)
    while due := schedule.due():
        schedule.start(attempt := due[0])
    assert len(schedule.running) == running


def test_a_plain_lead_waits_for_the_attempts_that_run():
    schedule, started, _ = drive(race(), [ending(n, "a") for n in range(64)], max)
    assert (started, verdict_of(schedule)) == (6, "clear")


def test_a_lead_that_screening_made_is_not_clear():
    def whole(answer, levels):
        return WholeTrace(ending(0, answer, tokens=len(levels)), {2: profile(levels, 2)})

    quick, long = whole("b", [5.0] * 2), whole("a", [5.0, 5.0, 1.0, 1.0, 5.0])
    recipe = race(method="deepconf", warmup=1, window=2, keep_percent=50, concurrency=1)
    traces = replay([quick, long, long] * 22, recipe, GROUPS).traces
    assert Counter(trace["answer"] or trace["reason"] for trace in traces) == {"b": 4, "unstable": 6, "settled": 54}
    assert how_it_stands(recipe, traces, GROUPS) == "contested"


def test_attempts_that_do_not_count_do_not_lower_the_threshold():
    recipe = race(4, 8, method="deepconf", warmup=8, window=2, keep_percent=50)
    endings = [ending(n, "a", stability=float(n + 1)) for n in range(8)]
    schedule, _, _ = drive(recipe, endings, lambda running: running[-1] if len(running) == 6 else running[0])
    assert [n for n, trace in sorted(schedule.ended.items()) if trace["answer"]] == [0, 1, 2]
    assert schedule.threshold == 2


def test_answers_that_come_to_be_grouped_count_together():
    schedule = Schedule(race(2))
    schedule.end(ending(0, "a"), GROUPS)
    schedule.end(ending(1, "b"), GROUPS)
    assert not schedule.settled
    assert schedule.end(ending(2, "c"), {"a": "a", "b": "a", "c": "c"})["reason"] == "settled"


@pytest.mark.parametrize(("round_size", "ballots"), [(1, 4), (2, 4), (3, 5), (5, 5)])
def test_attempts_count_in_whole_rounds(round_size, ballots):
    schedule, started, _ = drive(race(round_size=round_size), [ending(n, "a") for n in range(64)])
    assert sum(trace["answer"] == "a" for trace in schedule.ended.values()) == ballots
    assert (started % round_size, verdict_of(schedule)) == (0, "clear")


def test_a_fast_voter_cannot_outvote_a_slow_one():
    recorded = [WholeTrace(ending(0, "b", tokens=1)), WholeTrace(ending(0, "a", tokens=99))] * 4
    traces = replay(recorded, race(1, 8, round_size=2), GROUPS).traces
    assert Counter(trace["answer"] for trace in traces) == {"a": 4, "b": 4}


def silent(n):
    return ending(n, None, "truncated" if n % 2 else "finished")


def poem(n):
    return ending(n, f"poem {n}")


@pytest.mark.parametrize("choose", [min, max])
@pytest.mark.parametrize("reply", [silent, poem, lambda n: poem(n) if n % 3 else silent(n)])
def test_a_hopeless_question_gets_eight_attempts(reply, choose):
    schedule, started, _ = drive(race(), [reply(n) for n in range(64)], choose)
    assert (started, verdict_of(schedule)) == (8, "hopeless")


@pytest.mark.parametrize(
    ("usual", "seventh"),
    [
        (poem, ending(6, "poem 0")),
        (poem, ending(6, "a")),
        (silent, ending(6, "a")),
        (silent, ending(6, rejected=True)),
        (lambda n: ending(n, rejected=True), ending(6, rejected=True)),
        (lambda n: ending(n, None, "failed"), ending(6, None, "failed")),
    ],
)
def test_agreement_a_short_value_a_rejection_or_an_outage_leaves_hope(usual, seventh):
    schedule, started, _ = drive(race(), [seventh if n == 6 else usual(n) for n in range(64)])
    assert started > 32
    assert verdict_of(schedule) == "contested"


def test_a_failed_attempt_is_replaced_before_giving_up():
    schedule, started, _ = drive(race(), [ending(n, None, "failed") if n < 2 else poem(n) for n in range(64)])
    assert (started, verdict_of(schedule)) == (10, "hopeless")


def test_only_a_race_gives_up():
    recipe = Recipe.of(Settings(method="majority", attempts=20, stop_confidence=0.9))
    schedule, started, _ = drive(recipe, [poem(n) for n in range(20)])
    assert (started, verdict_of(schedule)) == (20, "contested")
