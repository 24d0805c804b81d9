"""A live book, on the service's stream."""

import pytest
from selenium.webdriver.common.keys import Keys

from tests.desk.books import BOOK, call, comes_to
from tests.desk.browser import link
from tests.harness import frozen

pytestmark = pytest.mark.xdist_group("service")


def comes_near(desk, value):
    """After a tick, even a formula's price is read from its risks, so it has an error."""
    error = "(Number(text('live-total-error').slice(2)) || 0)"
    desk.wait(f"Math.abs(text('live-total') - {value}) < 1e-3 + 4 * {error} && text('live-state') === 'live'")
    assert desk.number("live-total") == pytest.approx(value, rel=0.01)


def test_book_is_held_live_and_moved_and_its_copy_deleted(desk, service):
    desk.follow(link(book=BOOK))
    comes_to(desk, "#book-total", 20 * call(100))
    desk.click("hold-live")
    comes_near(desk, 20 * call(100))
    desk.wait("!document.getElementById('live-controls').hidden")
    desk.by_id("live-move").send_keys(Keys.PAGE_UP)
    comes_near(desk, 20 * call(102))
    assert [asset["spot"] for asset in service.client.get("/v1/markets/desk page").json()["market"]["assets"]] == [
        102,
        102,
    ]
    assert desk.all_current() and desk.texts("main img") == []
    desk.click("live-remove")
    desk.wait("!text('live-book').includes('desk page')")
    assert service.client.get("/v1/markets/desk page").status_code == 404


def test_users_live_book_follows_its_feed_and_is_dimmed_while_it_is_behind_or_gone(desk, service):
    client, name = service.client, "/v1/live-books/a%20%23%3F%3Cb%3E"
    client.put("/v1/markets/fed", json=BOOK["market"]).raise_for_status()
    client.put(name, json={"market": {"stored": "fed"}, "positions": BOOK["positions"]}).raise_for_status()
    desk.follow("view=live&live=" + name.rpartition("/")[2])
    comes_near(desk, 20 * call(100))
    with frozen(*service.pool()):
        client.patch("/v1/markets/fed", json={"assets": {"B": {"spot": 101}}}).raise_for_status()
        desk.wait("text('live-state').endsWith('of an earlier market')")
        assert desk.all_dimmed("#live-headline, #live-positions")
    comes_near(desk, 30 * call(100) - 10 * call(101))
    assert "version 2 of the market" in desk.text("live-note")
    assert not desk.by_id("live-controls").is_displayed()  # no made-up tick can reach a real market
    client.delete(name)
    client.delete("/v1/markets/fed")
    desk.shows("#live-problem")
    assert desk.all_dimmed("#live-headline, #live-positions")
