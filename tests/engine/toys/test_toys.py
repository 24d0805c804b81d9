"""A model and a product that the engine has never met, each added as one file, get all that holds for them."""

import math
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy.linalg import solve_banded
from scipy.stats import ncx2

from requote.engine import InvalidRequest
from tests.engine import trades as t
from tests.engine.pinned.survey import GREEKS, TECHNIQUES
from tests.engine.toys import host

pytestmark = pytest.mark.xdist_group("toys")

CEV = {"type": "cev", "elasticity": 0.2, "reference": 100}
PUT = {**t.EUROPEAN, "option": "put", "strike": 85}
TWO_LEGS = {"type": "two_legs", "strike": 100, "first": 0.5, "second": 2}
ANY_TRADE = {"importance_sampling", "underlying", "moments", "normals_variance", "prices_mean", "martingale"}
ESTIMATORS = {"pathwise", "likelihood_ratio", "central", "forward"}


@pytest.fixture(scope="module")
def quote():
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        yield lambda request: process.submit(host.quote, request).result()


def cev_put(spot=100, volatility=0.3, rate=0.05, now=0):
    """Schroder's (1989) formula, by the non-central chi-square."""
    power, years, strike = 2 * (1 - CEV["elasticity"]), 1 - now, PUT["strike"]
    k = 2 * rate / (volatility**2 * 100**power * power * math.expm1(rate * power * years))
    x, y = k * spot**power * math.exp(rate * power * years), k * strike**power
    discounted = strike * math.exp(-rate * years)
    return discounted * ncx2.sf(2 * x, 2 / power, 2 * y) - spot * ncx2.cdf(2 * y, 2 + 2 / power, 2 * x)


def cev_american(nodes):
    """Implicit finite differences in the spot, at a volatility of 0.3 and a rate of 0.05."""
    spots, step = np.linspace(0, 400, nodes + 1), 0.25 / nodes
    diffusion = (0.3 * 100 * (spots / 100) ** CEV["elasticity"] / spots[1]) ** 2 / 2 * step
    drift = 0.05 * spots / spots[1] / 2 * step
    diffusion[-1] = drift[-1] = 0
    bands = np.array([np.roll(-diffusion - drift, 1), 1 + 2 * diffusion + 0.05 * step, np.roll(drift - diffusion, -1)])
    values = payoff = np.maximum(PUT["strike"] - spots, 0)
    for _ in range(4 * nodes):
        values = np.maximum(solve_banded((1, 1), bands, values), payoff)
    return values[nodes // 4]


def two_legs(spot=100, volatility=0.2, rate=0.05, now=0, second_spot=95, second_volatility=0.3):
    """Black and Scholes's formula for each."""
    call = t.black_scholes(spot, volatility, rate, 0.5 - now)
    return call + t.black_scholes(second_spot, second_volatility, rate, 2 - now, sign=-1)


def assert_greeks(result, formula, asset=0, spot=("spot", 100), volatility=("volatility", 0.2), most=0.1):
    def slope(name, at, step=1e-4):
        return (formula(**{name: at + step}) - formula(**{name: at - step})) / (2 * step)

    gamma = (slope(spot[0], spot[1] + 0.1) - slope(spot[0], spot[1] - 0.1)) / 0.2
    greeks = result.greeks
    found = [greeks.delta[asset], greeks.gamma[asset], greeks.vega[asset], greeks.rho, greeks.theta]
    expected = [slope(*spot), gamma, slope(*volatility), slope("rate", 0.05), slope("now", 0)]
    for name, estimate, value in zip(GREEKS, found, expected, strict=True):
        assert t.within(estimate, value), name
        assert estimate.std_error < most * abs(value), name


def taken(quote, request, truth):
    """The techniques that are not refused. Each must give the right price."""
    names = set()
    for name, method in TECHNIQUES.items():
        wanted = ["delta"] if "greeks" in method else []
        method = {"preset": "crude", "seed": 1, **method}
        try:
            result = quote({**request, "accuracy": {"paths": 2**15}, "method": method, "greeks": wanted})
        except InvalidRequest as refusal:
            assert refusal.errors[0].field.startswith("method.")
            continue
        assert t.within(result, truth), name
        if not wanted or result.greeks.estimators["delta"] == name:
            names.add(name)
    return names


def test_model_has_its_price_greeks_and_requotes(quote):
    def at(spot):
        return t.request(
            PUT, t.market(spot, 0.3), {"std_error": 0.01}, CEV, wanted=GREEKS, seed=1, resimulation="aligned"
        )

    cold, warm = quote(at(100)), quote(at(100.5))
    assert t.within(cold, cev_put()) and not t.within(cold, t.black_scholes(volatility=0.3, strike=85, sign=-1), 20)
    assert_greeks(cold, cev_put, volatility=("volatility", 0.3))
    assert warm.anchor.correlation > 0.99 and t.within(warm, cev_put(100.5))


def test_model_prices_an_american(quote):
    result = quote(t.request({**PUT, "type": "american"}, t.market(volatility=0.3), {"std_error": 0.01}, CEV, seed=1))
    coarse, fine = cev_american(400), cev_american(800)
    assert t.within(result, 2 * fine - coarse, other_error=abs(fine - coarse))
    assert not t.within(result, cev_put())


def test_model_is_refused_every_technique_that_needs_gaussian_steps_or_a_volatility_process(quote):
    request = t.request(PUT, t.market(volatility=0.3), model=CEV)
    assert taken(quote, request, cev_put()) == ANY_TRADE | {"delta_hedge"} | ESTIMATORS - {"likelihood_ratio"}


@pytest.mark.parametrize("estimator", ["auto", "likelihood_ratio", "central"])
def test_product_has_its_price_and_greeks(quote, estimator):
    at = t.basket((100, 95), (0.2, 0.3), correlation=0.6)
    result = quote(
        t.request(TWO_LEGS, at, {"paths": 2**16}, wanted=GREEKS, seed=1, greeks=estimator, resimulation="off")
    )
    assert t.within(result, two_legs())
    assert_greeks(result, two_legs)
    assert_greeks(result, two_legs, 1, ("second_spot", 95), ("second_volatility", 0.3))


def test_product_is_requoted(quote):
    quote(t.request(TWO_LEGS, t.basket((100, 95), (0.2, 0.3)), {"std_error": 0.002}, seed=1))
    warm = quote(t.request(TWO_LEGS, t.basket((101, 95), (0.2, 0.3), as_of=0.01), seed=1, resimulation="aligned"))
    assert warm.anchor.correlation > 0.99 and t.within(warm, two_legs(101, now=0.01))


def test_product_is_refused_every_technique_that_needs_terms_it_lacks(quote):
    request = t.request(TWO_LEGS, t.basket((100, 95), (0.2, 0.3)))
    assert taken(quote, request, two_legs()) == ANY_TRADE | ESTIMATORS | {"european", "prices_variance"}
