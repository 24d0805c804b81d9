"""Prices and bounds by regression, against QuantLib's finite differences and against quadrature."""

import math

import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.options import (
    BEST_OF_TWO,
    american,
    assert_between_bounds,
    assert_price,
    asset,
    bermudan,
    codes,
    gap,
    price,
    trade,
)
from tests.engine.trades import HESTON, HULL_WHITE, MERTON, REVERTING, steps
from tests.marks import slow_except

DIVIDENDS = [{"time": 0.3, "amount": 3}, {"time": 0.8, "amount": 4}]
RATES = [{"time": 0.25, "value": 0.01}, {"time": 0.5, "value": 0.04}, {"time": 1, "value": 0.06}]
VOLATILITIES = [{"time": 0.25, "value": 0.35}, {"time": 0.5, "value": 0.28}, {"time": 1, "value": 0.25}]
PAIR = asset(100, 0.2, 0.03), asset(95, 0.3)

# Each slack is at least twice what the finite-difference value moves when its grid is made twice as fine.
BERMUDANS = {
    "put": (trade(bermudan()), 0.0002),
    "call with a yield": (trade(bermudan("call", 8, 2), asset(110, 0.3, 0.08)), 0.0005),
    "call with cash dividends": (trade(bermudan("call"), asset(volatility=0.3, dividends=DIVIDENDS)), 0.0002),
    "curves": (trade(bermudan(), asset(volatility=VOLATILITIES), rate=RATES), 0.0002),
    "merton": (trade(bermudan(dates=4), model=MERTON), 0.002),
    "heston": (trade(bermudan(dates=4), model=HESTON), 0.01),
    "best-of call": (BEST_OF_TWO, 0.007),
    "worst-of put": (trade(bermudan(dates=4, underlying="worst_of"), *PAIR, correlation=0.3), 0.003),
    "worst-of call": (trade(bermudan("call", 4, underlying="worst_of"), *PAIR, correlation=0.3), 0.003),
    "basket": (trade(bermudan(dates=4), *PAIR, correlation=-0.3), 0.002),
    "spread": (trade(bermudan("call", 4, strike=5, weights=[1, -1]), *PAIR, correlation=0.5), 0.003),
}

AMERICANS = {
    "put": trade(american(strike=40), asset(36), rate=0.06),
    "put near its boundary": trade(american(), asset(82.5)),
    "call with a yield": trade(american("call"), asset(110, 0.3, 0.07), rate=0.03),
    "call with cash dividends": trade(american("call"), asset(volatility=0.3, dividends=DIVIDENDS)),
    "put with cash dividends": trade(american(), asset(volatility=0.3, dividends=DIVIDENDS)),
    "put with two boundaries, at negative rates": trade(american(expiry=3), asset(90, 0.1, -0.03), rate=-0.01),
}


@pytest.mark.parametrize(
    "name", slow_except(BERMUDANS, "put", "call with cash dividends", "merton", "heston", "worst-of put")
)
def test_a_bermudans_bounds_hold_the_finite_difference_value_and_are_tight(name):
    request, slack = BERMUDANS[name]
    result = price(request, {"std_error": 0.01})
    assert_between_bounds(option(request).NPV(), result, slack)
    assert gap(result) < 0.002 * result.price
    assert result.converged and result.std_error <= 0.01


@pytest.mark.parametrize(
    "name", slow_except(AMERICANS, "put", "call with cash dividends", "put with two boundaries, at negative rates")
)
def test_an_american_is_extrapolated_to_the_finite_difference_value(name):
    result = price(AMERICANS[name], {"std_error": 0.003})
    assert_price(option(AMERICANS[name]).NPV(), result, slack=0.001)
    assert result.std_error <= 0.003
    assert result.confidence_interval[0] < result.price < result.confidence_interval[1]


def test_an_americans_bounds_belong_to_the_grid_that_it_names():
    result = price(trade(american()), steps_per_year=12)
    assert result.bounds.exercise_dates == 12
    assert "12 exercise dates" in next(each.message for each in result.warnings if each.code == "exercise_grid")
    assert_between_bounds(option(trade(bermudan())).NPV(), result)
    assert result.price > result.bounds.upper.value + 0.03


@pytest.mark.slow
def test_exercise_as_two_assets_cross_is_extrapolated_by_the_root_of_the_step():
    request = trade(american(underlying="best_of"), asset(), asset(95, 0.3), correlation=0.3)
    # QuantLib's finite differences give 4.4638 and 4.5031 with 72 and 144 steps; at order ½ their limit is 4.598.
    result = price(request, {"paths": 32_768})
    assert_price(4.598, result, slack=0.01)
    assert result.std_error < 0.02


def test_five_assets_fall_in_andersen_and_broadies_interval():
    result = price(trade(BEST_OF_TWO["product"], *[asset(dividend_yield=0.1)] * 5), {"std_error": 0.03})
    assert_price((26.109 + 26.292) / 2, result, slack=(26.292 - 26.109) / 2)
    assert gap(result) < 0.002 * result.price


def test_an_option_on_a_seasoned_average_matches_quadrature():
    """One fixing is past. At the first of two dates left, holding on is worth a third of a Black-Scholes call."""

    def value(z):
        spot = 100 * math.exp(0.5 * (0.05 - 0.045) + 0.3 * math.sqrt(0.5) * z)
        strike, deviation = max(300 - 112 - spot, 1e-9), 0.3 * math.sqrt(0.5)
        high = (math.log(spot / strike) + 0.025) / deviation + deviation / 2
        holding = (spot * norm.cdf(high) - (188 - spot) * math.exp(-0.025) * norm.cdf(high - deviation)) / 3
        return math.exp(-0.025) * max((112 + spot) / 2 - 100, holding) * norm.pdf(z)

    product = {**bermudan("call"), "exercise": [0.25, 1, 1.5], "fixings": [0.25, 1, 1.5]}
    history = {"history": {"fixings": [{"time": 0.25, "spots": [112]}]}}
    result = price(trade(product, asset(volatility=0.3), as_of=0.5) | history, {"std_error": 0.002})
    assert_between_bounds(integrate.quad(value, -8, 8, limit=200)[0], result)
    assert gap(result) < 0.005


def test_fixings_between_exercise_dates_count_towards_the_average():
    """With one exercise date it is an Asian, which the engine prices by other code."""
    asian = price(trade({"type": "asian", "option": "put", "strike": 100, "fixings": steps(6)}), {"std_error": 2e-4})
    assert_price(asian.price, price(trade(bermudan(dates=1, fixings=steps(6)))), slack=4 * asian.std_error)


@pytest.mark.parametrize("model", [REVERTING, HULL_WHITE], ids=lambda model: model["type"])
def test_under_stochastic_volatility_a_call_is_european_and_a_put_is_worth_more(model):
    def european(kind):
        return price(trade({"type": "european", "option": kind, "strike": 100, "expiry": 1}, model=model))

    call, held = price(trade(bermudan("call", 4), model=model)), european("call")
    assert_price(held.price, call, slack=4 * held.std_error)
    put = price(trade(bermudan(dates=4), model=model))
    assert put.price > european("put").price + 0.2
    assert gap(put) < 0.002 * put.price


def test_the_error_bar_is_true():
    request, count = trade(bermudan(dates=4)), 40
    results = [price(request, seed=seed) for seed in range(count)]
    scores = (np.array([each.price for each in results]) - option(request).NPV()) / [each.std_error for each in results]
    assert abs(scores.mean()) < 4 / math.sqrt(count)
    assert abs(scores.std() - 1) < 4 / math.sqrt(2 * count)


@pytest.mark.parametrize("name", ["bermudan", "american"])
def test_greeks_match_finite_differences(name):
    product = bermudan() if name == "bermudan" else american()
    greeks = price(trade(product), {"paths": 16_384}, ["delta", "gamma", "vega", "rho", "theta"]).greeks
    reference = option(trade(product))

    def slope(moved):
        return (option(moved(0.002)).NPV() - option(moved(-0.002)).NPV()) / 0.004

    for estimate, value in [
        (greeks.delta[0], reference.delta()),
        (greeks.gamma[0], reference.gamma()),
        (greeks.theta, reference.theta()),
        (greeks.vega[0], slope(lambda by: trade(product, asset(volatility=0.2 + by)))),
        (greeks.rho, slope(lambda by: trade(product, rate=0.05 + by))),
    ]:
        assert estimate.value == pytest.approx(value, abs=4 * estimate.std_error)
        assert estimate.std_error < 0.04 * abs(value)


def test_each_asset_has_its_own_delta():
    def basket(first, second):
        return trade(bermudan(dates=4, weights=[0.7, 0.3]), asset(first), asset(second, 0.3), correlation=0.3)

    deltas = price(basket(100, 95), {"paths": 8192}, ["delta"]).greeks.delta
    for estimate, (up, down) in zip(deltas, [((101, 95), (99, 95)), ((100, 96), (100, 94))], strict=True):
        value = (option(basket(*up)).NPV() - option(basket(*down)).NPV()) / 2
        assert estimate.value == pytest.approx(value, abs=4 * estimate.std_error + 5e-4)


def test_when_time_runs_out_the_bounds_still_hold():
    result = price(BEST_OF_TWO, {"std_error": 1e-5, "max_seconds": 1e-6})
    assert not result.converged and "not_converged" in codes(result)
    assert_between_bounds(13.90118, result)  # QuantLib's finite differences
