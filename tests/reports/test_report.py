import shutil

import pytest
from playwright.sync_api import sync_playwright


def test_the_page_works_offline_in_a_browser(two_lives, tmp_path):
    browser_path = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if browser_path is None:
        pytest.skip("there is no Chromium on PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True)
        faults, requests = [], []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: requests.append(request.url))
        page.goto((two_lives / "report.html").as_uri())
        assert "of its lithium" in page.inner_text(".finding")
        assert page.locator("#together .js-plotly-plot").count() == 4
        cell = page.locator("details.cell").first
        assert cell.locator(".js-plotly-plot").count() == 3 + 3 + 2 + 4 + 2
        assert page.locator("img").count() == 0  # one file's name is markup
        assert "<img src=x>" in page.locator("#together .legend").first.text_content()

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

        page.select_option("#axis", "throughput_ah")
        assert lli.evaluate("plot => plot.data.at(-1).x.at(-1)") > 12  # the last cycle's number
        assert page.locator('.modebar-btn[data-title*="Share"]').count() == 0
        refusal = """() => new Promise(done => {
            document.addEventListener("securitypolicyviolation", e => done(e.effectiveDirective));
            fetch("data:,").catch(() => {});
        })"""
        assert page.evaluate(refusal) == "connect-src"
    assert faults == []
    assert len(requests) == 1
