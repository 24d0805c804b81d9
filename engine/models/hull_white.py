"""Hull and White's lognormal variance (Boyle, Broadie and Glasserman, section 2.8)."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from engine.arrays import Cube, Grid, Row
from engine.market import Market
from engine.models.base import Dynamics, Paths, each, power_of_two
from engine.models.stochastic_volatility import (
    RandomVolatility,
    VolatilityModel,
    VolatilityPaths,
    step_proportional,
)
from engine.spec.base import NUMBER, per_asset

if TYPE_CHECKING:
    VarianceDrift = float | list[float]
else:
    VarianceDrift = per_asset(Annotated[float, Field(ge=-5, le=5), NUMBER])


class LognormalVariance(RandomVolatility):
    """By Itô's lemma dσ = (α/2 − ξ²/8)σ dt + (ξ/2)σ dW, which is stepped exactly."""

    def __init__(self, market: Market, times: Row, terms: "HullWhiteVolatility") -> None:
        super().__init__(market, times, terms)
        self.growth = each(terms.variance_drift, market)
        self.pull: Grid = np.exp(self.lengths[:, None] * (self.growth / 2 - self.vol_of_vol**2 / 8) / 2)

    def expected_variance(self, years: Row) -> Grid:
        variance: Grid = self.today**2 * np.exp(years[:, None] * self.growth)
        return variance

    def surprises(self, volatilities: Cube) -> Cube:
        surprises: Cube = volatilities[1:] - self.pull[:, :, None] ** 2 * volatilities[:-1]
        return surprises

    def _noise_factor(self, paths: Paths) -> float:
        return 0.5

    def _step(self, drivers: Cube, out: VolatilityPaths) -> None:
        results = out.volatilities, out.variances, out.shifts
        step_proportional(drivers, self.lengths, self.rho, self.vol_of_vol / 2, self.pull, 0 * self.pull, *results)


class HullWhiteVolatility(VolatilityModel):
    """dσ² = variance_drift·σ² dt + vol_of_vol·σ² dW. Each parameter is one number, or one an asset."""

    type: Literal["hull_white_volatility"]
    """The kind of model."""
    variance_drift: VarianceDrift
    """The growth rate of the variance, a year."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return LognormalVariance(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        growth, noise = np.abs(self.variance_drift).max(), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * growth, 4 * noise**2))
