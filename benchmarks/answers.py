"""Agreement of `extract_answer` and `same_answer` with two public graders.

python -m benchmarks.answers FOLDER [--show], where FOLDER has math_verify_pairs.jsonl and qwen_math_responses.jsonl
"""

import json
import re
import sys
from pathlib import Path

from benchmarks.measure import print_table
from pacer_graph import extract_answer, same_answer


def read(text: str) -> str | None:
    """These samples are often a bare formula, which a trace never is."""
    text = text.strip()
    bare = "boxed" not in text and (re.fullmatch(r"\$+[^$]*\$+", text) or not re.search(r"[A-Za-z]{3,} ", text))
    return text if bare else extract_answer(text)


def row(name: str, cases: list[tuple[str | None, str | None, bool]], show: bool) -> list[object]:
    differing = [(gold, answer, theirs) for gold, answer, theirs in cases if same_answer(gold, answer) != theirs]
    for case in differing if show else ():
        print(case, file=sys.stderr)
    stricter = sum(theirs for *_, theirs in differing)
    return [name, len(cases), f"{1 - len(differing) / len(cases):.1%}", stricter, len(differing) - stricter]


def main(folder: Path, show: bool) -> None:
    pairs, problems = (
        [json.loads(line) for line in (folder / name).read_text(encoding="utf-8").splitlines()]
        for name in ("math_verify_pairs.jsonl", "qwen_math_responses.jsonl")
    )
    sets = {
        "Qwen2.5-Math's responses": [
            (problem["answer"], extract_answer(response), score)
            for problem in problems
            for response, score in zip(problem["response"], problem["score"], strict=True)
        ],
        "Math-Verify's test pairs": [(read(pair["gold"]), read(pair["pred"]), pair["expected"]) for pair in pairs],
    }
    rows = [row(name, cases, show) for name, cases in sets.items()]
    print_table("Verdicts", ["Set", "Cases", "Agreement", "Only they accept", "Only we accept"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]), "--show" in sys.argv)
