"""The spot, the forwards and parity. Every expected price is Black's, as `chains.py` writes it out."""

import math

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse
from tests.engine.calibration import chains as c

DAY = 1 / 365


def request(quotes, **asset):
    return {"market": {"rate": c.RATE, "assets": [{"spot": c.SPOT, **asset}]}, "quotes": quotes}


def calibrate(quotes, **asset):
    result = Pricer().calibrate(request(quotes, **asset))
    return result, result.market["assets"][0]["spot"], {each.code for each in result.warnings}


def forward(result, years):
    product = {"type": "european", "option": "call", "strike": 1e-9, "expiry": years}
    return Pricer().quote({"product": product, "market": result.market}).price * math.exp(c.RATE * years)


@pytest.mark.parametrize("spot", [100.2, 98.6, 101.5])
@pytest.mark.parametrize("given", [{}, {"dividend_yield": c.YIELD}])
def test_stale_spot_is_told_from_the_carry(spot, given):
    result, found, codes = calibrate(c.prices([4 * DAY, 32 * DAY, 0.5]), spot=spot, **given)
    assert found == pytest.approx(c.SPOT, abs=1e-4) and codes == {"spot_moved"} and result.fit.max_error < 1e-3
    assert forward(result, 3) == pytest.approx(c.forward(3), abs=1e-3)


@pytest.mark.parametrize("spot", [100, 100.05, 100.2, 101.4])
def test_yield_of_a_short_chain_is_not_extended(spot):
    result, _, codes = calibrate(c.prices([4 * DAY]), spot=spot)
    assert forward(result, 4 * DAY) == pytest.approx(c.forward(4 * DAY))
    assert forward(result, 1) == pytest.approx(c.forward(4 * DAY) * math.exp(c.RATE * 361 * DAY))
    assert "short_chain" in codes and ("spot_moved" in codes) == (spot > 100.1)


def test_stale_spot_that_a_dividend_could_explain_stays_out_of_the_later_yield():
    result, found, _ = calibrate(c.prices([0.3, 0.6]), spot=101)
    assert found == 101 and forward(result, 3) == pytest.approx(c.forward(3))


def test_given_forwards_are_used_and_come_back_as_a_yield():
    quotes = [{"expiry": years, "strike": strike, "volatility": 0.2} for years, strike in c.points([0.5, 1])]
    result, _, codes = calibrate(quotes, forwards=[{"time": 0.5, "value": 99}, {"time": 1, "value": 99.5}])
    assert [forward(result, 0.5), forward(result, 1)] == pytest.approx([99, 99.5]) and not codes


def test_given_yield_that_the_quotes_contradict_is_named():
    assert "forwards_missed" in calibrate(c.prices(), dividend_yield=0)[2]


def scaled(quotes, by):
    return [quote | {"price": quote["price"] * by(quote)} for quote in quotes]


@pytest.mark.parametrize(
    ("quotes", "cause"),
    [
        (scaled(c.prices(), lambda _: 0.01), "currency"),
        (scaled(c.prices(), lambda _: 100), "currency"),
        (scaled(c.prices()[::2], lambda _: 0.01), "currency"),
        (scaled([each for each in c.prices()[::2] if each["strike"] > 105], lambda _: 1e-4), "currency"),
        ([quote | {"option": "put" if quote["option"] == "call" else "call"} for quote in c.prices()], "swapped"),
    ],
    ids=["coins", "contracts", "calls in coins", "out of the money", "swapped"],
)
def test_prices_that_break_parity_are_refused(quotes, cause):
    with pytest.raises(InvalidRequest, match=cause):
        parse("calibration", request(quotes))


def test_one_expiry_that_breaks_parity_is_dropped():
    result = calibrate(scaled(c.prices(), lambda quote: 3 if quote["expiry"] == 1 else 1))[0]
    assert {each.expiry for each in result.fit.quotes} == {0.25, 2} and result.fit.max_error < 3e-4


def test_spot_that_no_timing_explains_is_refused():
    with pytest.raises(InvalidRequest, match="put the spot at 100, and not at 150"):
        parse("calibration", request(c.prices([0.02, 0.1]), spot=150))
