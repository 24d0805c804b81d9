"""Merton's jump diffusion, stepped exactly: given its number of jumps, a step's log return is normal."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import special

from engine.arrays import Cube, Grid, Indices, Row
from engine.kernel import kernel
from engine.market import Market
from engine.models.base import Dynamics, Model, Paths, Shocks, each
from engine.models.black_scholes import Lognormal
from engine.spec.base import NUMBER, fraction, per_asset

if TYPE_CHECKING:
    Intensity = float | list[float]
    JumpMean = float | list[float]
    JumpVolatility = float | list[float]
else:
    Intensity = per_asset(Annotated[float, Field(ge=0, le=1000), NUMBER])
    JumpMean = per_asset(Annotated[float, NUMBER, fraction("The mean log jump", 3)])
    JumpVolatility = per_asset(Annotated[float, Field(ge=0), NUMBER, fraction("The jump's volatility", 2)])


class JumpDiffusion(Lognormal):
    """The second kind of draw sets the number of jumps, and the third their total size."""

    cost = 2.8

    def __init__(self, market: Market, times: Row, terms: "Merton") -> None:
        super().__init__(market, times, terms)
        self.intensity = each(terms.jump_intensity, market)
        self.jump_mean = each(terms.jump_mean, market)
        self.jump_volatility = each(terms.jump_volatility, market)
        self.expected_jumps: Grid = self.lengths[:, None] * self.intensity
        self.drift = self.drift - self.expected_jumps * self._excess(1)

    @property
    def random(self) -> bool:
        return bool(self.typical_variances.any())

    @cached_property
    def typical_variances(self) -> Grid:
        return self.variances + self.expected_jumps * (self.jump_mean**2 + self.jump_volatility**2)

    @property
    def jump_moment(self) -> Grid:
        return self.expected_jumps * (self._excess(2) - 2 * self._excess(1))

    def shocks(self, draws: Cube) -> Shocks:
        counts = np.empty((len(draws), self.market.assets, draws.shape[2]))
        _count_jumps(draws, *self._thresholds, counts)
        return replace(super().shocks(draws), counts=counts)

    def evolve(self, shocks: Shocks) -> Paths:
        assert shocks.counts is not None
        moves, ones = np.empty_like(shocks.counts), np.ones_like(self.scale)
        _add_jumps(shocks.normals, shocks.draws, shocks.counts, self.scale, self.jump_mean, self.jump_volatility, moves)
        spots = self._compound(moves, ones, self.drift)
        return Paths(spots, shocks, moves, ones, self.drift, self.variances[:, :, None])

    def jumps(self, shocks: Shocks) -> Cube:
        """(step, asset, path): what jumps add to each log return."""
        assert shocks.counts is not None
        jumps, calm = np.empty_like(shocks.counts), np.zeros_like(self.scale)
        _add_jumps(shocks.normals, shocks.draws, shocks.counts, calm, self.jump_mean, self.jump_volatility, jumps)
        return jumps

    def loadings(self, holdings: Row) -> Row:
        """Each is the covariance of the return with the draw, since counts are far from normal when jumps are rare."""
        mean = self.expected_jumps.mean(0) + 1e-300
        count_slope = np.sqrt(mean * -np.expm1(-3 * mean**0.75))
        size_slope = mean / np.sqrt(mean + 0.25 + 0.75 * np.exp(-mean))
        diffusion = self._mixed(holdings * np.sqrt(self.variances.mean(0)))
        return np.concatenate(
            [diffusion, holdings * self.jump_mean * count_slope, holdings * self.jump_volatility * size_slope]
        )

    def _excess(self, power: int) -> Row:
        """E[Jᵖ] − 1 for one jump's factor J."""
        return np.expm1(power * self.jump_mean + (power * self.jump_volatility) ** 2 / 2)

    @cached_property
    def _thresholds(self) -> tuple[Indices, Row, Grid]:
        """The Poisson distribution function in normal scores, so that counts stay coupled when the intensity moves.

        Returns each (step, asset)'s table, each table's least count, and the tables.
        """
        means, tables = np.unique(self.expected_jumps.round(13), return_inverse=True)
        spread = 9 * np.sqrt(means)
        least = np.floor(np.maximum(means - spread, 0))
        counts = least[:, None] + np.arange(int((means + spread - least).max(initial=0)) + 16)
        scores = -special.ndtri(special.pdtrc(counts, means[:, None]))
        return tables.reshape(self.expected_jumps.shape), least, scores


@kernel
def _count_jumps(draws: Cube, tables: Indices, least: Row, scores: Grid, counts: Cube) -> None:
    steps, assets, paths = counts.shape
    for step in range(steps):
        for asset in range(assets):
            draw, count, table = draws[step, assets + asset], counts[step, asset], tables[step, asset]
            count[:] = least[table]
            for first in range(0, scores.shape[1] - 3, 4):
                a, b, c, d = scores[table, first : first + 4]
                beyond = 0
                for path in range(paths):
                    z = draw[path]
                    low = (1.0 if z > a else 0.0) + (1.0 if z > b else 0.0)
                    count[path] += low + (1.0 if z > c else 0.0) + (1.0 if z > d else 0.0)
                    beyond += z > d
                if beyond == 0:
                    break


@kernel
def _add_jumps(normals: Cube, draws: Cube, counts: Cube, scale: Grid, mean: Row, volatility: Row, moves: Cube) -> None:
    steps, assets, paths = moves.shape
    for step in range(steps):
        for asset in range(assets):
            normal, size, count = normals[step, asset], draws[step, 2 * assets + asset], counts[step, asset]
            move, diffusion, a, b = moves[step, asset], scale[step, asset], mean[asset], volatility[asset]
            for path in range(paths):
                move[path] = diffusion * normal[path] + a * count[path] + b * np.sqrt(count[path]) * size[path]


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
