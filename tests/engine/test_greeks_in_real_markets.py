"""Greeks beside short pillars, near dividends, unlike assets and far strikes.

Figures in the tests are from finite differences on two grids, or from quadrature, by code that is not the engine's.
"""

import math

import pytest
from scipy.integrate import quad
from scipy.stats import norm

from tests.engine import trades as t

DAY = 1 / 365
ALL = ["delta", "gamma", "vega", "rho", "theta"]
CONTINUOUS = {**t.BARRIER, "monitoring": "continuous"}


def curve(*pillars):
    return [{"time": time, "value": value} for time, value in pillars]


def estimate(result, name):
    if name == "price":
        return result.price, result.std_error
    found = getattr(result.greeks, name)
    found = found[0] if isinstance(found, list) else found
    return found.value, found.std_error


def assert_true_errors(data, expected, seeds, loosest):
    """The root mean square of n true scores has a standard error of 1/√(2n). `loosest` is a share of each figure."""
    results = [t.price(data, seed) for seed in range(seeds)]
    for name, truth in expected.items():
        values, errors = zip(*(estimate(result, name) for result in results), strict=True)
        scores = [(value - truth) / error for value, error in zip(values, errors, strict=True)]
        assert t.rms(scores) < 1 + 4 / math.sqrt(2 * seeds), name
        assert t.rms(errors) < loosest * abs(truth), name


def test_greeks_of_a_knock_in_that_must_turn_back():
    product = {**t.BARRIER, "expiry": 0.5, "barrier": 85, "knock": "in", "monitoring": t.steps(26, 0.5)}
    expected = {
        "price": 0.028298115,
        "delta": -0.00649939505,
        "gamma": 0.00143998976,
        "vega": 1.1520662,
        "rho": 0.0374899535,
        "theta": -0.254086071,
    }
    data = t.request(product, wanted=ALL)
    assert t.price(data).method.importance_sampling
    assert_true_errors(data, expected, 30, loosest=1.0)


@pytest.mark.parametrize("first", [DAY, DAY / 24, DAY / 1440])
@pytest.mark.parametrize("method", [{}, {"closed_form": False}, {"greeks": "central"}, {"greeks": "forward"}])
def test_theta_of_a_call_ignores_pillars_before_its_expiry(first, method):
    volatility = curve((first, 0.3), (7 * DAY, 0.24), (30 * DAY, 0.21), (1, 0.2))
    at = t.market(volatility=volatility, rate=curve((first, 0.01), (1, 0.05)))
    theta = t.price(t.request(t.EUROPEAN, at, wanted=["theta"], **method)).greeks.theta
    black_scholes = -6.41402755
    assert abs(theta.value - black_scholes) < 4 * theta.std_error + 1e-4
    assert theta.std_error < 0.02


def test_theta_of_a_settled_amount_beside_an_overnight_pillar():
    at = t.market(rate=curve((DAY / 1440, 0.01), (1, 0.05)), volatility=0)
    theta = t.price(t.request(t.DIGITAL, at, wanted=["theta"])).greeks.theta
    assert theta.value == pytest.approx(0.05 * math.exp(-0.05), rel=1e-6)


def test_theta_of_a_barrier_on_a_steep_curve():
    product = {**CONTINUOUS, "option": "put", "strike": 130, "barrier": 245, "direction": "up"}
    at = t.market(volatility=curve((DAY, 1.08), (7 * DAY, 0.78), (0.25, 0.66), (2, 0.6)))
    assert_true_errors(t.request(product, at, {"paths": 2**16}, wanted=["theta"]), {"theta": -8.03684767}, 10, 0.1)


def test_vega_where_a_curve_leaves_a_stretch_no_variance():
    # Only the variance to expiry counts, so this is Black and Scholes's vega. The unwatched dates make it a step.
    at = t.market(volatility=curve((0.25, 0.4), (1, 0.2)))
    product = {**t.LOOKBACK, "strike": 100, "monitoring": [1]}
    data = t.request(product, at, wanted=["vega"], steps_per_year=4)
    assert_true_errors(data, {"vega": 100 * norm.pdf(0.35)}, 10, loosest=0.1)


@pytest.mark.slow
def test_knock_out_the_day_before_a_dividend():
    at = t.market(dividends=[{"time": DAY, "amount": 2}])
    data = t.request({**CONTINUOUS, "barrier": 97}, at, wanted=["gamma", "theta"])
    assert_true_errors(data, {"gamma": 0.279828401, "theta": -61.1155686}, 30, loosest=0.15)


@pytest.mark.parametrize("closed_form", [True, False])
def test_record_of_a_lookback_struck_today_stays_still_under_a_bump(closed_form):
    data = t.request({**t.LOOKBACK, "monitoring": "continuous"}, None, {"paths": 2**17}, wanted=["gamma"])
    gamma = t.price({**data, "method": {"closed_form": closed_form}}).greeks.gamma[0]
    goldman_sosin_gatto = 0.045509
    assert abs(gamma.value - goldman_sosin_gatto) < 4 * gamma.std_error + 1e-6
    assert gamma.std_error < 0.1 * goldman_sosin_gatto


BEST_OF = {**t.DIGITAL, "strike": 84.81, "expiry": 0.25, "underlying": "best_of"}


def test_rho_on_assets_of_very_different_volatility():
    at = t.basket((100, 91.7), (0.8, 0.03), correlation=-0.9, rate=0.03)
    assert_true_errors(t.request(BEST_OF, at, wanted=["rho"]), {"rho": -0.248132014}, 10, loosest=0.01)


def test_rho_when_the_calm_asset_is_at_the_strike():
    def price(rate):
        """Independent assets both end below the strike with the product of their chances."""
        below = [
            math.exp(rate / 4) * t.black_scholes(spot, volatility, rate, 0.25, 84.81, sign=-1, digital=True)
            for spot, volatility in ((100, 0.8), (84.2, 0.03))
        ]
        return math.exp(-rate / 4) * (1 - math.prod(below))

    at = t.basket((100, 84.2), (0.8, 0.03), correlation=0, rate=0.03)
    rho = (price(0.03 + 1e-6) - price(0.03 - 1e-6)) / 2e-6
    assert_true_errors(t.request(BEST_OF, at, wanted=["rho"]), {"rho": rho}, 10, loosest=0.02)


def test_gamma_deep_in_the_money_has_an_error_when_no_path_nears_the_strike():
    at = t.market(dividends=[{"time": 0.1, "amount": 1}])
    data = t.request({**t.EUROPEAN, "strike": 70, "expiry": 0.25}, at, wanted=["gamma"])
    assert_true_errors(data, {"gamma": 5.60732392e-05}, 60, loosest=4.0)


def test_bias_of_a_wide_difference_is_in_the_error():
    # Four deviations out, a difference that suits the money is too wide, and importance sampling leaves little noise.
    data = t.request({**t.EUROPEAN, "strike": 250}, None, {"paths": 2**18}, wanted=["gamma"], importance_sampling=True)
    assert_true_errors(data, {"gamma": norm.pdf((math.log(0.4) + 0.07) / 0.2) / 20}, 5, loosest=0.01)


def test_likelihood_ratios_allow_for_an_unseen_path_that_passes_tomorrows_date():
    def price(spot, volatility=0.3, lower=105.5):
        """Quadrature over tomorrow's spot, of Black's chance that it ends above too."""
        width = volatility * math.sqrt(DAY)

        def ends_above(z):
            return norm.pdf(z) * t.black_scholes(spot * math.exp(width * z - width**2 / 2), volatility, 0, **rest)

        rest = {"years": 1 - DAY, "strike": lower, "digital": True}
        return quad(ends_above, math.log(lower / spot) / width + width / 2, 12, epsabs=1e-14)[0]

    gamma = (price(100.01) - 2 * price(100) + price(99.99)) / 0.01**2
    product = {"type": "touch", "lower": 105.5, "pays_on": "no_touch", "expiry": 1, "monitoring": [DAY, 1]}
    method = {"preset": "crude", "greeks": "likelihood_ratio"}
    data = t.request(product, t.market(volatility=0.3, rate=0), {"paths": 4096}, wanted=["gamma"], **method)
    assert all(t.within(t.price(data, seed).greeks.gamma[0], gamma) for seed in range(10))


def test_rho_beside_an_asset_with_no_volatility():
    product = {**t.DIGITAL, "underlying": "worst_of"}
    up, down = (t.black_scholes(rate=0.05 + shift, digital=True) for shift in (1e-5, -1e-5))
    data = t.request(product, t.basket((130, 100), (0, 0.2)), {"paths": 8192}, wanted=["rho"])
    found = [t.price(data, seed).greeks.rho for seed in range(10)]
    assert all(t.within(rho, (up - down) / 2e-5) and rho.std_error < 0.1 for rho in found)


def test_errors_of_rho_and_theta_allow_for_a_stencil_so_narrow_that_no_path_crosses_it():
    script = {
        "type": "script",
        "times": {"end": 1},
        "code": "pay(1 if min(spot(0, end), spot(1, end)) > 100 else 0, end)",
    }
    rho = (t.black_scholes(rate=0.05001, digital=True) - t.black_scholes(rate=0.04999, digital=True)) / 2e-5
    theta = (t.black_scholes(years=0.99999, digital=True) - t.black_scholes(years=1.00001, digital=True)) / 2e-5
    data = t.request(script, t.basket((130, 100), (0, 0.2)), {"paths": 8192}, wanted=["rho", "theta"])
    found = [t.price(data, seed).greeks for seed in range(20)]
    assert all(t.within(each.rho, rho) and t.within(each.theta, theta) for each in found)


def test_rho_of_a_barrier_whose_riskless_asset_ends_just_above_the_strike():
    spot = 100 * math.exp(0.002 - 0.05)
    up, down = (
        t.black_scholes(rate=rate) - t.black_scholes(rate=rate, strike=spot * math.exp(rate))
        for rate in (0.05001, 0.04999)
    )
    product = {**t.BARRIER, "barrier": 50, "underlying": "worst_of"}
    result = t.price(t.request(product, t.basket((spot, 100), (0, 0.2)), {"paths": 8192}, wanted=["rho"]))
    assert t.within(result.greeks.rho, (up - down) / 2e-5)
