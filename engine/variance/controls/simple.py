"""Controls that ask nothing of the contract."""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.variance.base import Control, Promise, Suggestions


class Underlying(Control):
    """The weighted sum of the spots at the last observation, as they would be without cash dividends."""

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        return None if case.market.assets else "there are no assets"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """It takes off a call's long tail, which skews the replicates."""
        option, touch = case.contract.vanilla, case.contract.touch
        if touch and (touch.knock_in or touch.corridor[1] == np.inf):
            option = touch.option
        call = option and option.sign > 0 and not option.digital
        unbounded = case.contract.size and not case.contract.per_unit
        return [(Promise.TRIMS_TAIL, {"controls": ("underlying",)})] if call or unbounded else []

    def rows(self, block: PathBlock) -> list[Row]:
        case, paths = self.case, block.paths
        forward = float(case.holdings @ np.exp(case.dynamics.carry.sum(0)))
        if case.dynamics.dividends.any() or not case.dynamics.known_growth:
            return [case.holdings @ np.exp(paths.carried_returns.sum(0)) - forward]
        return [(case.holdings / case.market.spots) @ paths.at(case.rows)[-1] - forward]

    @property
    def cost(self) -> float:
        return 3.0 + self.case.market.assets


class DrawMoments(Control):
    """The first two moments of the one normal that moves the payoff most: moment matching without its bias."""

    width = 2

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        profile = np.sqrt(case.dynamics.lengths) * (case.contract.exposure(case.times) + 1e-9)
        direction = np.outer(profile, case.dynamics.loadings(case.holdings) + TINY)
        self._direction = direction / np.linalg.norm(direction)

    def rows(self, block: PathBlock) -> list[Row]:
        normal = np.tensordot(self._direction, block.draws[:, : self._direction.shape[1]], 2)
        return [normal, normal**2 - 1]
