"""How a long step's normal relates to the Brownian motion that drives the asset.

By the martingale representation theorem a step's surprise is ∫g dW, where g depends on the time and on the score then.
Two assets' surprises so have the covariance ρ∫E[g₁g₂]dt, which is less than ρ where their volatilities differ in time
or by score. Mehler's formula gives that mean from g's Hermite coefficients, and each step's normals get the correlation
that reproduces it. A quanto's drift moves the surprise by ∫E[g]dt in the same way.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_tables import NORMALS, factor_springs, relax
from requote.engine.numerics.arrays import SMALL, Array, Cube, Grid, Row
from requote.engine.numerics.kernel import kernel

_DEGREES, _NORMAL_DEGREES = 12, 4
"""Of the Hermite polynomials that are kept, in the score and in the normal."""
_REST = 40
"""The degree that stands for all that those leave. Two assets share it only as their correlation nears 1."""
_MOST_BINS = 256
"""In a step, of the times on which assets are compared."""
_RELAXATIONS, _NEWTON_STEPS = 3, 4


class Motion(NamedTuple):
    """One asset's step. Both sets of coefficients are scaled to a surprise of unit variance."""

    times: Row
    """From the step's start to its end."""
    gains: Grid
    """(stretch between two times, degree in the score): of g, times the root of the stretch's length."""
    response: Grid
    """(degree in the normal, from 1; degree in the score at the start): of the step's table."""

    @classmethod
    def lognormal(cls, times: Row, variances: Row) -> "Motion":
        """`variances` are each stretch's."""
        gains, response = np.zeros((variances.size, _DEGREES)), np.zeros((_NORMAL_DEGREES, _DEGREES))
        gains[:, 0], response[0, 0] = np.sqrt((variances + SMALL) / (variances + SMALL).sum()), 1.0
        return cls(times, gains, response)

    @classmethod
    def of(cls, times: Row, found: Grid, table: Grid) -> "Motion":
        """`found` has each stretch's `conductances`."""
        cells = found.shape[1] + 1
        squares = _squared_gains(found, _weights(cells, REACH * (1 - 1 / cells))) + SMALL
        edges, chances = _basis(cells - 1, REACH * (1 - 2 / cells), _DEGREES)
        gains = np.sqrt(squares * chances / squares.sum()) @ edges
        rows, columns = table.shape
        by_score, starts = _basis(rows, REACH * (1 - 1 / rows), _DEGREES)
        by_normal, draws = _basis(columns, NORMALS, 1 + _NORMAL_DEGREES)
        parts = (table * draws) @ by_normal[:, 1:]
        return cls(times, gains, parts.T * starts @ by_score / np.sqrt(starts @ (parts**2).sum(1) + SMALL))

    @property
    def drift(self) -> float:
        """What a unit of the Brownian motion's drift adds to the normal."""
        return float(self.gains[:, 0] @ np.sqrt(np.diff(self.times)) / self.response[0, 0])

    @property
    def timing(self) -> "Motion":
        """That of a lognormal asset whose variance comes at the same times."""
        return Motion.lognormal(self.times, (self.gains**2).sum(1))

    def binned(self, ends: Row) -> Grid:
        """The gains on other stretches of the step."""
        totals = np.vstack([np.zeros(_DEGREES), (self.gains * np.sqrt(np.diff(self.times))[:, None]).cumsum(0)])
        sums = np.diff([np.interp(ends, self.times, total) for total in totals.T])
        binned: Grid = (sums / np.sqrt(np.diff(ends))).T
        return binned


def step_correlation(correlation: Grid, motions: Sequence[Motion]) -> Grid:
    """That of the assets' normals in one step, from that of their Brownian motions."""
    ends = np.unique(np.concatenate([motion.times for motion in motions]))
    ends = ends[np.unique(np.linspace(0, ends.size - 1, _MOST_BINS + 1).round().astype(int))]
    wanted = correlation * _covariances(np.array([motion.binned(ends) for motion in motions]), correlation, whole=True)
    responses = np.array([motion.response for motion in motions])
    terms = np.array([_covariances(responses[:, [degree]], correlation) for degree in range(_NORMAL_DEGREES)])
    terms[0] += _rest(responses, correlation)
    found, powers = correlation, np.arange(1, _NORMAL_DEGREES + 1)[:, None, None]
    for _ in range(_NEWTON_STEPS):
        slopes = np.maximum((powers * terms * found ** (powers - 1)).sum(0), terms[0] / 2)
        found = np.clip(found + (wanted - (terms * found**powers).sum(0)) / slopes, -1.0, 1.0)
    return found


def _covariances(coefficients: Cube, correlation: Grid, whole: bool = False) -> Grid:
    """Mehler's formula, for coefficients (asset, part, degree). The parts are summed."""
    by_degree = coefficients.transpose(2, 0, 1)
    products: Cube = by_degree @ by_degree.swapaxes(1, 2) * correlation ** np.arange(_DEGREES)[:, None, None]
    covariances: Grid = products.sum(0) + (_rest(coefficients, correlation) if whole else 0.0)
    return covariances


def _rest(coefficients: Cube, correlation: Grid) -> Grid:
    left = np.sqrt(np.maximum(1 - (coefficients**2).sum((1, 2)), 0.0))
    shared: Grid = np.outer(left, left) * correlation**_REST
    return shared


def _weights(count: int, reach: float) -> Row:
    weights = np.exp(-(np.linspace(-reach, reach, count) ** 2) / 2)
    return weights / math.sqrt(2 * math.pi)


@cache
def _basis(count: int, reach: float, degrees: int) -> tuple[Grid, Row]:
    """(point, degree): polynomials that are orthonormal on evenly spaced points; and the points' normal chances."""
    chances = _weights(count, reach)
    chances /= chances.sum()
    basis, scales = np.linalg.qr(
        hermevander(np.linspace(-reach, reach, count), degrees - 1) * np.sqrt(chances)[:, None]
    )
    return basis * np.sign(scales.diagonal()) / np.sqrt(chances)[:, None], chances


@kernel
def _squared_gains(found: Grid, masses: Row) -> Array:
    """(stretch, edge): its part of the surprise's variance, from the mean score at the step's end given each score."""
    cells = masses.size
    squares, means, before = np.zeros(found.shape), np.empty(cells), np.empty(cells)
    springs, pivots = np.empty(cells - 1), np.empty(cells)
    for cell in range(cells):
        means[cell] = cell - (cells - 1) / 2
    for stretch in range(len(found) - 1, -1, -1):
        for edge in range(cells - 1):
            springs[edge] = found[stretch, edge] / _RELAXATIONS
        factor_springs(masses, springs, pivots)
        for _ in range(_RELAXATIONS):
            for cell in range(cells):
                before[cell] = means[cell]
            relax(masses, springs, pivots, means)
            for edge in range(cells - 1):
                rise = means[edge + 1] - means[edge]
                squares[stretch, edge] += springs[edge] * rise * (rise + before[edge + 1] - before[edge])
    return np.maximum(squares, 0.0)
