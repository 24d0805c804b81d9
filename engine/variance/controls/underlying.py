"""The assets themselves, whose forwards are known."""

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence
from engine.case import PricingCase


class Underlying(Control):
    """The weighted sum of the spots at the last observation, as they would be without cash dividends."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        self._mean = float(case.holdings @ np.exp(case.dynamics.carry.sum(0)))

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        return None if case.market.assets else "there are no assets"

    def rows(self, evidence: Evidence) -> list[Row]:
        case, paths = self.case, evidence.seen.paths
        if case.dynamics.dividends.any():
            return [case.holdings @ np.exp(paths.returns.sum(0)) - self._mean]
        return [(case.holdings / case.market.spots) @ paths.spots[-1] - self._mean]

    @property
    def cost(self) -> float:
        return 3.0 + self.case.market.assets
