"""Early-exercise requests, and checks that their results share."""

import math

import numpy as np
import pytest

from requote.engine import Pricer
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import drive
from tests.engine.trades import steps
from tests.validation.references import reference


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
    method = {"seed": 1, **request.get("method", {}), **method}
    extras = {"accuracy": accuracy or {}, "greeks": list(greeks), "method": method}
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


def finish(request, *anchors, seed=1):
    return drive(start(parse("quote", request), seed, anchors), max_seconds=600)


def skewed(spot=100):
    """An asset whose variance is a parabola in deviations from the forward, which tests/validation can solve."""
    quotes = [
        {
            "expiry": expiry,
            "strike": 100 * math.exp(0.05 * expiry + 0.2 * expiry**0.5 * deviations),
            "volatility": 0.2 * math.sqrt(1 - 0.22 * deviations + 0.02 * deviations**2),
        }
        for expiry in (0.25, 1)
        for deviations in range(-11, 10)
    ]
    return asset(spot, {"quotes": quotes, "sticky": "strike", "spot": 100, "as_of": 0})


def solved(request):
    """{figure: (value, error)} by the finite differences of tests/validation, which share no code with the engine."""
    product, market = dict(request["product"]), {"as_of": 0.0, **request["market"]}
    if isinstance(dates := product.get("exercise"), dict):
        product["exercise"] = np.linspace(0, dates["end"], dates["count"] + 1)[1:].tolist()
    model = request.get("model", {"type": "black_scholes"})
    return reference({"model": model, "history": {}, "product": product, "market": market})


def estimates(result):
    """Named as `solved` names them."""
    greeks = result.greeks.estimates() if result.greeks else ()
    found = {f"{name}.{place[1]}" if place else name: (e.value, e.std_error) for name, place, e in greeks}
    return {"price": (result.price, result.std_error)} | found
