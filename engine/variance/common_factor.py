"""Conditioning on everything but one normal that moves all the assets alike.

A worst-of, a best-of and a basket all scale with it, so the contract can take its own mean along that line. No jump is
left of a payoff then, and Sobol points gain several times more on it.
"""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.products.lines import PathLines
from requote.engine.variance.base import Conditioner, Promise, Suggestions
from requote.engine.variance.leading_factor import position_along

_LEAST_SHARE = 0.2
"""Of the riskiest asset's deviation by each date, that the assets must have in common for any smoothing to speak of."""
_SINGULAR = 1e-6
_FEW_PATHS = 256.0


def _even_directions(case: PricingCase) -> tuple[Grid, Row]:
    """For each step: the unit vector of draws that moves all the log spots alike, and how far it moves them."""
    assert case.dynamics.gaussian
    mixing, directions = case.market.mixing, 1 / case.dynamics.gaussian.scale
    if mixing is not None:
        directions = np.linalg.solve(mixing, directions.T).T.astype(np.float64)
    deviations = 1 / np.linalg.norm(directions, axis=1)
    return directions * deviations[:, None], deviations


class CommonFactor(Conditioner):
    """Earlier steps get the larger weights, so that each date is smoothed by about the same share of its deviation."""

    kinked = True

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        directions, deviations = _even_directions(case)
        variances = (deviations**2).cumsum()
        next_date = case.rows[np.searchsorted(case.rows, np.arange(variances.size), "right")] - 1
        weights = deviations / np.sqrt(variances[next_date])
        weights /= np.linalg.norm(weights)
        self.direction: Grid = directions * weights[:, None]
        """(step, asset): the line's unit vector."""
        self._slopes = (weights * deviations).cumsum()[case.rows[1:] - 1]
        # Paths reach as far as Φ(−z) = 1/n. With a share r of its variance left to them, a spot's tail is then known
        # as far as Φ(−z/√r), which is about n^(−1/r). Jumps have no such tail.
        variances = case.dynamics.typical_variances.cumsum(0).max(1)[case.rows[1:] - 1]
        left = 1.0 if case.dynamics.jumps else max(float((1 - self._slopes**2 / variances).max()), TINY)
        self.tail_share = _FEW_PATHS ** (1 - 1 / left)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        contract, steps = case.contract, case.dynamics.gaussian
        if not steps or case.dynamics.dividends.any():
            return "it needs black_scholes or merton, without cash dividends"
        if (
            contract.continuous
            or contract.rebased is not None
            or not contract.level.positive
            or not contract.means_cost
        ):
            return (
                "it needs a European, a digital, a barrier or a touch on dates that pays at expiry, or an autocallable "
                "that has started, on weights that are not negative; or a script whose conditions each compare the "
                "spots of one date with a constant"
            )
        if steps.variances.all() and np.linalg.eigvalsh(case.market.correlation)[0] > _SINGULAR:
            common, own = (_even_directions(case)[1] ** 2).cumsum(), case.dynamics.typical_variances.cumsum(0).max(1)
            if (common > _LEAST_SHARE**2 * own)[case.rows[1:] - 1].all():
                return None
        return "the assets have too little of their moves in common"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """`leading_factor` does more for what it can take."""
        contract = case.contract
        if (contract.vanilla and contract.level.linear) or (contract.barrier and case.market.assets == 1):
            return []
        return [
            (Promise.INTEGRATES if contract.discontinuous else Promise.LOOSE_TWIN, {"conditioning": "common_factor"})
        ]

    @property
    def cost(self) -> float:
        return 5 + 0.4 * self.case.dynamics.carry.size + (self.case.contract.means_cost or 0.0)

    def position(self, block: PathBlock) -> Row:
        if "position" not in block.shared:
            block.shared["position"] = position_along(self.direction, block)
        position: Row = block.shared["position"]
        return position

    def present_values(self, block: PathBlock) -> Grid:
        if "conditional values" not in block.shared:
            block.shared["conditional values"] = self.with_mean(block, 0.0)
        values: Grid = block.shared["conditional values"]
        return values

    def figures(self, block: PathBlock) -> Grid:
        return self.case.contract.mean_figures(block.seen, PathLines(self._slopes, self.position(block)))

    def with_mean(self, block: PathBlock, mean: float) -> Grid:
        """The present values if the normal that is integrated had this mean."""
        values = self.case.contract.mean_flows(block.seen, PathLines(self._slopes, self.position(block) - mean))
        values *= self.case.discounts[:, None]
        return values

    def rows(self, block: PathBlock) -> list[Row]:
        return [self.present_values(block).sum(0)]
