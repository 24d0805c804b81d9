"""The labelled vector of a trade's market and model. Each move is checked against a request that states its result."""

from copy import deepcopy

import numpy as np
import pytest

from requote.service.papers.trial import prepared
from tests.engine import trades as t

CURVE = [{"time": 0.5, "value": 0.02}, {"time": 2, "value": 0.04}]
QUOTES = [{"expiry": e, "strike": k, "volatility": 0.25 - k / 2000} for e in (0.5, 1) for k in (70, 85, 100, 115, 130)]
MARKET = {
    "rate": deepcopy(CURVE),
    "correlation": [[1, 0.3, 0.5], [0.3, 1, 0.2], [0.5, 0.2, 1]],
    "assets": [
        {"spot": 100, "volatility": {"quotes": QUOTES, "spot": 100, "as_of": 0}},
        {"spot": 90, "volatility": [{"time": 0.5, "value": 0.3}, {"time": 2, "value": 0.25}], "dividend_yield": CURVE},
        {
            "spot": 110,
            "volatility": 0.2,
            "dividends": [{"time": 0.3, "amount": 1}, {"time": 0.8, "amount": 2}],
            "quanto": {"rate": 0.01, "fx_volatility": 0.1, "correlation": 0.4},
        },
    ],
}
ON_CURVES = {
    "product": t.ASIAN,
    "market": {**MARKET, "assets": [{"spot": 100, "volatility": 0.2}, *MARKET["assets"][1:]]},
}
ON_A_SURFACE = {"product": t.ASIAN, "market": MARKET}
BATES = {**t.HESTON, **t.MERTON, "type": "bates", "vol_of_vol": [0.3, 0.5], "volatility_correlation": 0.1}
UNDER_BATES = {"product": t.ASIAN, "market": t.basket((100, 95), (0.2, 0.3)), "model": BATES}


def case_of(request):
    return prepared(request, steps_per_year=12).case


def edited(request, by, *paths):
    request = deepcopy(request)
    for path in paths:
        place = request
        for key in path[:-1]:
            place = place[key]
        place[path[-1]] += by
    return request


@pytest.mark.parametrize(
    ("request_", "kind", "asset", "index", "by", "paths"),
    [
        (ON_CURVES, "spot", 1, 0, 3.0, [("market", "assets", 1, "spot")]),
        (ON_CURVES, "volatility", 1, 1, 0.02, [("market", "assets", 1, "volatility", 1, "value")]),
        (ON_CURVES, "rate", None, 0, 0.01, [("market", "rate", 0, "value")]),
        (ON_CURVES, "dividend_yield", 1, 1, 0.01, [("market", "assets", 1, "dividend_yield", 1, "value")]),
        (ON_CURVES, "dividend", 2, 1, 0.5, [("market", "assets", 2, "dividends", 1, "amount")]),
        (ON_CURVES, "quanto_rate", 2, 0, 0.01, [("market", "assets", 2, "quanto", "rate")]),
        (ON_CURVES, "correlation", 0, 1, 0.2, [("market", "correlation", 0, 2), ("market", "correlation", 2, 0)]),
        (ON_A_SURFACE, "quote", 0, 7, 0.004, [("market", "assets", 0, "volatility", "quotes", 7, "volatility")]),
        (UNDER_BATES, "model.vol_of_vol", None, 1, 0.2, [("model", "vol_of_vol", 1)]),
        (UNDER_BATES, "model.jump_intensity", None, 0, 1.0, [("model", "jump_intensity")]),
        (UNDER_BATES, "model.volatility_correlation", None, 0, 0.6, [("model", "volatility_correlation")]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_moved_factor_gives_the_paths_of_a_request_that_states_it(request_, kind, asset, index, by, paths):
    case, stated = case_of(request_), case_of(edited(request_, by, *paths))
    move = case.risk_factors.move()
    move[case.risk_factors.places[kind][asset]][index] = by
    block = case.on(np.random.default_rng(0).standard_normal((case.times.size, case.factors, 64)))
    assert not np.allclose(block.payoffs, stated.on(block.draws).payoffs)
    # Under surfaces, shared shocks would keep each step's correlations, which follow from the smiles.
    moved = case.shifted(move).on(block.draws) if case.market.surfaces else block.under(case.shifted(move))
    # A quote's move is followed to first order, which is within a hundredth of the whole change.
    payoffs = stated.on(block.draws).payoffs
    near = 0.01 * np.abs(payoffs - block.payoffs).max() if kind == "quote" else 1e-6
    np.testing.assert_allclose(moved.payoffs, payoffs, atol=near)
