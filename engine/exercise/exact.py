"""Prices and Greeks that need no simulation: exercise now, and markets in which nothing is random."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engine.exercise.bumps import Markets, Start, size_bumps
from engine.exercise.case import ExerciseCase
from engine.greeks.base import PER_ASSET
from engine.greeks.report import report
from engine.products.bermudan import ExerciseContract
from engine.results import Estimate, Greeks
from engine.spec.method import Greek
from engine.trade import Trade


def immediate_value(trade: Trade) -> float | None:
    """What exercise pays now; None when it isn't allowed."""
    value = trade.contract.immediate(trade.market.spots) if isinstance(trade.contract, ExerciseContract) else None
    return None if value is None else trade.product.notional * value


def immediate_greeks(trade: Trade, greeks: Sequence[Greek]) -> Greeks | None:
    """Those of an option that ends now. A payoff on levels that have been fixed has no delta."""
    contract, assets = trade.contract, trade.market.assets
    values = {greek: np.zeros(assets if greek in PER_ASSET else 1) for greek in greeks}
    live = isinstance(contract, ExerciseContract) and contract.closing is None and contract.fixings is None
    if "delta" in values and live and immediate_value(trade):
        assert isinstance(contract, ExerciseContract)
        slopes = contract.level.slopes(trade.market.spots[None, :, None]).ravel()
        values["delta"] = trade.product.notional * contract.sign * slopes + 0.0
    exact = {greek: [Estimate(value=value, std_error=0.0) for value in row] for greek, row in values.items()}
    return report(exact, dict.fromkeys(greeks, "exact")) if greeks else None


def certain_value(case: ExerciseCase) -> float:
    """The best that later exercise gives, on the one path that there is."""
    draws = case.pricing.zero_draws()
    return float((case.worth * case.moneyness_along(draws)[:, 0])[case.dates.exercisable[0]].max(initial=0.0))


def certain_greeks(case: ExerciseCase, greeks: Sequence[Greek]) -> Greeks | None:
    """The slopes of `certain_value`. Gamma and vega are zero."""

    def value(start: Start) -> float:
        moved = start.case.market.bumped(spot=start.state[: case.assets] - case.market.spots)
        return certain_value(ExerciseCase(start.case.pricing.moved(moved), case.dates))

    values = {}
    for greek in greeks:
        slopes = np.zeros(case.assets)
        if greek not in ("gamma", "vega"):
            markets = Markets(case, [replace(bump, size=bump.size / 100) for bump in size_bumps(case, [greek])])
            slopes = markets.weights[:, 0] @ [value(start) for start in markets.starts]
        values[greek] = [Estimate(value=slope + 0.0, std_error=0.0) for slope in slopes]
    return report(values, dict.fromkeys(greeks, "exact")) if greeks else None
