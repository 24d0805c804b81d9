"""Prices against a plain NumPy pricer, on random trades that mix the API's conventions, and on chosen ones."""

import math
from datetime import UTC, date, datetime, timedelta

import pytest

from requote.engine import Pricer
from tests.engine.references.plain import plain_price
from tests.engine.references.random_trades import KINDS, random_trade
from tests.marks import slow


def errors_apart(request, points=1024, **method):
    expected, error = plain_price(request, points)
    result = Pricer().quote({**request, "accuracy": {"paths": 32 * points}, "method": {"seed": 1, **method}})
    return (result.price - expected) / math.hypot(error, result.std_error, 1e-9)


@pytest.mark.parametrize("seeds", [range(20), slow(range(20, 40))], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_random_trades_have_the_plain_price(kind, seeds):
    """Curves, cash dividends, weights, best and worst of, jumps by asset, past fixings, touched barriers, rebates."""
    apart = {seed: errors_apart(random_trade(kind, seed)) for seed in seeds}
    assert {seed: distance for seed, distance in apart.items() if not abs(distance) < 4.5} == {}


def test_correlation_is_instantaneous_when_volatilities_have_curves():
    """One asset is volatile early and the other late, so their returns are far less correlated than their shocks."""
    early = [{"time": 0.5, "value": 0.4}, {"time": 1, "value": 0.29}]
    late = [{"time": 0.5, "value": 0.1}, {"time": 1, "value": 0.29}]
    request = {
        "product": {"type": "european", "option": "call", "strike": 0, "expiry": 1, "weights": [1, -1]},
        "market": {
            "rate": 0.03,
            "correlation": 0.9,
            "assets": [{"spot": 100, "volatility": early}, {"spot": 100, "volatility": late}],
        },
    }
    assert abs(errors_apart(request)) < 4


@pytest.mark.parametrize(
    "terms",
    [
        {"type": "barrier", "strike": 90, "barrier": 88, "direction": "down", "knock": "out", "rebate": 1},
        {"type": "barrier", "strike": 90, "barrier": 112, "direction": "up", "knock": "in"},
        {"type": "lookback", "strike": "floating"},
        {"type": "lookback", "strike": 100},
    ],
    ids=["down", "up", "minimum", "maximum"],
)
def test_continuous_monitoring_sees_the_level_before_and_after_a_dividend(terms):
    dividends = [{"time": 0.25, "amount": 8}, {"time": 0.5, "amount": 6}]
    request = {
        "product": {**terms, "option": "call", "expiry": 0.5, "monitoring": "continuous"},
        "market": {"rate": 0.03, "assets": [{"spot": 100, "volatility": 0.25, "dividends": dividends}]},
    }
    assert abs(errors_apart(request, 8192)) < 4


def test_a_dividend_larger_than_the_spot_leaves_zero():
    request = {
        "product": {"type": "asian", "option": "put", "strike": 60, "fixings": [0.25, 0.5, 1]},
        "market": {
            "rate": 0.03,
            "assets": [{"spot": 100, "volatility": 0.4, "dividends": [{"time": 0.5, "amount": 90}]}],
        },
    }
    assert abs(errors_apart(request, 8192)) < 4


@pytest.mark.parametrize(
    ("every", "end", "days"),
    [
        ("1M", "2028-04-30", ["2028-02-29", "2028-03-31", "2028-04-30"]),
        ("2W", "2028-02-28", ["2028-02-14", "2028-02-28"]),
        ("1B", "2028-02-07", ["2028-02-01", "2028-02-02", "2028-02-03", "2028-02-04", "2028-02-07"]),
        ("3D", "2028-02-09", ["2028-02-03", "2028-02-06", "2028-02-09"]),
        ("1Y", "2030-01-31", ["2029-01-31", "2030-01-31"]),
    ],
)
def test_a_date_is_the_end_of_its_day_and_a_year_is_365_days(every, end, days):
    as_of = datetime(2028, 1, 31, 14, 30, tzinfo=UTC)
    ends = [datetime.combine(date.fromisoformat(day) + timedelta(1), datetime.min.time(), UTC) for day in days]
    product = {"type": "asian", "average": "geometric", "option": "call", "strike": 100}
    market = {"rate": 0.05, "assets": [{"spot": 100, "volatility": 0.3}]}
    dated = {
        "product": {**product, "fixings": {"start": "2028-01-31", "end": end, "every": every}},
        "market": {**market, "as_of": "2028-01-31T15:30:00+01:00"},
    }
    numbered = {"product": {**product, "fixings": [(day - as_of) / timedelta(365) for day in ends]}, "market": market}
    assert Pricer().quote(dated).price == pytest.approx(Pricer().quote(numbered).price, rel=1e-10)
    assert abs(errors_apart(numbered)) < 4
