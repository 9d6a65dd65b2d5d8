"""`pacer report` on the folders of evaluations."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.helpers import ROOT
from tests.pools import EVAL, pool, write_pool


def test_methods_are_listed_by_data_set_and_each_gets_its_curves(pacer):
    for name, share, methods in (("easy", 1, "majority,deepconf"), ("<hard>", 0, "majority")):
        write_pool(pool(share, 0, problems=3, size=4))
        pacer(*EVAL, f"--out={name}", f"--methods={methods}", "--budgets=2,4", "--window=8")
    status, out, _ = pacer("report", "easy", "<hard>")
    assert [re.split(r" {2,}", line.strip()) for line in out.splitlines() if "@" in line] == [
        ["Method @ attempts", "easy", "<hard>"],
        ["majority @ 4", "3/3 (100.0%)", "0/3 (0.0%)"],
        ["deepconf @ 4", "3/3 (100.0%)"],
    ]
    page = Path("comparison.html").read_text()
    curves = [re.findall(r"<title>(.*?)</title>", svg) for svg in re.findall(r'(?s)<svg id="curves.*?</svg>', page)]
    assert (status, "<hard>" in page, "3/3 (100.0%)" in page, len(curves[0])) == (0, False, True, 4)
    assert curves[1] == ["majority @ 2: 0.0% at 96", "majority @ 4: 0.0% at 192"]


def test_the_folders_of_all_releases_line_up(pacer):
    folders = sorted(path.parent for path in (ROOT / "tests").glob("stored*/**/summary.json"))
    status, out, _ = pacer("report", *folders, "--out=all.html")
    assert (status, Path("all.html").read_text().count('<svg id="curves')) == (0, len(folders))
    out = pacer("report", *(folder for folder in folders if folder.name == "evaluation")).out
    assert re.search(r"pacer @ \d+( +\d/1 \S+){3}", out)


@pytest.mark.parametrize(
    ("damage", "arguments", "cause"),
    [
        ({}, ["kept/summary.json"], "not a folder"),
        ({}, ["kept/pools"], "summary.json: missing or damaged"),
        ({}, ["--out=kept/summary.json"], "must end in .html"),
        ({"results": []}, [], "missing or damaged"),
        ({"format": 99}, [], "a newer pacer-graph"),
    ],
)
def test_what_is_no_evaluation_is_named(pacer, damage, arguments, cause):
    shutil.copytree(ROOT / "tests/stored_evaluations/0.2.0", "kept")
    summary = Path("kept/summary.json")
    summary.write_text(text := json.dumps({**json.loads(summary.read_text()), **damage}))
    status, _, err = pacer("report", "kept", *arguments)
    assert (status, cause in err, summary.read_text(), Path("comparison.html").exists()) == (2, True, text, False)
