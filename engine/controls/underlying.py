"""The assets themselves, whose forwards are known."""

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence
from engine.world import World


class Underlying(Control):
    """The weighted sum of the spots at the last observation, as they would be without cash dividends."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._mean = float(world.holdings @ np.exp(world.dynamics.carry.sum(0)))

    @staticmethod
    def refusal(world: World) -> str | None:
        return None if world.market.assets else "there are no assets"

    def rows(self, evidence: Evidence) -> list[Row]:
        world, paths = self.world, evidence.seen.paths
        if world.dynamics.dividends.any():
            return [world.holdings @ np.exp(paths.returns.sum(0)) - self._mean]
        return [(world.holdings / world.market.spots) @ paths.spots[-1] - self._mean]

    @property
    def cost(self) -> float:
        return 3.0 + self.world.market.assets
