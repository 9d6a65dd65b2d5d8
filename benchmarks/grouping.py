"""How long grouping 256 distinct formulas takes, how long slow ones hold up others, and what prose costs."""

import threading
import time
from collections.abc import Callable
from contextlib import closing

import psutil

from benchmarks.measure import Cost, alone, measured, print_table
from pacer_graph import Settings, create_graph, same_answer
from pacer_graph.answers.choosing import KINDS
from tests.helpers import chat
from tests.scripted import Say, by_attempt, words
from tests.scripted_server import ScriptedServer

COUNT = 256
FAMILIES: dict[str, Callable[[int], str]] = {
    "Surds": lambda k: rf"\frac{{{k}+\sqrt{{{k + 1}}}}}{{7}}",
    "Polynomials": lambda k: f"{k}x^2+{k % 7}x-{k % 5}",
    "Lines": lambda k: f"{k}x+3y={k % 11}",
    "Points": lambda k: rf"({k}\sqrt{{2}}, \frac{{\pi}}{{{k % 5 + 2}}})",
}


def group(family: str, again: bool) -> Cost:
    kind, answers = KINDS["math"](), [FAMILIES[family](k) for k in range(1, COUNT + 1)]

    with measured() as cost:
        for count in range(1 if again else COUNT, COUNT + 1):
            cost.note = str(len(set(kind.grouping(answers[:count]).groups(answers[:count]).values())))
    cost.cpu_seconds += sum(sum(helper.cpu_times()[:2]) for helper in psutil.Process().children(recursive=True))
    return cost


def beside_slow_formulas() -> Cost:
    same_answer("x+1", "1+x")
    slow = threading.Thread(target=lambda: [same_answer(f"9^{{9^{{9^{{{k}}}}}}}", "x+1") for k in range(9, 19)])
    slow.start()
    time.sleep(0.1)
    with measured() as cost:
        cost.note = str(sum(same_answer(f"{k}(x+1)", f"{k}x+{k}") for k in range(2, 12)))
    slow.join()
    return cost


def requests_for_prose(replies: int, conclusions: int) -> int:
    """The requests that group differently worded replies. The judge is scripted, and goes by their last words."""
    with closing(ScriptedServer()) as server:
        server.script = by_attempt(lambda r: Say(words(f"Reply {r.seed} concludes {r.seed % conclusions}")))
        settings = Settings(method="majority", attempts=replies, seed=0, answer_format="free")
        create_graph(chat(server), settings).invoke({"question": "Well?"})
        return sum(request.is_grouping for request in server.requests)


def main() -> None:
    def row(family: str) -> list[object]:
        once, every_prefix = alone(group, family, False), alone(group, family, True)
        return [family, once.note, *(f"{s:.1f}" for s in (once.seconds, once.cpu_seconds, every_prefix.cpu_seconds))]

    header = ["Formulas", "Groups", "Seconds", "CPU seconds", "CPU seconds for every prefix"]
    print_table(f"Grouping {COUNT} distinct formulas in a fresh process", header, map(row, FAMILIES))
    cost = alone(beside_slow_formulas)
    title = "Ten equal pairs, while another thread compares ten towers of powers"
    print_table(title, ["Found equal", "Seconds"], [[cost.note, f"{cost.seconds:.1f}"]])
    rows = ([count, requests_for_prose(count, 1), requests_for_prose(count, count)] for count in (6, 8, 64))
    print_table("Requests that group prose, with a scripted judge", ["Replies", "All agree", "None agree"], rows)


if __name__ == "__main__":
    main()
