"""Cox's constant elasticity of variance: a volatility that depends on the spot."""

from typing import Literal

import numpy as np

from requote.engine.models.base import Dynamics, Model
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import power_of_two


class LocalSteps(Dynamics):
    """Euler's steps in the log, each with the volatility at its start."""

    def __init__(self, market, times, terms):
        super().__init__(market, times, terms)
        self.terms, self.variances = terms, np.diff(market.variance(self.nodes), axis=0)

    @property
    def diffusion_variances(self):
        return self.variances

    def evolve(self, shocks, start):
        shape = (*self.carry.shape, shocks.draws.shape[2])
        spots, moves, variances = np.empty((shape[0] + 1, *shape[1:])), np.empty(shape), np.empty(shape)
        spots[0] = start.spots
        for step, usual in enumerate(self.variances):
            relative = np.maximum(spots[step] / self.terms.reference, 0.01)
            variances[step] = usual[:, None] * relative ** (2 * self.terms.elasticity - 2)
            moves[step] = np.sqrt(variances[step]) * shocks.normals[step, : shape[1]] - variances[step] / 2
            grown = spots[step] * np.exp(self.carry[step, :, None] + moves[step])
            spots[step + 1] = np.maximum(grown - self.dividends[step, :, None], 0)
        return Paths(spots, shocks, moves, np.ones_like(self.carry), self.carry, variances)


class Cev(Model):
    """The volatility is the market's times (spot / reference)^(elasticity − 1)."""

    type: Literal["cev"]
    elasticity: float
    reference: float

    def dynamics(self, market, times):
        return LocalSteps(market, times, self)

    def default_steps(self, market, years):
        return power_of_two(16 / years)
