"""The HTML report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from bdscan.report import html


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.mark.parametrize(("scheme", "width"), [("light", 1200), ("dark", 360)])
def test_it_fits_the_screen_and_fetches_and_runs_nothing(browser, report, scheme, width, tmp_path):
    (file := tmp_path / "report.html").write_text(html.render(report), encoding="utf-8")
    page = browser.new_page(
        color_scheme=scheme, viewport={"width": width, "height": 800}, offline=True
    )
    events = []
    page.on("request", lambda request: events.append(request.url))
    page.on("dialog", events.append)
    page.on("console", events.append)
    page.goto(file.as_uri())
    assert events == [file.as_uri()]
    assert page.inner_text("h1").startswith(report.verdict.upper())
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("script, a").count() == 0
    assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
    assert page.locator("img").count() == 7 * len(report.findings)
    assert page.locator("svg").count() == 2 * (report.verdict in ("clean", "backdoored"))
    dark = page.evaluate("getComputedStyle(document.body).backgroundColor") != "rgb(255, 255, 255)"
    assert dark == (scheme == "dark")
    for name in report.class_names[:1] * bool(report.fragility):
        assert name in page.inner_text(".matrix")
    page.close()
