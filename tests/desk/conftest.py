import pytest

from tests.desk.browser import LAPTOP, PHONE, Browser

_IS_USED = "return document.querySelector('dialog[open]') || Object.keys(sessionStorage).join().includes('.name')"


@pytest.fixture(scope="session")
def browser(installed):
    with Browser(installed("chromium"), installed("chromedriver")) as running:
        running.resize(*LAPTOP)
        yield running


@pytest.fixture
def desk(browser, service):
    """The page, with a blank trade. A script error or a breach of its policy fails the test.

    Loading it takes longer than many a test, so it is kept unless the last one left a dialog open or a file in it.
    """
    if not browser.current_url.startswith(f"{service.url}/"):
        browser.visit(service.url, "blank")
    browser.unpatch()
    browser.follow("trade=blank")
    if browser.execute_script(_IS_USED):
        browser.execute_script("sessionStorage.clear(); Storage.prototype.setItem = () => {}")
        browser.reload()
    yield browser
    assert browser.faults() == []


@pytest.fixture(params=[LAPTOP, PHONE], ids=["wide", "narrow"])
def any_desk(desk, request):
    """The page at each width."""
    desk.resize(*request.param)
    yield desk
    desk.resize(*LAPTOP)
