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
from requote.engine.numerics.arrays import SMALL, TINY, Array, Cube, Grid, Row
from requote.engine.numerics.kernel import inline, kernel

_DEGREES, _NORMAL_DEGREES = 12, 4
"""Of the Hermite polynomials that are kept, in the score and in the normal."""
_REST = 40
"""The degree that stands for all that those leave. Two assets share it only as their correlation nears 1."""
_MOST_BINS = 256
"""In a step, of the times on which assets are compared."""
_RELAXATIONS, _NEWTON_STEPS = 3, 4


class Motion(NamedTuple):
    """One asset's step. Both sets of coefficients are scaled to a surprise of unit variance."""

    length: float
    times: Row
    """As shares of the step, from 0 to 1."""
    gains: Grid
    """(stretch between two times, degree in the score): of g, times the root of the stretch's length."""
    response: Grid
    """(degree in the normal, from 1; degree in the score at the start): of the step's table."""

    @classmethod
    def lognormal(cls, length: float, times: Row, variances: Row) -> "Motion":
        """`variances` are each stretch's."""
        gains, response = np.zeros((variances.size, _DEGREES)), np.zeros((_NORMAL_DEGREES, _DEGREES))
        gains[:, 0], response[0, 0] = np.sqrt((variances + SMALL) / (variances + SMALL).sum()), 1.0
        return cls(length, times, gains, response)

    @classmethod
    def of(cls, times: Row, found: Grid, table: Grid) -> "Motion":
        """`times` are in years, and `found` has each stretch's `conductances`."""
        cells = found.shape[1] + 1
        squares = _squared_gains(found, _weights(cells, REACH * (1 - 1 / cells))) + SMALL
        edges, chances = _basis(cells - 1, REACH * (1 - 2 / cells), _DEGREES)
        gains = np.sqrt(squares * chances / squares.sum()) @ edges
        rows, columns = table.shape
        by_score, starts = _basis(rows, REACH * (1 - 1 / rows), _DEGREES)
        by_normal, draws = _basis(columns, NORMALS, 1 + _NORMAL_DEGREES)
        parts = (table * draws) @ by_normal[:, 1:]
        response = parts.T * starts @ by_score / np.sqrt(starts @ (parts**2).sum(1) + SMALL)
        length = float(times[-1] - times[0])
        return cls(length, (times - times[0]) / length, gains, response)

    @property
    def drift(self) -> float:
        """What a unit of the Brownian motion's drift adds to the normal."""
        return float(self.gains[:, 0] @ np.sqrt(self.length * np.diff(self.times)) / self.response[0, 0])

    @property
    def timing(self) -> "Motion":
        """That of a lognormal asset whose variance comes at the same times."""
        return Motion.lognormal(self.length, self.times, (self.gains**2).sum(1))


def step_correlation(correlation: Grid, motions: Sequence[Motion], moved: Sequence[Motion] = ()) -> Grid:
    """That of the assets' normals in one step, from that of their Brownian motions.

    With `moved`, each row is for that motion of its asset, beside the usual ones of the others.
    """
    ends = np.unique(np.concatenate([motion.times for motion in motions]))
    if ends.size > _MOST_BINS:
        ends = ends[np.unique(np.linspace(0, ends.size - 1, _MOST_BINS + 1).round().astype(int))]

    def stacked(some: Sequence[Motion]) -> tuple[Cube, Cube]:
        gains = [_binned(each.times, each.gains, ends) for each in some]
        return np.array(gains), np.array([each.response for each in some])

    usual = stacked(motions)
    return _solve_pairs(correlation, *(stacked(moved) if moved else usual), *usual)


@kernel
def _binned(times: Row, gains: Grid, ends: Row) -> Grid:
    """The gains on other stretches of the step."""
    binned, stretch = np.zeros((ends.size - 1, _DEGREES)), 0
    for index in range(len(binned)):
        start, end = ends[index], ends[index + 1]
        while stretch < len(gains):
            low, high = times[stretch], times[stretch + 1]
            share = max(min(end, high) - max(start, low), 0.0) / np.sqrt((high - low) * (end - start) + TINY)
            for degree in range(_DEGREES):
                binned[index, degree] += share * gains[stretch, degree]
            if high > end:
                break
            stretch += 1
    return binned


@inline
def _mehler(one: Grid, other: Grid, correlation: float) -> float:
    """The covariance of two functions with these coefficients (part, degree). The parts are summed."""
    total = 0.0
    for degree in range(_DEGREES - 1, -1, -1):
        total *= correlation
        for part in range(len(one)):
            total += one[part, degree] * other[part, degree]
    return total


@inline
def _rests(coefficients: Cube) -> Row:
    """The size of what each asset's leave out."""
    rests = np.empty(len(coefficients))
    for asset in range(rests.size):
        rests[asset] = np.sqrt(max(1 - _mehler(coefficients[asset], coefficients[asset], 1.0), 0.0))
    return rests


@kernel
def _solve_pairs(correlation: Grid, gains: Cube, responses: Cube, other_gains: Cube, other_responses: Cube) -> Grid:
    """By Newton's method, the correlation of two normals that gives two steps the covariance of their motions."""
    found, terms = np.eye(len(correlation)), np.empty(_NORMAL_DEGREES)
    rests = _rests(gains), _rests(other_gains), _rests(responses), _rests(other_responses)
    for one in range(len(found)):
        for other in range(len(found)):
            rho = solution = correlation[one, other]
            shared = rho**_REST
            wanted = rho * (_mehler(gains[one], other_gains[other], rho) + rests[0][one] * rests[1][other] * shared)
            for power in range(_NORMAL_DEGREES):
                terms[power] = _mehler(
                    responses[one, power : power + 1], other_responses[other, power : power + 1], rho
                )
            terms[0] += rests[2][one] * rests[3][other] * shared
            for _ in range(_NEWTON_STEPS):
                value = slope = 0.0
                for power in range(_NORMAL_DEGREES - 1, -1, -1):
                    value, slope = (value + terms[power]) * solution, slope * solution + (power + 1) * terms[power]
                solution = min(max(solution + (wanted - value) / max(slope, terms[0] / 2), -1.0), 1.0)
            found[one, other] = 1.0 if one == other else solution
    return found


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
