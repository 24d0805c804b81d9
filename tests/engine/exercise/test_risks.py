"""Second derivatives by the volatility, and the Greeks with many figures, under a policy."""

import json
import math
from itertools import product
from typing import get_args

import numpy as np
import pytest
from scipy.stats import norm

from requote.engine.exercise import choices, training
from requote.engine.exercise.volga import Refits
from requote.engine.jobs import parse, start
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.method import Greek
from tests.engine.exercise.finite_differences import option
from tests.engine.exercise.lattice import on_two_assets
from tests.engine.exercise.options import american, asset, bermudan, finish, price, skewed, trade
from tests.engine.exercise.test_ticks import expanded, moved, refined
from tests.engine.trades import MERTON

STEPS = {"spot": 1.0, "volatility": 0.008, "dividend_yield": 0.002, "rate": 0.002, "correlation": 0.02}
HESTON = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.04, "vol_of_vol": 0.6, "spot_correlation": -0.7}


def derivative(request, *paths):
    """By the market's numbers at these paths: of QuantLib's finite differences, or of the lattice on two assets."""
    total, steps = 0.0, [next(STEPS[key] for key in path if key in STEPS) for path in paths]
    for signs in product((-1, 1), repeat=len(paths)):
        bumped = json.loads(json.dumps(request))
        for (*keys, last), sign, step in zip(paths, signs, steps, strict=True):
            terms = bumped["market"]
            for key in keys:
                terms = terms[key]
            terms[last] += sign * step / len(paths)
        two = len(request["market"]["assets"]) == 2
        total += math.prod(signs) * (on_two_assets(bumped) if two else option(bumped).NPV())
    return total / math.prod(2 * step / len(paths) for step in steps)


def of(field, index=0):
    return "assets", index, field


def assert_near(estimate, truth, most_error):
    assert estimate.value == pytest.approx(truth, abs=4 * estimate.std_error)
    assert estimate.std_error < most_error


def assert_sum(parts, total):
    error = math.hypot(total.std_error, *(each.std_error for each in parts))
    assert sum(each.value for each in parts) == pytest.approx(total.value, abs=4 * error)
    assert error < 0.04 * abs(total.value)


def curve(*values):
    return [{"time": time, "value": value} for time, value in zip((0.25, 0.5, 1), values, strict=True)]


IN_THE_MONEY = trade(bermudan(), asset(90), rate=0.08)


@pytest.mark.parametrize("request_", [IN_THE_MONEY, trade(american(), asset(110))], ids=["bermudan", "american"])
def test_volga_vanna_and_dividend_match_finite_differences(request_):
    greeks = price(request_, {"paths": 8192}, ["volga", "vanna", "dividend"]).greeks
    assert_near(greeks.volga[0], derivative(request_, of("volatility"), of("volatility")), 10)
    assert_near(greeks.vanna[0], derivative(request_, of("spot"), of("volatility")), 0.06)
    assert_near(greeks.dividend[0], derivative(request_, of("dividend_yield")), 0.3)


def test_a_volga_with_no_time_for_its_policies_has_what_it_misses_in_its_error(monkeypatch):
    def late(contract, *_):
        return Refits.unfitted(contract)
        yield

    monkeypatch.setattr(training, "fit_refits", late)
    volga = price(IN_THE_MONEY, {"paths": 4096}, ["volga"]).greeks.volga[0]
    assert 100 < derivative(IN_THE_MONEY, of("volatility"), of("volatility")) - volga.value < 2 * volga.std_error


@pytest.mark.parametrize("estimator", ["central", "frozen_exercise"])
def test_the_risks_of_two_assets_match_a_lattice(estimator, monkeypatch):
    names = ["cross_gamma", "correlation", "dividend"]
    if estimator == "frozen_exercise":
        monkeypatch.setattr(choices, "_FEW_FIGURES", dict.fromkeys(names, 0))
    assets = asset(dividend_yield=0.1), asset(95, 0.3, 0.1)
    request = trade(bermudan("call", 3, 2, underlying="best_of"), *assets, correlation=0.3)
    greeks = price(request, {"paths": 16_384}, names).greeks
    assert {greeks.estimators[name] for name in names} == {estimator}
    assert_near(greeks.cross_gamma[0][1], derivative(request, of("spot"), of("spot", 1)), 3e-4)
    assert_near(greeks.correlation[0][1], derivative(request, ("correlation",)), 0.1)
    assert_near(greeks.dividend[1], derivative(request, of("dividend_yield", 1)), 0.6)


@pytest.mark.slow
def test_each_assets_volga_and_vanna_match_a_lattice():
    request = trade(bermudan(dates=6), asset(90), asset(100, 0.3), rate=0.08, correlation=-0.3)
    greeks = price(request, {"paths": 65_536}, ["volga", "vanna"]).greeks
    for index in range(2):
        spot, volatility = of("spot", index), of("volatility", index)
        assert_near(greeks.volga[index], derivative(request, volatility, volatility), 5)
        assert_near(greeks.vanna[index], derivative(request, spot, volatility), 0.02)


def test_rho_by_pillar_matches_finite_differences():
    request = trade(american(strike=99), asset(volatility=0.25), rate=curve(0.06, 0.07, 0.08))
    greeks = price(request, greeks=["rho", "rho_by_pillar"]).greeks
    assert greeks.estimators == {"rho": "central", "rho_by_pillar": "frozen_exercise"}
    for pillar, rho in enumerate(greeks.rho_by_pillar):
        assert_near(rho, derivative(request, ("rate", pillar, "value")), 0.4)
    assert_sum(greeks.rho_by_pillar, greeks.rho)


def test_a_call_that_is_never_exercised_early_has_its_vega_at_its_own_strike_and_expiry():
    buckets = {"expiries": [0.5, 1], "moneyness": [0.8, 1, 1.2]}
    result = price(trade(bermudan("call", 4, strike=105)) | {"buckets": buckets}, greeks=["vega_by_bucket"])
    vega = 100 * norm.pdf((math.log(100 / 105) + 0.07) / 0.2)  # Black and Scholes
    for row, shares in zip(result.greeks.vega_by_bucket[0], ([0, 0, 0], [0, 0.75, 0.25]), strict=True):
        for bucket, share in zip(row, shares, strict=True):
            assert_near(bucket, share * vega, 0.5)


def test_buckets_leave_the_price_as_it_is_and_sum_at_each_expiry_to_a_curves_vega():
    """Both curves agree at the exercise dates, which are all that the price depends on."""
    request = trade(bermudan() | {"exercise": [0.25, 0.5, 1]}, rate=0.08)
    plain = price(request, {"paths": 8192})
    result = price(request | {"buckets": {"expiries": [0.25, 0.5, 1]}}, {"paths": 8192}, ["vega_by_bucket"])
    assert (result.price, result.std_error) == pytest.approx((plain.price, plain.std_error), rel=1e-6)
    request["market"]["assets"][0]["volatility"] = curve(0.2, 0.2, 0.2)
    for expiry, row in enumerate(result.greeks.vega_by_bucket[0]):
        error, truth = (
            math.hypot(*(e.std_error for e in row)),
            derivative(request, (*of("volatility"), expiry, "value")),
        )
        assert sum(each.value for each in row) == pytest.approx(truth, abs=4 * error)
        assert error < 0.6


SLOPED = asset(volatility=curve(0.3, 0.27, 0.25))
QUANTO = {"quanto": {"rate": 0.01, "fx_volatility": 0.3, "correlation": 0.8}}
SUMMED = {
    "an average": trade(bermudan(dates=2) | {"fixings": [0.2, 0.4, 0.5, 0.8, 1]}, SLOPED),
    "jumps": trade(bermudan(dates=3), SLOPED, model=MERTON),
    "a random volatility": trade(bermudan(dates=2), model=HESTON),
    "a surface": trade(bermudan(dates=3), skewed(), model={"type": "local_volatility"}),
    "a quanto": trade(bermudan(dates=3), SLOPED | QUANTO),
}


@pytest.mark.parametrize("request_", SUMMED.values(), ids=SUMMED)
def test_frozen_parts_sum_to_the_differences_of_their_totals(request_):
    request = request_ | {"market": request_["market"] | {"rate": curve(0.04, 0.05, 0.06)}}
    greeks = price(request, {"paths": 8192}, ["vega", "rho", "vega_by_bucket", "rho_by_pillar"]).greeks
    assert_sum([bucket for row in greeks.vega_by_bucket[0] for bucket in row], greeks.vega[0])
    assert_sum(greeks.rho_by_pillar, greeks.rho)


def test_an_american_that_is_exercised_now_has_no_risk_but_delta():
    request = trade(american(), asset(50), asset(50, 0.3), rate=curve(0.1, 0.1, 0.1), correlation=0.3)
    greeks = price(request, {"std_error": 0.1}, get_args(Greek)).greeks
    assert [each.value for each in greeks.delta] == pytest.approx([-0.5, -0.5])
    for name in set(get_args(Greek)) - {"delta"}:
        assert not any(each.value or each.std_error for each in np.ravel(np.array(getattr(greeks, name), object)))


def test_a_target_for_a_greek_that_has_no_figures_is_met():
    assert price(trade(bermudan(dates=2)), {"greeks": {"correlation": 0.1}}, ["correlation"]).converged


def test_a_sweep_is_allowed_where_differences_would_be_too_large():
    request = trade(bermudan(dates=300), *[asset()] * 30, correlation=0.3)
    start(parse("quote", request | {"greeks": ["correlation", "dividend"]}), 1)
    with pytest.raises(InvalidRequest, match="markets of 300 dates"):
        start(parse("quote", request | {"greeks": ["vanna"]}), 1)


@pytest.mark.slow
def test_volga_and_pillars_are_true_after_a_tick():
    request = trade(bermudan(dates=4), asset(90), rate=curve(0.06, 0.07, 0.08)) | {"greeks": ["volga", "rho_by_pillar"]}
    tick = moved(request, 0.0005, minutes=0)
    anchor = refined(request)[1]
    results = finish(tick, anchor.model_copy(update={"proxy": None}), seed=2).result, finish(tick, anchor).result
    assert results[0].anchor.used_as == "policy" and expanded(results[1])
    volga, rho = derivative(tick, of("volatility"), of("volatility")), derivative(tick, ("rate", 1, "value"))
    for result in results:
        assert_near(result.greeks.volga[0], volga, 10)
        assert_near(result.greeks.rho_by_pillar[1], rho, 0.3)
