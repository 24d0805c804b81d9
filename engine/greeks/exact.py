"""Greeks of prices that have no simulation error."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.formulas.closed_forms import closed_form
from requote.engine.greeks.base import PER_ASSET, report
from requote.engine.greeks.differences import expiry_stencils, wide_stencil
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import Row
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate, Greeks

_FORMULA_WIDTH = 0.02


def formula_greeks(case: PricingCase, wanted: Sequence[Greek]) -> dict[Greek, list[float]] | None:
    """Five-point differences of a closed form on one asset, good to about five digits. None if it fails nearby."""
    values: dict[Greek, list[float]] = {greek: [] for greek in wanted}
    scales = Scales(case)
    for greek in wanted:
        if greek == "vega_by_expiry":
            stencils = expiry_stencils(scales, _FORMULA_WIDTH, reach=2)
        else:
            stencils = [wide_stencil(scales, greek, _FORMULA_WIDTH, reach=2)]
        for stencil in stencils:
            values[greek].append(0.0)
            for offset, weight in zip(stencil.offsets, stencil.weights()[:, 0].tolist(), strict=True):
                price = closed_form(stencil.case_at(case, offset)) if weight else 0.0
                if price is None:
                    return None
                values[greek][-1] += weight * price
    return values


def certain_greeks(case: PricingCase, wanted: Sequence[Greek], value: Callable[[Row], float] | None = None) -> Greeks:
    """Slopes of the one path's value, the flatter side's at a kink or a jump. Only a quanto's drift has a vega."""
    value = value or (lambda move: float(case.shifted(move).central.payoffs[0]))
    price, values = value(case.risk_factors.move()), {}
    sizes: dict[Greek, Iterable[float]] = {
        "delta": 2.0 ** np.floor(np.log2(1e-6 * case.market.spots)),  # These add without rounding.
        "vega": [1e-7] * case.market.assets if case.market.quantos and case.dynamics.gaussian else [],
        "rho": [1e-7],
        "theta": [min(case.quiet_time, 2e-5) / 2],
    }
    for greek in wanted:
        slopes = [0.0] * (case.market.assets if greek in PER_ASSET else 1)
        for index, size in enumerate(sizes.get(greek, [])):
            alone = np.arange(len(slopes)) == index
            up, down = ((value(case.risk_factors.along(greek, by * alone)) - price) / by for by in (size, -size))
            slopes[index] = (up + down) / 2 if np.isclose(up, down, rtol=1e-3) else min(up, down, key=abs)
        values[greek] = [Estimate(value=slope + 0.0, std_error=0.0) for slope in slopes]
    return report(values, dict.fromkeys(wanted, "exact"))
