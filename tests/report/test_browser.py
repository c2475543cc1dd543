"""The HTML report in a real browser."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from bdscan.report import html
from tests.report import built


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-quic"])


@pytest.fixture(params=[("light", 1200), ("dark", 360)], ids=["wide", "narrow"])
def opened(request, browser, tmp_path):
    """Opens a page, and checks that it fits the screen and fetches and runs nothing."""
    scheme, width = request.param
    page = browser.new_page(
        color_scheme=scheme, viewport={"width": width, "height": 800}, offline=True
    )
    events = []
    page.on("request", lambda request: events.append(request.url))
    page.on("dialog", events.append)
    page.on("console", events.append)

    def open_page(text):
        (file := tmp_path / "page.html").write_text(text, encoding="utf-8")
        page.goto(file.as_uri())
        assert events == [file.as_uri()]
        edges = "[...document.body.querySelectorAll('*')].map(e => e.getBoundingClientRect().right)"
        assert max(page.evaluate(edges)) <= width
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("script").count() == 0
        assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0)")
        background = page.evaluate("getComputedStyle(document.body).backgroundColor")
        assert (background != "rgb(255, 255, 255)") == (scheme == "dark")
        return page

    yield open_page
    page.close()


def test_a_report(opened, report):
    page = opened(html.render(report))
    assert page.inner_text("h1").startswith(report.verdict.upper())
    assert page.locator("a").count() == 0
    pictured = [f for f in report.findings if f.trigger]
    assert page.locator("img").count() == sum(1 + 2 * len(f.examples) for f in pictured)
    assert page.locator("svg").count() == bool(report.standing)


def test_a_page_shows_the_predictions_and_the_suspects_and_links_to_its_index(opened):
    page = opened(html.render(built.detailed(), index="../index.html"))
    captions = page.locator(".examples figcaption").all_inner_texts()
    assert captions == [f"class {number}" for number in (1, 1, 1, 0, 0, 2)]
    assert page.locator(".suspects td:last-child").all_inner_texts() == ["finding 1", "no alarm"]
    assert "Of 122 clean reference models, none scored as high" in page.inner_text("main")
    assert page.get_attribute("nav a", "href") == "../index.html"


def test_an_index(opened, hostile_audit):
    links = [f"reports/{i}.html" for i in range(len(hostile_audit.models))]
    page = opened(html.render_audit(hostile_audit, links))
    assert [link.get_attribute("href") for link in page.locator("a").all()] == links
    assert "zoo/notes.txt: not a model" in page.inner_text("main")
