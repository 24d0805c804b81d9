"""The adjoint of a model's steps (Giles and Glasserman, 2006).

One sweep backwards gives a payoff's derivative by what each step makes. The effect of a move of the market is the sum
of those, each times what the move does to that one step. What it does is a difference of two sets of steps.
"""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import Array, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel

_NO_SPOTS: Cube = np.empty((0, 0, 0))


class Seeds(NamedTuple):
    """The derivatives of some payoffs by one block's paths. The payoff is the first axis of each."""

    rows: Indices
    spots: Array
    """(payoff, row, asset, path), at those rows of the paths."""
    bridges: tuple[Array, Array] | None = None
    """If they watch between the steps, two of (payoff, step, asset, path): by each step's variance, and by its
    leverage, which is the slope of the log volatility against the log spot."""


class Sweep(Protocol):
    """Some payoffs' derivatives by each step of one block."""

    @property
    def normals(self) -> Array:
        """(payoff, step, row, path): by the `Shocks.normals`."""

    def effect(self, change: Any) -> Cube:
        """(payoff, asset, path): what a `Dynamics.change_to` adds, through each asset's steps."""


class ReturnChange(NamedTuple):
    """Of steps whose log return is drift + scale × normal. The last three are (step, asset)."""

    log_spots: Row
    drift: Grid
    scale: Grid
    variances: Grid


class ReturnSweep:
    """For a model whose returns don't depend on the spots."""

    def __init__(self, paths: Paths, seeds: Seeds, dividends: Grid, scale: Grid) -> None:
        self._normals, self._seeds, self._scale = paths.shocks.normals, seeds, scale
        every_spot = paths.spots if dividends.any() else _NO_SPOTS
        self.logs: Array = _sum_back(seeds.spots, seeds.rows, paths.at(seeds.rows), every_spot, dividends)
        """(payoff, 1 + step, asset, path): the derivative by today's log spot, then by each log return."""

    @cached_property
    def normals(self) -> Array:
        normals: Array = self.logs[:, 1:] * self._scale[:, :, None]
        return normals

    def effect(self, change: ReturnChange) -> Cube:
        effect = _sum_effects(self.logs, self._normals, *change[:3])
        if self._seeds.bridges and change.variances.any():
            effect += np.einsum("ksap,sa->kap", self._seeds.bridges[0], change.variances)
        return effect


@kernel
def _sum_back(seeds: Array, rows: Indices, seen: Cube, spots: Cube, dividends: Grid) -> Array:
    """`seen` has the spots at the rows. Those at every step are read only where a dividend is paid."""
    payoffs, _, assets, paths = seeds.shape
    logs, carried = np.empty((payoffs, len(dividends) + 1, assets, paths)), np.empty(paths)
    for payoff in range(payoffs):
        for asset in range(assets):
            row = rows.size - 1
            for path in range(paths):
                carried[path] = 0.0
            for time in range(len(dividends), -1, -1):
                if rows[row] == time:
                    seed, spot, row = seeds[payoff, row, asset], seen[row, asset], max(row - 1, 0)
                    for path in range(paths):
                        carried[path] += seed[path] * spot[path]
                if time and dividends[time - 1, asset]:  # The return acted on the spot before the drop.
                    spot, cash = spots[time, asset], dividends[time - 1, asset]
                    for path in range(paths):
                        carried[path] = carried[path] * (1 + cash / spot[path]) if spot[path] > 0 else 0.0
                kept = logs[payoff, time, asset]
                for path in range(paths):
                    kept[path] = carried[path]
    return logs


@kernel
def _sum_effects(logs: Array, normals: Cube, log_spots: Row, drift: Grid, scale: Grid) -> Cube:
    payoffs, _, assets, paths = logs.shape
    effects = np.empty((payoffs, assets, paths))
    for payoff in range(payoffs):
        for asset in range(assets):
            total, today = effects[payoff, asset], logs[payoff, 0, asset]
            for path in range(paths):
                total[path] = today[path] * log_spots[asset]
            for step in range(len(drift)):
                adjoint, normal = logs[payoff, 1 + step, asset], normals[step, asset]
                level, slope = drift[step, asset], scale[step, asset]
                for path in range(paths if level or slope else 0):
                    total[path] += adjoint[path] * (level + slope * normal[path])
    return effects
