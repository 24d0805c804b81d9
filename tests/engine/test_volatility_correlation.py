"""The assets' stochastic volatilities move together."""

import numpy as np
import pytest

from requote.engine import InvalidRequest, Pricer
from tests.engine import trades as t

WORST_PUT = {**t.EUROPEAN, "option": "put", "underlying": "worst_of"}
WILD = {**t.HULL_WHITE, "vol_of_vol": 1.6, "spot_correlation": -0.5}


@pytest.mark.parametrize("model", [t.HESTON, t.REVERTING, t.HULL_WHITE], ids=lambda model: model["type"])
def test_two_like_assets_at_correlation_one_are_one_asset(model):
    one = t.price(t.request(WORST_PUT, accuracy={"std_error": 0.005}, model=model))
    two = t.price(t.request(WORST_PUT, t.basket((100, 100), (0.2, 0.2), 1.0), {"std_error": 0.02}, model))
    assert t.within(two, one.price, other_error=one.std_error)


def plain_worsts(spots, correlation, own):
    """The discounted worst spots after Euler's steps in NumPy: Hull and White's variances, 64 steps in the year."""
    random, logs, variances = np.random.default_rng(0), np.zeros((2, 2**16)), np.full((2, 2**16), 0.04)
    rho, noise, step = WILD["spot_correlation"], WILD["vol_of_vol"], 1 / 64
    for _ in range(64):
        w, u = (
            np.linalg.cholesky([[1, each], [each, 1]]) @ random.standard_normal(logs.shape) * step**0.5
            for each in (correlation, own)
        )
        logs += (0.05 - variances / 2) * step + np.sqrt(variances) * w
        variances *= np.exp(
            (WILD["variance_drift"] - noise**2 / 2) * step + noise * (rho * w + (1 - rho**2) ** 0.5 * u)
        )
    return np.exp(-0.05) * (np.array(spots)[:, None] * np.exp(logs)).min(0)


@pytest.mark.parametrize(("given", "own"), [(None, 0.9), (-0.8, -0.8), ([[1, 0], [0, 1]], 0.0)])
def test_a_worst_of_has_the_price_of_a_plain_simulation(given, own):
    samples = np.maximum(100 * np.exp(-0.05) - plain_worsts((100, 100), 0.9, own), 0)
    model = WILD | {"volatility_correlation": given}
    result = t.price(t.request(WORST_PUT, t.basket((100, 100), (0.2, 0.2), 0.9), {"std_error": 0.02}, model))
    assert t.within(result, samples.mean(), other_error=samples.std() / samples.size**0.5)


def test_adjoint_deltas_are_those_of_plain_bumps():
    model = WILD | {"volatility_correlation": -0.7}
    request = {**WORST_PUT, "type": "digital"}, t.basket((100, 105), (0.2, 0.2), 0.6), {"paths": 65536}, model
    swept, bumped = (
        t.price(t.request(*request, wanted=["delta"], steps_per_year=16, **method)).greeks
        for method in ({}, {"greeks": "central", "bump": 1.0})
    )
    assert swept.estimators == {"delta": "adjoint"}
    for one, other in zip(swept.delta, bumped.delta, strict=True):
        assert t.within(one, other.value, other_error=other.std_error)


def test_a_position_takes_its_own_rows_and_columns_of_a_books_matrix():
    at = t.basket(correlation=0.9)
    for asset, name in zip(at["assets"], "ABC", strict=True):
        asset["name"] = name
    model = WILD | {"volatility_correlation": [[1, 0.5, -0.8], [0.5, 1, -0.4], [-0.8, -0.4, 1]]}
    position = {"id": 1, "assets": ["A", "C"], "product": WORST_PUT}
    book = {
        "market": at,
        "model": model,
        "positions": [position],
        "accuracy": {"std_error": 0.03},
        "method": {"seed": 1},
    }
    pair = t.basket((100, 105), (0.2, 0.25), 0.9)
    alone = t.price(t.request(WORST_PUT, pair, {"std_error": 0.03}, WILD | {"volatility_correlation": -0.8}))
    assert t.within(Pricer().book(book).positions[0].result, alone.price, other_error=alone.std_error)


@pytest.mark.parametrize(
    ("given", "complaint"), [([[1, 0], [0, 1]], "must have 3 rows of 3"), (-0.9, "not positive semi-definite")]
)
def test_impossible_correlations_name_their_field(given, complaint):
    with pytest.raises(InvalidRequest, match=f"model.volatility_correlation: .*{complaint}"):
        t.price(t.request(WORST_PUT, t.basket(), model=t.HESTON | {"volatility_correlation": given}))
