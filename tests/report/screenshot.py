"""Draw docs/report.png again: `python -m tests.report.screenshot`, in the checkout's root."""

import shutil

from playwright.sync_api import sync_playwright

import bdscan
from bdscan.report import html

if __name__ == "__main__":
    report = bdscan.scan("samples/backdoored.onnx", "samples/images.npz")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 960, "height": 600}, offline=True)
        page.set_content(html.render(report))
        end = page.get_by_role("heading", name="What to do next").bounding_box()["y"] - 12
        area = {"x": 0, "y": 0, "width": 960, "height": end}
        page.screenshot(path="docs/report.png", full_page=True, clip=area)
