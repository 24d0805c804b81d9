"""The bias of time steps is measured, refined away, and allowed for in the error."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import hyp1f1, poch

from requote.engine import Pricer
from requote.engine.cases.case import PricingCase
from requote.engine.cases.probe import Probe
from requote.engine.greeks.wanted import Wanted
from requote.engine.numerics import rounds
from requote.engine.numerics.rounds import drive
from requote.engine.pricing.multilevel import Levels
from requote.engine.spec.plan import Plan
from requote.service.papers.trial import prepared
from tests.engine import trades as t
from tests.validation.trades import random_trade

WILD = {**t.HESTON, "mean_reversion": 2, "long_run_variance": 0.04, "vol_of_vol": 1, "spot_correlation": -0.7}
TIGHT = {**t.CLIQUET, "resets": t.steps(12), "local_floor": -0.01, "local_cap": 0.01, "notional": 1}
TIGHT_PRICE, TIGHT_ERROR = 0.037479, 4e-5
"""From a simulation with exact variances, 240 steps a year, by code that is not the engine's."""
AT = t.market(volatility=0.15, rate=0.03)
SKEW = {"quotes": [{"expiry": 1, "strike": k, "volatility": v} for k, v in ((80, 0.26), (100, 0.2), (120, 0.17))]}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """It moves a nanosecond at each reading, so that time runs out only where a test makes it."""
    readings = itertools.count()
    clock = SimpleNamespace(now=lambda: next(readings) / 1e9)
    monkeypatch.setattr(rounds, "clock", clock)
    return clock


@pytest.fixture
def no_time(clock):
    """An hour passes at each reading, so only the rounds that an answer can't do without are run."""
    clock.now = itertools.count(step=3600).__next__


def codes(result):
    return [warning.code for warning in result.warnings]


def test_grid_is_refined_until_its_bias_is_inside_the_target():
    result = t.price(t.request(TIGHT, AT, model=WILD))
    assert t.within(result, TIGHT_PRICE, other_error=TIGHT_ERROR)
    assert result.converged and result.std_error <= 1e-4 and not result.warnings


def test_named_grid_is_kept_and_its_bias_is_warned_of():
    result = t.price(t.request(TIGHT, AT, model=WILD, steps_per_year=32))
    assert result.method.steps_per_year == 32
    assert not t.within(result, TIGHT_PRICE, 8, TIGHT_ERROR)
    assert codes(result) == ["time_step_bias"]


def test_bias_is_in_the_error_when_the_paths_are_given():
    result = t.price(t.request(TIGHT, AT, {"paths": 2**14}, WILD))
    assert result.paths == 2**14
    assert t.within(result, TIGHT_PRICE, other_error=TIGHT_ERROR)


def test_bias_that_is_too_dear_to_measure_in_time_is_warned_of(no_time):
    large = t.basket([100] * 100, [0.2] * 100)
    result = t.price(t.request({**t.EUROPEAN, "expiry": 30}, large, model=t.HESTON))
    assert not result.converged and {"not_converged", "time_step_bias"} <= set(codes(result))


def test_errors_of_a_price_and_its_greeks_are_true_with_feller_broken():
    # Heston's formula is the reference: it shares nothing with the steps, and is itself tested against QuantLib.
    product, wanted = {**t.EUROPEAN, "option": "put", "strike": 90, "expiry": 0.5}, ["delta", "vega", "theta"]
    truth = t.price(t.request(product, AT, model=WILD, wanted=wanted))
    data = t.request(product, AT, {"std_error": 0.02}, WILD, wanted=wanted, closed_form=False)

    def figures(result):
        greeks = result.greeks
        estimates = [greeks.delta[0], greeks.vega[0], greeks.theta]
        return np.array([(result.price, result.std_error), *((each.value, each.std_error) for each in estimates)])

    found = np.array([figures(t.price(data, seed)) for seed in range(12)])
    for scores in ((found[:, :, 0] - figures(truth)[:, 0]) / found[:, :, 1]).T:
        assert t.rms(scores) < 1 + 4 / math.sqrt(2 * 12)


def test_requote_takes_its_anchors_grid_and_allowance_until_the_market_has_moved():
    def quote(volatility, anchors=()):
        history = {"fixings": [{"time": 0, "spots": [100]}]}
        at = t.market(volatility=volatility, rate=0.03)
        return t.finish(t.request(TIGHT, at, {"std_error": 4e-4}, WILD, history, resimulation="aligned"), 1, anchors)

    cold = quote(0.15)
    assert cold.result.method.steps_per_year > 32
    assert cold.result.std_error == pytest.approx(math.hypot(cold.anchor.std_error, cold.anchor.biases.time_steps))
    near, far = quote(0.1501, [cold.anchor]), quote(0.25, [cold.anchor])
    assert near.result.anchor and near.result.method.steps_per_year == cold.result.method.steps_per_year
    assert (near.anchor.biases.time_steps, near.anchor.measured_at) == (
        cold.anchor.biases.time_steps,
        cold.anchor.inputs,
    )
    assert near.result.std_error > near.anchor.std_error
    assert far.anchor.measured_at is None and far.anchor.biases.time_steps != cold.anchor.biases.time_steps


def test_compared_methods_share_a_grid_that_is_fine_enough():
    quote = t.request(TIGHT, AT, {"std_error": 4e-4}, WILD, seed=1)
    results = Pricer().compare({"quote": quote, "methods": [{"preset": "crude"}, {"antithetic": True}]}).methods
    assert results[0].method.steps_per_year == results[1].method.steps_per_year > 32
    assert all(t.within(result, TIGHT_PRICE, other_error=TIGHT_ERROR) for result in results)


def test_thinned_grid_has_the_jumps_of_the_finer_one():
    fine = prepared(t.request(t.EUROPEAN, model=t.MERTON), steps_per_year=8).case
    coarse = PricingCase(fine.trade, fine.times[fine.thinned_steps])
    draws = np.random.default_rng(1).standard_normal((8, 3, 20_000))
    block = fine.on(draws)
    merged = block.under(coarse).draws
    assert coarse.on(merged).paths.spots[-1] == pytest.approx(block.paths.spots[-1], rel=1e-9)
    assert np.abs(merged.mean(2)).max() < 4 / math.sqrt(20_000)
    assert np.abs(merged.std(2) - 1).max() < 4 / math.sqrt(40_000)


@pytest.mark.parametrize(
    ("cell", "index", "expected"),
    [("continuous_barrier/two_assets", 18, 4.4658), ("continuous_lookback/two_assets", 14, 43.592)],
)
def test_a_quote_that_has_no_time_to_refine_keeps_the_bias_in_its_error(no_time, cell, index, expected):
    """Against the sweep's finite differences. Their first grids miss by 0.74 and 0.2."""
    result = t.price({**random_trade(0, cell, index), "accuracy": {}})
    assert not result.converged
    assert t.within(result, expected, errors=3)


def test_bias_is_still_measured_well_when_the_pilots_have_taken_all_the_time(clock):
    """Against a run of as many paths with no limit. Time is up once a pilot has 32,768 of them."""
    knock_in = {**t.BARRIER, "knock": "in", "barrier": 85, "monitoring": t.steps(12)}

    def watch(progress):
        if progress.paths >= 32_768:
            clock.now = lambda: 1e6

    result = Pricer().quote(t.request(knock_in, None, {"std_error": 1e-7}, t.HESTON, seed=1), watch)
    alone = t.price(t.request(knock_in, None, {"paths": result.paths}, t.HESTON), 2)
    assert not result.converged and t.within(result, alone.price, other_error=alone.std_error)
    assert result.std_error < 5 * alone.std_error


@pytest.mark.parametrize("model", [WILD, t.REVERTING, None], ids=["heston", "reverting", "local_volatility"])
def test_paths_have_the_same_bits_whatever_was_read_of_earlier_blocks(model):
    at = t.basket() if model else t.market(volatility=SKEW)
    case = prepared(t.request(t.ASIAN, at, model=model), steps_per_year=24).case
    draws = np.random.default_rng(0).standard_normal((case.times.size, case.factors, 64))
    first = case.on(draws)
    payoffs, spots, variances = first.payoffs, first.paths.spots, first.paths.variances
    later = case.on(draws)
    assert (later.payoffs == payoffs).all() and (later.paths.variances == variances).all()
    assert (later.paths.spots == spots).all()
    np.testing.assert_allclose(first.paths.at(case.rows), spots[case.rows], rtol=1e-13)


@pytest.mark.parametrize(("kappa", "theta", "epsilon"), [(1.0, 0.04, 1.0), (1.5, 0.05, 0.6)])
@pytest.mark.slow
def test_covariance_is_true_on_a_coarse_grid_though_the_variances_linger_at_zero(kappa, theta, epsilon):
    # With independent variances, E[log S₁ · log S₂] is c∫(E√v)² dt + (θT/2)². Each v is a scaled noncentral χ².
    correlation = 0.9

    def mean_volatility(years):
        scale = epsilon**2 * -math.expm1(-kappa * years) / (4 * kappa)
        half, centre = 2 * kappa * theta / epsilon**2, theta * math.exp(-kappa * years) / scale
        return math.sqrt(2 * scale) * poch(half, 0.5) * hyp1f1(-0.5, half, -centre / 2)

    truth = correlation * quad(lambda years: mean_volatility(years) ** 2, 0, 1)[0] + theta**2 / 4
    model = {"type": "heston", "mean_reversion": kappa, "long_run_variance": theta, "vol_of_vol": epsilon}
    model["volatility_correlation"] = 0
    product = {"type": "script", "times": {"end": 1}, "code": "pay(log(spot(0, end)) * log(spot(1, end)), end)"}
    at = {"rate": 0, "correlation": correlation, "assets": [{"spot": 1, "volatility": theta**0.5}] * 2}
    result = t.price(t.request(product, at, {"std_error": truth / 100}, model))
    assert t.within(result, truth) and result.converged
    assert result.method.steps_per_year <= 128
    coarse = t.price(t.request(product, at, {"paths": 2**18}, model, steps_per_year=32))
    assert t.within(coarse, truth) and coarse.std_error < truth / 100


def test_probes_doubt_counts_in_full():
    case = prepared(t.request(t.DIGITAL, AT, model=WILD), steps_per_year=32).case
    probe = Probe(case, lambda fine, coarse: Levels(fine, coarse, Plan(), 1, None, Wanted()))
    drive(probe.run.grow(256), math.inf)
    bias, doubt = probe.bias(0, case)
    assert probe.bound(0, case) == max(bias, doubt) > 1e-3


def test_barrier_on_every_step_is_probed_on_fewer_dates_and_keeps_its_grid():
    weekly = {**t.BARRIER, "direction": "up", "knock": "out", "barrier": 125, "monitoring": t.steps(52)}
    data = t.request(weekly, None, {"std_error": 0.02}, t.HESTON)
    finished, fine = t.finish(data, 1), t.price({**data, "method": {"steps_per_year": 208}}, 2)
    assert finished.result.method.steps_per_year <= 52 and 0 < finished.anchor.biases.time_steps < 0.0124
    assert t.within(finished.result, fine.price, other_error=fine.std_error)
