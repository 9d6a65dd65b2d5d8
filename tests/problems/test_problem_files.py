import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

PROBLEMS = [{"question": 'Café "A", 2; 3?\nWhy?', "answer": "025"}, {"question": "Half?", "answer": "0.50"}]
CSV = 'question,answer\n"Café ""A"", 2; 3?\nWhy?",025\nHalf?,0.50\n'
JSONL = "".join(json.dumps(problem, ensure_ascii=False) + "\n" for problem in PROBLEMS)


def delimited(by):
    return CSV.replace("question,", f"question{by}").replace(",0", f"{by}0")


FILES = {
    "clean.csv": CSV.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.tsv": delimited("\t").encode("utf-16"),
    "utf16-no-mark.txt": CSV.encode("utf-16-be"),
    "windows.csv": CSV.replace("\n", "\r\n").encode("cp1252"),
    "semicolons.csv": ("sep=;\n" + delimited(";")).encode(),
    "title.csv": ('My "problems, v2\n,\n\n' + CSV.replace("Half", ",\n\nHalf") + ",\n").encode(),
    "names.csv": CSV.replace("question,answer", " PROMPT , Ground Truth").encode(),
    "clean.jsonl": JSONL.encode(),
    "windows.jsonl": ("\n" + JSONL.replace("\n", "\r\n\r\n")).encode("utf-16"),
    "numbers.jsonl": JSONL.replace('"0.50"', "0.50").replace('"025"', '"so #### 025"').encode(),
    "list.json": json.dumps(PROBLEMS, indent=1).encode(),
    "wrapped.json": json.dumps({"version": 1, "data": PROBLEMS}).encode(),
    "twins.json": json.dumps([{**problem, "Problem": problem["question"]} for problem in PROBLEMS]).encode(),
}


def read(pacer, *arguments):
    status, out, err = pacer("eval", *arguments, "--dry-run")
    assert status == 0, err
    return [json.loads(line) for line in out.splitlines()]


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_have_them(pacer, name):
    Path(name).write_bytes(FILES[name])
    assert read(pacer, name) == PROBLEMS


def test_parquet_named_columns_and_limit(pacer):
    pq.write_table(pa.table({"Task": ["One?", "Two?"], "question": ["a", "b"], "gold": [1, 2]}), "p.parquet")
    assert read(pacer, "p.parquet", "--question-column=task", "--limit=1") == [{"question": "One?", "answer": "1"}]


def test_a_tsv_that_quotes_nothing(pacer):
    Path("p.tsv").write_text('question\tanswer\n"Two" plus 2?\t4\n')
    assert read(pacer, "p.tsv") == [{"question": '"Two" plus 2?', "answer": "4"}]


GOOD = '{"question": "a", "answer": 1}\n'


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("p.jsonl", GOOD + '{"question": "b", "answer": 2\n' + GOOD, 2, "not valid JSON"),
        ("p.jsonl", GOOD + '{"question": "b", "answer":\n' + GOOD + GOOD, 2, "not valid JSON"),
        ("p.jsonl", GOOD + '\n{"question": "b"}\n', 3, "no answer column"),
        ("p.jsonl", GOOD + '{"question": "b", "answer": null}', 2, "answer is empty"),
        ("p.jsonl", GOOD + '{"question": "b", "answer": NaN}', 2, "answer is empty"),
        ("p.jsonl", '{"question": "b", "answer": [1, 2]}', 1, "a list"),
        ("p.jsonl", '{"question": "b", "prompt": "c", "answer": 1}', 1, "--question-column"),
        ("p.jsonl", '{"question": "b", "answer": 1, "answer": 2}', 1, "different answers"),
        ("p.jsonl", GOOD + '{"question": "\\ud800", "answer": 1}', 2, "surrogate"),
        ("p.json", f"[\n{GOOD},\n7]", 4, "not a JSON object"),
        ("p.json", "", 1, "no problems"),
        ("p.csv", "question,answer\n", 1, "no problems"),
        ("p.csv", "Title\nquestion,result\na,1\n", 2, "--answer-column"),
        ("p.csv", 'question,answer\n"a\nb",1\nc, d,2\n', 4, "3 fields"),
        ("p.csv", 'question,answer\na,1\n"b,2\nc,3\n', 3, "quote"),
        ("p.csv", "question,answer\na\n", 2, "answer is empty"),
        ("p.csv", "question;answer\na;0,5\n", 2, "decimal or a list"),
        ("p.csv", "question;answer\na;1 234,5\n", 2, "decimal or a list"),
        ("p.csv", "question,answer\né,1\n\udc81,2\n", 3, "not valid utf-8"),
        ("p.csv", "question,answer\na\0b,1\n", 2, "binary data"),
        ("p.parquet", "nonsense", 1, "Parquet"),
    ],
)
def test_a_broken_file_is_named_with_its_line_before_any_sampling(server, pacer, name, content, line, cause):
    Path(name).write_text(content, "utf-8", "surrogateescape")
    status, _, err = pacer("eval", name, "--out=out")
    assert status == 2
    assert f"{name}, line {line}: " in err and cause in err
    assert not server.requests and not Path("out").exists()


def test_the_size_limit(pacer):
    with Path("big.csv").open("wb") as file:
        file.truncate(100 * 10**6 + 1)
    assert "limit of 100 MB" in pacer("eval", "big.csv", "--dry-run").err
