"""The further Greeks against textbook formulas, and against the solvers of tests/validation."""

import math
from typing import get_args

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from requote.engine import InvalidRequest
from requote.engine.spec.method import Greek
from tests.engine import trades as t
from tests.validation.references import reference, risks
from tests.validation.sweep import GREEKS, RISKS, named

CURVE = [{"time": 0.3, "value": 0.02}, {"time": 0.8, "value": 0.04}, {"time": 2, "value": 0.05}]
ONE = t.market(volatility=0.25, rate=0.04)
BUCKETS = {"expiries": [0.5, 1], "moneyness": [0.8, 1, 1.2]}
WORST = {**t.DIGITAL, "underlying": "worst_of", "strike": 96}
LINGERING = {**t.HESTON, "mean_reversion": 1, "long_run_variance": 0.04, "vol_of_vol": 1.1, "spot_correlation": -0.7}
"""Its variance spends much of its time near zero."""
SIMULATED = {"closed_form": False, "conditioning": "none"}


def figures(trade, greeks, /, paths=2**14, **method):
    """{figure: (value, error)}."""
    result = t.price({**trade, "greeks": list(greeks), "accuracy": {"paths": paths}, "method": method})
    found = {name: each for greek in greeks for name, each in named(getattr(result.greeks, greek), greek).items()}
    return found | {"price": (result.price, result.std_error)}


def assert_true(found, expected, share):
    """Within four errors, none of which is more than a `share` of its Greek's largest figure."""
    for name, (truth, doubt) in expected.items():
        largest = max(abs(each) for other, (each, _) in expected.items() if other.split(".")[0] == name.split(".")[0])
        value, error = found[name]
        assert abs(value - truth) <= 4 * math.hypot(error, doubt), name
        assert error <= share * largest, name


def pair(correlation, volatilities=(0.25, 0.25)):
    return t.basket((100, 100), volatilities, correlation, rate=0.04)


@pytest.mark.parametrize(
    "method", [{}, SIMULATED, {**SIMULATED, "greeks": "central"}], ids=["formula", "auto", "named"]
)
def test_a_call_has_the_vanna_volga_and_dividend_of_black_and_scholes(method):
    high = (math.log(100 / 120) + 0.04 + 0.25**2 / 2) / 0.25
    low, density = high - 0.25, norm.pdf(high)
    exact = {
        "vanna": -density * low / 0.25,
        "volga": 100 * density * high * low / 0.25,
        "dividend": -100 * norm.cdf(high),
    }
    found = figures(t.request({**t.EUROPEAN, "strike": 120}, ONE), exact, **method)
    assert_true(found, {f"{greek}.0": (value, 1e-5 * abs(value)) for greek, value in exact.items()}, 0.1)


@pytest.mark.parametrize("correlation", [0, 0.6])
def test_an_exchange_option_has_margrabes_cross_gamma_and_correlation(correlation):
    deviation = math.sqrt(0.2**2 + 0.3**2 - 2 * correlation * 0.2 * 0.3)
    density = norm.pdf(deviation / 2) / deviation
    trade = t.request({**t.EUROPEAN, "strike": 0, "weights": [1, -1]}, pair(correlation, (0.2, 0.3)))
    exact = {"cross_gamma.0.0": density / 100, "cross_gamma.1.0": -density / 100, "correlation.0.1": -6 * density}
    found = figures(trade, ["cross_gamma", "correlation"], **SIMULATED)
    assert_true(found, {name: (value, 0.0) for name, value in exact.items()}, 0.03)
    assert found["correlation.0.0"] == (0, 0) and found["correlation.0.1"] == found["correlation.1.0"]


@pytest.mark.parametrize(
    ("trade", "paths", "share"),
    [
        pytest.param(t.request(WORST, {**pair(0.5, (0.2, 0.3)), "rate": CURVE}), 2**16, 0.25, id="worst-of"),
        pytest.param(t.request(WORST, pair(-0.9)), 2**16, 0.25, id="assets that offset one another"),
        pytest.param(t.request(t.DIGITAL, t.market(rate=CURVE), model=t.MERTON), 2**16, 0.25, id="merton"),
        pytest.param(t.request({**t.EUROPEAN, "strike": 120}, ONE, model=t.HESTON), 2**14, 0.25, id="heston"),
    ],
)
def test_simulated_greeks_are_those_of_quadrature(trade, paths, share):
    assert_true(figures(trade, GREEKS + RISKS, paths, **SIMULATED), reference(trade) | risks.reference(trade), share)


def test_a_blur_leaves_a_lingering_variance_its_narrow_peak():
    trade = t.request({**t.DIGITAL, "strike": 106}, ONE, model=LINGERING)
    found = figures(trade, ["gamma"], 2**16, **SIMULATED)
    assert_true(found, {"gamma.0": reference(trade)["gamma.0"]}, 0.1)  # by Lewis's integral


def test_a_blur_does_not_take_a_narrow_corridors_edges_past_one_another():
    """A path stays within 2% on all twelve dates with a chance under 0.22¹², since no month's can be more than that."""
    touch = {"type": "touch", "pays_on": "no_touch", "lower": 98, "upper": 102, "expiry": 1, "monitoring": t.steps(12)}
    value, error = figures(t.request(touch, ONE), ["volga"], 2**16, **SIMULATED)["volga.0"]
    assert abs(value) < 4 * error < 0.2


def test_a_lingering_variance_leaves_vega_quiet():
    trade = t.request(t.EUROPEAN, ONE, model=LINGERING)
    assert_true(figures(trade, ["vega"], **SIMULATED), {"vega.0": reference(trade)["vega.0"]}, 0.04)


@pytest.mark.parametrize("method", [{}, SIMULATED], ids=["formula", "simulated"])
def test_a_calls_buckets_are_its_vega_times_the_tents_at_its_expiry_and_strike(method):
    high = (math.log(100 / 105) + (0.04 + 0.25**2 / 2) * 0.7) / (0.25 * 0.7**0.5)
    shares = np.outer([0.6, 0.4], [0, 0.75, 0.25]) * 100 * norm.pdf(high) * 0.7**0.5
    trade = {**t.request({**t.EUROPEAN, "strike": 105, "expiry": 0.7}, ONE), "buckets": BUCKETS}
    expected = {f"vega_by_bucket.0.{row}.{column}": (each, 1e-3) for (row, column), each in np.ndenumerate(shares)}
    assert_true(figures(trade, ["vega_by_bucket"], **method), expected, 0.02)


@pytest.mark.parametrize(
    ("product", "bucket", "expected", "share"),
    [
        pytest.param({**t.ASIAN, "fixings": t.steps(4)}, "1.2", (0.5154, 0.0005), 0.03, id="tents between the dates"),
        pytest.param(t.DIGITAL, "1.2", (-0.9581, 0.0004), 0.02, id="a jump on a node"),
        pytest.param({**t.DIGITAL, "strike": 103}, "1.2", (-2.0055, 0.0001), 0.05, id="a jump beside a node"),
    ],
)
def test_a_bucket_is_that_of_dupires_equation(product, bucket, expected, share):
    """The figures are by the finite differences of tests/validation, under the local volatility that a tent gives."""
    found = figures({**t.request(product, ONE), "buckets": BUCKETS}, ["vega_by_bucket"], 2**17, closed_form=False)
    assert_true(found, {f"vega_by_bucket.0.{bucket}": expected}, share)


def test_a_continuous_barriers_bucket_is_that_of_dupires_equation():
    trade = {**t.request({**t.BARRIER, "barrier": 85, "monitoring": "continuous"}, ONE), "buckets": BUCKETS}
    value, error = figures(trade, ["vega_by_bucket"], 2**17)["vega_by_bucket.0.0.1"]
    assert abs(value - 0.124) < 4 * error < 1.5  # by the same finite differences


@pytest.mark.parametrize("model", ["black_scholes", "merton", "heston"])
def test_parts_sum_to_the_total_that_another_quote_finds(model):
    trade = t.request(t.BARRIER, t.market(rate=CURVE), model=t.MODELS[model])
    totals = figures(trade, ["vega", "rho"], seed=2)
    found = figures(trade, ["vega", "rho", "vega_by_bucket", "rho_by_pillar"])
    for total, part in (("vega.0", "vega_by_bucket"), ("rho", "rho_by_pillar")):
        assert sum(value for name, (value, _) in found.items() if part in name) == pytest.approx(found[total][0])
        assert abs(found[total][0] - totals[total][0]) < 4 * math.hypot(found[total][1], totals[total][1])


@pytest.mark.parametrize("greek", get_args(Greek))
def test_each_greek_can_be_asked_alone_of_one_asset(greek):
    found = figures(t.request(t.BARRIER, ONE), [greek], 256)
    del found["price"]
    assert np.isfinite(list(found.values())).all() and any(value for value, _ in found.values()) != (
        greek == "correlation"
    )


def test_a_correlation_near_one_has_its_greek_and_one_itself_is_refused():
    """A surface's steps have correlations of their own, which may be singular where the market's is not."""
    market = pair(0.999998)
    market["assets"][0]["volatility"] = {
        "quotes": [
            {"expiry": 1, "strike": strike, "volatility": 0.25 - (strike - 100) / 1000} for strike in (80, 100, 120)
        ]
    }
    trade = t.request({**t.ASIAN, "underlying": "worst_of"}, market, model={"type": "local_volatility"})
    assert np.isfinite(figures(trade, ["correlation"], 256)["correlation.0.1"]).all()
    with pytest.raises(InvalidRequest, match="singular"):
        figures({**trade, "market": {**market, "correlation": 1}}, ["correlation"])


def test_a_digital_on_assets_that_all_but_cancel_has_a_true_gamma():
    """The reference is a second difference of the bivariate normal's chance, by quadrature."""

    def price(spot):
        one, other = ((math.log(each / 100) + 0.04 - 0.25**2 / 2) / 0.25 for each in (spot, 100))
        chance = quad(lambda z: norm.pdf(z) * norm.cdf((other + 0.995 * z) / math.sqrt(1 - 0.995**2)), -1, one)[0]
        return math.exp(-0.04) * chance

    gamma = (price(100.05) - 2 * price(100) + price(99.95)) / 0.05**2
    found = figures(t.request({**WORST, "strike": 100}, pair(-0.995)), ["gamma"], 2**19, **SIMULATED)
    assert_true(found, {"gamma.0": (gamma, 0.0), "gamma.1": (gamma, 0.0)}, 0.15)


@pytest.mark.parametrize("estimator", ["central", "forward"])
def test_a_named_difference_that_no_path_crosses_has_a_true_error(estimator):
    """Against Black and Scholes's delta of a digital, which about one path in 300 tells of."""
    low = (math.log(100 / 60) + 0.04 - 0.25**2 / 2) / 0.25
    trade = t.request({**t.DIGITAL, "strike": 60}, ONE, {"paths": 256}, preset="crude", greeks=estimator)
    found = [t.price({**trade, "greeks": ["delta"]}, seed).greeks.delta[0] for seed in range(20)]
    assert any(each.value == 0 for each in found)
    assert 0.2 < t.rms([(each.value - math.exp(-0.04) * norm.pdf(low) / 25) / each.std_error for each in found]) < 1.3


def test_buckets_leave_a_quanto_without_volatility_its_vega():
    """A call that is sure to pay loses the covariance with the exchange rate from its forward."""
    quanto = {"rate": 0.02, "fx_volatility": 0.1, "correlation": 0.5}
    alone, call = t.market(volatility=0, rate=0.04, quanto=quanto), {**t.EUROPEAN, "strike": 0}
    vega = -100 * math.exp(0.02 - 0.04) * 0.05
    buckets = figures(t.request(call, alone), ["vega_by_bucket"])
    assert sum(value for name, (value, _) in buckets.items() if name != "price") == pytest.approx(vega, rel=1e-5)
    both = {**alone, "assets": [*alone["assets"], {"spot": 100, "volatility": 0.2}], "correlation": 0}
    found = figures(t.request({**call, "weights": [1, 1]}, both), ["vega", "vega_by_bucket"], 2**16)
    assert_true(found, {"vega.0": (vega, 0.0)}, 0.1)
