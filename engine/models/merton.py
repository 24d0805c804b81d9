"""Merton's jump diffusion, stepped exactly: given its number of jumps, a step's log return is normal."""

from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal, final

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, GaussianSteps, Model, Paths, Shocks, State, each
from requote.engine.models.black_scholes import diffusion
from requote.engine.models.jumps import JumpLaw
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.spec.base import NUMBER, fraction, per_asset

if TYPE_CHECKING:
    Intensity = float | list[float]
    JumpMean = float | list[float]
    JumpVolatility = float | list[float]
else:
    Intensity = per_asset(Annotated[float, Field(ge=0, le=1000), NUMBER])
    JumpMean = per_asset(Annotated[float, NUMBER, fraction("The mean log jump", 3)])
    JumpVolatility = per_asset(Annotated[float, Field(ge=0), NUMBER, fraction("The jump's volatility", 2)])


@final
class JumpDiffusion(Dynamics):
    """Gaussian steps with jumps, whose mean the drift makes up for."""

    gaussian: GaussianSteps
    jumps: JumpLaw
    proportional, smooth, cost = True, False, 2.8

    def __init__(self, market: Market, times: Row, terms: "Merton") -> None:
        super().__init__(market, times, terms)
        parameters = (each(value, market) for value in (terms.jump_intensity, terms.jump_mean, terms.jump_volatility))
        self.jumps, calm = JumpLaw(self.lengths, *parameters), diffusion(self)
        self.gaussian = GaussianSteps(calm.drift - self.jumps.log_moment(1), calm.variances)

    @cached_property
    def typical_variances(self) -> Grid:
        return self.gaussian.variances + self.jumps.expected * (self.jumps.mean**2 + self.jumps.volatility**2)

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        steps, ones = self.gaussian, self._ones
        moves = self.jumps.moves(shocks.normals, shocks.draws, shocks.counts, steps.scale)
        spots = self._compound(start, moves, ones, steps.drift)
        return Paths(spots, shocks, moves, ones, steps.drift, steps.variances[:, :, None])

    def loadings(self, holdings: Row) -> Row:
        """Each is the covariance of the return with the draw, since counts are far from normal when jumps are rare.

        The slopes are fits that hold at both ends: many jumps in a step, and hardly any.
        """
        count = self.jumps.expected.mean(0) + TINY
        by_count = self.jumps.mean * np.sqrt(count * -np.expm1(-3 * count**0.75))
        by_size = self.jumps.volatility * count / np.sqrt(count + 0.25 + 0.75 * np.exp(-count))
        by_diffusion = self._mixed(holdings * np.sqrt(self.gaussian.variances.mean(0)))
        return np.concatenate([by_diffusion, holdings * by_count, holdings * by_size])


class Merton(Model):
    """Black-Scholes with lognormal jumps, independent between assets. Each parameter is one number, or one an asset."""

    type: Literal["merton"]
    """The kind of model."""
    jump_intensity: Intensity
    """Expected jumps a year."""
    jump_mean: JumpMean
    """The mean of the log of a jump's factor."""
    jump_volatility: JumpVolatility
    """The standard deviation of the log of a jump's factor."""

    kinds = 3

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return JumpDiffusion(market, times, self)

    @property
    def jump_rate(self) -> float:
        return float(np.max(self.jump_intensity))
