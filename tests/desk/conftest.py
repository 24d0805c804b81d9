import pytest

from tests.desk.browser import LAPTOP, Browser


@pytest.fixture(scope="session")
def browser(installed):
    with Browser(installed("chromium"), installed("chromedriver")) as running:
        yield running


@pytest.fixture
def desk(browser, service):
    """The page with the Asian example priced. A script error or a breach of its policy fails the test."""
    browser.resize(*LAPTOP)
    browser.visit(service.url, "asian")
    browser.priced()
    yield browser
    browser.get("about:blank")  # which stops the market
    assert browser.faults() == []
