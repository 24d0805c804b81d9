"""Re-quotes that carry their anchor's figures under its policy, and those that must not."""

import math
from copy import deepcopy
from functools import cache

import numpy as np
import pytest

from requote.engine import Pricer
from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.anchors.refinement import refinement
from requote.engine.exercise import option_fitting
from requote.engine.jobs import parse, start
from requote.engine.numerics.rounds import drive
from tests.engine.exercise.options import american, asset, bermudan, estimates, finish, skewed, solved, trade
from tests.engine.trades import MERTON

MINUTE = 1 / 525_600
GREEKS = ["delta", "gamma", "vega"]
PUT = trade(bermudan(dates=4)) | {"greeks": GREEKS}


def moved(request, *returns, minutes=1):
    request = deepcopy(request)
    market = request["market"]
    market["as_of"] = market.get("as_of", 0) + minutes * MINUTE
    for each, by in zip(market["assets"], returns, strict=False):
        each["spot"] *= 1 + by
    return request


def expanded(result):
    return result.anchor is not None and result.anchor.used_as == "expansion"


def refined(request, seed=1):
    """A cold quote's result, and the anchor with a proxy that it has, or that a worker makes after a tick."""
    cold = finish(request, seed=seed)
    anchors = keep([cold.anchor], finish(moved(request, 1e-4, 1e-4), cold.anchor, seed=seed).anchor)
    anchors[-1] = anchors[-1].with_accounts(spent=1e15)
    if not anchors[0].proxy:
        anchors = keep(anchors, drive(start(refinement(anchors), seed, anchors, refining=True), 600).anchor)
    return cold.result, Anchor.model_validate_json(anchors[0].model_dump_json())


@cache
def put():
    return refined(PUT)


def assert_solved(request, result):
    expected = solved(request)
    for figure, (value, error) in estimates(result).items():
        truth, its_error = expected[figure]
        assert value == pytest.approx(truth, abs=4 * math.hypot(error, its_error)), figure


def test_a_tick_runs_nothing_and_is_as_tight_as_a_cold_quote():
    cold, anchor = put()
    with pytest.raises(StopIteration) as stop:
        next(start(parse("quote", moved(PUT, 0.003, minutes=30)), 2, [anchor]))
    result = stop.value.value.result
    assert (result.anchor.id, result.anchor.price, result.paths) == (anchor.id, anchor.price, 0)
    for figure, (_, error) in estimates(result).items():
        assert error <= 1.25 * estimates(cold)[figure][1]
    low, high = result.confidence_interval
    assert low < result.bounds.lower.value == result.price <= result.bounds.upper.value < high
    assert result.std_error > result.bounds.lower.std_error and result.method.early_exercise == "regression"


@pytest.mark.slow
@pytest.mark.parametrize(("more", "ways"), [(["rho"], ("expansion", "control")), (["rho", "theta"], ("policy",))])
def test_the_errors_of_a_far_tick_are_true(more, ways):
    """A proxy doesn't vouch for theta after a day, so a quote that asks for it runs under the stored policy."""
    request = trade(bermudan(dates=3)) | {"greeks": [*GREEKS, *more]}
    far = moved(request, -0.01, minutes=1440)
    expected, scores = solved(far), []
    for seed in range(20):
        result = finish(far, refined(request, seed)[1]).result
        assert result.anchor.used_as in ways
        scores += [(value - expected[name][0]) / error for name, (value, error) in estimates(result).items()]
    assert 0.6 < math.sqrt(np.mean(np.square(scores))) < 1.2


DIVIDEND = [{"time": 0.3, "amount": 3}]
CARRIED = {
    "an american call with a dividend": trade(american("call", 0.5, 105), asset(dividends=DIVIDEND)),
    "a surface": trade(bermudan(dates=2), skewed(), model={"type": "local_volatility"}),
    "a worst-of": pytest.param(
        trade(bermudan(dates=2, underlying="worst_of"), asset(), asset(95, 0.3), correlation=0.3),
        marks=pytest.mark.slow,
    ),
    "jumps": pytest.param(trade(bermudan(dates=4), model=MERTON), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("request_", CARRIED.values(), ids=CARRIED)
def test_a_carried_quote_matches_finite_differences(request_):
    request = request_ | {"greeks": GREEKS, "accuracy": {"std_error": 0.02}}
    tick = moved(request, 0.006, -0.004, minutes=200)
    tick["market"]["rate"] += 1e-4
    result = finish(tick, refined(request)[1]).result
    assert expanded(result)
    assert_solved(tick, result)


def test_a_remainder_keeps_the_anchors_hedge_though_like_assets_have_drifted_apart(monkeypatch):
    request = trade(bermudan(dates=2, underlying="worst_of"), asset(), asset(), correlation=0.3)
    request |= {"greeks": ["delta"], "accuracy": {"std_error": 0.02}}
    anchor, tick = refined(request)[1], moved(request, 0.02, -0.02, minutes=1440)
    tick["market"]["assets"][0] |= {"volatility": 0.203, "dividend_yield": 1e-4}
    monkeypatch.delattr(option_fitting._Sample, "_regress")  # which fits a hedge
    result = finish(tick, anchor).result
    assert result.anchor.used_as == "control" and result.converged
    assert_solved(tick, result)


def test_a_long_drift_is_mostly_carried_and_stays_true():
    pricer, request, carried = Pricer(), PUT | {"method": {"seed": 1}}, 0
    for _ in range(60):
        request = moved(request, -0.001)
        result = pricer.quote(request)
        carried += expanded(result)
        pricer.refine()
    assert carried >= 45
    assert_solved(request, result)


@pytest.mark.parametrize(
    "request_",
    [
        moved(PUT, -0.15),
        moved(PUT, 0, minutes=140_000),
        trade(bermudan(dates=4), asset(volatility=0.23)),
        trade(bermudan(dates=4), asset(dividends=DIVIDEND)),
        PUT | {"greeks": ["rho"]},
        PUT | {"greeks": [], "accuracy": {"std_error": 0.0005}},
        PUT | {"accuracy": {"paths": 512}},
        PUT | {"greeks": [], "method": {"antithetic": True}},
        PUT | {"greeks": [], "method": {"early_exercise": "bundling"}},
    ],
    ids=["gap", "past a date", "volatility", "dividend", "new greek", "tighter", "paths", "technique", "method"],
)
def test_what_a_proxy_cannot_answer_takes_paths(request_):
    result = finish(request_, put()[1]).result
    assert result.paths and result.converged


def test_an_americans_policy_is_not_carried_far_in_time():
    request = trade(american())
    anchor = refined(request)[1]
    assert expanded(finish(moved(request, 0, minutes=5000), anchor).result)
    assert not expanded(finish(moved(request, 0, minutes=15_000), anchor).result)


def test_an_anchor_whose_bounds_are_damaged_is_not_carried():
    anchor = put()[1]
    damaged = anchor.model_copy(update={"policy": anchor.policy | {"bracket": {"party": "?"}}})
    assert finish(moved(PUT, 0.001), damaged).result.paths


def test_an_american_that_is_best_exercised_stays_exact_as_it_ticks():
    request = trade(american(), asset(70)) | {"greeks": GREEKS}
    result = finish(moved(request, 0.002), finish(request).anchor).result
    assert (
        result.anchor.used_as == "policy"
        and result.paths == 0
        and (result.price, result.std_error) == (100 - 70 * 1.002, 0)
    )
    assert (result.bounds.upper.value, result.greeks.delta[0].value) == (result.price, -1)


def test_a_tick_never_passes_over_exercise_today():
    """The anchor is a minute before a date on which the put is best exercised."""
    request = trade(bermudan(dates=4), asset(70), as_of=0.25 - MINUTE)
    on_the_date = trade(bermudan(dates=4), asset(70.1), as_of=0.25)
    assert finish(on_the_date, finish(request).anchor).result.price == 100 - 70.1
