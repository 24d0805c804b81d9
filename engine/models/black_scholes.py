"""Correlated geometric Brownian motions, stepped exactly."""

from typing import Literal

import numpy as np

from engine.arrays import Grid, Row
from engine.market import Market
from engine.models.base import Dynamics, Model, Paths, Shocks


class Lognormal(Dynamics):
    def __init__(self, market: Market, times: Row, terms: Model) -> None:
        super().__init__(market, times, terms)
        total = market.variance(self.nodes)
        self.variances: Grid = np.maximum(total[1:] - total[:-1], 0.0)
        self.scale: Grid = np.sqrt(self.variances)
        self.drift: Grid = self.carry - self.variances / 2

    @property
    def random(self) -> bool:
        return bool(self.variances.any())

    @property
    def typical_variances(self) -> Grid:
        return self.variances

    @property
    def jump_moment(self) -> Grid:
        """(step, asset): what jumps add to log E[growth²] / E[growth]²."""
        return np.zeros_like(self.variances)

    def evolve(self, shocks: Shocks) -> Paths:
        spots = self._compound(shocks.normals, self.scale, self.drift)
        return Paths(spots, shocks, shocks.normals, self.scale, self.drift, self.variances[:, :, None])


class BlackScholes(Model):
    """Lognormal assets, with the market's volatilities."""

    type: Literal["black_scholes"] = "black_scholes"
    """The kind of model."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return Lognormal(market, times, self)
