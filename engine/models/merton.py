"""Merton's jump diffusion, stepped exactly: given its number of jumps, a step's log return is normal."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from engine.arrays import Cube, Grid, Indices, Row
from engine.kernel import kernel
from engine.market import Market
from engine.models.base import Dynamics, Model, Paths, Shocks, each
from engine.models.black_scholes import Lognormal
from engine.models.poisson import PoissonScores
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
        self.count_factors, self.size_factors = (
            slice(kind * market.assets, (kind + 1) * market.assets) for kind in (1, 2)
        )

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
        return replace(super().shocks(draws), counts=self.scores.counts(draws, self.market.assets))

    def merged_draws(self, draws: Cube, ends: Indices, coarser: Dynamics) -> Cube:
        """A longer step has the jumps of the shorter ones in it."""
        assert isinstance(coarser, JumpDiffusion)
        merged, starts = super().merged_draws(draws, ends, coarser), np.append(0, ends[:-1] + 1)
        counts = self.scores.counts(draws, self.market.assets)
        totals = np.add.reduceat(counts, starts)
        places = self.scores.places(draws[:, self.count_factors], counts)[starts]
        merged[:, self.count_factors] = coarser.scores.draws(places, totals)
        sizes = np.add.reduceat(np.sqrt(counts) * draws[:, self.size_factors], starts) / np.sqrt(np.maximum(totals, 1))
        merged[:, self.size_factors] = np.where(totals > 0, sizes, merged[:, self.size_factors])
        return merged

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
    def scores(self) -> PoissonScores:
        return PoissonScores(self.expected_jumps)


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
