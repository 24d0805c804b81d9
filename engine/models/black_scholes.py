"""Correlated geometric Brownian motions, stepped exactly."""

from typing import Literal, final

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, GaussianSteps, Model, Periods
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.numerics.arrays import Array, Complex, Grid, Row


def diffusion(dynamics: Dynamics) -> GaussianSteps:
    """Steps with the market's volatilities."""
    variances = np.maximum(np.diff(dynamics.market.variance(dynamics.nodes), axis=0), 0.0)
    return GaussianSteps(dynamics.carry - variances / 2, variances)


@final
class Lognormal(Dynamics):
    """Black and Scholes's steps."""

    gaussian: GaussianSteps
    proportional = True

    def __init__(self, market: Market, times: Row, terms: Model) -> None:
        super().__init__(market, times, terms)
        self.gaussian = diffusion(self)

    @property
    def diffusion_variances(self) -> Grid:
        return self.gaussian.variances

    def evolve(self, shocks: Shocks, start: State) -> Paths:
        steps = self.gaussian
        spots = self._compound(start, shocks.normals, steps.scale, steps.drift)
        return Paths(spots, shocks, shocks.normals, steps.scale, steps.drift, steps.variances[:, :, None])


class ConstantVolatilityModel(Model):
    """Its diffusion has the market's volatilities."""

    has_transform = True

    def log_moments(self, volatility: Array, periods: Periods, powers: Complex) -> Complex:
        total = sum((years * weight * powers * (weight * powers - 1) for weight, years in periods), 0 * powers)
        return total * (volatility**2 / 2)


class BlackScholes(ConstantVolatilityModel):
    """Lognormal assets, with the market's volatilities."""

    type: Literal["black_scholes"] = "black_scholes"
    """The kind of model."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return Lognormal(market, times, self)
