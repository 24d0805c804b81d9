"""Requests for the tests of the clients and the desk."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import pytest

EUROPEAN = {
    "product": {"type": "european", "option": "call", "strike": 100, "expiry": 1},
    "market": {"rate": 0.05, "assets": [{"spot": 100, "volatility": 0.2}]},
}
BLACK_SCHOLES_CALL = 10.450584
"""Its price by Black and Scholes's formula: 100·N(0.35) − 100·exp(−0.05)·N(0.15)."""


def edited(request, **sections):
    """A copy with these fields of its sections set."""
    return copy.deepcopy(request | {name: request.get(name, {}) | fields for name, fields in sections.items()})


def asian(name):
    """The asset's name keeps its anchors apart from those of other tests."""
    market = {"assets": [{"name": name, "spot": 100, "volatility": 0.2}]}
    return edited(EUROPEAN, product={"type": "asian", "fixings": {"start": 0, "end": 1, "count": 12}}, market=market)


ENDLESS = edited(asian("endless"), accuracy={"std_error": 1e-9, "max_seconds": 300}, method={"preset": "crude"})


class Job(NamedTuple):
    """A kind of job: its method in Python, a request, its result's class, and a figure of that with a known value."""

    method: str
    request: dict
    shape: str
    figure: Callable
    expected: object = pytest.approx(BLACK_SCHOLES_CALL, abs=1e-6)

    def run_on(self, client):
        return getattr(client, self.method)(self.request["quotes"] if self.method == "batch" else self.request)


_HEDGE = EUROPEAN | {"event": {"final_at_most": 130}, "real_world": {"drift": 0.08}}
_COMPARISON = {"quote": edited(EUROPEAN, accuracy={"paths": 256}), "methods": [{"closed_form": True}]}
_CHAIN = {
    "market": {"rate": 0.05, "assets": [{"spot": 100}]},
    "quotes": [{"expiry": 1, "strike": 100, "option": "call", "price": BLACK_SCHOLES_CALL}],
}
BOOK = {
    "market": {"rate": 0.05, "assets": [{"name": "SPX", "spot": 100, "volatility": 0.2}]},
    "positions": [{"id": "call", "assets": ["SPX"], "product": EUROPEAN["product"]}],
}
JOBS = {
    "quote": Job("quote", EUROPEAN, "QuoteResult", lambda result: result.price),
    "batch": Job("batch", {"quotes": [EUROPEAN]}, "BatchResult", lambda result: result.quotes[0].result.price),
    "comparison": Job("compare", _COMPARISON, "ComparisonResult", lambda result: result.methods[0].price),
    "partial_hedge": Job("partial_hedge", _HEDGE, "HedgeResult", lambda result: result.full_cost.value),
    "book": Job("book", BOOK, "BookResult", lambda result: result.total.value),
    "calibration": Job(
        "calibrate",
        _CHAIN,
        "CalibrationResult",
        lambda result: result.fit.quotes[0].fitted,
        pytest.approx(0.2, abs=1e-4),
    ),
}
