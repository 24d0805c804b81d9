"""What the stochastic-volatility models share.

An asset's Brownian motion W splits into B, which drives its volatility, and an independent Z. Given B, the log return
is normal, with a `shift` (whose exponential has mean 1) and the share 1 − ρ² of the step's variance.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from engine.arrays import Cube, Grid, Row
from engine.errors import invalid
from engine.kernel import kernel
from engine.market import Market
from engine.models.base import Dynamics, Model, Paths, Shocks, each
from engine.spec.base import NUMBER, Correlation, Volatility, per_asset
from engine.vectormath import exp, log

if TYPE_CHECKING:
    Speed = float | list[float]
    VolOfVol = float | list[float]
    SpotCorrelation = float | list[float]
    LongRunVolatility = float | list[float]
else:
    Speed = per_asset(Annotated[float, Field(ge=0, le=200), NUMBER])
    VolOfVol = per_asset(Annotated[float, Field(ge=0, le=10), NUMBER])
    SpotCorrelation = per_asset(Correlation)
    LongRunVolatility = per_asset(Volatility)


@dataclass(frozen=True)
class VolatilityPaths:
    volatilities: Cube
    """(1 + step, asset, path)."""
    variances: Cube
    """(step, asset, path): integrated over each step."""
    shifts: Cube
    """(step, asset, path): the part of each log return that B explains."""


class RandomVolatility(Dynamics):
    """The second kind of draw is the part of B that is independent of W."""

    cost = 4.5

    def __init__(self, market: Market, times: Row, terms: "VolatilityModel") -> None:
        super().__init__(market, times, terms)
        self.today: Row = np.array([curve.values[0] for curve in market.volatilities])
        self.rho = each(terms.spot_correlation, market)
        self.vol_of_vol = each(terms.vol_of_vol, market)

    @abstractmethod
    def expected_variance(self, years: Row) -> Grid:
        """(time, asset): about the mean of σ² so many years from now."""

    @abstractmethod
    def surprises(self, volatilities: Cube) -> Cube:
        """(step, asset, path): about each step's change in volatility, less its conditional mean exactly."""

    @abstractmethod
    def _noise_factor(self, paths: Paths) -> Cube | float:
        """The volatility of log σ over each step, per unit of `vol_of_vol`."""

    @abstractmethod
    def _step(self, drivers: Cube, out: VolatilityPaths) -> None:
        """Fill `out` from B's normal increments and today's volatilities."""

    @property
    def random(self) -> bool:
        return bool(self.typical_variances.any())

    @cached_property
    def typical_variances(self) -> Grid:
        return self.expected_variance(self.nodes[1:] - self.lengths / 2 - self.nodes[0]) * self.lengths[:, None]

    def volatility_response(self, paths: Paths) -> Cube | None:
        if not self.rho.any():
            return None
        lengths = self.lengths[:, None, None]
        response: Cube = (self.rho * self.vol_of_vol)[:, None] * np.sqrt(lengths) * self._noise_factor(paths)
        return response

    def volatility_paths(self, shocks: Shocks) -> VolatilityPaths:
        steps, assets, paths = self.lengths.size, self.market.assets, shocks.draws.shape[2]
        drivers = np.empty((steps, assets, paths))
        _drive(shocks.normals, shocks.draws, self.rho, drivers)
        out = VolatilityPaths(np.empty((steps + 1, assets, paths)), np.empty_like(drivers), np.empty_like(drivers))
        out.volatilities[0] = self.today[:, None] if shocks.volatilities is None else shocks.volatilities
        self._step(drivers, out)
        return out

    def evolve(self, shocks: Shocks) -> Paths:
        given = self.volatility_paths(shocks)
        moves, ones = given.shifts, np.ones_like(self.carry)
        _add_independent_part(shocks.normals, shocks.draws, self.rho, given.variances, moves)
        spots = self._compound(moves, ones, self.carry)
        return Paths(spots, shocks, moves, ones, self.carry, given.variances, given.volatilities)


@kernel
def _drive(normals: Cube, draws: Cube, rho: Row, drivers: Cube) -> None:
    steps, assets, paths = drivers.shape
    for step in range(steps):
        for asset in range(assets):
            spot, own, driver = normals[step, asset], draws[step, assets + asset], drivers[step, asset]
            along, across = rho[asset], np.sqrt(1 - rho[asset] ** 2)
            for path in range(paths):
                driver[path] = along * spot[path] + across * own[path]


@kernel
def _add_independent_part(normals: Cube, draws: Cube, rho: Row, variances: Cube, moves: Cube) -> None:
    steps, assets, paths = moves.shape
    for step in range(steps):
        for asset in range(assets):
            spot, own = normals[step, asset], draws[step, assets + asset]
            variance, move = variances[step, asset], moves[step, asset]
            along, across = rho[asset], np.sqrt(1 - rho[asset] ** 2)
            for path in range(paths):
                spread = across * np.sqrt(variance[path])
                move[path] += spread * (across * spot[path] - along * own[path] - 0.5 * spread)


@kernel
def step_proportional(
    drivers: Cube,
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
    steps, assets, paths = drivers.shape
    for step in range(steps):
        length, root = lengths[step], np.sqrt(lengths[step])
        for asset in range(assets):
            before, after, driver = sigma[step, asset], sigma[step + 1, asset], drivers[step, asset]
            keep, add, spread = pull[step, asset], push[step, asset], noise[asset] * root
            variance, shift, lean = variances[step, asset], shifts[step, asset], rho[asset] * root
            for path in range(paths):
                middle = keep * before[path] + add
                end = keep * middle * exp(spread * (driver[path] - 0.5 * spread)) + add
                variance[path] = 0.5 * (before[path] ** 2 + end * end) * length
                after[path] = end
            for path in range(paths):
                z = driver[path]
                a = lean * (keep * before[path] + add)
                b = min(0.5 * a * spread, 0.125)
                a *= 1 - max(b, -0.125)  # the part of −ρ²/2·∫σ² dt that moves with z
                shift[path] = (a + b * z) * z - 0.5 * (a * a / (1 - 2 * b) - log(1 - 2 * b))


class VolatilityModel(Model):
    vol_of_vol: VolOfVol
    """The volatility of the volatility (or of the variance, as the model has it), a year."""
    spot_correlation: SpotCorrelation = 0.0
    """Between an asset and its own volatility, in [−1, 1]."""

    kinds = 2

    def check(self, market: Market) -> None:
        super().check(market)
        for asset, curve in enumerate(market.volatilities):
            if not curve.flat:
                message = f"Under {self.type} this is today's volatility: send one number, not a curve."
                raise invalid(f"market.assets[{asset}].volatility", message)
