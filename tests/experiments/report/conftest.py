"""Headless Chromium, for reports that are opened as local files."""

import shutil

import pytest

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs chromium on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=_OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def open_report(browser):
    """Opens a report. The test fails if it errs, opens a dialog or asks for anything else."""
    context = browser.new_context(offline=True, viewport={"width": 1280, "height": 800})
    faults = []

    def open_page(path):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda entry: entry.type == "error" and faults.append(entry.text))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        own = (path.as_uri(), "blob:", "data:")
        page.on("request", lambda ask: ask.url.startswith(own) or faults.append(ask.url))
        page.goto(path.as_uri())
        plots = page.locator(".plot").count()
        assert (
            page.locator(".plot .xtitle").count() == page.locator(".plot .ytitle").count() == plots
        )
        return page

    yield open_page
    context.close()
    assert not faults
