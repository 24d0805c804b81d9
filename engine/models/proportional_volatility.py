"""Volatilities whose noise is in proportion to themselves.

One reverts to a mean (Clewlow and Carverhill; Ben Ameur, Breton and L'Ecuyer). The other is the root of Hull and
White's lognormal variance (Boyle, Broadie and Glasserman, section 2.8).
"""

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, each
from requote.engine.models.paths import VolatilityPaths
from requote.engine.models.stochastic_volatility import (
    LongRunVolatility,
    RandomVolatility,
    Speed,
    VolatilityModel,
)
from requote.engine.numerics.arrays import Cube, Grid, Row, power_of_two
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log
from requote.engine.spec.base import NUMBER, per_asset

if TYPE_CHECKING:
    VarianceDrift = float | list[float]
else:
    VarianceDrift = per_asset(Annotated[float, Field(ge=-5, le=5), NUMBER])

_NO_NOISE = 1e-8
"""Under this `vol_of_vol` a surprise is much of it rounding, whose mean is not zero."""


class _ProportionalVolatility(RandomVolatility):
    """Half a step of drift takes σ to pull·σ + push."""

    pull: Grid
    push: Grid
    noise_share: ClassVar[float]
    """The volatility of log σ, per unit of `vol_of_vol`."""

    def surprises(self, volatilities: Cube) -> Cube:
        pull, push = self.pull[:, :, None], self.push[:, :, None]
        surprises: Cube = volatilities[1:] - (pull * (pull * volatilities[:-1] + push) + push)
        surprises[:, self.vol_of_vol < _NO_NOISE] = 0.0
        return surprises

    def _noise_factor(self, variances: Cube) -> float:
        return self.noise_share

    def _step(self, normals: Cube, starts: Cube, out: VolatilityPaths) -> None:
        terms = self.lengths, self.rho, self.noise_share * self.vol_of_vol, self.pull, self.push
        _step_proportional(normals, starts, *terms, out.volatilities, out.variances, out.shifts)


class _Reverting(_ProportionalVolatility):
    noise_share = 1.0

    def __init__(self, market: Market, times: Row, terms: "MeanRevertingVolatility") -> None:
        super().__init__(market, times, terms)
        self.speed, self.long_run = each(terms.mean_reversion, market), each(terms.long_run_volatility, market)
        self.pull = np.exp(-self.lengths[:, None] * self.speed / 2)
        self.push = self.long_run * (1 - self.pull)

    def expected_variance(self, years: Row) -> Grid:
        return (self.long_run + (self.initial - self.long_run) * np.exp(-years[:, None] * self.speed)) ** 2


class _LognormalVariance(_ProportionalVolatility):
    """By Itô's lemma dσ = (α/2 − ξ²/8)σ dt + (ξ/2)σ dW, which is stepped exactly."""

    noise_share = 0.5

    def __init__(self, market: Market, times: Row, terms: "HullWhiteVolatility") -> None:
        super().__init__(market, times, terms)
        self.growth = each(terms.variance_drift, market)
        self.pull = np.exp(self.lengths[:, None] * (self.growth / 2 - self.vol_of_vol**2 / 8) / 2)
        self.push = np.zeros_like(self.pull)

    def expected_variance(self, years: Row) -> Grid:
        variance: Grid = self.initial**2 * np.exp(years[:, None] * self.growth)
        return variance


@kernel
def _step_proportional(
    normals: Cube,
    starts: Cube,
    lengths: Row,
    rho: Row,
    noise: Row,
    pull: Grid,
    push: Grid,
    sigma: Cube,
    variances: Cube,
    shifts: Cube,
) -> None:
    """Step a volatility with a linear drift and noise in proportion to itself.

    Half a step of drift (σ → pull·σ + push), the exact lognormal noise, and half a step of drift again: Strang's
    splitting, of second order, with the exact mean and σ never negative. The shift is ρ∫σ dB with Milstein's term,
    a·z + b·z², less the log of its exponential's mean.
    """
    steps, assets, paths = shifts.shape
    driver = np.empty(paths)
    for step in range(steps):
        length, root = lengths[step], np.sqrt(lengths[step])
        for asset in range(assets):
            before, after = starts[step, asset] if step < len(starts) else sigma[step, asset], sigma[step + 1, asset]
            spot, own = normals[step, asset], normals[step, assets + asset]
            along, across = rho[asset], np.sqrt(1 - rho[asset] ** 2)
            for path in range(paths):
                driver[path] = along * spot[path] + across * own[path]
            keep, add, deviation = pull[step, asset], push[step, asset], noise[asset] * root
            variance, shift, lean = variances[step, asset], shifts[step, asset], rho[asset] * root
            for path in range(paths):
                middle = keep * before[path] + add
                end = keep * middle * exp(deviation * (driver[path] - 0.5 * deviation)) + add
                variance[path] = 0.5 * (before[path] ** 2 + end * end) * length
                after[path] = end
            for path in range(paths):
                z = driver[path]
                a = lean * (keep * before[path] + add)
                b = min(0.5 * a * deviation, 0.125)
                a *= 1 - max(b, -0.125)  # the part of −ρ²/2·∫σ² dt that moves with z
                shift[path] = (a + b * z) * z - 0.5 * (a * a / (1 - 2 * b) - log(1 - 2 * b))


class MeanRevertingVolatility(VolatilityModel):
    """dσ = mean_reversion·(long_run_volatility − σ)dt + vol_of_vol·σ dW.

    Each parameter is one number, or one an asset.
    """

    type: Literal["mean_reverting_volatility"]
    """The kind of model."""
    mean_reversion: Speed
    """The speed of the pull towards the long-run volatility, a year."""
    long_run_volatility: LongRunVolatility
    """Annualised, as a fraction."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return _Reverting(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        speed, noise = np.max(self.mean_reversion), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * speed, 16 * noise**2))


class HullWhiteVolatility(VolatilityModel):
    """dσ² = variance_drift·σ² dt + vol_of_vol·σ² dW. Each parameter is one number, or one an asset."""

    type: Literal["hull_white_volatility"]
    """The kind of model."""
    variance_drift: VarianceDrift
    """The growth rate of the variance, a year."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return _LognormalVariance(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        growth, noise = np.abs(self.variance_drift).max(), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * growth, 4 * noise**2))
