"""A value written in many ways is one answer, and a slightly different value never joins it."""

import random
from fractions import Fraction
from itertools import combinations, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pacer_graph import extract_answer, same_answer
from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.custom import CustomAnswer, OwnFunctions
from tests.answers.reading import read

FULL_WIDTH = {code: code + 0xFEE0 for code in b"0123456789.-:()ABCDEFGHIJ"}


def whole(n, _):
    grouped = f"{n:,}"
    separators = [",", "{,}", r",\!", r"\,", " ", "\u202f"]
    return [str(n), f"{n}.0", str(n).translate(FULL_WIDTH), *(grouped.replace(",", mark) for mark in separators)]


def decimal(a, b):
    text, top = f"{a}.{b % 100:02}", 100 * a + b % 100
    return [text, text + "00", text.replace(".", "{,}"), f"{top}/100", f"{top}e-2", rf"{top} \times 10^{{-2}}"]


def fraction(a, b):
    top = a * (b + 2) + 1
    return [f"{top}/{b + 2}", rf"\dfrac{{{2 * top}}}{{{2 * b + 4}}}", f"{a} 1/{b + 2}", rf"{a}\tfrac{{1}}{{{b + 2}}}"]


def repeating(a, b):
    period = f"{b % 99:02}"
    return [rf"{a}.\overline{{{period}}}", f"{a}.{period}({period})", str(a + Fraction(b % 99, 99))]


def scaled(a, b):
    return [rf"{a}.{b % 10} \text{{ Million}}", f"{10 * a + b % 10}00 thousand", f"{10 * a + b % 10}0\u4e07"]


def area(a, _):
    return [rf"{a}\text{{ cm}}^2", rf"{a}\,\mathrm{{cm^2}}", f"{a} cm\u00b2", f"{a} square centimetres", f"{a} sq. cm"]


def money(a, _):
    return [rf"\${a}", f"${a:,}.00", rf"{a} \text{{ dollars}}", f"USD {a}"]


def ratio(a, b):
    return [f"{a}:{b}:1", f"{a} : {b} : 1", f"{3 * a}:{3 * b}:3", f"{a}:{b}:1".translate(FULL_WIDTH)]


def span(a, b):
    return [f"{a}-{a + b}", f"{a}\u2013{a + b} days", rf"{a} \text{{ to }} {a + b}", f"between {a} and {a + b}"]


def interval(a, b):
    return [f"[{a}, {a + b})", rf"{a} \leq x < {a + b}", f"{a + b} > x \u2265 {a}", rf"x \in \left[{a}, {a + b}\right)"]


def roots(a, b):
    return [f"{a}, -{b}", rf"-{b} \text{{ and }} {a}", f"x = {a} or x = -{b}", rf"\{{-{b}, {a}\}}"]


def surd(a, b):
    return [rf"{a}+{b}\sqrt{{2}}", f"{b}\u221a2 + {a}", rf"\frac{{{2 * b}}}{{\sqrt2}}+{a}"]


def line(a, b):
    return [f"y = {a}x + {b}", f"{a}x - y + {b} = 0", f"2y - {2 * a}x = {2 * b}"]


WRITERS = [whole, decimal, fraction, repeating, scaled, area, money, ratio, span, interval, roots, surd, line]


@pytest.mark.parametrize("write", WRITERS)
def test_every_spelling_of_a_value_agrees_and_none_of_its_neighbours(write):
    rng = random.Random(write.__name__)
    for _ in range(2 if write in (surd, line) else 25):
        a, b = rng.randint(1, 10 ** rng.randint(1, 6)), rng.randint(1, 200)
        spellings = write(a, b)
        neighbours = {*write(a + 1, b), *write(10 * a, b), *write(a, b + 1)} - {*spellings}
        assert [pair for pair in combinations(spellings, 2) if not same_answer(*pair)] == []
        assert [pair for pair in product(spellings, neighbours) if same_answer(*pair)] == []


def test_two_units_never_agree_though_each_agrees_with_the_bare_number():
    units = "m mm Mm km m^2 m/s s/m kg g mg N J kJ meV MeV mW MW L mL dollars cents euros hours days apples".split()  # noqa: SIM905
    measures = [rf"7 \text{{ {unit}}}" for unit in units]
    assert all(same_answer(measure, "7") for measure in measures)
    assert [pair for pair in combinations(measures, 2) if same_answer(*pair)] == []


@pytest.mark.parametrize("write", [whole, decimal, fraction, scaled, area, money, ratio])
def test_a_value_is_read_whole_from_any_sentence(write):
    rng = random.Random(write.__name__)
    sentences = ["After 2 steps we have {} in all.", "The answer is {}. It took 3 steps.", r"So \boxed{{{}}}, by 4."]
    sentences += ["\u7b2c2\u6b65\u5f97{}\u3002", "We get **{}** in 3 steps."]
    for _ in range(10):
        spellings = write(rng.randint(1, 10 ** rng.randint(1, 6)), rng.randint(1, 200))
        texts = [sentence.format(spelling) for sentence, spelling in product(sentences, spellings)]
        assert [text for text in texts if not same_answer(extract_answer(text), spellings[0])] == []


@pytest.mark.parametrize("letter", "ABCDEFGHIJ")
def test_every_letter_is_read_alike(letter):
    spellings = [
        "{}",
        "({})",
        "**{}**",
        '"{}"',
        "{}. tin",
        "{} (tin)",
        "{} - the tin",
        "{} because it fits",
        "option {}",
    ]
    sentences = [r"\boxed{{{}}}", "Hm.\nThe answer is {}.", "Hm.\nAnswer: {}", "\u7b54\u6848\uff1a{}"]
    texts = [sentence.format(spelling.format(letter)) for sentence, spelling in product(sentences, spellings)]
    assert [text for text in texts if read(KINDS["choice"](), text) != letter] == []


@pytest.mark.parametrize("seed", range(3))
def test_grouping_by_key_gives_the_groups_of_comparing_every_pair(seed):
    rng = random.Random(seed)
    answers = [spelling for write in WRITERS for a in (1, 2) for spelling in write(a, 1)]
    answers += [r"100\%", r"1\%", "0.01", "1 kg", "x", "2x-x", "x=1", "x+1", "y=x+1", "2:1", "yes", "Yes", r"\sqrt4"]
    rng.shuffle(answers)
    pairwise = CustomAnswer(KINDS["math"](), OwnFunctions(same=same_answer))
    assert KINDS["math"]().grouping([]).groups(answers) == pairwise.grouping([]).groups(answers)


PIECES = [
    *r"0 1 25 000 , . : ; - / = < ( ) [ ] { } \{ \} $ % ^ _ x A m cm or and to million third twenty".split(),  # noqa: SIM905
    *[" ", r"\pm", r"\le", r"\in", r"\cup", r"\text{", r"\overline{", r"\approx", "\u00bd", "\u00b2", "\u4e07"],
]
scraps = st.lists(st.sampled_from(PIECES) | st.text(max_size=1), max_size=8).map("".join)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(scraps, scraps)
def test_any_text_is_read_and_compared_the_same_both_ways(a, b):
    for kind in (KINDS[form]() for form in ("math", "choice", "text")):
        assert kind.same(a, b) == kind.same(b, a)
        assert read(kind, f"{b} The answer is {a}") != ""
