"""Rows as they come out of each format, encodings, and the limits on what a file unpacks to."""

import datetime
import gzip
import json
import os
import tracemalloc
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pacer_graph.apps.problems.layout import Hints
from pacer_graph.apps.problems.questions import question_in
from pacer_graph.apps.problems.reader import open_questions, read_problems
from pacer_graph.apps.problems.rows import BadLine, Number
from pacer_graph.errors import InputError
from pacer_graph.files import decode_text
from tests.problems.test_problem_files import FILES, PROBLEMS, read


def refusal(pacer, name):
    status, _, err = pacer("eval", name, "--dry-run", "--limit=1")
    assert status == 2
    return err


@pytest.mark.parametrize("name", FILES)
def test_any_file_may_be_gzipped(pacer, name):
    Path(f"{name}.gz").write_bytes(gzip.compress(FILES[name]))
    assert read(pacer, f"{name}.gz") == PROBLEMS


def test_a_gzip_that_was_cut_short(pacer):
    Path("p.csv.gz").write_bytes(gzip.compress(FILES["clean.csv"])[:-9])
    assert "damaged gzip" in refusal(pacer, "p.csv.gz")


def test_a_pipe(pacer):
    reading, writing = os.pipe()
    os.write(writing, FILES["clean.jsonl"])
    os.close(writing)
    assert read(pacer, f"/dev/fd/{reading}") == PROBLEMS
    os.close(reading)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Сколько будет три плюс четыре?", "cp1251"),
        ("What is 3 + 4 (три)?", "koi8-r"),
        ("Πόσο κάνει τρία επί τέσσερα", "cp1253"),
        ("三加四等于多少", "gbk"),
        ("三加四等於多少", "big5"),
        ("りんごはいくつありますか", "shift_jis"),
        ("사과는 몇 개입니까", "euc-kr"),
        ("Ile jabłek może kupić Paweł?", "cp1250"),
        ("How much is a café crème?", "mac-roman"),
    ],
)
def test_other_code_pages_are_refused_until_named(pacer, text, encoding):
    Path("p.csv").write_bytes(f"question,answer\n{text},7\n".encode(encoding))
    assert all(part in refusal(pacer, "p.csv") for part in ("line 2", "UTF-8", "--encoding"))
    assert read(pacer, "p.csv", f"--encoding={encoding}") == [{"question": text, "answer": "7"}]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Kolik je tři plus čtyři? Napiš výsledek a příklad.", "cp1250"),
        ("Ile jabłek ma Paweł jeśli zjadł pięć?", "cp1250"),
        ("Ayşe kaç elma ald\u0131?", "cp1254"),
        ("Wie groß ist die Fläche?", "cp850"),
    ],
)
def test_a_code_page_that_passes_for_western_is_read_with_a_warning(pacer, tmp_path, text, encoding):
    (path := tmp_path / "p.csv").write_bytes(f"question,answer\n{text},7\n".encode(encoding))
    err = pacer("eval", path, "--dry-run").err
    assert "read as cp1252" in err and "--encoding" in err
    assert read(pacer, path, f"--encoding={encoding}") == [{"question": text, "answer": "7"}]


@pytest.mark.parametrize(("encoding", "warnings"), [("utf-8", 0), ("utf-8-sig", 0), ("utf-16", 1), ("cp1252", 1)])
def test_a_batch_names_an_encoding_once(server, pacer, tmp_path, encoding, warnings):
    (path := tmp_path / "p.csv").write_text("question\nHow much is a café?\n", encoding)
    status, _, err = pacer("batch", path, "--out=a.csv", "--attempts=2")
    assert (status, err.count("was read as"), err.count(f"was read as {encoding}.")) == (0, warnings, warnings)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\x1a\ufeff")), st.sampled_from([0, 2047]))
@example("Q?", 0)
@example("½", 0)
@example("±\xd7÷", 0)
@example("\x1b[31mred\x1b[0m", 0)
@example("# coding: cp1252\né", 0)
@example("😀" * 2000, 2047)
def test_utf_8_is_never_refused_or_misread(text, padding):
    text = "a" * padding + text
    assert decode_text(text.encode(), "text") == text


def test_the_encoding_is_found_where_ascii_ends():
    text = "How many are left?\n" * 10_000 + "How much is a café?"
    assert decode_text(text.encode("cp1252"), "text") == text
    with pytest.raises(InputError, match="text, line 10002: not valid utf-8 text; save it as UTF-8"):
        decode_text("é\n".encode() + text.encode("cp1252"), "text")


@pytest.mark.parametrize(
    "text",
    [
        "À quelle heure l'école créée a-t-elle ouvert ? «Été» !",
        "Größe der Fläche in m², für „Äpfel“?",
        "¿Cuántos años? ¡Sí! A informação é útil, 2º.",
        "Hvað þýðir þú? Þá er ég.",
        "Päätä määrä. Søren købte én ø på øen.",
        "Is x³y ÷ 2 = ½ ± ¼° if it costs £5 or €6, and is 3µm long?",
    ],
)
def test_western_text_is_still_read(text):
    assert decode_text(text.encode("cp1252"), "text") == text


def test_an_unknown_encoding(pacer):
    Path("p.csv").write_bytes(FILES["clean.csv"])
    assert "--encoding must name" in pacer("eval", "p.csv", "--dry-run", "--encoding=zip").err


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


def test_a_workbook_gives_what_its_cells_show(pacer):
    rows = [["My problems"], [], ["Question", "Answer"], ["a_x000D_\nb", 42], [], ["c", 0.1 + 0.2], ["d", 0.07]]
    book = workbook([["Read me"]], rows)
    book.worksheets[-1]["B7"].number_format = "0%"
    book.save("p.xlsx")
    problems = read_problems(Path("p.xlsx"), Hints()).problems
    assert [problem[:3] for problem in problems] == [("a\nb", "42", 4), ("c", "0.3", 6), ("d", "7%", 7)]


def test_what_a_workbook_is_refused_for(pacer):
    header = ["question", "answer"]
    workbook([header, ["Half?", datetime.date(2024, 1, 2)]]).save("date.xlsx")
    assert "line 2: the answer is a date" in refusal(pacer, "date.xlsx")
    workbook([header, ["a", 1]], [header, ["b", 2]]).save("two.xlsx")
    assert "each hold problems" in refusal(pacer, "two.xlsx")
    with zipfile.ZipFile("p.zip", "w") as archive:
        archive.writestr("p.csv", FILES["clean.csv"])
    assert "unpack it" in refusal(pacer, "p.zip")


def test_parquet_columns_that_are_not_used_do_no_harm(pacer):
    columns = {
        "question": pa.array(["a", "b"], pa.large_string()),
        "answer": pa.array(["1", "2"]).dictionary_encode(),
        "made": pa.array([1, None], pa.timestamp("ns")),
        "counts": pa.array([[("x", 1)], []], pa.map_(pa.string(), pa.int8())),
        "blob": [b"\xff", None],
        "nothing": [None, None],
        "tags": [[["x"], ["y"]], None],
    }
    pq.write_table(pa.table(columns), "p.parquet", row_group_size=1)
    assert read(pacer, "p.parquet") == [{"question": "a", "answer": "1"}, {"question": "b", "answer": "2"}]


def repeated(text, count):
    return pa.DictionaryArray.from_arrays(pa.array([0] * count, pa.int32()), [text])


@pytest.mark.parametrize("nested", [False, True])
def test_parquet_of_one_repeated_text_is_measured_before_it_is_unpacked(pacer, nested):
    texts = repeated("x" * 900_000, 300)
    column = pa.ListArray.from_arrays([0, 300], texts) if nested else texts
    table = pa.table({"question": column, "answer": [1] * len(column)})
    pq.write_table(table, "p.parquet", compression="zstd", store_schema=False)
    assert Path("p.parquet").stat().st_size < 2000
    assert "unpacks to more than the limit of 200 MB" in refusal(pacer, "p.parquet")


def test_limits_on_packed_files(pacer):
    Path("p.csv.gz").write_bytes(gzip.compress(b"x" * 10**6) * 201)
    assert "limit of 200 MB" in refusal(pacer, "p.csv.gz")
    with zipfile.ZipFile("p.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 11 * 10**6)
    assert "limit of 10 MB" in refusal(pacer, "p.xlsx")


@pytest.mark.parametrize(
    ("name", "start", "piece", "count", "cause"),
    [
        ("p.csv", "question,answer\n", "\n", 5_000_001, "5,000,000 lines"),
        ("p.csv", "question,answer", ",x", 20_000, "20,000 columns"),
        ("p.csv", "question,answer\n", ",", 11 * 10**6, "10 MB"),
        ("p.jsonl", '{"question": "', "x", 25 * 10**6, "10 MB"),
        ("p.jsonl", '{"question": "a", "parts": [', "{},", 100_001, "100,000 objects"),
        ("p.json", '[{"question": "a", "parts": [', '"abcdefgh",', 10**6, "10 MB"),
        ("p.json", "", "[", 10**5, "nested too deeply"),
    ],
)
def test_limits_on_text(pacer, name, start, piece, count, cause):
    Path(name).write_text(start + piece * count)
    assert cause in refusal(pacer, name)


def test_a_table_as_wide_as_a_spreadsheet(pacer):
    Path("p.csv").write_text("".join(f"c{n}," for n in range(16_000)) + "question,answer\n" + "1," * 16_000 + "a,2\n")
    status, out, err = pacer("eval", "p.csv", "--dry-run")
    assert (status, json.loads(out)) == (0, {"question": "a", "answer": "2"})
    assert "and 15,988 more" in err


@settings(max_examples=25)
@given(
    padding=st.integers(65_400, 65_560),
    question=st.text('é😀\\"\n,{]x', min_size=1, max_size=40).map(lambda text: f"a{text}z"),
    dump=st.sampled_from(
        [
            lambda rows: "\r\n".join(json.dumps(row, ensure_ascii=False) for row in rows),
            lambda rows: json.dumps({"version": 1.25, "data": rows}),
            lambda rows: json.dumps(rows, indent=1),
        ]
    ),
)
def test_json_reads_the_same_wherever_a_chunk_ends(tmp_path, padding, question, dump):
    rows = [{"question": "x" * padding, "answer": 1}, *[{"question": question, "answer": 12.5}] * 40]
    (tmp_path / "p.json").write_bytes(dump(rows).encode())
    problems = read_problems(tmp_path / "p.json", Hints()).problems
    assert [problem[:2] for problem in problems] == [(row["question"], str(row["answer"])) for row in rows]


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ('{\n "question": "a"\n}\n\n{\n "question": "b"\n}\n', [1, 5]),
        ('{"data": [\n{"question": "a"},\n{"question": "b"}\n]}', [2, 3]),
        ('{"question": "a"} {"question": "b"}', [1, 1]),
    ],
)
def test_json_rows_know_their_lines(tmp_path, text, lines):
    (tmp_path / "p.json").write_text(text)
    assert list(questions_or_faults(tmp_path / "p.json")) == list(zip(lines, "ab", strict=True))


def questions_or_faults(path):
    with open_questions(path, Hints(), with_gold=False) as (layout, rows, _):
        for row in rows:
            try:
                yield row.line, question_in(layout, row).text
            except BadLine:
                yield row.line, None


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.csv", 'id,question\n1,a\n2,\n3,b,c\n4,"d\n5,e\n'),
        ("p.jsonl", '\n{"question": "a"}\n{"id": 2}\noops\n{"question": "d",\n{"question": "e"}'),
    ],
)
def test_without_gold_answers_a_bad_row_does_not_stop_the_rest(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert list(questions_or_faults(tmp_path / name)) == [(2, "a"), (3, None), (4, None), (5, None), (6, "e")]


def test_rows_keep_their_columns_as_typed(tmp_path):
    (tmp_path / "p.jsonl").write_text('{"z": 0.50, "Question": " a ", "z": "07", "ok": true}')
    with open_questions(tmp_path / "p.jsonl", Hints(), with_gold=False) as file:
        [row] = file.rows
    assert list(row.record.items()) == [("z", "0.50"), ("Question", " a "), ("z", "07"), ("ok", True)]
    assert [isinstance(value, Number) for value in row.record.values] == [True, False, False, False]
    with pytest.raises(InputError, match="no answer column"):
        read_problems(tmp_path / "p.jsonl", Hints())


@pytest.mark.parametrize(
    ("name", "start", "row"),
    [("p.csv", "question\n", "%s\n"), ("p.jsonl", "{broken\n", '{"question": "%s"}\n')],
)
def test_memory_does_not_grow_with_the_rows(tmp_path, name, start, row):
    def peak(count):
        (tmp_path / name).write_text(start + row % ("x" * 500) * count)
        tracemalloc.start()
        try:
            assert sum(1 for _, question in questions_or_faults(tmp_path / name) if question) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(5000) < 1.5 * peak(1000)
