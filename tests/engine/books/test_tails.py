"""Scenarios that move curves, skews and currencies; and a value at risk that screens many, with its contributions."""

import math

import numpy as np
import pytest

from requote import Pricer
from requote.engine.books import stresses
from tests.engine import trades as t
from tests.engine.books.americans import american_put
from tests.engine.books.books import ASSETS, RATE, SIMULATED, book, market, near, option, position, price, value
from tests.engine.books.currencies import MARKET, POSITIONS, changed, held, total
from tests.marks import slow
from tests.service.markets import rough_asset

HELD = [
    position("calls", -30, "A", option("european", "call", 105), method=SIMULATED),
    position("asians", 25, "C", option("asian", "put", 100), method=SIMULATED),
    position("digitals", 200, "B", option("digital", "call", 42, 0.5), method=SIMULATED),
    position("puts", -20, "D", option("european", "put", 90, 0.25), method=SIMULATED),
]


def days(count):
    random = np.random.default_rng(3)
    spots = 0.008 * (random.standard_t(4, (count, 1)) + random.standard_t(4, (count, len(ASSETS))))
    volatilities = -0.5 * spots + 0.004 * random.standard_normal(spots.shape)
    by_name = [[dict(zip(ASSETS, row, strict=True)) for row in each.tolist()] for each in (spots, volatilities)]
    return [{"spot": spot, "volatility": volatility} for spot, volatility in zip(*by_name, strict=True)]


def gains(request, *scenarios):
    result = Pricer().book(request | {"scenarios": list(scenarios)})
    assert result.converged, result.warnings
    return [each.pnl for each in result.scenarios], [each.code for each in result.warnings]


def test_currencies_yields_and_each_currencys_rate_move():
    """Against Black's formula for quantos."""
    moves = {
        "fx": (
            {"fx": {"USD": 0.1}, "spot": {"US": 0.02}},
            [(("currencies", "USD", "spot"), 0.09), (("assets", 0, "spot"), 2)],
        ),
        "the market's rate": ({"rate": 0.01}, [(("rate",), 0.01)]),
        "another": ({"rate": {"USD": 0.01}}, [(("currencies", "USD", "rate"), 0.01)]),
        "a yield": ({"dividend_yield": {"EU": 0.01}}, [(("assets", 1, "dividend_yield"), 0.01)]),
        "a flat curve": ({"rate": {"USD": [{"time": 1, "value": 0.01}]}}, [(("currencies", "USD", "rate"), 0.01)]),
    }
    found, _ = gains({"market": MARKET, "positions": POSITIONS}, *(scenario for scenario, _ in moves.values()))
    for pnl, (name, (_, changes)) in zip(found, moves.items(), strict=True):
        moved = MARKET
        for path, by in changes:
            moved = changed(moved, *path, by=by)
        assert pnl.value == pytest.approx(total(moved, POSITIONS) - total(MARKET, POSITIONS)), name


@pytest.mark.parametrize("method", [{}, SIMULATED])
@pytest.mark.parametrize(("expiry", "by"), [(0.25, 0.03), (2, -0.01), (3, -0.01)])
def test_curves_and_a_skew_are_added_at_an_options_own_expiry_and_strike(expiry, by, method):
    """Against Black and Scholes's formula."""
    put, curve = option("european", "put", 90, expiry), [{"time": 0.25, "value": 0.03}, {"time": 2, "value": -0.01}]
    scenarios = {"volatility": curve}, {"rate": curve}, {"skew": -0.05}, {"skew": {"A": -0.05}, "spot": -0.1}
    found, _ = gains(book(position(0, 1, "A", put, method=method)), *scenarios)
    skewed = 0.2 - 0.05 * math.log(0.9)
    moved = price(put, 100, 0.2 + by), price(put, 100, 0.2, RATE + by), price(put, 100, skewed), price(put, 90, skewed)
    for pnl, expected in zip(found, moved, strict=True):
        assert near(pnl, expected - price(put, 100, 0.2), rounding=1e-5) and pnl.std_error < 0.05


def test_skew_is_added_to_a_surface_as_it_would_be_to_its_quotes():
    """Against a quote under the surface with the skew in each of its quotes."""
    asset, put = rough_asset("A", 100, expiries=6, strikes=9), option("european", "put", 85)
    quotes = [
        each | {"volatility": each["volatility"] - 0.05 * math.log(each["strike"] / 100)}
        for each in asset["volatility"]["quotes"]
    ]
    before, after = (
        t.price({"product": put, "market": {"rate": RATE, "assets": [each]}}).price
        for each in (asset, asset | {"volatility": {"quotes": quotes}})
    )
    (pnl,), _ = gains(book(position(0, 1, "A", put), market={"rate": RATE, "assets": [asset]}), {"skew": -0.05})
    assert pnl.value == pytest.approx(after - before, rel=0.02)


def test_skew_that_a_model_cannot_take_is_warned_of():
    _, codes = gains(book(position(0, 1, "A", option("european", "put", 90)), model=t.HESTON), {"skew": -0.05})
    assert codes == ["skew_ignored"]


def test_correlation_is_held_at_one():
    """Against Margrabe's formula: assets that are alike and move together are never worth exchanging."""
    exchange = option("european", "call", 0) | {"weights": [1, -1]}
    three = position(1, 0.001, "ABC", option("european", "call", 80))
    correlation = [[1, 0, 0.9, 0], [0, 1, 0.3, 0], [0.9, 0.3, 1, 0], [0, 0, 0, 1]]
    (pnl,), codes = gains(
        book(position(0, 1, "AC", exchange), three, market=market(correlation=correlation)), {"correlation": 0.3}
    )
    assert near(pnl, -t.black(100, 100, 2 * 0.04 * 0.1), rounding=0.002) and codes == ["correlation_held"]


def test_shares_gain_at_a_later_time_has_its_dividends():
    terms = {
        "rate": RATE,
        "assets": [{"name": "A", "spot": 100, "volatility": 0.2, "dividends": [{"time": 0.1, "amount": 3}]}],
    }
    (pnl,), _ = gains({"market": terms, "positions": [held(0, 2, "A", "share")]}, {"as_of": 0.2, "spot": 0.01})
    assert pnl.value == pytest.approx(2)


def test_contributions_are_each_positions_mean_loss_in_the_worst_scenarios():
    """Against Black's formula for quantos."""
    positions = [*POSITIONS, POSITIONS[0] | {"id": 7, "quantity": -3}, POSITIONS[1] | {"id": "7"}]
    moves = np.random.default_rng(0).normal(0, 0.02, (10, 2)).tolist()
    scenarios = [{"spot": {"US": spot}, "fx": {"USD": fx}} for spot, fx in moves]
    result = Pricer().book(
        {"market": MARKET, "positions": positions, "scenarios": scenarios, "value_at_risk": [0.7, 0.99]}
    )
    markets = [
        changed(changed(MARKET, "assets", 0, "spot", by=100 * spot), "currencies", "USD", "spot", by=0.9 * fx)
        for spot, fx in moves
    ]
    worst = sorted(markets, key=lambda each: total(each, positions))[:3]
    expected = [total(MARKET, [each]) - np.mean([total(moved, [each]) for moved in worst]) for each in positions]
    found = result.value_at_risk[0].contributions
    assert [each.value for each in found.values()] == pytest.approx(expected) and list(found)[-2:] == ["7", '"7"']
    assert sum(expected) == pytest.approx(result.value_at_risk[0].expected_shortfall.value)
    assert result.converged and [each.code for each in result.warnings] == ["too_few_scenarios"]


@pytest.mark.parametrize("seeds", [12, slow(300)])
def test_errors_of_a_screened_tail_and_its_contributions_are_true(seeds, monkeypatch):
    """Against formulas. The ratio lies between 0.6 and 1.2, but for two of its own standard errors."""
    monkeypatch.setattr(stresses, "_WORTH_SCREENING", 0)
    scenarios = days(200)
    losses = np.array([[value([each]) - value([each], 0, day) for each in HELD] for day in scenarios])
    worst, scores, others = np.argsort(-losses.sum(1))[:4], [], []
    for seed in range(seeds):
        result = Pricer().book(book(*HELD, seed=seed, scenarios=scenarios, value_at_risk=[0.98]))
        (tail,), parts = result.value_at_risk, losses[worst].mean(0)
        assert result.converged and tail.loss.std_error < 0.01 * tail.loss.value
        assert sum(each.value for each in tail.contributions.values()) == pytest.approx(tail.expected_shortfall.value)
        pairs = [(tail.loss, losses[worst[-1]].sum()), (tail.expected_shortfall, parts.sum())]
        pairs += [(tail.contributions["calls"], parts[0]), (tail.contributions["asians"], parts[1])]
        scores.append([(each.value - exact) / each.std_error for each, exact in pairs])
        others += [
            (each.pnl.value + loss) / each.pnl.std_error
            for each, loss in zip(result.scenarios, losses.sum(1), strict=True)
        ]
    ratios, slack = np.sqrt(np.square(scores).mean(0)), 2 / np.sqrt(2 * seeds)
    assert (ratios > 0.6 * (1 - slack)).all() and (ratios < 1.2 * (1 + slack)).all(), ratios
    assert 0.3 < np.sqrt(np.mean(np.square(others))) < 1.2


@pytest.mark.parametrize("strike", [115, slow(85), slow(100)])
def test_americans_value_at_risk_is_quantlibs(strike):
    put, scenarios = {"type": "american", "option": "put", "strike": strike, "expiry": 1}, days(200)
    result = Pricer().book(book(position(0, -1, "A", put), scenarios=scenarios, value_at_risk=[0.99]))
    markets = [(100 * (1 + day["spot"]["A"]), 0.2 + day["volatility"]["A"]) for day in scenarios]
    values = [american_put(spot, strike, 365, volatility, RATE) for spot, volatility in markets if spot < 99]
    loss, expected = result.value_at_risk[0].loss, sorted(values)[-2] - american_put(100, strike, 365, 0.2, RATE)
    assert result.converged and near(loss, expected) and loss.std_error < 0.01 * loss.value
