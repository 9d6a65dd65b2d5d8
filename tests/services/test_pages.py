"""Both pages, in headless Chromium."""

import json
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from pacer_graph import create_model
from tests.evaluation.test_choosing_models import PRICED, steps
from tests.helpers import SMALL_FLAGS, contested
from tests.pools import write_pool
from tests.scripted import Say, calls, words
from tests.team import models, says

HOSTILE = "</div></title><script>document.title='run'</script><img src=x>&amp;"


@pytest.fixture
def browse():
    with ExitStack() as stack:

        def open_file(name):
            # Started late: Playwright runs an event loop on this thread, and the command needs its own.
            chromium = stack.enter_context(sync_playwright()).chromium
            browser = chromium.launch(
                executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
            )
            stack.callback(browser.close)
            page, requested = browser.new_page(), []
            page.on("request", lambda request: requested.append(request.url))
            page.goto(Path(name).resolve().as_uri())
            assert page.locator("script, img").count() == 0
            for width in (400, 1200):
                page.set_viewport_size({"width": width, "height": 900})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert len(requested) == 1
            return page

        yield open_file


def test_the_run_page(server, pacer, browse):
    server.script = contested(lambda r: Say(words(rf"{HOSTILE} \boxed{{{HOSTILE}}}" if r.seed in (8, 12) else "Fine.")))
    pacer("solve", HOSTILE, *SMALL_FLAGS, "--html=run.html")
    page = browse("run.html")
    assert page.locator("h1").inner_text() == f"Answer: {HOSTILE}"
    assert page.locator("#question").inner_text() == HOSTILE
    assert [page.locator(f"g.trace.{fate}").count() for fate in ("pool", "cancelled", "out")] == [4, 1, 3]

    def height(selector):
        return page.locator(selector).evaluate_all("shapes => shapes.map(s => s.getBBox().y + s.getBBox().height / 2)")

    assert max(height("g.pool circle")) < height("line.threshold")[0] < height("g.cancelled path")[0]
    assert page.locator("#votes tr").nth(1).locator("td").all_inner_texts() == [HOSTILE, "0% from 0", "57% from 2"]
    assert page.locator("details.candidate").count() == 3
    kept = page.locator("details.review").last
    assert not kept.locator(".text").is_visible()
    kept.locator("summary").click()
    assert kept.locator(".text").inner_text() == "Fine."


def test_the_run_page_shows_how_a_cancelled_trace_ended(server, pacer, browse):
    usual, unstable = contested(), Say([*words(HOSTILE), *words(" hmm" * 30, 1.0)])
    server.script = lambda request: unstable if request.seed == 5 else usual(request)
    pacer("solve", "Q?", *SMALL_FLAGS, "--html=run.html")
    endings = browse("run.html").locator("details.ending")
    assert [text.split()[1] for text in endings.locator("summary").all_inner_texts()] == ["2", "3", "5", "7"]
    cancelled = endings.filter(has_text="cancelled after")
    cancelled.locator("summary").click()
    assert cancelled.locator(".text").inner_text().startswith(f"{HOSTILE} hmm")


def test_a_step_of_several_models(servers, pacer, browse, monkeypatch):
    def refund(order: int, amount: float, reason: str) -> None:
        """Pay an amount back."""

    monkeypatch.setenv("PACER_RUNS", "runs")
    says(servers, *(calls(("refund", {"order": 7, "amount": amount, "reason": HOSTILE})) for amount in (150, 15, 15)))
    mini, flash, strong = models(servers)
    reply = create_model([mini, flash], escalate_to=strong).bind_tools([refund]).invoke("Refund order 7.")
    pacer("report", reply.response_metadata["pacer_run"], "--out=run.html")
    page = browse("run.html")
    assert page.locator("#rivals th").all_inner_texts() == ["Field", "2 from flash, strong", "1 from mini"]
    assert page.locator("#rivals .differs td").all_inner_texts() == ["amount", "15", "150"]
    assert page.locator("#rivals td").last.inner_text() == json.dumps(HOSTILE)
    assert page.locator("#attempts td:nth-child(2)").all_inner_texts() == ["mini", "flash", "strong"]


def test_the_evaluation_page(server, pacer, browse):
    server.script = contested()
    Path("p.jsonl").write_text(
        json.dumps({"question": HOSTILE, "answer": HOSTILE}) + '\n{"question": "Q", "answer": 41}'
    )
    pacer("eval", "p.jsonl", "--out=out", "--attempts=8", "--budgets=4,8", "--window=4", "--seed=0")
    page = browse("out/report.html")
    assert (
        page.locator("#frontier circle").count()
        == len(json.loads(Path("out/summary.json").read_text())["results"])
        == 13
    )
    assert "cannot tell any method apart" in page.locator("#findings").text_content()
    page.get_by_text("Each problem").click()
    assert page.locator("#problems tr").nth(1).locator("td").all_inner_texts()[1:3] == [HOSTILE] * 2
    assert page.locator("#verdict").inner_text().startswith("Nothing is recommended yet")
    assert not page.locator("#review-tokens").is_visible()
    page.get_by_text("Does review help?").click()
    assert "self_refine @ 8" in page.locator("#review-tokens").inner_text()

    for width, chart in ((380, "#narrow-frontier"), (1200, "#frontier")):
        page.set_viewport_size({"width": width, "height": 900})
        marks = page.locator(f"{chart} circle").all()
        assert (len(marks), max(mark.bounding_box()["x"] for mark in marks) < width) == (13, True)
        assert page.locator("#problems td.run").first.bounding_box()["x"] < width - 40
    assert page.locator("#problems td.run").last.bounding_box()["x"] < 1200

    page.locator("#problems tr").nth(1).locator("a").nth(11).click()
    run = page.locator(":target")
    assert (run.locator("h2").inner_text(), page.locator("#question").inner_text()) == ("pacer @ 8: ✕ 41", HOSTILE)
    assert run.locator("details.candidate").count() == run.locator("details.review").count() == 1
    page.locator("#trace-5 summary").click()
    assert "f34x" in page.locator("#trace-5 .text").inner_text()
    assert page.locator("script, img").count() == 0


def test_the_pages_of_several_models(pacer, browse):
    problems = steps(48, c_is_strong=True)
    problems[4]["traces"][0]["tool_calls"][0]["arguments"] = json.dumps({"to": HOSTILE, "amount": 5})
    write_pool(problems)
    pacer(*PRICED, "--max-loss=0.05")
    page = browse("out/report.html")
    assert page.locator("#python").inner_text() == 'careful = create_model(settings=Settings.load("out/chosen.toml"))'
    assert page.locator("#verdict").inner_text() == "Use b and a, with c when they disagree."
    assert [page.locator(f"{table} tr:visible").count() for table in ("#figures", "#rows")] == [4, 0]
    assert page.locator("#guard-figures td").first.inner_text() == "Wrong calls that it stops"
    names = page.locator("#frontier .name")
    assert names.all_text_contents() == ["the choice", "a", "b", "c"]
    for fold in ("Each problem", "Accuracy by confidence"):
        page.get_by_text(fold).click()
    cells = page.locator("#problems tr").nth(5).locator("td.run").all_inner_texts()
    assert [cell.split() for cell in cells] == [["✓"], ["✕", "to"], ["✓"], ["✓"]]
    for width, charts in ((400, "svg.narrow"), (1200, "svg.wide")):
        page.set_viewport_size({"width": width, "height": 900})
        assert [chart.is_visible() for chart in page.locator(charts).all()] == [True, True]
        assert page.evaluate("document.documentElement.scrollWidth") == width

    page.locator("#problems tr").nth(5).locator("td.run a").first.click()
    choice = page.locator(":target")
    assert "it went to c (attempt 0 of c), whose reply won" in choice.locator(".escalation").inner_text()
    assert json.dumps(HOSTILE) in choice.locator(".differs td").all_inner_texts()
    assert page.locator("script, img").count() == 0
