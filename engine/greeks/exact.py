"""Greeks of prices that have no simulation error."""

from collections.abc import Sequence

import numpy as np

from engine.formulas.closed_forms import closed_form
from engine.greeks.base import PER_ASSET, bumped
from engine.greeks.differences import wide_stencil
from engine.greeks.report import report
from engine.results import Estimate, Greeks
from engine.spec.method import Greek
from engine.world import World


def formula_greeks(world: World, wanted: Sequence[Greek]) -> Greeks | None:
    """Five-point differences of a closed form on one asset, good to about five digits. None if it fails nearby."""
    values = {}
    for greek in wanted:
        points = [(weights[0], closed_form(moved)) for weights, moved in wide_stencil(world, greek, 0.02).points(world)]
        if any(price is None for _, price in points):
            return None
        values[greek] = [Estimate(value=sum(weight * (price or 0.0) for weight, price in points), std_error=0.0)]
    return report(values, dict.fromkeys(wanted, "closed_form"))


def certain_greeks(world: World, wanted: Sequence[Greek]) -> Greeks:
    """Slopes of the one path's payoff, the flatter side's at a kink or a jump. Gamma and vega are zero."""
    price, assets = world.central_payoff(), world.market.assets
    values = {}
    for greek in wanted:
        slopes = [0.0] * (assets if greek in PER_ASSET else 1)
        for index in range(len(slopes) * (greek not in ("gamma", "vega"))):
            size = {"delta": 1e-6 * world.market.spots[index], "rho": 1e-7}.get(greek) or _time_step(world)
            shift = size * (np.arange(len(slopes)) == index)
            up, down = (
                (bumped(world, greek, side * shift).central_payoff() - price) / (side * size) for side in (1, -1)
            )
            slopes[index] = (up + down) / 2 if np.isclose(up, down, rtol=1e-3) else min(up, down, key=abs)
        values[greek] = [Estimate(value=slope + 0.0, std_error=0.0) for slope in slopes]
    return report(values, dict.fromkeys(wanted, "exact"))


def _time_step(world: World) -> float:
    return float(world.dynamics.lengths[:1].min(initial=2e-5)) / 2
