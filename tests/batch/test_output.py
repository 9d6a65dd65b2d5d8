"""The files that `pacer batch` writes."""

import datetime
import json
from pathlib import Path

import openpyxl
import pytest

from tests.batch.files import SHIPS, echo, lines_of, rows_of, table_of
from tests.problems.test_benchmark_shapes import write
from tests.scripted import Http, Say, by_attempt, trace, words


def test_the_users_columns_and_order_are_kept_and_a_bad_row_stops_nothing(server, pacer):
    server.script = lambda r: trace(str(r.seed % 4)) if r.prompt.startswith("split") else echo(r)
    Path("q.csv").write_text('id,question,note,note\n007,-6,=A1,"a,\nb"\n8,,x,y\n9,=2+2,0.50,é\n10,split,,\n11,-6,,\n')
    status, out, _ = pacer("batch", "q.csv", "--out=a.csv", "--seed=0", "--attempts=8", "--answer-format=text")
    header, *rows = rows_of("a.csv")
    assert header == [
        "id",
        "question",
        "note",
        "note",
        "pacer_answer",
        "pacer_confidence",
        "pacer_tokens",
        "pacer_error",
        "pacer_warnings",
    ]
    assert [row[:4] for row in rows] == rows_of("q.csv")[1:]
    assert [row[4] for row in rows[:3]] == ["-6", "", "'=2+2"]
    assert rows[1][7] == "line 4: the question is empty"
    assert (status, out.splitlines()[-1].startswith("Doubtful: 1 of")) == (1, True)
    assert sum(request.prompt.startswith("-6") for request in server.requests) <= 8


def test_json_lines_keep_their_values_as_typed(server, pacer):
    line = '{"price": 0.50, "question": "Q?", "more": {"b": [1, null, true], "a": "é"}'
    Path("q.jsonl").write_text(line + "}\n{broken\n")
    pacer("batch", "q.jsonl", "--out=a.jsonl", "--concurrency=1")
    first, second = Path("a.jsonl").read_text().splitlines()
    assert first.startswith(line + ', "pacer_answer": "43", "pacer_confidence": 0.833, "pacer_tokens": ')
    assert ("line 2" in json.loads(second)["pacer_error"], json.loads(second)["unreadable_row"]) == (True, "{broken")


@pytest.mark.parametrize(
    ("out", "cause"), [("q.csv", "overwrite"), ("a.xls", "must end in"), ("no/a.csv", "cannot be written")]
)
def test_a_wrong_output_is_refused_first(server, pacer, out, cause):
    Path("q.csv").write_text("question\nQ?")
    status, _, err = pacer("batch", "q.csv", "--out", out)
    assert (status, cause in err, server.requests) == (2, True, [])


def test_each_field_gets_a_column_and_its_agreement(server, pacer):
    usual = {"team": "=A1", "order": {"id": 7, "paid": True}, "tags": ["a"]}
    replies = [usual, usual, usual, {**usual, "team": "b", "tags": ["a", "b"]}]
    server.script = by_attempt(*(Say(words(json.dumps(reply))) for reply in replies))
    flags = ["--answer-format=json", "--attempts=4", "--preset=paper", "--method=majority", "--seed=0"]
    for out in ("a.csv", "a.jsonl"):
        assert pacer("batch", write({"text": "Q?", "pacer_answer.old": 1}), f"--out={out}", *flags).status == 0
    [row], [line] = table_of("a.csv"), lines_of(Path("a.jsonl").read_text())
    assert list(row.items())[6:] == [
        *{"pacer_answer.order.id": "7", "pacer_agreement.order.id": "1.0"}.items(),
        *{"pacer_answer.order.paid": "true", "pacer_agreement.order.paid": "1.0"}.items(),
        *{"pacer_answer.tags": '["a"]', "pacer_agreement.tags": "0.75"}.items(),
        *{"pacer_answer.team": "'=A1", "pacer_agreement.team": "0.75"}.items(),
    ]
    assert json.loads(row["pacer_answer"]) == line["pacer_answer"] == usual
    assert line["pacer_agreement"] == {"order.id": 1, "order.paid": 1, "tags": 0.75, "team": 0.75}


def test_a_workbook_keeps_text_as_text(server, pacer):
    server.script = echo
    own = {"question": "=2+2 \x1b _x0041_", "zip": "007", "odd": "#N/A", "price": 0.5, "id": 10**18 + 1, "ok": True}
    command = ["--attempts=1", "--answer-format=text"]
    err = pacer("batch", write(own, {"question": "1/2", "odd": "x" * 40_000}), "--out=a.xlsx", *command).err
    _, first, second = openpyxl.load_workbook("a.xlsx").active
    assert [cell.value for cell in first[1:7]] == ["007", "#N/A", 0.5, "1000000000000000001", True, "=2+2"]
    assert "".join(cell.data_type for cell in first[:9]) == "sssnsbsnn"
    assert (second[6].value, "first in row 3" in err) == ("1/2", True)
    assert lines_of(pacer("batch", "a.xlsx", "--dry-run").out)[0] == {"question": own["question"]}


def test_a_workbooks_dates_stay_dates_and_its_notes_are_no_problems(server, pacer):
    book, day = openpyxl.Workbook(), datetime.datetime(2024, 2, 1)
    for row in (["question", "day"], ["Q?", day]):
        book.active.append(row)
    book.create_sheet("notes").append(["text"])
    book.save("q.xlsx")
    pacer("batch", "q.xlsx", "--out=a.xlsx", "--attempts=1")
    assert [cell.value for cell in openpyxl.load_workbook("a.xlsx").active[2][:3]] == ["Q?", day, "43"]


def test_a_rows_warning_is_kept_with_it_and_makes_it_doubtful(server, pacer):
    server.script = lambda r: Say(words(SHIPS)) if r.prompt.startswith("Where") else trace("3")
    command = ["batch", write({"question": "1+2?"}, {"question": "Where?"}), "--out=a.csv", "--concurrency=1"]
    for _ in range(2):
        _, out, err = pacer(*command)
        assert "Doubtful: 1 of" in out and "answers_guessed on 1 of the rows, such as line 2" in err
        sound, guessed = (row["pacer_warnings"] for row in table_of("a.csv"))
        assert ":" not in sound and guessed.startswith("answers_guessed: 4 of 4 answers are only the last number")


def test_an_earlier_file_is_kept_unless_the_new_one_holds_all_of_it(server, pacer):
    def kept_by(*flags):
        before, copies = Path("a.csv").read_text(), set(Path().glob("*.bak"))
        err = pacer("batch", "p.jsonl", "--out=a.csv", "--attempts=1", *flags).err
        return [(new.read_text() == before, new.name in err) for new in set(Path().glob("*.bak")) - copies]

    write({"question": "1"}, {"question": "2"})
    Path("a.csv").write_text("my accounts")
    kept = [(True, True)]
    assert [kept_by("--limit=1"), kept_by(), kept_by(), kept_by("--limit=1"), kept_by()] == [kept, [], [], kept, []]
    Path("a.csv").write_text(Path("a.csv").read_text().replace("43", "mended"))
    assert kept_by() == kept
    server.script = lambda r: Http(400)
    assert (kept_by("--labels=a,b"), Path("a.csv.bak").read_text()) == (kept, "my accounts")


def test_json_lines_lose_no_cell_of_a_table(server, pacer):
    Path("q.csv").write_text("question,note,note,note_2\nQ?,a,b,c\nR?,d,e,f,g\n")
    pacer("batch", "q.csv", "--out=a.jsonl", "--attempts=1")
    first, second = lines_of(Path("a.jsonl").read_text())
    assert list(first.items())[1:4] == [("note", "a"), ("note_3", "b"), ("note_2", "c")]
    assert second["surplus_cells"] == ["g"]


def test_a_workbooks_percentages_and_codes_stay_numbers(server, pacer):
    book = openpyxl.Workbook()
    for row in (["question", "discount", "zip"], ["Q?", 0.256, 2134]):
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = "0.0%", "00000"
    book.save("q.xlsx")
    pacer("batch", "q.xlsx", "--out=a.xlsx", "--attempts=1")
    cells = openpyxl.load_workbook("a.xlsx").active[2][1:3]
    assert [(cell.value, cell.number_format) for cell in cells] == [(0.256, "0.0%"), (2134, "00000")]
