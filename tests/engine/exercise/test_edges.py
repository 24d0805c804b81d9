"""Trades at which a regression has little or nothing to go on."""

import math

import pytest

from tests.engine.exercise.options import american, assert_price, asset, bermudan, codes, price, trade
from tests.engine.trades import black_scholes

BERMUDAN_PUT = 6.04281
"""QuantLib's finite differences: twelve dates in a year, at the money, 20% volatility and a 5% rate."""


def test_an_option_that_expires_today_pays_its_intrinsic_value():
    result = price(trade(american(expiry=0, notional=3), asset(90)), greeks=["delta", "vega"])
    assert (result.price, result.std_error, result.bounds.upper.value, result.paths) == (30, 0, 30, 0)
    assert (result.greeks.delta[0].value, result.greeks.vega[0].value) == (-3, 0)


def test_todays_fixing_comes_before_the_spot():
    history = {"history": {"fixings": [{"time": 1, "spots": [93]}]}}
    assert price(trade(bermudan(), asset(90), as_of=1) | history).price == 7


def test_an_expired_option_is_worth_nothing():
    result = price(trade(bermudan(), asset(50), as_of=2))
    assert (result.price, codes(result)) == (0, {"already_paid"})


def test_past_exercise_dates_need_no_history():
    assert_price(BERMUDAN_PUT, price(trade(bermudan(dates=24, end=2), as_of=1)))


def test_a_bermudan_is_exercised_today_only_on_one_of_its_dates():
    assert price(trade(bermudan(dates=4), asset(60), as_of=0.5)).price == 40
    assert_price(100 * math.exp(-0.05 * 0.15) - 60, price(trade(bermudan(dates=4), asset(60), as_of=0.6)), 1e-4)


def test_an_american_is_never_under_its_immediate_value():
    result = price(trade(american("call", 3, 80), asset(volatility=0.03), rate=-0.05), greeks=["delta"])
    assert (result.price, result.std_error, result.bounds.lower.value, result.greeks.delta[0].value) == (20, 0, 20, 1)
    for spot in (80.5, 81, 81.5):  # the boundary is at about 80.9
        assert price(trade(american(), asset(spot))).price >= 100 - spot


def test_at_a_negative_rate_a_put_is_never_exercised_early():
    result = price(trade(american(), rate=-0.02))
    assert result.price == pytest.approx(black_scholes(rate=-0.02, sign=-1), abs=1e-6)
    assert result.bounds.upper.value == pytest.approx(result.price, abs=1e-6)


def test_with_no_path_in_the_money_the_price_is_the_europeans_and_has_an_error():
    result = price(trade(bermudan(dates=4), asset(400)))
    assert result.price == pytest.approx(black_scholes(400, sign=-1), rel=1e-6, abs=0)
    assert result.std_error > 0 and "few_paying_paths" in codes(result)
    basket = price(trade(bermudan(dates=4), asset(400), asset(400)))
    assert basket.price == 0 and basket.std_error > 0


@pytest.mark.parametrize(
    "singular",
    [
        trade(bermudan(underlying="best_of"), asset(), asset(), correlation=1),
        trade(bermudan(), asset(), asset(), asset(), correlation=1),
        trade(bermudan(underlying="worst_of"), asset(), asset(200, 0)),
        trade(bermudan("call", strike=-100, weights=[-1])),
        trade(bermudan(strike=1e-4, weights=[2], notional=1e6), asset(5e-5)),
    ],
    ids=["equal assets", "equal basket", "an asset that stands still", "a negative weight", "tiny amounts"],
)
def test_a_put_in_disguise_has_the_puts_price(singular):
    assert_price(BERMUDAN_PUT, price(singular, {"std_error": 0.01}))


def test_with_no_volatility_exercise_comes_at_the_best_time():
    best = math.log(0.1 / 0.02) / 0.08  # where 100·exp(−0.02t) − 100·exp(−0.1t) peaks
    result = price(trade(american(expiry=30), asset(100, 0, 0.1), rate=0.02), greeks=["delta", "gamma"])
    assert result.price == pytest.approx(100 * (math.exp(-0.02 * best) - math.exp(-0.1 * best)), abs=1e-4)
    assert result.greeks.delta[0].value == pytest.approx(-math.exp(-0.1 * best), abs=1e-3)
    assert (result.std_error, result.paths, result.greeks.gamma[0].value) == (0, 0, 0)


def test_a_call_is_exercised_just_before_a_dividend_that_takes_everything():
    half_year = black_scholes(years=0.5)
    assert_price(half_year, price(trade(american("call"), asset(dividends=[{"time": 0.5, "amount": 1000}]))))
