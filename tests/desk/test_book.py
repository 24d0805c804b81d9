"""The view of a book."""

import math
from statistics import NormalDist

import pytest
from selenium.webdriver.common.keys import Keys

from requote.service.examples import BOOK as EXAMPLE
from tests.desk.books import BOOK, NAME, call, comes_to
from tests.desk.browser import figure, link

pytestmark = pytest.mark.xdist_group("service")


def test_book_ticks_with_its_ladder_and_its_scenarios(any_desk):
    desk = any_desk
    desk.follow(link(book=BOOK))
    comes_to(desk, "#book-total", 20 * call(100))
    deltas = [figure(cell)[0] for cell in desk.texts("#book-greeks td")]
    assert deltas == pytest.approx([units * NormalDist().cdf(0.35) for units in (30, -10)], rel=1e-4)
    assert desk.texts("#book-positions tbody th") == [NAME, "2"]

    desk.by_id("book-move").send_keys(Keys.END)
    comes_to(desk, "#book-total", 20 * call(110))
    comes_to(desk, "#ladder .rung title", 20 * (call(88) - call(110)))
    comes_to(desk, "#tails dd", 20 * (call(110) - call(110 * 0.97)))  # the second worst of five
    counts = {bar.split(" from ")[1]: int(bar.split()[0]) for bar in desk.texts("#histogram .bin title")}
    assert (sum(counts.values()), sum(count for span, count in counts.items() if span[0] == "−")) == (5, 3)
    assert desk.texts("#worst dt")[0] == f"Worst: {NAME}-0.08"
    desk.choose("ladder-asset", "B")
    comes_to(desk, "#ladder .rung title", -10 * (call(88) - call(110)))
    assert desk.fits_a_phone()
    assert desk.texts("main img") == []

    desk.patch("Math.random = () => 0.5")  # so every tick is down
    desk.choose("book-tick-reach", "spots only")
    desk.click("book-tick")
    desk.wait(f"text('book-total') < {20 * call(110) - 1}")
    desk.click("book-tick")
    assert desk.request() == BOOK  # neither the slider nor the ticks have written in it
    desk.click("book-move-reset")
    comes_to(desk, "#book-total", 20 * call(100))


def test_failed_position_leaves_no_total_and_says_why(desk):
    desk.follow(link(book=BOOK | {"positions": [*BOOK["positions"], {"id": "bad", "assets": ["C"], "product": 1}]}))
    assert desk.shows("#book-note") == ["No total: 1 of 3 positions failed"]
    assert desk.text("book-total") == "–"
    assert desk.texts("#book-positions tbody th")[0].startswith("bad")
    assert desk.texts("#book-positions .error") != []
    desk.follow(link(book={"positions": 1, "market": {"assets": [None]}}))
    assert "positions" in desk.shows("#book-problem")[0]


def test_book_shows_its_matrices_pillars_and_buckets_and_still_draws_its_ladder(desk):
    greeks = ["cross_gamma", "correlation", "dividend", "rho_by_pillar", "vega_by_bucket"]
    desk.follow(link(book=BOOK | {"greeks": greeks, "buckets": {"expiries": [1, 2], "moneyness": [0.5, 1]}}))
    comes_to(desk, "#ladder .rung title", 20 * (call(80) - call(100)))
    assert desk.shows(":is(#book-greeks, #book-maps) tbody th") == [NAME, "B", "Flat", "1 y", "1 y", NAME, "B"]
    normal = NormalDist()
    dividend, gamma, vega = -100 * normal.cdf(0.35), normal.pdf(0.35) / 20, 100 * normal.pdf(0.35)
    rho = 100 * math.exp(-0.05) * normal.cdf(0.15)
    expected = [30 * dividend, -10 * dividend, 20 * rho, 0, 30 * vega, 0, -10 * vega, 30 * gamma, 0, 0, -10 * gamma]
    cells = [
        float(cell.split()[0].replace("−", "-").replace(",", ""))
        for cell in desk.texts("#book-greeks td, #book-maps td")
    ]
    assert cells == pytest.approx(expected, rel=0.01, abs=0.01)
    assert desk.fits_a_phone() and desk.texts("main img") == []


def test_long_names_keep_to_their_cards(any_desk):
    desk = any_desk
    long = "x" * 200
    positions = [BOOK["positions"][0] | {"id": long}]
    desk.follow(link(book=BOOK | {"positions": positions, "scenarios": [{"name": long, "spot": -0.1}]}))
    desk.shows("#worst dt")
    desk.settled("ladder")
    assert desk.all_current()  # which also finds that the page is no wider than a phone or a laptop
    name, gain, card = (desk.find_element("css selector", each).rect for each in ("#worst dt", "#worst dd", "#worst"))
    assert name["x"] + name["width"] <= gain["x"] and gain["x"] + gain["width"] <= card["x"] + card["width"] + 1
    assert gain["width"] > 40


def test_positions_and_scenarios_are_edited_in_the_form(any_desk):
    desk = any_desk
    desk.follow(link(book=BOOK))
    desk.unfold("positions[1]")
    desk.type("book-positions[1].quantity", "-20")
    desk.type("book-positions[1].product.strike", "0")
    desk.click("book-scenarios:add")
    desk.choose("book-scenarios[5].spot.form", "by name")
    desk.type("book-scenarios[5].spot:name", "B")
    desk.click("book-scenarios[5].spot:add")
    desk.press("0.5", Keys.ENTER)
    comes_to(desk, "#book-total", 30 * call(100) - 20 * 100)
    desk.wait("text('worst').startsWith('Worst: Scenario 6')")
    assert figure(desk.texts("#worst dd")[0])[0] == pytest.approx(-20 * 50)
    assert desk.fits_a_phone()


def test_dropped_closes_give_the_value_at_risk_and_the_positions_that_drive_it(desk):
    # On the sixth day the first asset falls by 10%, and B splits in two as it rises by 2%.
    days = [(100, 100), (101, 100.5), (100, 100), (102, 101), (100, 100), (90, 51)]
    closes = f"date,{NAME},B\n" + "".join(
        f"2027-03-{day:02},{a},{b}\n" for day, (a, b) in zip((1, 2, 3, 4, 5, 8), days, strict=True)
    )
    book = BOOK | {"value_at_risk": [0.8]}
    desk.follow(link(book=book))
    desk.drop("closes.csv", closes)
    assert "give split B:2027-03-08=2-for-1" in desk.shows("#scenarios-problem")[0]
    desk.click_on("#closes summary")
    desk.type("closes-split", "B:soon=2" + Keys.ENTER)
    assert desk.error("closes-split").text.startswith("'soon' is not a date")
    desk.type("closes-split", "B:2027-03-08=2-for-1" + Keys.ENTER)
    parts = [30 * (call(100) - call(90)), -10 * (call(100) - call(102))]
    comes_to(desk, "#tails dd", sum(parts))
    desk.reload()
    comes_to(desk, "#tails dd", sum(parts))
    assert desk.texts("#drivers tbody th") == [NAME, "2"]
    assert [figure(cell)[0] for cell in desk.texts("#drivers td:last-child")] == pytest.approx(parts, abs=1e-3)
    first, second = (bar.rect["width"] for bar in desk.find_elements("css selector", ".driver"))
    assert second / first == pytest.approx(parts[1] / parts[0], abs=0.02)
    assert desk.request() == book and desk.all_current("#closes-form") and desk.texts("main img") == []
    desk.type("book-value_at_risk", "0.99" + Keys.ENTER)
    assert "needs 100 days or more, and there are 5" in desk.shows("#scenarios-problem")[0]
    assert desk.all_dimmed("#closes-form")


def test_example_books_value_at_risk_is_as_steady_as_the_apis(any_desk):
    desk = any_desk
    desk.follow("book=book")
    desk.drop("closes.csv", (EXAMPLE.parent / "closes.csv").read_text())
    loss, error = figure(desk.shows("#tails dd")[0])
    assert 0 < error < 0.011 * loss  # the API's default target is 1%, and the page shows two digits of an error


def test_gain_since_an_earlier_market_is_a_waterfall_in_the_books_currency(desk):
    dollars = {"id": "dollars", "quantity": 50, "product": {"type": "cash", "currency": "USD"}}
    paid = {"id": "paid", "product": {"type": "cash", "notional": 7, "payment": 0.5}}
    market = {"rate": 0, "currency": "EUR", "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]}
    shares = {"id": NAME, "quantity": 3, "assets": ["A"], "product": {"type": "share"}}
    desk.follow(link(book={"market": market, "positions": [shares, dollars, paid], "greeks": ["fx_delta"]}))
    desk.type("book-market.currencies:name", "USD")
    desk.click("book-market.currencies:add")
    desk.type("book-market.currencies.USD.rate", "0")
    desk.type("book-market.currencies.USD.spot", "0.9")
    desk.click("start-day")
    for field, text in {"as_of": "1", "assets[0].spot": "110", "currencies.USD.spot": "0.8" + Keys.ENTER}.items():
        desk.type(f"book-market.{field}", text)
    comes_to(desk, "#pnl", 3 * 10 - 50 * 0.1)
    steps = dict(title.split(": ") for title in desk.texts("#waterfall .step title"))
    gains = {name: figure(text)[0] for name, text in steps.items() if figure(text)[0]}
    assert gains == pytest.approx({"Spot": 30, "FX": -5, "P&L": 25})
    spot, fx, whole = (
        bar.rect for bar in desk.find_elements("css selector", "#waterfall rect") if bar.rect["height"] > 1
    )
    assert (fx["y"], fx["y"] + fx["height"]) == pytest.approx((spot["y"], whole["y"]), abs=1)
    assert desk.text("paid") == "With 7.000000 that was paid meanwhile"
    assert desk.texts("#gains tbody th")[:2] == [NAME, "dollars"] and desk.texts(".event")[0].startswith("0.5 y: ")
    assert (desk.text("book-total"), desk.text("book-total-error")) == ("370.0000", "exact EUR")
    assert [figure(cell)[0] for cell in desk.texts("#book-positions td:last-child, #book-greeks td")] == [
        50,
        330,
        40,
        0,
    ]
    desk.settled("ladder")
    assert desk.all_current() and desk.texts("main img") == []
