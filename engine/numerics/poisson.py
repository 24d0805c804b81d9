"""Poisson counts from normal draws, and back. A count rises with its draw, so counts stay coupled as the mean moves."""

import numpy as np
from scipy import special

from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import normal_cdf, normal_quantile

_DEVIATIONS, _SPARE_COUNTS = 9, 16
"""A table reaches this many standard deviations each way, and then so many counts further up."""


class PoissonScores:
    """The distribution function of each (step, asset)'s count, as normal scores."""

    def __init__(self, means: Grid) -> None:
        distinct, tables = np.unique(means.round(13), return_inverse=True)
        reach = _DEVIATIONS * np.sqrt(distinct)
        self._tables: Indices = tables.reshape(means.shape)
        self._least: Row = np.floor(np.maximum(distinct - reach, 0))
        counts = self._least[:, None] + np.arange(int((distinct + reach - self._least).max(initial=0)) + _SPARE_COUNTS)
        beyond = special.pdtrc(counts, distinct[:, None])
        self._scores: Grid = -special.ndtri(beyond)
        self._tails: Grid = np.column_stack([np.ones(distinct.size), beyond])
        """The chance of each count or more."""

    def counts(self, draws: Cube, first: int = 0) -> Cube:
        """(step, asset, path), from the factors of `draws` that begin at `first`."""
        assert len(draws) == len(self._tables)  # the kernel checks no bounds
        counts = np.empty((*self._tables.shape, draws.shape[2]))
        _count(draws, first, self._tables, self._least, self._scores, counts)
        return counts

    def places(self, draws: Cube, counts: Cube) -> Cube:
        """Where each draw lies among those that give its count: uniform on (0, 1), and independent of the count."""
        places = np.array(draws, order="C")
        _convert(counts, self._tables, self._least, self._tails, True, places)
        return places

    def draws(self, places: Cube, counts: Cube) -> Cube:
        """The draws that have these counts and places."""
        draws = np.array(places, order="C")
        _convert(counts, self._tables, self._least, self._tails, False, draws)
        return draws


@kernel
def _count(draws: Cube, first: int, tables: Indices, least: Row, scores: Grid, counts: Cube) -> None:
    steps, assets, paths = counts.shape
    for step in range(steps):
        for asset in range(assets):
            draw, count, table = draws[step, first + asset], counts[step, asset], tables[step, asset]
            count[:] = least[table]
            for start in range(0, scores.shape[1] - 3, 4):
                a, b, c, d = scores[table, start : start + 4]
                beyond = 0
                for path in range(paths):
                    z = draw[path]
                    low = (1.0 if z > a else 0.0) + (1.0 if z > b else 0.0)
                    count[path] += low + (1.0 if z > c else 0.0) + (1.0 if z > d else 0.0)
                    beyond += z > d
                if beyond == 0:
                    break


@kernel
def _convert(counts: Cube, tables: Indices, least: Row, tails: Grid, to_places: bool, values: Cube) -> None:
    """Turn draws into places, or places into draws."""
    steps, assets, paths = counts.shape
    top, mass = np.empty(paths), np.empty(paths)
    for step in range(steps):
        for asset in range(assets):
            count, value, table = counts[step, asset], values[step, asset], tables[step, asset]
            for path in range(paths):
                column = min(max(int(count[path] - least[table]), 0), tails.shape[1] - 2)
                top[path] = tails[table, column]
                mass[path] = tails[table, column] - tails[table, column + 1] + TINY
            if to_places:
                for path in range(paths):
                    value[path] = min(max((top[path] - normal_cdf(-value[path])) / mass[path], 1e-9), 1 - 1e-9)
            else:
                for path in range(paths):
                    tail = min(max(top[path] - value[path] * mass[path], 2.0**-53), 1 - 2.0**-53)
                    value[path] = -normal_quantile(tail)
