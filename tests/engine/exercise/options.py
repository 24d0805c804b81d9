"""Early-exercise requests, and checks that their results share."""

import pytest

from engine import Pricer
from tests.engine.trades import steps


def american(option="put", expiry=1, strike=100, **terms):
    return {"type": "american", "option": option, "strike": strike, "expiry": expiry, **terms}


def bermudan(option="put", dates=12, end=1, strike=100, **terms):
    return {"type": "bermudan", "option": option, "strike": strike, "exercise": steps(dates, end), **terms}


def asset(spot=100, volatility=0.2, dividend_yield=0.0, **terms):
    return {"spot": spot, "volatility": volatility, "dividend_yield": dividend_yield, **terms}


def trade(product, *assets, rate=0.05, model=None, **market):
    request = {"product": product, "market": {"rate": rate, "assets": list(assets or [asset()]), **market}}
    return request | ({"model": model} if model else {})


def price(request, accuracy=None, greeks=(), **method):
    extras = {"accuracy": accuracy or {}, "greeks": list(greeks), "method": {"seed": 1, **method}}
    return Pricer().quote(request | extras)


def codes(result):
    return {warning.code for warning in result.warnings}


def gap(result):
    return result.bounds.upper.value - result.bounds.lower.value


def assert_between_bounds(value, result, slack=0.0):
    """Within 4 standard errors. `slack` is the reference's own error."""
    lower, upper = result.bounds.lower, result.bounds.upper
    assert lower.value - 4 * lower.std_error - slack <= value <= upper.value + 4 * upper.std_error + slack
    assert result.confidence_interval[0] <= lower.value <= upper.value <= result.confidence_interval[1]


def assert_price(value, result, slack=0.0):
    assert result.price == pytest.approx(value, abs=4 * result.std_error + slack)


BEST_OF_TWO = trade(bermudan("call", 9, 3, underlying="best_of"), *[asset(dividend_yield=0.1)] * 2)
"""Andersen and Broadie's (2004) call."""
