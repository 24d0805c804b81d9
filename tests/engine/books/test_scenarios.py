"""Scenarios against formulas, against single quotes in markets shifted by hand, and against amounts worked out here."""

import math

import pytest

from requote.engine import InvalidRequest, Pricer
from requote.engine.books.risk import rank
from requote.engine.market.surface import fitted
from tests.engine.books.books import ASSETS, RATE, SIMULATED, book, market, near, option, position, price, value
from tests.engine.exercise import finite_differences, options

CALL = option("european", "call", 100)
QUARTERS = {"start": 0, "end": 1, "count": 4}
NOTE = {"type": "autocallable", "initial": [100, 40], "observations": QUARTERS, "coupon": 0.02, "call_level": 1.05}
NOTE |= {"knock_in": {"level": 0.7}}
KNOCK_OUT = {**CALL, "type": "barrier", "barrier": 90, "direction": "down", "knock": "out", "monitoring": "continuous"}
ONE_TOUCH = {"type": "touch", "lower": 90, "pays_on": "touch", "paid": "touch", "expiry": 1, "monitoring": "continuous"}
HESTON = {"type": "heston", "mean_reversion": 2, "long_run_variance": 0.05, "vol_of_vol": 0.4}
BERMUDAN = {"type": "bermudan", "option": "put", "strike": 100, "exercise": QUARTERS}
PATHS = {"paths": 16_384}


def gain(product, scenario, assets="A", fields=None, **more):
    request = book(position("it", 1, assets, product, **more), scenarios=[scenario], accuracy=PATHS) | (fields or {})
    result = Pricer().book(request)
    assert result.converged, result.warnings
    return result.scenarios[0].pnl, result.total


def quote(product, spots, names="A", model=None, history=None, volatility=0.0, **fields):
    assets = [
        {"spot": spot, "volatility": ASSETS[name][1] + volatility} for name, spot in zip(names, spots, strict=True)
    ]
    request = {"product": product, "market": market(assets=assets, **fields), "accuracy": PATHS, "method": {"seed": 9}}
    return Pricer().quote(request | ({"model": model} if model else {}) | {"history": history or {}})


def agrees(found, later, paid=0.0):
    change, today = found
    return near(change, later.price + paid - today.value, math.hypot(later.std_error, today.std_error))


@pytest.mark.parametrize("method", [{}, SIMULATED])
def test_gains_are_those_of_the_formulas(method):
    held = [position(0, 3, "A", CALL, method=method), position(1, -5, "B", option("asian", "put", 41), method=method)]
    scenarios = [{"spot": -0.2, "volatility": 0.1}, {"spot": {"B": 0.05}, "rate": 0.01}, {"as_of": 0.1, "spot": 0.01}]
    result = Pricer().book(book(*held, scenarios=[*scenarios, {}, {"spot": {"C": 0.5}, "correlation": 0.2}]))
    for found, scenario in zip(result.scenarios, scenarios, strict=False):
        assert near(found.pnl, value(held, scenario=scenario) - value(held))
        assert (found.pnl.std_error > 0) == bool(method)
    assert [(each.pnl.value, each.pnl.std_error) for each in result.scenarios[3:]] == [(0, 0)] * 2


def test_note_moves_with_spots_volatilities_and_correlation():
    scenario = {"spot": {"A": -0.1}, "volatility": 0.05, "correlation": -0.9}
    assert agrees(gain(NOTE, scenario, "AB"), quote(NOTE, [90, 40], "AB", volatility=0.05, correlation=-0.6))


def test_levels_that_are_fixed_today_stay_fixed():
    starting = {**NOTE, "initial": None, "start": 0}
    assert agrees(gain(starting, {"spot": -0.15}, "AB"), quote(NOTE, [85, 34], "AB"))


def test_observations_passed_fix_at_the_scenarios_spots_and_payments_passed_count():
    history = {"fixings": [{"time": time, "spots": [90, 36]} for time in (0.25, 0.5)]}
    later = quote(NOTE, [90, 36], "AB", history=history, as_of=0.6)
    assert agrees(gain(NOTE, {"spot": -0.1, "as_of": 0.6}, "AB"), later, paid=2 * 0.02)


SCRIPT = {"type": "script", "times": {"days": QUARTERS}, "code": "for t in days:\n    pay(spot('A', t) - 100, t)"}


@pytest.mark.parametrize(
    ("product", "assets", "scenario", "worth"),
    [
        (NOTE, "AB", {"spot": 0.1, "as_of": 0.6}, 1.02),
        (NOTE, "AB", {"spot": -0.4, "as_of": 2}, 4 * 0.02 + 0.6),
        (CALL, "A", {"spot": 0.1, "as_of": 1}, 10),
        (CALL, "A", {"spot": 0.1, "as_of": 1.5}, 10),
        (CALL | {"payment": 2}, "A", {"spot": 0.1, "as_of": 1.5}, 10 * math.exp(-RATE / 2)),
        (CALL, "A", {"volatility": -0.2}, 100 - 100 * math.exp(-RATE)),
        (KNOCK_OUT | {"rebate": 2}, "A", {"spot": -0.15}, 2 * math.exp(-RATE)),
        (KNOCK_OUT, "A", {"spot": 0.1, "as_of": 1.5}, 10),
        (KNOCK_OUT | {"rebate": 2}, "A", {"spot": -0.15, "as_of": 1.5}, 2),
        (ONE_TOUCH, "A", {"spot": -0.15}, 1),
        (ONE_TOUCH, "A", {"spot": -0.15, "as_of": 0.5}, 1),
        (ONE_TOUCH, "A", {"spot": -0.15, "as_of": 1.5}, 1),
        (ONE_TOUCH, "A", {"as_of": 1.5}, 0),
        (ONE_TOUCH | {"monitoring": QUARTERS}, "A", {"spot": -0.15, "as_of": 0.6}, 1),
        ({**CALL, "type": "lookback", "strike": 90, "monitoring": "continuous"}, "A", {"spot": -0.2, "as_of": 2}, 10),
        ({"type": "cliquet", "start": 0, "resets": QUARTERS, "local_cap": 0.05}, "A", {"spot": 0.1, "as_of": 2}, 0.05),
        (SCRIPT, "A", {"spot": 0.1, "as_of": 0.8}, 30 + 110 - 100 * math.exp(-RATE * 0.2)),
        (BERMUDAN, "A", {"spot": -0.1, "as_of": 1.5}, 10),
    ],
)
def test_worth_in_a_scenario_that_leaves_little_to_chance(product, assets, scenario, worth):
    change, today = gain(product, scenario, assets)
    assert near(change, worth - today.value, today.std_error)


def test_dates_and_a_dividend_that_has_passed():
    asset = {"name": "A", "spot": 100, "volatility": 0.2, "dividends": [{"time": "2027-02-01", "amount": 5}]}
    fields = {"market": market(as_of="2027-01-01", assets=[asset])}
    change, today = gain(CALL | {"expiry": "2028-01-01"}, {"as_of": "2027-03-15"}, fields=fields)
    assert near(change, price(CALL, 95, 0.2, now=73 / 365) - today.value, today.std_error)


def test_heston_and_early_exercise():
    asian = option("asian", "call", 100) | {"average": "arithmetic"}
    later = quote(asian, [95], model=HESTON, volatility=0.05, as_of=0.1)
    assert agrees(gain(asian, {"spot": -0.05, "volatility": 0.05, "as_of": 0.1}, model=HESTON), later)
    assert agrees(gain(BERMUDAN, {"spot": -0.05, "rate": 0.02}), quote(BERMUDAN, [95], rate=0.05))


def test_early_exercise_in_many_moves_of_one_spot():
    scenarios = [{"spot": move / 1000} for move in range(-100, 100)]
    result = Pricer().book(book(position(0, 1, "A", BERMUDAN), scenarios=scenarios, accuracy=PATHS))
    for index in (33, 171):
        assert agrees((result.scenarios[index].pnl, result.total), quote(BERMUDAN, [90 + index / 10]))
        assert result.scenarios[index].pnl.std_error < 0.03


@pytest.mark.slow
def test_an_american_in_far_scenarios_has_a_policy_of_their_own():
    """The last is best exercised at once, and a small move has the error of common draws."""
    product = {"type": "american", "option": "put", "strike": 100, "expiry": 1}
    moves = [{"spot": 0.001}, {"spot": 0.2}, {"volatility": 0.2}, {"spot": -0.1, "rate": 0.04}, {"spot": -0.3}]
    result = Pricer().book(book(position(0, 1, "A", product), scenarios=moves, accuracy=PATHS))

    def solved(spot=0.0, volatility=0.0, rate=0.0):
        moved = options.trade(product, options.asset(100 * (1 + spot), 0.2 + volatility), rate=RATE + rate)
        return finite_differences.option(moved).NPV()

    for move, scenario in zip(moves, result.scenarios, strict=True):
        assert near(scenario.pnl, solved(**move) - solved(), 5e-4), move
        assert scenario.pnl.std_error < (0.001 if move is moves[0] else 0.01), move


def test_shift_that_makes_a_curves_variance_fall_fails_its_scenario():
    curve = [{"time": 0.1, "value": 0.4}, {"time": 0.5, "value": 0.2}]
    fields = {"market": market(assets=[{"name": "A", "spot": 100, "volatility": curve}])}
    result = Pricer().book(
        book(position(0, 1, "A", CALL), scenarios=[{"volatility": by} for by in (-0.01, -0.1)], **fields)
    )
    assert result.scenarios[0].pnl.value < 0 and "arbitrage" in result.scenarios[1].error.detail


def test_quanto_keeps_its_own_rate():
    asset = {
        "name": "A",
        "spot": 100,
        "volatility": 0.2,
        "quanto": {"rate": RATE, "fx_volatility": 0, "correlation": 0},
    }
    change, today = gain(CALL, {"rate": 0.02}, fields={"market": market(assets=[asset])})
    assert near(change, today.value * math.expm1(-0.02))


def test_surface_is_fitted_once_for_all_scenarios():
    quotes = [{"expiry": years, "strike": at, "volatility": 0.2137} for years in (0.2, 1) for at in (70, 100, 140)]
    assets = [{"name": "A", "spot": 100, "volatility": {"quotes": quotes}}]
    scenarios = [{"spot": -0.1, "volatility": 0.05}, {"rate": 0.02}, {"as_of": 0.3, "spot": 0.03}]
    held, before = position(0, 1, "A", CALL, method=SIMULATED), fitted.misses
    result = Pricer().book(book(held, market=market(assets=assets), scenarios=scenarios, accuracy=PATHS))
    assert fitted.misses == before + 1
    moved = [price(CALL, 90, 0.2637), price(CALL, 100, 0.2137, RATE + 0.02), price(CALL, 103, 0.2137, now=0.3)]
    for found, expected in zip(result.scenarios, moved, strict=True):
        assert near(found.pnl, expected - price(CALL, 100, 0.2137))


def test_position_with_no_value_in_a_scenario_fails_that_scenario_and_the_value_at_risk():
    root = {"type": "script", "times": {"end": 1}, "code": "pay(sqrt(spot(0, end) - 10), end)"}
    scenarios = [{"spot": 0.01}, {"spot": -0.9}]
    result = Pricer().book(book(position("root", 1, "A", root), scenarios=scenarios, value_at_risk=[0.5]))
    good, bad = result.scenarios
    assert good.pnl.value > 0 and bad.pnl is None and "'root'" in bad.error.detail
    assert result.total and result.value_at_risk[0].loss is None and not result.converged


def test_tail_gets_the_paths_and_its_loss_is_one_of_the_gains():
    scenarios = [{"spot": (move - 50) / 1000} for move in range(100)]
    result = Pricer().book(book(position(0, 1e4, "AB", NOTE), scenarios=scenarios, value_at_risk=[0.97]))
    ranked, (tail,) = sorted((each.pnl for each in result.scenarios), key=lambda each: each.value), result.value_at_risk
    assert tail.loss.value == -ranked[2].value and tail.loss.std_error < 0.01 * tail.loss.value
    assert tail.expected_shortfall.value == pytest.approx(-sum(each.value for each in ranked[:3]) / 3)
    assert ranked[0].std_error < ranked[-1].std_error / 2


@pytest.mark.parametrize(("level", "count", "worst"), [(0.99, 500, 5), (0.95, 200, 10), (0.99, 501, 6), (0.999, 3, 1)])
def test_rank_is_exact(level, count, worst):
    assert rank(level, count) == worst


@pytest.mark.parametrize(
    ("scenario", "field", "words"),
    [
        ({"spot": {"Z": 0.1}}, "spot", "no asset named 'Z'"),
        ({"spot": -10}, "spot", "fall of 1000%"),
        ({"volatility": -0.25}, "volatility", "'A' has a volatility of 0.2"),
        ({"fx": 0.1}, "fx", "no other currencies"),
        ({"rate": {"USD": 0.01}}, "rate", "no currency 'USD'"),
        ({"volatility": {"A": [{"time": 1, "value": -0.3}]}}, "volatility", "'A' has a volatility of 0.2"),
        ({"correlation": -0.9}, "correlation", "not positive semi-definite"),
        ({"as_of": -1}, "as_of", "before the market's"),
        ({"as_of": "2027-01-01"}, "as_of", "dates or numbers"),
    ],
)
def test_scenario_that_leaves_no_market_is_refused(scenario, field, words):
    with pytest.raises(InvalidRequest, match=words) as refusal:
        Pricer().book(book(position("three", 1, "ABC", CALL), scenarios=[{}, scenario], market=market(as_of=0)))
    assert refusal.value.errors[0].field == f"scenarios[1].{field}"


def scores_of_gain(product, scenario, expected, seeds=100):
    it = position("it", 1, "A", product, method=SIMULATED)
    books = (book(it, seed=seed, scenarios=[scenario], accuracy={"paths": 2048}) for seed in range(seeds))
    gains = [Pricer().book(each).scenarios[0].pnl for each in books]
    return [(each.value - expected) / each.std_error for each in gains]


@pytest.mark.parametrize(
    ("strike", "move"),
    [pytest.param(60, 0.02, id="few paths differ from the rest"), pytest.param(45, -0.85, id="all paths change alike")],
)
def test_a_gains_error_allows_for_the_whole_jump_of_a_path_that_it_has_not_seen(strike, move):
    put = option("digital", "put", strike)
    expected = price(put, 100 * (1 + move), 0.2) - price(put, 100, 0.2)
    assert max(map(abs, scores_of_gain(put, {"spot": move}, expected))) < 4
