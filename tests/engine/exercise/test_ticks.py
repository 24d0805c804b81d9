"""Re-quotes that step from their anchor with no paths, and those that must not."""

import math
from copy import deepcopy
from functools import cache

import numpy as np
import pytest

from requote.engine import Pricer
from requote.engine.anchors.anchor import Anchor
from requote.engine.exercise.expansion import OFFSETS, Expansion
from requote.engine.jobs import parse, start
from tests.engine.exercise.options import american, asset, bermudan, codes, estimates, finish, skewed, solved, trade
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


def stepped(result):
    return result.anchor is not None and result.anchor.used_as == "expansion"


def surveyed(request, seed=1):
    """A cold quote's result, and the anchor that the first tick leaves."""
    cold = finish(request, seed=seed)
    first = finish(moved(request, 1e-4, 1e-4), cold.anchor, seed=seed)
    assert stepped(first.result)
    return cold.result, Anchor.model_validate_json(first.anchor.model_dump_json())


@cache
def put():
    return surveyed(PUT)


def assert_solved(request, result):
    expected = solved(request)
    for figure, (value, error) in estimates(result).items():
        truth, its_error = expected[figure]
        assert value == pytest.approx(truth, abs=4 * math.hypot(error, its_error)), figure


@pytest.mark.parametrize("assets", [1, 3, 4])
def test_the_expansion_is_exact_for_a_polynomial_that_it_holds(assets):
    def figures(first, last, time, volatility):
        """The price, and its delta, gamma and vega by the first asset."""
        price = first**4 + first**2 * last + 3 * first * time + volatility * (1 + last**2)
        return price, 4 * first**3 + 2 * first * last + 3 * time, 12 * first**2 + 2 * last, 1 + last**2

    expansion, others = Expansion(assets, tuple(GREEKS)), assets > 1
    steps = np.linspace(0.5, 2, expansion.powers.shape[1])
    points = (OFFSETS[expansion.powers] * steps).T
    prices = figures(points[0], others * points[assets - 1], points[assets], points[assets + 1])[0]
    move = np.linspace(0.3, -0.2, assets + 1)
    changes = list(expansion.changes(expansion.coefficients(np.tile(prices[:, None], 8)), steps, 0 * steps, move))
    at = move * steps[: assets + 1]
    expected = np.subtract(figures(at[0], others * at[assets - 1], at[assets], 0), figures(0, 0, 0, 0))
    assert [changes[place][1].value for place in (0, 1, 1 + assets, 1 + 2 * assets)] == pytest.approx(
        expected, abs=1e-9
    )


def test_after_the_first_tick_a_tick_runs_nothing_and_is_as_tight_as_its_anchor():
    cold, anchor = put()
    with pytest.raises(StopIteration) as stop:
        next(start(parse("quote", moved(PUT, 0.003, minutes=30)), 2, [anchor]))
    result = stop.value.value.result
    assert (result.anchor.id, result.anchor.price, result.paths) == (anchor.id, cold.price, 0)
    for figure, (_, error) in estimates(result).items():
        assert 1 < error / estimates(cold)[figure][1] <= 1.25
    low, high = result.confidence_interval
    assert low < result.bounds.lower.value == result.price <= result.bounds.upper.value < high


def test_the_error_of_a_step_itself_is_true():
    """The anchor's own miss is taken off, and so is its variance. A tick's targets may be looser than its anchor's."""
    request = trade(bermudan(dates=3)) | {"greeks": [*GREEKS, "rho", "theta"]}
    far = moved(request, -0.03, minutes=2000)
    far["accuracy"] = {"std_error": 1, "greeks": dict.fromkeys(request["greeks"], 10)}
    before, after, scores = solved(request), solved(far), []
    for seed in range(10):
        cold, anchor = surveyed(request, seed)
        result = finish(far, anchor).result
        assert stepped(result)
        for figure, (value, error) in estimates(result).items():
            then, its_error = estimates(cold)[figure]
            scores.append((value - then - after[figure][0] + before[figure][0]) / math.sqrt(error**2 - its_error**2))
    assert math.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=4 / math.sqrt(2 * len(scores)))


DIVIDEND = [{"time": 0.3, "amount": 3}]
STEPPED = {
    "an american call with a dividend": trade(american("call", 0.5, 105), asset(dividends=DIVIDEND)),
    "a surface": trade(bermudan(dates=2), skewed(), model={"type": "local_volatility"}),
    "a worst-of": trade(bermudan(dates=2, underlying="worst_of"), asset(), asset(95, 0.3), correlation=0.3),
    "jumps": pytest.param(trade(bermudan(dates=4), model=MERTON), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("request_", STEPPED.values(), ids=STEPPED)
def test_a_step_matches_finite_differences(request_):
    request = request_ | {"greeks": GREEKS, "accuracy": {"std_error": 0.02}}
    tick = moved(request, 0.006, -0.004, minutes=200)
    result = finish(tick, surveyed(request)[1]).result
    assert stepped(result)
    assert_solved(tick, result)


def test_a_long_drift_is_simulated_again_now_and_then_and_stays_true():
    pricer, request, steps = Pricer(), PUT | {"method": {"seed": 1}}, 0
    for _ in range(60):
        request = moved(request, -0.001)
        result = pricer.quote(request)
        steps += stepped(result)
    assert 52 <= steps < 59
    assert_solved(request, result)


@pytest.mark.parametrize(
    "request_",
    [
        moved(PUT, -0.05),
        moved(PUT, 0, minutes=140_000),
        trade(bermudan(dates=4), asset(volatility=0.2001)),
        trade(bermudan(dates=4), rate=0.05001),
        trade(bermudan(dates=4), asset(dividends=DIVIDEND)),
        PUT | {"greeks": ["rho"]},
        PUT | {"greeks": [], "accuracy": {"std_error": 0.001}},
        PUT | {"greeks": ["delta"], "accuracy": {"greeks": {"delta": 3e-4}}},
        PUT | {"accuracy": {"paths": 512}},
        PUT | {"greeks": [], "method": {"antithetic": True}},
    ],
    ids=[
        "gap",
        "past a date",
        "volatility",
        "rate",
        "dividend",
        "new greek",
        "tighter",
        "tighter greek",
        "paths",
        "method",
    ],
)
def test_what_a_step_cannot_answer_is_simulated(request_):
    result = finish(request_, put()[1]).result
    assert not stepped(result) and result.converged


def test_a_trade_on_dates_steps_as_its_time_of_day_moves_but_not_when_its_model_does():
    def request(spot, time, intensity):
        product = bermudan() | {"exercise": ["2027-06-15", "2027-12-15"]}
        model = MERTON | {"jump_intensity": intensity}
        return trade(product, asset(spot), model=model, as_of=f"2027-01-04T{time}Z") | {"accuracy": {"std_error": 0.05}}

    anchor = finish(request(100, "10:00:00", 0.5)).anchor
    assert stepped(finish(request(100.1, "10:01:00", 0.5), anchor).result)
    assert not stepped(finish(request(100.1, "10:01:00", 0.501), anchor).result)


def test_a_damaged_quote_leaves_only_the_policy():
    anchor = put()[1]
    damaged = anchor.policy | {"quoted": anchor.policy["quoted"].replace('"value":5', '"value":6')}
    result = finish(trade(bermudan(dates=4)), anchor.model_copy(update={"policy": damaged})).result
    assert "policy_reused" in codes(result) and result.price < 6


def test_an_american_that_is_best_exercised_stays_exact_as_it_ticks():
    request = trade(american(), asset(70)) | {"greeks": GREEKS}
    result = finish(moved(request, 0.002), finish(request).anchor).result
    assert stepped(result) and (result.price, result.std_error) == (100 - 70 * 1.002, 0)
    assert (result.bounds.upper.value, result.greeks.delta[0].value) == (result.price, -1)


def test_a_step_never_passes_over_exercise_today():
    """The anchor is a minute before a date on which the put is best exercised."""
    request = trade(bermudan(dates=4), asset(70), as_of=0.25 - MINUTE)
    on_the_date = trade(bermudan(dates=4), asset(70.1), as_of=0.25)
    assert finish(on_the_date, finish(request).anchor).result.price == 100 - 70.1
