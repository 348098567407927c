import os
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright
from report_cases import fits, report, solved


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def show(browser, write_instance, tmp_path):
    """Gives a function that solves some tables and opens their report, offline, checking what every page must keep."""
    context = browser.new_context(offline=True, viewport={"width": 1100, "height": 800})
    context.set_default_timeout(10_000)

    def open_report(tables, *flags, before=None, **settings):
        instance = write_instance(tables)
        result = solved(instance, tmp_path / "plan", **settings)
        if before:
            before(instance, result)
        report(instance, result, *flags)
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.goto((result / "report.html").as_uri())
        assert (requests, complaints) == ([page.url], [])
        assert not re.search(r"\b(nan|inf|None)\b(?!:)", page.inner_text("main"))
        assert fits(page)
        return page

    yield open_report
    context.close()
