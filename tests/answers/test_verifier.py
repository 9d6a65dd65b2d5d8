"""The helper processes, as a long-running program with many callers uses them."""

import subprocess
import sys

import pytest


def output_of(script):
    """Run in a fresh process, whose helpers and caches no other test has touched."""
    command = [sys.executable, "-W", "error", "-W", "ignore::DeprecationWarning", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=True)
    assert done.stderr == ""
    return done.stdout.split()


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_process_forked_during_a_comparison_compares_and_leaves_its_parents_helper_alone():
    script = """
import os, sys, threading, time
from pacer_graph import same_answer
print(same_answer("x+1", "1+x"), flush=True)
slow = threading.Thread(target=same_answer, args=("9^{9^{9^{9}}}", "5"))
slow.start()
time.sleep(0.2)
if not os.fork():
    print(same_answer("x+2", "2+x"), same_answer("x+2", "3+x"))
    sys.exit()
os.wait()
slow.join()
print(same_answer("x+4", "4+x"))
"""
    assert output_of(script) == ["True", "True", "False", "True"]


def test_a_question_is_answered_while_anothers_slow_formulas_keep_coming():
    script = """
import itertools, threading
from pacer_graph import same_answer
same_answer("x+1", "1+x")
done, verdicts = threading.Event(), set()
def towers():
    for k in itertools.takewhile(lambda _: not done.is_set(), itertools.count(9)):
        verdicts.add(same_answer("9^{9^{9^{%d}}}" % k, "x"))
slow = threading.Thread(target=towers)
slow.start()
print(sum(same_answer(f"{k}(x+1)", f"{k}x+{k}") for k in range(2, 12)))
done.set()
slow.join()
print(verdicts)
"""
    assert output_of(script) == ["10", "{False}"]


def test_distinct_formulas_are_each_evaluated_once_and_never_compared():
    script = """
from pacer_graph.answers.choosing import KINDS
from pacer_graph.answers.maths.equivalence import _proved_equal, fingerprint
groups = KINDS["math"]().grouping([]).groups(f"x^2+{k}x" for k in range(40))
print(len(set(groups.values())), fingerprint.cache_info().misses, _proved_equal.cache_info().misses)
"""
    assert output_of(script) == ["40", "40", "0"]
