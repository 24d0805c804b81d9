"""Greeks of prices that have no simulation error."""

from collections.abc import Sequence

import numpy as np

from engine.formulas.closed_forms import closed_form
from engine.greeks.base import PER_ASSET, bumped
from engine.greeks.differences import wide_stencil
from engine.greeks.report import report
from engine.greeks.scales import Scales
from engine.results import Estimate, Greeks
from engine.spec.method import Greek
from engine.case import PricingCase

_FORMULA_WIDTH = 0.02


def formula_greeks(case: PricingCase, wanted: Sequence[Greek]) -> Greeks | None:
    """Five-point differences of a closed form on one asset, good to about five digits. None if it fails nearby."""
    values, scales = {}, Scales(case)
    for greek in wanted:
        stencil, value = wide_stencil(scales, greek, _FORMULA_WIDTH, reach=2), 0.0
        for offset, weight in zip(stencil.offsets, stencil.weights()[:, 0].tolist(), strict=True):
            price = closed_form(stencil.world_at(case, offset)) if weight else 0.0
            if price is None:
                return None
            value += weight * price
        values[greek] = [Estimate(value=value, std_error=0.0)]
    return report(values, dict.fromkeys(wanted, "closed_form"))


def certain_greeks(case: PricingCase, wanted: Sequence[Greek]) -> Greeks:
    """Slopes of the one path's payoff, the flatter side's at a kink or a jump. Gamma and vega are zero."""
    price, assets = case.central_payoff(), case.market.assets
    values = {}
    for greek in wanted:
        slopes = [0.0] * (assets if greek in PER_ASSET else 1)
        for index in range(len(slopes) * (greek not in ("gamma", "vega"))):
            size = {"delta": 1e-6 * case.market.spots[index], "rho": 1e-7}.get(greek) or _time_step(case)
            shift = size * (np.arange(len(slopes)) == index)
            up, down = (
                (bumped(case, greek, side * shift).central_payoff() - price) / (side * size) for side in (1, -1)
            )
            slopes[index] = (up + down) / 2 if np.isclose(up, down, rtol=1e-3) else min(up, down, key=abs)
        values[greek] = [Estimate(value=slope + 0.0, std_error=0.0) for slope in slopes]
    return report(values, dict.fromkeys(wanted, "exact"))


def _time_step(case: PricingCase) -> float:
    return min(case.quiet_time, 2e-5) / 2
