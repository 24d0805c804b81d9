"""Mean-reverting proportional volatility (Clewlow and Carverhill; Ben Ameur, Breton and L'Ecuyer)."""

from typing import Literal

import numpy as np

from engine.arrays import Cube, Grid, Row
from engine.market import Market
from engine.models.base import Dynamics, Paths, each, power_of_two
from engine.models.stochastic_volatility import (
    LongRunVolatility,
    RandomVolatility,
    Speed,
    VolatilityModel,
    VolatilityPaths,
    step_proportional,
)


class RevertingVolatility(RandomVolatility):
    def __init__(self, market: Market, times: Row, terms: "MeanRevertingVolatility") -> None:
        super().__init__(market, times, terms)
        self.speed = each(terms.mean_reversion, market)
        self.long_run = each(terms.long_run_volatility, market)
        self.pull: Grid = np.exp(-self.lengths[:, None] * self.speed / 2)
        self.push: Grid = self.long_run * (1 - self.pull)
        """Half a step of drift takes σ to pull·σ + push."""

    def expected_variance(self, years: Row) -> Grid:
        return (self.long_run + (self.today - self.long_run) * np.exp(-years[:, None] * self.speed)) ** 2

    def surprises(self, volatilities: Cube) -> Cube:
        pull, push = self.pull[:, :, None], self.push[:, :, None]
        surprises: Cube = volatilities[1:] - (pull * (pull * volatilities[:-1] + push) + push)
        return surprises

    def _noise_factor(self, paths: Paths) -> float:
        return 1.0

    def _step(self, drivers: Cube, out: VolatilityPaths) -> None:
        results = out.volatilities, out.variances, out.shifts
        step_proportional(drivers, self.lengths, self.rho, self.vol_of_vol, self.pull, self.push, *results)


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
        return RevertingVolatility(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        speed, noise = np.max(self.mean_reversion), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * speed, 16 * noise**2))
