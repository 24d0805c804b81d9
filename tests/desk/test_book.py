"""The view of a book, here of calls alone, so that Black and Scholes's formula gives every figure."""

import math
from statistics import NormalDist

import pytest
from selenium.webdriver.common.keys import Keys

from tests.clients.trades import EUROPEAN
from tests.desk.browser import figure, link

pytestmark = pytest.mark.xdist_group("service")

NAME = "<img src=x>"
MOVES = [-0.08, -0.03, -0.01, 0.02, 0.021]
BOOK = {
    "market": {"rate": 0.05, "assets": [{"name": name, "spot": 100, "volatility": 0.2} for name in (NAME, "B")]},
    "positions": [
        {"id": NAME, "quantity": 30, "assets": [NAME], "product": EUROPEAN["product"]},
        {"id": 2, "quantity": -10, "assets": ["B"], "product": EUROPEAN["product"]},
    ],
    "greeks": ["delta"],
    "scenarios": [{"name": f"{NAME}{move}", "spot": move} for move in MOVES],
    "value_at_risk": [0.6],
}


def call(spot):
    d1 = (math.log(spot / 100) + 0.07) / 0.2
    return spot * NormalDist().cdf(d1) - 100 * math.exp(-0.05) * NormalDist().cdf(d1 - 0.2)


def comes_to(desk, selector, value):
    """Wait for the last number in the first such element."""
    found = f"all({selector!r})[0]?.textContent.split(' ').at(-1).replace('−', '-')"
    desk.wait(f"Math.abs({found} - {value}) < 1e-3")


def test_book_ticks_with_its_ladder_and_its_scenarios(desk):
    desk.follow(link(book=BOOK))
    comes_to(desk, "#total", 20 * call(100))
    deltas = [figure(cell)[0] for cell in desk.texts("#book-greeks td")]
    assert deltas == pytest.approx([units * NormalDist().cdf(0.35) for units in (30, -10)], rel=1e-4)
    assert desk.texts("#positions tbody th") == [NAME, "2"]

    desk.by_id("book-move").send_keys(Keys.END)
    comes_to(desk, "#total", 20 * call(110))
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
    desk.click("book-tick")
    desk.wait(f"text('total') < {20 * call(110) - 1}")
    desk.click("book-tick")
    desk.click("random-days")
    desk.wait("all('#histogram .bin title').some((bar) => bar.textContent.startsWith('100 from'))")


def test_failed_position_leaves_no_total_and_says_why(desk):
    desk.follow(link(book=BOOK | {"positions": [*BOOK["positions"], {"id": "bad", "assets": ["C"], "product": 1}]}))
    assert desk.shows("#total-note") == ["No total: 1 of 3 positions failed"]
    assert desk.text("total") == "–"
    assert desk.texts("#positions tbody th")[0].startswith("bad")
    assert desk.texts("#positions .error") != []
    desk.follow(link(book={"positions": 1, "market": {"assets": [None]}}))
    assert "positions" in desk.shows("#book-problem")[0]


def test_book_shows_its_matrices_pillars_and_buckets_and_still_draws_its_ladder(desk):
    greeks = ["cross_gamma", "correlation", "dividend", "rho_by_pillar", "vega_by_bucket"]
    desk.follow(link(book=BOOK | {"greeks": greeks, "buckets": {"expiries": [1, 2], "moneyness": [0.5, 1]}}))
    comes_to(desk, "#ladder .rung title", 20 * (call(80) - call(100)))
    assert desk.shows("#book-greeks tbody th") == [NAME, "B", NAME, "B", "Flat", "1 y", "1 y"]
    normal = NormalDist()
    dividend, gamma, vega = -100 * normal.cdf(0.35), normal.pdf(0.35) / 20, 100 * normal.pdf(0.35)
    rho = 100 * math.exp(-0.05) * normal.cdf(0.15)
    expected = [30 * dividend, -10 * dividend, 30 * gamma, 0, 0, -10 * gamma, 20 * rho, 0, 30 * vega, 0, -10 * vega]
    cells = [float(cell.split()[0].replace("−", "-").replace(",", "")) for cell in desk.texts("#book-greeks td")]
    assert cells == pytest.approx(expected, rel=0.01, abs=0.01)
    assert desk.fits_a_phone() and desk.texts("main img") == []
