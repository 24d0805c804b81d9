"""Double barriers, touches and rebates at the touch against QuantLib's analytic engines, and against quadrature."""

import math
from itertools import product

import pytest
import QuantLib as ql
from scipy.integrate import quad

from tests.engine import trades as t
from tests.engine.references.test_quantlib import (
    OPTIONS,
    RATE,
    TODAY,
    VOLATILITY,
    _today,  # noqa: F401 (a fixture)
    assert_simulated,
    expiring,
    market,
    process,
    vanilla,
    worth,
)

WATCHED = {"expiry": 1, "monitoring": "continuous"}
CORRIDORS = [(70, 150), (85, 120), (99, 140)]
CASH = ql.CashOrNothingPayoff(ql.Option.Call, 0, 1)


def assert_formula_and_simulation(trade, expected, at=None):
    request = {"product": trade | WATCHED, "market": at or market(0.02), "accuracy": {"paths": 2**13}}
    exact = t.price(request)
    assert (exact.paths, exact.price) == (0, pytest.approx(expected, abs=1e-8))
    assert_simulated(request, expected)
    assert_simulated(request, expected, preset="crude", steps_per_year=8)


@pytest.mark.parametrize(("option", "knock", "corridor"), list(product(OPTIONS, ("in", "out"), CORRIDORS)))
def test_double_barriers(option, knock, corridor):
    kind = getattr(ql.DoubleBarrier, f"Knock{knock.title()}")
    instrument = ql.DoubleBarrierOption(kind, *corridor, 0, vanilla(option, 105), expiring())
    expected = worth(instrument, ql.AnalyticDoubleBarrierEngine(process(0.02), 20))
    terms = {"option": option, "strike": 105, "knock": knock, "lower": corridor[0], "upper": corridor[1]}
    assert_formula_and_simulation({"type": "double_barrier", **terms}, expected)


@pytest.mark.parametrize(("pays_on", "corridor"), list(product(("touch", "no_touch"), CORRIDORS)))
def test_double_touches_paid_at_expiry(pays_on, corridor):
    kind = ql.DoubleBarrier.KnockIn if pays_on == "touch" else ql.DoubleBarrier.KnockOut
    expected = worth(
        ql.DoubleBarrierOption(kind, *corridor, 0, CASH, expiring()),
        ql.AnalyticDoubleBarrierBinaryEngine(process(0.02)),
    )
    trade = {"type": "touch", "pays_on": pays_on, "lower": corridor[0], "upper": corridor[1]}
    assert_formula_and_simulation(trade, expected)


@pytest.mark.parametrize(("side", "level"), [("lower", 80), ("lower", 99.5), ("upper", 130)])
@pytest.mark.parametrize("paid", ["touch", "expiry"])
def test_one_touches(side, level, paid):
    payoff = ql.CashOrNothingPayoff(OPTIONS["put" if side == "lower" else "call"], level, 1)
    instrument = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365, paid == "expiry"))
    expected = worth(instrument, ql.AnalyticDigitalAmericanEngine(process(0.02)))
    assert_formula_and_simulation({"type": "touch", "pays_on": "touch", "paid": paid, side: level}, expected)


@pytest.mark.parametrize(("option", "direction"), list(product(OPTIONS, ("up", "down"))))
def test_rebates_at_the_touch(option, direction):
    barrier = 118 if direction == "up" else 86
    instrument = ql.BarrierOption(
        getattr(ql.Barrier, f"{direction.title()}Out"), barrier, 3, vanilla(option, 100), expiring()
    )
    terms = {"option": option, "strike": 100, "barrier": barrier, "direction": direction, "knock": "out", "rebate": 3}
    expected = worth(instrument, ql.AnalyticBarrierEngine(process(0.02)))
    assert_formula_and_simulation({"type": "barrier", **terms, "rebate_paid": "touch"}, expected)


@pytest.mark.parametrize(("rate", "payout"), [(RATE, 0.02), (-0.04, -0.04 - VOLATILITY**2 / 2)])
@pytest.mark.parametrize("corridor", CORRIDORS)
def test_double_touch_paid_at_the_touch_integrates_the_chances_of_touching(rate, payout, corridor):
    """QuantLib has no such formula. With the negative rate and no drift, the root in ours is imaginary."""
    trade = {"type": "touch", "pays_on": "touch", "lower": corridor[0], "upper": corridor[1]}
    at = market(payout) | {"rate": rate}

    def paid_then(years):
        return t.price({"product": trade | WATCHED | {"expiry": years}, "market": at}).price

    by_parts = paid_then(1) + rate * quad(lambda root: 2 * root * paid_then(root**2), 1e-3, 1, epsabs=1e-8)[0]
    assert_formula_and_simulation(trade | {"paid": "touch"}, by_parts, at)


def test_discrete_touch_pays_on_each_date():
    trade = {"type": "touch", "pays_on": "touch", "paid": "touch", "upper": 110, "expiry": 1, "monitoring": [0.5, 0.75]}
    result = t.price(t.request(trade, accuracy={"paths": 2**14}))
    first, second = result.payments
    assert (first.time, second.time) == (0.5, 0.75)
    assert t.within(first.value, t.black_scholes(years=0.5, strike=110, digital=True))
    assert second.value.value == pytest.approx(second.probability.value * math.exp(-0.05 * 0.75))
    assert result.price == pytest.approx(first.value.value + second.value.value)
