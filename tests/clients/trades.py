"""Requests for the tests of the clients and the desk."""

import copy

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


ENDLESS = edited(asian("endless"), accuracy={"std_error": 1e-9, "max_seconds": 30}, method={"preset": "crude"})
