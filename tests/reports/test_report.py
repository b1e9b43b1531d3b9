"""The report, in a real browser."""

import shutil
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

import batfit_lab as bl
from batfit_lab.diagnosis.history.labels import Label
from batfit_lab.reports import report

PHONE, LAPTOP = {"width": 390, "height": 844}, {"width": 1366, "height": 768}
IS_WIDER_THAN_THE_SCREEN = "document.documentElement.scrollWidth > window.innerWidth"


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip("there is no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def opened(browser):
    faults, requests = [], []

    def page_of(path, viewport=LAPTOP):
        page = browser.new_page(offline=True, viewport=viewport)
        page.on("pageerror", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        return page

    yield page_of
    assert faults == []
    assert len(requests) == 1


def test_a_matrix_opens_with_its_answer_on_a_phone(matrix_folder, opened):
    page = opened(matrix_folder / "report.html", PHONE)
    assert "“hot”" in page.inner_text("#answer")
    assert page.locator("#real").bounding_box()["y"] < PHONE["height"]
    assert page.locator("#conditions tr").count() == 1 + 3
    page.select_option("#grouping", label="T")
    assert page.locator("#legend span").all_inner_texts() == ["━ 25", "━ 45"]
    page.click("#summary a")
    page.wait_for_selector("#cell1 .differentials .js-plotly-plot")
    assert not page.evaluate(IS_WIDER_THAN_THE_SCREEN)


def test_the_page_of_200_cells_stays_small_and_draws_a_cell_on_request(
    matrix_folder, opened, tmp_path
):
    life = bl.load_life(matrix_folder)
    cells = [replace(life.cells[k % 6], name=f"cell {k}") for k in range(200)]
    labels = {cell.name: Label("", f"condition {k // 4}") for k, cell in enumerate(cells)}
    many = replace(life, cells=cells, fits=[], remarks=replace(life.remarks, labels=labels))
    (tmp_path / "many.html").write_text(report.page(many.matrix, many.remarks))
    assert (tmp_path / "many.html").stat().st_size < 12e6
    page = opened(tmp_path / "many.html")
    assert page.locator(".js-plotly-plot").count() == 4 + 2
    page.click("#summary a >> nth=199")
    page.wait_for_selector("#cell200 .modes .js-plotly-plot")


def test_the_page_works_offline(two_lives, opened):
    page = opened(two_lives / "report.html")
    assert "of its lithium" in page.locator(".finding").last.inner_text()
    assert page.locator("#together .js-plotly-plot").count() == 4
    cell = page.locator("details.cell").first
    assert cell.locator(".differentials .js-plotly-plot").count() == 3
    assert page.locator("img").count() == 0  # one file's name is markup
    assert "<img src=x>" in page.inner_text("#legend")

    fit = cell.locator(".cycle .js-plotly-plot").first
    last_hours = fit.evaluate("plot => plot.data[0].x.at(-1)")
    cell.locator("input").fill("0")
    assert "cycle 1:" in cell.locator("output").inner_text()
    assert fit.evaluate("plot => plot.data[0].x.at(-1)") > last_hours

    lli = cell.locator(".modes .js-plotly-plot").first
    lli.locator(".points path").nth(3).hover(force=True)
    assert " to " in lli.locator(".hovertext").first.text_content()
    box, span = lli.locator(".nsewdrag").bounding_box(), "plot => plot.layout.xaxis.range[1]"
    whole = lli.evaluate(span)
    page.mouse.move(box["x"] + 20, box["y"] + 20)
    page.mouse.down()
    page.mouse.move(box["x"] + 120, box["y"] + 120, steps=4)
    page.mouse.up()
    page.wait_for_timeout(300)
    assert lli.evaluate(span) < whole

    page.select_option("#axis", "cycle")
    assert lli.evaluate("plot => plot.data.at(-1).x.at(-1)") == 12
    assert page.locator('.modebar-btn[data-title*="Share"]').count() == 0
    refusal = """() => new Promise(done => {
        document.addEventListener("securitypolicyviolation", e => done(e.effectiveDirective));
        fetch("data:,").catch(() => {});
    })"""
    assert page.evaluate(refusal) == "connect-src"
