"""Moments of the draws as controls, which does the work of moment matching without its bias."""

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence
from engine.case import PricingCase


class Moments(Control):
    """The first two moments of the one normal that moves the payoff most."""

    width = 2

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        dynamics = case.dynamics
        profile = np.sqrt(dynamics.lengths) * (case.contract.exposure(case.times) + 1e-9)
        direction = np.outer(profile, dynamics.loadings(case.holdings) + 1e-100)
        self._direction = direction / np.linalg.norm(direction)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        return None

    def rows(self, evidence: Evidence) -> list[Row]:
        draws = evidence.seen.paths.shocks.draws[:, : self._direction.shape[1]]
        normal = np.tensordot(self._direction, draws, 2)
        return [normal, normal**2 - 1]
