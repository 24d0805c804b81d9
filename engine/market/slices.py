"""A fitted surface: total implied variance, as a spline in log moneyness at each pillar and linear in time between."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from requote.engine.numerics.arrays import SMALL, Array, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel

_MOST_PILLARS = 64
_YEAR_SECONDS, _WEEK_SECONDS = 365 * 86_400, 7 * 86_400


def pillars_among(expiries: Row) -> Row:
    """Those that get a slice: all, unless they are very many. The others' quotes then lie between two slices.

    Those that go without are the most crowded in the log of time, so a chain's few long expiries all have their own.
    """
    distinct: Row = np.unique(expiries)
    if distinct.size <= _MOST_PILLARS:
        return distinct
    # Whole seconds from the first give the same choice, whether the times count from today or from the clock's start.
    places = np.log(np.rint((distinct - distinct[0]) * _YEAR_SECONDS) + _WEEK_SECONDS)
    distances, chosen = places - places[0], [0]
    for _ in range(_MOST_PILLARS - 1):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.abs(places - places[chosen[-1]]))
    return distinct[np.unique(chosen)]


def density_factor(moneyness: Array, variance: Array, slope: Array, curvature: Array) -> Array:
    """Gatheral's g: positive just where there is no butterfly arbitrage. Local variance is forward variance over it."""
    factor: Array = (1 - moneyness * slope / (2 * variance)) ** 2 - slope**2 * (0.25 / variance + 1 / 16)
    return factor + curvature / 2


def shares_in_time(pillars: Row, years: Row) -> tuple[Indices, Row, Row]:
    """Each time's next pillar, the share of the way there from the one before (or from now), and any years beyond."""
    nodes = np.append(0.0, pillars)
    later = np.minimum(np.searchsorted(pillars, years), pillars.size - 1)
    shares = np.minimum((years - nodes[later]) / (pillars[later] - nodes[later]), 1.0)
    return later, shares, np.maximum(years - pillars[-1], 0.0)


@kernel
def _evaluate(starts: Grid, powers: Cube, pillars: Indices, rows: Grid) -> None:
    """Moneyness becomes variance. Each search begins at the last piece found, since points mostly come in order."""
    for index, pillar in enumerate(pillars):
        start, cubic, row, piece = starts[pillar], powers[pillar], rows[index], 0
        for point in range(row.size):
            while piece and row[point] < start[piece]:
                piece -= 1
            while row[point] > start[piece + 1]:
                piece += 1
            way = row[point] - start[piece]
            variance = cubic[piece, 0] + way * (cubic[piece, 1] + way * (cubic[piece, 2] + way * cubic[piece, 3]))
            row[point] = max(variance, SMALL)


@dataclass(frozen=True)
class Slices:
    """After the last pillar, every strike gains variance at the rate that keeps the volatility at the money."""

    years: Row
    splines: Sequence[BSpline]

    @classmethod
    def flat(cls, years: Row, volatilities: Row) -> "Slices":
        knots = np.repeat([-1.0, 1.0], 4)
        return cls(years, [BSpline.construct_fast(knots, np.full(4, each), 3) for each in volatilities**2 * years])

    def variances(self, pillars: Indices, moneyness: Grid) -> Grid:
        """A row of moneyness for each pillar, or one for all."""
        rows = np.empty((pillars.size, moneyness.shape[-1]))
        rows[:] = moneyness
        _evaluate(*self._cubics, pillars, rows)
        return rows

    @cached_property
    def _cubics(self) -> tuple[Grid, Cube]:
        """Where each piece starts, as (pillar, piece), and its powers of the way from there. The ends are straight."""
        most = max(spline.t.size for spline in self.splines) - 4
        starts, powers = np.full((self.years.size, most), np.inf), np.zeros((self.years.size, most, 4))
        for pillar, spline in enumerate(self.splines):
            knots = spline.t[2:-3]
            starts[pillar, : knots.size] = knots
            for order, factorial in enumerate((1, 1, 2, 6)):
                powers[pillar, : knots.size, order] = spline(knots, order) / factorial
            powers[pillar, [0, knots.size - 1], 2:] = 0.0
        return starts, powers

    def volatilities(self, years: Row, moneyness: Row) -> Row:
        """One for each pair. Moneyness is the log of strike over forward."""
        later, shares, beyond = shares_in_time(self.years, years)
        table: Grid = np.vstack([0 * moneyness, self.variances(np.arange(self.years.size), moneyness)])
        columns = np.arange(years.size)
        variances = (1 - shares) * table[later, columns] + shares * table[later + 1, columns]
        rate = self.variances(np.array([self.years.size - 1]), np.zeros(1))[0] / self.years[-1]
        volatilities: Row = np.sqrt((variances + beyond * rate) / years)
        return volatilities
