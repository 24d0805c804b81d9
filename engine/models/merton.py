"""Merton's jump diffusion, stepped exactly: given its number of jumps, a step's log return is normal."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, final

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, GaussianSteps, Model, Periods, each
from requote.engine.models.black_scholes import ConstantVolatilityModel, GaussianDynamics, diffusion
from requote.engine.models.jumps import JumpLaw
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.numerics.arrays import Array, Complex, Row
from requote.engine.spec.base import NUMBER, fraction, per_asset

if TYPE_CHECKING:
    Intensity = float | list[float]
    JumpMean = float | list[float]
    JumpVolatility = float | list[float]
else:
    Intensity = per_asset(Annotated[float, Field(ge=0, le=1000), NUMBER])
    JumpMean = per_asset(Annotated[float, NUMBER, fraction("The mean log jump", 3)])
    JumpVolatility = per_asset(Annotated[float, Field(ge=0), NUMBER, fraction("The jump's volatility", 2)])

JUMP_DRAWS = ("jump_count", "jump_size")
JUMP_RANGES = {"jump_intensity": (1e-4, 100), "jump_mean": (-2.9, 2.9), "jump_volatility": (0.001, 1.9)}


@final
class JumpDiffusion(GaussianDynamics):
    """Gaussian steps with jumps, whose mean the drift makes up for."""

    jumps: JumpLaw
    smooth, cost = False, 2.8

    def __init__(self, market: Market, times: Row, terms: "Merton") -> None:
        super().__init__(market, times, terms)
        calm = diffusion(self)
        self.gaussian = GaussianSteps(calm.drift - self.jumps.log_moment(1), calm.variances)

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        steps, ones = self.gaussian, self._ones
        moves = self.jumps.moves(shocks.normals, shocks.draws, shocks.counts, steps.scale)
        spots = self._compound(start, moves, ones, steps.drift)
        return Paths(spots, shocks, moves, ones, steps.drift, steps.variances[:, :, None])


class WithJumps(Model):
    """Put before another model among the bases, it adds lognormal jumps that are independent between assets."""

    jump_intensity: Intensity
    """Expected jumps a year."""
    jump_mean: JumpMean
    """The mean of the log of a jump's factor."""
    jump_volatility: JumpVolatility
    """The standard deviation of the log of a jump's factor."""

    def jump_law(self, market: Market, lengths: Row, blocks: Mapping[str, slice]) -> JumpLaw:
        given = self.jump_intensity, self.jump_mean, self.jump_volatility
        intensity, mean, volatility = (each(value, market) for value in given)
        return JumpLaw(lengths, intensity, mean, volatility, *(blocks[name] for name in JUMP_DRAWS))

    @property
    def jump_rate(self) -> float:
        return float(np.max(self.jump_intensity))

    def log_moments(self, volatility: Array, periods: Periods, powers: Complex) -> Complex:
        intensity, mean, deviation = map(np.asarray, (self.jump_intensity, self.jump_mean, self.jump_volatility))
        moments = super().log_moments(volatility, periods, powers)
        for weight, years in periods:
            z = weight * powers
            excess = np.exp(z * mean + (z * deviation) ** 2 / 2) - 1 - z * np.expm1(mean + deviation**2 / 2)
            moments = moments + years * intensity * excess
        return moments


class Merton(WithJumps, ConstantVolatilityModel):
    """Black-Scholes with lognormal jumps, independent between assets. Each parameter is one number, or one an asset."""

    type: Literal["merton"]
    """The kind of model."""

    draws = ("spot", *JUMP_DRAWS)
    fit_ranges: ClassVar = {"volatility": (0.005, 4.9), **JUMP_RANGES}

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return JumpDiffusion(market, times, self)

    @classmethod
    def fit_starts(cls, first: float, last: float) -> list[tuple[float, ...]]:
        """Jumps that are rare or common, down or up, and bear about half of the variance."""
        return [
            (0.7 * first, intensity, sign * last / 2 / intensity**0.5, last / 2 / intensity**0.5)
            for intensity, sign in ((0.2, -1), (2, -1), (30, -1), (1, 1))
        ]
