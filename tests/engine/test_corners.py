"""Continuous barriers that all the assets must pass at once: a worst-of's above, and a best-of's below."""

import math

import numpy as np
import pytest
from scipy.special import ive

from requote.engine import Pricer
from tests.engine import trades as t
from tests.marks import slow

VOLATILITIES, BARRIER = (0.1, 0.3), 100
WATCHED = {**t.BARRIER, "barrier": BARRIER, "monitoring": "continuous"}
SIDES = {1: {"underlying": "worst_of", "direction": "up"}, -1: {"underlying": "best_of", "direction": "down"}}


def survival(ways, correlation):
    """Iyengar's (1985) chance that two Brownian motions are never both so far up in a year: they stay in a wedge."""
    x, y = -ways[0], (correlation * ways[0] - ways[1]) / math.sqrt(1 - correlation**2)
    radius, angle, odd = math.hypot(x, y), math.atan2(-x, y) % math.tau, np.arange(1, 400, 2)
    orders = odd * math.pi / (math.tau - math.acos(-correlation))
    bessels = ive((orders + 1) / 2, radius**2 / 4) + ive((orders - 1) / 2, radius**2 / 4)
    return math.sqrt(2 / math.pi) * radius * float((np.sin(orders * angle) / odd) @ bessels)


def no_touch(ways, correlation, accuracy, side=1):
    """It pays 1 if the logs, which have no drift and start so many deviations short, never pass together."""
    assets = [
        {"spot": BARRIER * math.exp(-side * way * each), "volatility": each, "dividend_yield": -(each**2) / 2}
        for way, each in zip(ways, VOLATILITIES, strict=True)
    ]
    product = {**WATCHED, **SIDES[side], "strike": 1e6, "knock": "in", "rebate": 1}
    return t.request(product, {"rate": 0, "correlation": correlation, "assets": assets}, accuracy)


@pytest.mark.parametrize(
    ("ways", "correlation", "side", "target"),
    [
        pytest.param((0.4, 0.4), 0, -1, 0.0015, id="independent"),
        pytest.param((0.1, 0.03), -0.99, 1, 0.01, id="each passes alone, and seldom together"),
        pytest.param((0.3, -0.1), -0.9, 1, 0.01, id="one has passed, and the other is a step away"),
        pytest.param((0.7, 0.1), 0.9, -1, 0.005, id="moving together"),
    ],
)
@pytest.mark.slow
def test_chance_of_a_touch_is_the_wedges(ways, correlation, side, target):
    result = t.price(no_touch(ways, correlation, {"std_error": target}, side))
    assert t.within(result, survival(ways, correlation))
    assert result.converged and not result.warnings


@pytest.mark.parametrize(("ways", "correlation"), [slow((0.3, -0.1), -0.5), slow((0.7, 0.1), 0)])
def test_error_covers_the_bias_that_extrapolation_leaves(ways, correlation):
    results = [t.price(no_touch(ways, correlation, {"std_error": 0.003}), seed) for seed in range(16)]
    scores = [(result.price - survival(ways, correlation)) / result.std_error for result in results]
    assert t.rms(scores) < 1 + 2 / math.sqrt(2 * len(scores))


def test_start_too_near_for_any_grid_is_warned_of_by_a_requote_too():
    pricer, data = Pricer(), no_touch((0.001, 0.001), 0, {"std_error": 0.2})
    data["product"]["expiry"] = 0.002
    for seed in (1, 2):
        result = pricer.quote({**data, "method": {"seed": seed}})
        assert "time_step_bias" in [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    "at",
    [t.basket((92, 92, 92), (0.2, 0.2, 0.2), correlation=1), t.basket((92, 500), (0.2, 0))],
    ids=["moving as one", "beside an asset that stands far above"],
)
def test_worst_of_that_is_one_asset_has_its_price(at):
    # Reiner and Rubinstein's formula is the reference, and is itself tested against QuantLib.
    put = {**WATCHED, "option": "put", "strike": 95, "direction": "up"}
    alone = t.price(t.request(put, t.market(92)))
    assert t.within(t.price(t.request({**put, **SIDES[1]}, at, {"std_error": 0.03})), alone.price)
