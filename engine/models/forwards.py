"""Paths on which each asset follows its forward, for a payoff that is linear in the spots."""

from typing import final

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, GaussianSteps
from requote.engine.models.black_scholes import BlackScholes
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.numerics.arrays import Grid, Row


@final
class AlongForwards(Dynamics):
    """Nothing is random, and no surface is fitted."""

    def __init__(self, market: Market, times: Row) -> None:
        super().__init__(market, times, BlackScholes())
        self._steps = GaussianSteps(self.carry, np.zeros_like(self.carry))

    @property
    def diffusion_variances(self) -> Grid:
        return self._steps.variances

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        steps = self._steps
        spots = self._compound(start, shocks.normals, steps.scale, steps.drift)
        return Paths(spots, shocks, shocks.normals, steps.scale, steps.drift, steps.variances[:, :, None])
