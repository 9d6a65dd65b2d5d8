"""Print one- and two-step word problems as JSON Lines. Public sets are beyond the embedded model.

python -m benchmarks.word_problems [COUNT [SEED]]
"""

import json
import random
import sys
from collections.abc import Callable

THINGS = ["apples", "pencils", "stamps", "marbles", "books", "cookies", "tickets", "shells"]

Maker = Callable[[str, int, int, int], tuple[str, int]]

MAKERS: list[Maker] = [
    lambda t, a, b, c: (f"A shop has {a} {t} and gets {b} more. How many {t} does it have now?", a + b),
    lambda t, a, b, c: (f"A shop has {a} {t} and sells {b}. How many {t} are left?", a - b),
    lambda t, a, b, c: (f"There are {c} boxes with {b} {t} in each. How many {t} are there in all?", b * c),
    lambda t, a, b, c: (f"{b * c} {t} are shared equally by {c} children. How many {t} does each child get?", b),
    lambda t, a, b, c: (
        f"A shop has {a} {t}. It sells {b} and then gets {c} more. How many {t} does it have now?",
        a - b + c,
    ),
    lambda t, a, b, c: (
        f"A class has {c} bags with {b} {t} in each, and {a} loose {t}. How many {t} does it have in all?",
        c * b + a,
    ),
]


def main(count: int = 24, seed: int = 0) -> None:
    chance = random.Random(seed)
    for index in range(count):
        numbers = chance.randint(25, 95), chance.randint(6, 19), chance.randint(3, 9)
        question, answer = MAKERS[index % len(MAKERS)](chance.choice(THINGS), *numbers)
        print(json.dumps({"question": question, "answer": str(answer)}))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
