"""Pathwise derivatives where a step depends on the spot that it starts from, as under a local volatility.

One sweep back through the steps gives the payoff's derivative by every spot, all that follows from it included. A Greek
is the sum of those, each times what its parameter does to that one step.
"""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.base import Redraw
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.spec.method import Greek
from requote.engine.spec.times import SAME_TIME

_NUDGE = 1e-5
"""In scales: the move by which a step's derivative is taken."""
SPOT_NUDGE = 1e-7


def has_adjoint(case: PricingCase, greek: Greek) -> bool:
    return case.contract.has_gradient and case.dynamics.resteps and greek not in ("gamma", "theta")


def every_other_expiry(case: PricingCase, scales: Scales) -> tuple[Row, list[PricingCase]]:
    """Each asset's nudge, and the cases with it at the even expiries and at the odd. A step is next to one of each."""
    by = _NUDGE * np.array([each.min() ** 0.5 * each.max() ** 0.5 for each in scales.by_expiry])
    return by, [case.bumped(slice(parity, None, 2), volatility=by) for parity in (0, 1)]


class Adjoint:
    """The sweep, and its sum for one Greek."""

    name = "pathwise"
    checked = False

    def __init__(self, case: PricingCase, scales: Scales, greek: Greek) -> None:
        self._greek, self._by = greek, _NUDGE * scales.of("vega" if greek == "vega_by_expiry" else greek)
        if greek == "vega_by_expiry":
            self._by, self._shifted = every_other_expiry(case, scales)
            self._shares = [[_shares(case, asset, parity) for asset in range(case.market.assets)] for parity in (0, 1)]
        else:
            self._shifted = [case.shifted(case.risk_factors.along(greek, self._by))]
        self.cost = (0.5 + len(self._shifted)) * case.dynamics.carry.size * (case.dynamics.cost + 2)

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        if "spot adjoints" not in block.shared:
            block.shared["spot adjoints"] = _adjoints(block)
        case, spots, adjoints = block.case, block.paths.spots, block.shared["spot adjoints"]
        effects = [
            adjoints[1:] * (each.dynamics.restep(block.shocks, spots).spots - spots)[1:] for each in self._shifted
        ]
        if self._greek == "vega_by_expiry":
            by_asset = zip(self._by, *self._shares, *(each.swapaxes(0, 1) for each in effects), strict=True)
            return block.weighted(
                np.vstack([(even @ one + odd @ other) / by for by, even, odd, one, other in by_asset])
            )
        rows = effects[0].sum(0) / self._by[:, None]
        if self._greek == "rho":
            rows = (rows.sum(0) + (case.market.now - np.array(case.contract.payments)) @ block.present_values)[None]
        return block.weighted(rows + adjoints[0] if self._greek == "delta" else rows)


def _shares(case: PricingCase, asset: int, parity: int) -> Grid:
    """(expiry, step): 1 where the step lies next to that expiry, for the expiries of one parity."""
    expiries = case.expiries[asset]
    following, own = np.searchsorted(expiries, case.times - SAME_TIME), np.arange(expiries.size)[:, None]
    shares: Grid = 1.0 * (own % 2 == parity) * ((own == following) | (own == following - 1))
    return shares


def _adjoints(block: PathBlock) -> Cube:
    """(1 + step, asset, path): the discounted payoff's derivative by each spot."""
    case, spots = block.case, block.paths.spots
    gradient = case.discounted_notional * case.contract.gradient(block.seen, case.discounts / case.discounts[-1])
    adjoints = np.zeros_like(spots)
    direct = (
        gradient if case.contract.reads_assets else gradient[:, None] * case.contract.level.slopes(spots[case.rows])
    )
    adjoints[case.rows] = direct
    nudged = case.dynamics.restep(block.shocks, spots * (1 + SPOT_NUDGE)).spots[1:]
    slopes = (nudged - spots[1:]) / (SPOT_NUDGE * spots[:-1] + SMALL)
    for step in reversed(range(len(slopes))):
        adjoints[step] += adjoints[step + 1] * slopes[step]
    return adjoints
