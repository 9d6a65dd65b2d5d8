"""Finding the code in a reply, and telling its spellings from other code."""

import pytest

from pacer_graph import Settings, create_graph
from pacer_graph.answers.code import CodeAnswer
from tests.answers.reading import is_doubted, read, read_review, why_unusable
from tests.helpers import QUESTION, chat
from tests.scripted import Say, by_attempt

QUERY = "SELECT name\nFROM staff"
TWICE = "def twice(n):\n    return n * 2"


def fenced(language, code):
    return f"```{language}\n{code}\n```\n"


@pytest.mark.parametrize("code", [QUERY, TWICE, "int twice(int n) {\n  return n * 2;\n}", "ls -l | wc -l"])
@pytest.mark.parametrize(
    "reply",
    [
        "@",
        "Here is the code:\n\n@\n\nIt does what you asked.",
        "Here it is: ```x\n@\n```",
        "```x\n@",
        "```x\n@```",
        "```x\n@\n``` That is all.",
        "~~~\n@\n~~~",
        "Wrap it in ```\n```x\n@\n```",
        "```\n@\n```\nIt prints:\n```\n8\n```",
        "```x\n@\n```\n```text\n8\n```",
        "```x\n@\n```\n```\nname\n----\nRuth\n```",
        '```x\n@\n```\nResult:\n```json\n[{"n": 8}]\n```',
        "```x\n@\n```\nRun it with:\n```bash\n./run\n```",
        "```text\n8\n```\n```x\n@\n```",
        "```x\nSELECT 0\n```\nThat gives the wrong result, so:\n```x\n@\n```",
    ],
)
def test_code_is_found_however_it_is_fenced(reply, code):
    assert read(CodeAnswer(), reply.replace("@", code)) == code


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        (fenced("python", TWICE) + fenced("python", "print(twice(4))"), TWICE),
        (fenced("python", TWICE) + fenced("python", "def test_it():\n    assert twice(1) == 2"), TWICE),
        (fenced("python", TWICE) + fenced("python", ">>> twice(4)\n8"), TWICE),
        (fenced("python", TWICE) + "Output:\n" + fenced("python", "[2, 4]"), TWICE),
        (fenced("python", TWICE) + fenced("bash", "pip install numpy"), TWICE),
        (fenced("python", "def twice(n): ...") + "For example:\n" + fenced("python", TWICE), TWICE),
        (fenced("sql", "CREATE TABLE staff (name)") + "This returns the result:\n" + fenced("sql", QUERY), QUERY),
        (fenced("bash", "ls") + "This shows more:\n" + fenced("bash", "ls docs"), "ls docs"),
        (fenced("python", 'p = """\n```json\n{}\n```\n"""'), 'p = """\n```json\n{}\n```\n"""'),
        ("1. Run:\n    ```sql\n    SELECT name\n    FROM staff\n    ```", QUERY),
        ("> ```sql\n> SELECT name\n> FROM staff\n> ```", QUERY),
        (fenced("python", TWICE) + "The key line is:\n" + fenced("python", "return n * 2"), TWICE),
        (fenced("sql", QUERY + " LIMIT 5") + "To get all, remove the limit:\n" + fenced("sql", QUERY), QUERY),
        (fenced("python", TWICE) + "Usage:\n" + fenced("python", "max(xs, key=lambda x: twice(x))"), TWICE),
        (fenced("python", TWICE) + "To run it, use this:\n" + fenced("bash", "python a.py"), TWICE),
        (fenced("bash", "pip install a") + "Run it:\n" + fenced("python", "import a"), "import a"),
        (fenced("bash", "pip install a") + "You should see:\n" + fenced("", "Installed a-2"), "pip install a"),
        (fenced("bash", "sudo apt install jq") + "Run it on your file:\n" + fenced("bash", "jq . a"), "jq . a"),
        (fenced("python", TWICE) + fenced("python", "twice = lambda n: n + n"), "twice = lambda n: n + n"),
        ("```sql SELECT 1```", "SELECT 1"),
        ("The query is `SELECT 1`.", "SELECT 1"),
        ("Do not use `DELETE FROM staff`.", None),
        ("I cannot write that query.", None),
        ("Select the best option from the list.", None),
        ("Sorry", None),
        ("Never run this:\nDELETE FROM staff", None),
        (fenced("ruby", "puts 8") + "Output of the solution:\n" + fenced("", "8"), "puts 8"),
        ("Note: no such table", None),
        ("sorry, there is no such table;\nplease check the name", None),
        ("DELETE FROM staff\nThen add the condition:\nWHERE id = 1", None),
    ],
)
def test_which_part_is_the_code(reply, code):
    assert read(CodeAnswer(), reply) == code


def doubted(reply):
    return is_doubted(CodeAnswer(), reply)


@pytest.mark.parametrize(
    ("words", "taken"),
    [
        ("**Alternatively:**", 0),
        ("For speed, add an index:", 1),
        ("Wait, that is wrong. Corrected:", 1),
        ("Warning: that is slow. Here is a quick one:", 1),
        ("Try this:", 1),
        ("That is slow. Use this:", 1),
        ("Then:", None),
        ("If you want to remove all rows:", None),
        ("Do not write:", None),
    ],
)
def test_a_second_block_of_code_gives_a_doubt_or_no_answer(words, taken):
    codes = ["DELETE FROM o WHERE id = 5;", "TRUNCATE TABLE o;"]
    reply = f"{fenced('sql', codes[0])}{words}\n{fenced('sql', codes[1])}"
    if taken is None:
        assert read(CodeAnswer(), reply) is None
        assert "several blocks" in why_unusable(CodeAnswer(), reply).reason
    else:
        assert (read(CodeAnswer(), reply), doubted(reply)) == (codes[taken], True)


def test_steps_that_are_put_together_give_the_whole():
    steps = f"{fenced('sql', 'SELECT 1')}Then:\n{fenced('sql', 'SELECT 2')}Together:\n{fenced('sql', QUERY)}"
    assert read(CodeAnswer(), steps) == QUERY


@pytest.mark.parametrize(
    "reply",
    [
        QUERY,
        f"<think>{fenced('sql', 'SELECT 1')}</think>{fenced('sql', QUERY)}",
        fenced("sql", QUERY) + "Once more:\n" + fenced("sql", QUERY.lower()),
        fenced("sql", QUERY) + "Result:\n" + fenced("json", '[{"name": "Ruth"}]'),
        fenced("python", TWICE) + fenced("python", "print(twice(4))") + fenced("text", "8"),
    ],
)
def test_output_use_and_repetition_give_no_doubt(reply):
    assert not doubted(reply)


@pytest.mark.parametrize(("tables", "table"), [("Users users users", "users"), ("Users users", "Users")])
def test_equal_code_is_returned_in_its_most_common_spelling(server, tables, table):
    replies = [fenced("sql", f"DELETE FROM {name}") for name in tables.split()]
    server.script = by_attempt(*(Say([(reply, 5.0)]) for reply in replies))
    settings = Settings(method="majority", attempts=len(replies), seed=0, answer_format="code")
    out = create_graph(chat(server), settings).invoke(QUESTION)
    assert (out["answer"], out["pacer"]["votes"][0]["count"]) == (f"DELETE FROM {table}", len(replies))
    assert out["answer"] in out["messages"][-1].content


def test_a_review_does_not_adopt_code_that_it_quotes_without_a_fence():
    assert read_review(CodeAnswer(), f"One candidate wrote:\n{QUERY}\nThat is wrong.") is None
    assert read_review(CodeAnswer(), QUERY) == QUERY


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ("select Count(*) from Staff order  by 1;", "SELECT COUNT( * )\nFROM staff\nORDER\nBY 1"),
        ("-- it's old\nSELECT a /* all */ FROM t -- done", "SELECT a FROM t"),
        ("SELECT a-1 FROM t WHERE b!=-2", "SELECT a - 1 FROM t WHERE b <> -2"),
        ("with x as (select 1) select * from x", "WITH x AS (\n  SELECT 1\n)\nSELECT * FROM x;"),
        ("update t set a=1", "UPDATE t SET a = 1"),
        ("def f(a):\n  '''Doc.'''\n  return ('\\d', a,)", 'def f(a):\n    return "\\d", a  # pair'),
        ("// sum\nint f() { return a+b; /* done */ }", "int f()\n{\n  return a + b;\n}"),
        ("func f() int {\n\treturn 1 // one\n}", "func f() int {\n  return 1\n}"),
        ("const f = (a) => a * 2; // twice", "const f=(a)=>a*2;"),
        ('{"a": [1, 2]}', '{\n  "a":[1,2]\n}'),
        ("# list\nls  -l # long", "ls -l"),
        ("print( sum(xs) )  # the total", "print(sum(xs))"),
        ("# config\na:\n  b: 1 # one\n", "a:\n    b: 1"),
    ],
)
def test_spellings_of_the_same_code(a, b):
    assert CodeAnswer().same(a, b)


@pytest.mark.parametrize(
    ("template", "a", "b"),
    [
        *(
            (f"SELECT {quoted} FROM t", "Ab", "ab")
            for quoted in ("'@'", '"@"', "`@`", "[@]", "$$@$$", r"'a\', '@'", ":@", "'it''s @'")
        ),
        ("SELECT '-- @' FROM t", "a", "b"),
        ("SELECT a # @ FROM t", "1", "2"),
        ("SELECT 1 /*! @ */", "+ 1", "+ 2"),
        ("SELECT a FROM t -- all@WHERE b", "\n", " "),
        ("SELECT 1@5", ".", " . "),
        ("print(@)", "1", "1.0"),
        ("print(@)", "Name", "name"),
        ("x = a // @", "2", "3"),
        ("print(r'@d')", "\\", "\\\\"),
        ("A=@", "'$B'", '"$B"'),
        ("version: @", "1.1", "1.10"),
        ("a: x@y", " ", "  "),
        ("a: |\n  # @\n  x", "one", "two"),
        ("a: |\n  x@  y", "\n", "\n\n"),
        ("- a:\n@b: 1", "  ", "    "),
        ("curl http://@;", "a", "b"),
        ("my $a = $b // @;", "1", "2"),
        ("a { color: #@ }", "fff", "000"),
        ("a@:hover {\n  color: red;\n}", "", " "),
        ("#define N @\nint a[N];", "1", "2"),
        ('f("// @");\nvar a;', "a", "b"),
        ("function f() {\n  return@1;\n}", " ", "\n"),
        ("int a = b@c;", "++ + ", " + ++"),
        ("export a@1", "=", " = "),
        ("#!/bin/@\nls", "sh", "zsh"),
        ("cat <<E\n# @\nE", "a", "b"),
        ("# @", "One", "Two"),
        ("DEBUG=@make", " ", ""),
        ("x@1", " = ", "="),
        ("f() {\n  DEBUG=@make\n}", " ", ""),
        ("print(1)\nreturn #@", "a", "b + 1"),
        ("puts(@)", r"'a\n'", r'"a\n"'),
        ("s.replace(/@/g,'')", " ", "  "),
        ("if (a) /,@/.test(s);", " ", ""),
        ("const p = <p>a,@b</p>;", " ", ""),
        *((f"# @\n{body}", "Install", "Remove") for body in ("x", "- a", "Note: a")),
        ("all: a\n@cc a", "\t", "  "),
    ],
)
def test_code_that_only_looks_the_same(template, a, b):
    assert not CodeAnswer().same(template.replace("@", a), template.replace("@", b))
