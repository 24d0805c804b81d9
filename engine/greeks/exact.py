"""Greeks of prices that have no simulation error. Each is a list of its figures."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.formulas.closed_forms import closed_form
from requote.engine.greeks.risks import KINDS, Axis, count_of, derivatives, figure_order
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.stencils import Point, move_to, weighted_points, wide_stencil
from requote.engine.numerics.arrays import Row
from requote.engine.spec.method import Greek

_FORMULA_WIDTH = 0.02


def formula_greeks(case: PricingCase, wanted: Sequence[Greek]) -> dict[Greek, list[float]] | None:
    """Five-point differences of a closed form on one asset, good to about five digits. None if it fails nearby."""

    @cache
    def price(point: Point) -> float:
        found = closed_form(case.shifted(move_to(point, case)))
        return np.nan if found is None else found

    rule, values = partial(wide_stencil, Scales(case), _FORMULA_WIDTH, 2), dict[Greek, list[float]]()
    for greek in wanted:
        sums = (weighted_points(each, rule, checked=False) for each in derivatives(greek, case))
        values[greek] = [sum(weights.item() * (price(point) - price(())) for point, weights in each) for each in sums]
    return None if any(np.isnan(each).any() for each in values.values()) else values


def certain_greeks(
    case: PricingCase, wanted: Sequence[Greek], value: Callable[[Row], float] | None = None
) -> dict[Greek, list[float]]:
    """Slopes of the one path's value, the flatter side's at a kink or a jump. Only a quanto's drift has a vega."""
    value = value or (lambda move: float(case.shifted(move).central.payoffs[0]))
    price, market, values = value(case.risk_factors.move()), case.market, {}
    sizes = {"rate": 1e-7, "dividend_yield": 1e-7, "time": min(case.quiet_time, 2e-5) / 2, "spot": 1e-6}
    sizes |= {"volatility": 1e-7} if market.quantos and case.dynamics.gaussian else {}

    def slope(axis: Axis) -> float:
        size = sizes[axis.kind]
        if axis.kind == "spot":  # A power of two adds without rounding.
            size = 2.0 ** math.floor(math.log2(size * market.spots[axis.asset or 0]))
        up, down = ((value(axis.move(case.risk_factors, np.array([by]))) - price) / by for by in (size, -size))
        return float((up + down) / 2 if np.isclose(up, down, rtol=1e-3) else min(up, down, key=abs)) + 0.0

    for greek in wanted:
        values[greek] = [0.0] * count_of(greek, case)
        if len(KINDS[greek]) == 1 and KINDS[greek][0] in sizes:
            axes = [each for (axis,) in derivatives(greek, case) for each in axis.apart(market.assets)]
            values[greek] = [slope(axes[place]) for place in figure_order(greek, case)]
        elif greek == "vega_by_bucket" and "volatility" in sizes and (buckets := market.buckets):
            # A tent can't bend a volatility of zero, so the vega is put at the money at the end.
            units = np.eye(math.prod(buckets.shape))[: len(values[greek]) // market.assets].reshape(-1, *buckets.shape)
            tents = [buckets.shifts(each, market.now, case.dynamics.nodes[-1:], np.ones((1, 1))) for each in units]
            values[greek] = np.outer(list(map(slope, Axis("volatility").apart(market.assets))), tents).ravel().tolist()
    return values
