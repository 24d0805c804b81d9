"""Where the engine takes small steps: plain simulations show that it has the right limit, and its own finer grid, on
the same Brownian paths, shows how far the grid that it chose is from that limit."""

import math
from functools import cache

import numpy as np
import pytest

from requote.engine import Pricer
from requote.engine.cases.coupling import Coupling
from requote.service.papers.trial import prepared
from tests.engine.references.plain import level_of, payoffs

TARGET = 0.01
"""1e-4 of a spot of 100."""
RATE = 0.03


def watched(kind, option, **terms):
    return {"type": kind, "option": option, "expiry": 0.5, "monitoring": "continuous", **terms}


WATCHED = {
    "down and out": watched("barrier", "call", strike=100, barrier=95, direction="down", knock="out"),
    "up and out": watched("barrier", "call", strike=100, barrier=120, direction="up", knock="out"),
    "maximum": watched("lookback", "put", strike="floating"),
    "minimum": watched("lookback", "call", strike="floating"),
}


def market(*volatilities, correlation=0):
    assets = [{"spot": 100, "volatility": volatility} for volatility in volatilities]
    return {"rate": RATE, "assets": assets, "correlation": correlation}


@cache
def exact_jump_extremes(volatility, intensity, mean, deviation, years, paths):
    """From jump to jump, with the Brownian bridge's extremes between: the final, lowest and highest spots."""
    random = np.random.default_rng(1)
    drift = RATE - volatility**2 / 2 - intensity * math.expm1(mean + deviation**2 / 2)
    logs, low, high = np.zeros((3, paths))
    left, live = np.full(paths, years), np.arange(paths)
    while live.size:
        span = np.minimum(random.exponential(1 / intensity, live.size), left[live])
        move = random.normal(drift * span, volatility * np.sqrt(span))
        reach = np.sqrt(move**2 + 2 * volatility**2 * span * random.exponential(size=live.size))
        low[live] = np.minimum(low[live], logs[live] + (move - reach) / 2)
        high[live] = np.maximum(high[live], logs[live] + (move + reach) / 2)
        logs[live] += move
        left[live] -= span
        live = live[left[live] > 0]
        logs[live] += random.normal(mean, deviation, live.size)
    return 100 * np.exp([logs, low, high])


def stepped_payoffs(request, steps, paths):
    """Euler's scheme in the logs. Continuous monitoring extrapolates, in √Δt, from every step and every fourth."""
    product, terms, model = request["product"], request["market"], request.get("model", {})
    random, assets, dt = np.random.default_rng(1), len(terms["assets"]), product["expiry"] / steps
    mixing = np.linalg.cholesky(terms["correlation"] + (1 - terms["correlation"]) * np.eye(assets))
    sigma = np.array([[asset["volatility"]] for asset in terms["assets"]])
    logs, low, high = np.zeros((assets, paths)), np.full((2, paths), 100.0), np.full((2, paths), 100.0)
    for step in range(1, steps + 1):
        shocks = mixing @ random.normal(0, dt**0.5, logs.shape)
        logs += (RATE - sigma**2 / 2) * dt + sigma * shocks
        if model:
            rho, noise = (np.reshape(model[name], (-1, 1)) for name in ("spot_correlation", "vol_of_vol"))
            driver = rho * shocks + np.sqrt(1 - rho**2) * random.normal(0, dt**0.5, logs.shape)
            growth = np.exp(noise * driver - noise**2 * dt / 2)
            if "variance_drift" in model:
                sigma = sigma * np.sqrt(growth * math.exp(model["variance_drift"] * dt))
            else:
                sigma = sigma * growth + model["mean_reversion"] * (model["long_run_volatility"] - sigma) * dt
        if "monitoring" in product:
            level, grids = level_of(product, 100 * np.exp(logs).T), slice(1 if step % 4 else 2)
            low[grids], high[grids] = np.minimum(low[grids], level), np.maximum(high[grids], level)
    final = {product["expiry"]: level_of(product, 100 * np.exp(logs).T)}
    fine, coarse = (payoffs(product, final, *extremes) for extremes in zip(low, high, strict=True))
    return 2 * fine - coarse


def assert_price(request, undiscounted, paths=2**15):
    samples = undiscounted * math.exp(-RATE * request["product"]["expiry"])
    result = Pricer().quote({**request, "accuracy": {"paths": paths}, "method": {"seed": 1}})
    error = math.hypot(result.std_error, samples.std() / math.sqrt(samples.size))
    assert abs(result.price - samples.mean()) < TARGET + 4 * error


def assert_small_bias(request, blocks, target=2 * TARGET):
    """A bias of first order loses three quarters of itself on a grid four times as fine."""
    steps = Pricer().quote({**request, "accuracy": {"std_error": target}, "method": {"seed": 1, "closed_form": False}})
    steps = steps.method.steps_per_year
    cases = [prepared(request, steps_per_year=each).case for each in (steps, 4 * steps)]
    coupling, random, gaps = Coupling(cases, mirrored=False), np.random.default_rng(1), []
    for _ in range(blocks):
        draws = random.standard_normal((coupling.lengths.size, cases[0].factors, 128))
        draws = np.concatenate([draws, -draws], axis=2)
        coarse, fine = (case.on(coupling.draws_for(index, draws)).payoffs for index, case in enumerate(cases))
        gaps.append((coarse - fine).mean() / 0.75)
    assert abs(np.mean(gaps)) < target / 2 + 3 * np.std(gaps) / math.sqrt(blocks)


REVERTING = {
    "type": "mean_reverting_volatility",
    "mean_reversion": 1.5,
    "long_run_volatility": 0.2,
    "vol_of_vol": 1.0,
    "spot_correlation": -0.8,
}
HULL_WHITE = {"type": "hull_white_volatility", "variance_drift": 0.3, "vol_of_vol": 2.0, "spot_correlation": -0.8}
HESTON = {
    "type": "heston",
    "mean_reversion": 1.5,
    "long_run_variance": 0.09,
    "vol_of_vol": 0.6,
    "spot_correlation": -0.8,
}
PUT = {"type": "european", "option": "put", "strike": 85, "expiry": 1}
by_type = pytest.mark.parametrize("model", [REVERTING, HULL_WHITE, HESTON], ids=lambda model: model["type"])


@pytest.mark.parametrize("model", [REVERTING, HULL_WHITE], ids=lambda model: model["type"])
def test_stochastic_volatility_on_two_assets_has_the_price_of_a_plain_simulation(model):
    request = {
        "product": {**PUT, "underlying": "worst_of"},
        "market": market(0.3, 0.2, correlation=0.6),
        "model": {**model, "spot_correlation": [-0.8, 0.4]},
    }
    assert_price(request, stepped_payoffs(request, 100, 60_000))


@by_type
def test_the_chosen_grid_suits_a_european_with_spot_correlation(model):
    assert_small_bias({"product": PUT, "market": market(0.3), "model": model}, 200)


@by_type
def test_the_chosen_grid_suits_a_spread_of_two_close_assets(model):
    spread = {**PUT, "strike": 0, "weights": [0.5, -0.5]}
    assert_small_bias({"product": spread, "market": market(0.3, 0.4, correlation=0.9), "model": model}, 60)


@by_type
@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_the_chosen_grid_suits_continuous_monitoring_with_spot_correlation(model, name):
    assert_small_bias({"product": WATCHED[name], "market": market(0.3), "model": model}, 80)


@pytest.mark.parametrize("underlying", ["basket", "worst_of"])
def test_the_chosen_grid_suits_the_minimum_of_two_assets_with_spot_correlation(underlying):
    product = {**WATCHED["minimum"], "underlying": underlying}
    assert_small_bias({"product": product, "market": market(0.3, 0.3, correlation=0.5), "model": HESTON}, 40)


@pytest.mark.parametrize(
    ("name", "underlying"),
    [*((name, "basket") for name in WATCHED), ("down and out", "worst_of"), ("maximum", "best_of")],
)
def test_continuous_monitoring_of_two_assets(name, underlying):
    request = {"product": {**WATCHED[name], "underlying": underlying}, "market": market(0.2, 0.4, correlation=0.3)}
    assert_price(request, stepped_payoffs(request, 128, 40_000))
    assert_small_bias(request, 40)


@pytest.mark.parametrize(("name", "underlying"), [("down and out", "best_of"), ("maximum", "worst_of")])
@pytest.mark.slow
def test_an_extreme_that_all_assets_must_reach_at_once(name, underlying):
    request = {"product": {**WATCHED[name], "underlying": underlying}, "market": market(0.2, 0.4, correlation=0.3)}
    assert_price(request, stepped_payoffs(request, 256, 40_000))


@pytest.mark.parametrize("name", WATCHED)
@pytest.mark.slow
def test_continuous_monitoring_under_jumps_has_the_price_of_an_exact_simulation(name):
    final, low, high = exact_jump_extremes(0.3, 3, -0.2, 0.1, 0.5, 1_000_000)
    model = {"type": "merton", "jump_intensity": 3, "jump_mean": -0.2, "jump_volatility": 0.1}
    request = {"product": WATCHED[name], "market": market(0.3), "model": model}
    assert_price(request, payoffs(WATCHED[name], {0.5: final}, low, high), 2**18)
