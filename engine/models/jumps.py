"""Lognormal jumps at Poisson times, independent between assets."""

from functools import cached_property

import numpy as np

from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.poisson import PoissonScores


class JumpLaw:
    """One block of draws sets each step's number of jumps, and another their total size."""

    def __init__(self, lengths: Row, intensity: Row, mean: Row, volatility: Row, counts: slice, sizes: slice) -> None:
        """`mean` and `volatility` are those of the log of one jump's factor, for each asset."""
        self.intensity, self.mean, self.volatility = intensity, mean, volatility
        self.expected: Grid = lengths[:, None] * intensity
        """(step, asset): the mean count."""
        self.count_factors, self.size_factors = counts, sizes

    @cached_property
    def scores(self) -> PoissonScores:
        return PoissonScores(self.expected)

    @property
    def variances(self) -> Grid:
        """(step, asset): what jumps add to that of each log return."""
        return self.expected * (self.mean**2 + self.volatility**2)

    @property
    def loadings(self) -> Grid:
        """([count, size], asset): the covariance of a step's return with each draw. Rare counts are far from normal.

        The slopes are fits that hold at both ends: many jumps in a step, and hardly any.
        """
        count = self.expected.mean(0) + TINY
        by_count = self.mean * np.sqrt(count * -np.expm1(-3 * count**0.75))
        return np.array([by_count, self.volatility * count / np.sqrt(count + 0.25 + 0.75 * np.exp(-count))])

    @property
    def convexity(self) -> Grid:
        """(step, asset): what jumps add to log E[growth²] / E[growth]²."""
        return self.log_moment(2) - 2 * self.log_moment(1)

    def log_moment(self, power: int) -> Grid:
        """(step, asset): the log of the mean of this power of the factor that all of a step's jumps make."""
        return self.expected * np.expm1(power * self.mean + (power * self.volatility) ** 2 / 2)

    def counts(self, draws: Cube) -> Cube:
        return self.scores.counts(draws, self.count_factors.start)

    def moves(self, normals: Cube, draws: Cube, counts: Cube | None, scale: Grid) -> Cube:
        """(step, asset, path): scale × normal, plus the log jumps."""
        assert counts is not None
        moves = np.empty_like(counts)
        _add_jumps(normals, draws, self.size_factors.start, counts, scale, self.mean, self.volatility, moves)
        return moves

    def merge_into(self, merged: Cube, draws: Cube, ends: Indices, coarser: "JumpLaw") -> None:
        """Give each longer step, which ends where one of these steps does, the jumps of the shorter ones in it."""
        starts, counts = np.append(0, ends[:-1] + 1), self.counts(draws)
        totals = np.add.reduceat(counts, starts)
        places = self.scores.places(draws[:, self.count_factors], counts)[starts]
        merged[:, self.count_factors] = coarser.scores.draws(places, totals)
        sizes = np.add.reduceat(np.sqrt(counts) * draws[:, self.size_factors], starts) / np.sqrt(np.maximum(totals, 1))
        merged[:, self.size_factors] = np.where(totals > 0, sizes, merged[:, self.size_factors])


@kernel
def _add_jumps(
    normals: Cube, draws: Cube, sizes: int, counts: Cube, scale: Grid, mean: Row, volatility: Row, moves: Cube
) -> None:
    steps, assets, paths = moves.shape
    for step in range(steps):
        for asset in range(assets):
            normal, size, count = normals[step, asset], draws[step, sizes + asset], counts[step, asset]
            move, diffusion, a, b = moves[step, asset], scale[step, asset], mean[asset], volatility[asset]
            for path in range(paths):
                move[path] = diffusion * normal[path] + a * count[path] + b * np.sqrt(count[path]) * size[path]
