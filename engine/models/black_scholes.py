"""Correlated geometric Brownian motions, stepped exactly."""

from typing import Literal, Self, final

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics, GaussianSteps, Model, Periods
from requote.engine.models.paths import Paths, Shocks, State
from requote.engine.models.sweeps import ReturnChange, ReturnSweep, Seeds, Sweep
from requote.engine.numerics.arrays import Array, Complex, Grid, Row


def diffusion(dynamics: Dynamics) -> GaussianSteps:
    """Steps with the market's volatilities."""
    variances = np.maximum(np.diff(dynamics.market.variance(dynamics.nodes), axis=0), 0.0)
    return GaussianSteps(dynamics.carry - variances / 2, variances)


def change_of(dynamics: Dynamics, steps: GaussianSteps, nudged: Dynamics, its_steps: GaussianSteps) -> ReturnChange:
    return ReturnChange(
        log_spots=np.log(nudged.market.spots / dynamics.market.spots),
        drift=its_steps.drift - steps.drift,
        scale=its_steps.scale - steps.scale,
        variances=its_steps.variances - steps.variances,
    )


class GaussianDynamics(Dynamics):
    """Its diffusion has the market's volatilities."""

    gaussian: GaussianSteps
    proportional, sweep_cost = True, (1.0, 0.6)

    @property
    def diffusion_variances(self) -> Grid:
        return self.gaussian.variances

    def sweep(self, paths: Paths, seeds: Seeds) -> Sweep:
        return ReturnSweep(paths, seeds, self.dividends, self.gaussian.scale)

    def change_to(self, nudged: Self, watched: bool) -> ReturnChange:
        return change_of(self, self.gaussian, nudged, nudged.gaussian)


@final
class Lognormal(GaussianDynamics):
    """Black and Scholes's steps."""

    def __init__(self, market: Market, times: Row, terms: Model) -> None:
        super().__init__(market, times, terms)
        self.gaussian = diffusion(self)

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
