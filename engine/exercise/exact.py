"""Prices and Greeks that need no simulation: exercise now, and markets in which nothing is random."""

from collections.abc import Sequence

import numpy as np

from requote.engine.cases.trade import Trade
from requote.engine.exercise.case import ExerciseCase
from requote.engine.greeks.base import PER_ASSET, report
from requote.engine.numerics.arrays import Row
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, Greeks


def immediate_value(trade: Trade) -> float | None:
    """What exercise pays now; None when it isn't allowed."""
    right, level = trade.contract.exercise, float(trade.contract.level.at(trade.market.spots))
    value = right.immediate(level) if right else None
    return None if value is None else trade.product.notional * value


def immediate_slopes(trade: Trade) -> Row:
    """The deltas of an option that ends now. A payoff on levels that have been fixed has none."""
    right, spots = trade.contract.exercise, trade.market.spots
    if right and right.closing is None and right.fixings is None and immediate_value(trade):
        return trade.product.notional * right.sign * trade.contract.level.slopes(spots[None, :, None]).ravel() + 0.0
    return np.zeros(spots.size)


def immediate_greeks(trade: Trade, greeks: Sequence[Greek]) -> Greeks | None:
    """Those of an option that ends now."""
    values = {greek: np.zeros(trade.market.assets if greek in PER_ASSET else 1) for greek in greeks}
    if "delta" in values:
        values["delta"] = immediate_slopes(trade)
    exact = {greek: [Estimate(value=value, std_error=0.0) for value in row] for greek, row in values.items()}
    return report(exact, dict.fromkeys(greeks, "exact")) if greeks else None


def certain_value(case: ExerciseCase) -> float:
    """The best that later exercise gives, on the one path that there is."""
    values = case.discounts * case.moneyness_along(case.pricing.central.draws)[:, 0]
    return float(values[case.dates.exercisable[0]].max(initial=0.0))
