"""Cubic B-splines, and linear functions of their coefficients that touch at most two of the splines."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from requote.engine.numerics.arrays import Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel, summing_kernel


class LinearRows(NamedTuple):
    """Each touches four coefficients in a row of one spline, and then four of a later one."""

    firsts: Indices
    """(row, 2): where each four begin."""
    weights: Grid
    """(row, 8)."""

    @classmethod
    def stacked(cls, parts: Sequence["LinearRows"]) -> "LinearRows":
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def of(self, coefficients: Row) -> Row:
        return _products(self.firsts, self.weights, coefficients)

    def times(self, factors: Row | float) -> "LinearRows":
        return LinearRows(self.firsts, self.weights * np.reshape(factors, (-1, 1)))

    def add_to(self, matrix: Grid, pull: Row, stiffness: Row, force: Row) -> None:
        """To the normal equations, whose matrix is (column, distance below the diagonal)."""
        _add_rows(self.firsts, self.weights, stiffness, force, matrix, pull)


class ShapeRows(NamedTuple):
    """Three `LinearRows` that touch the same coefficients: for a value, its slope and its curvature."""

    firsts: Indices
    weights: Cube

    def of(self, coefficients: Row) -> list[Row]:
        return [_products(self.firsts, each, coefficients) for each in self.weights]

    def blended(self, factors: Grid) -> LinearRows:
        """The sum of the three, each times its row of the factors."""
        return LinearRows(self.firsts, _blend(self.weights, factors))


class SplineBasis(NamedTuple):
    """The four B-splines that are not zero at each of some points. Beyond the knots they go straight on."""

    firsts: Indices
    derivatives: Cube
    """(order up to 3, point, spline)."""

    def rows(self, order: int, factors: Row | float) -> LinearRows:
        return self.beside(self, order, factors, 0.0)

    def beside(self, later: "SplineBasis", order: int, factors: Row | float, later_factors: Row | float) -> LinearRows:
        """A derivative of this spline and of a later one, summed with these factors."""
        firsts, weights = np.empty((self.firsts.size, 2), np.int64), np.empty((self.firsts.size, 8))
        firsts[:, 0], firsts[:, 1] = self.firsts, later.firsts
        weights.T[:4], weights.T[4:] = self.derivatives[order].T * factors, later.derivatives[order].T * later_factors
        return LinearRows(firsts, weights)


class SplineKnots(NamedTuple):
    """Those of some splines whose coefficients follow one another."""

    knots: Row
    """Each spline's in turn, with its ends four times."""
    firsts: Indices
    """Where each spline's coefficients begin, and where the last one's end."""

    @classmethod
    def of(cls, breaks: Sequence[Row]) -> "SplineKnots":
        knots = [part for each in breaks for part in (each[:1].repeat(3), each, each[-1:].repeat(3))]
        return cls(np.concatenate(knots), np.cumsum([0, *(each.size + 2 for each in breaks)]))

    def basis(self, splines: Indices, points: Row) -> SplineBasis:
        """At each point, that of its own spline."""
        firsts = np.empty(points.size, np.int64)
        return SplineBasis(firsts, _derivatives(self.knots, self.firsts, splines, points, firsts))

    def splines(self, coefficients: Row) -> list[BSpline]:
        return [
            BSpline.construct_fast(self.knots[first + 4 * index : end + 4 * index + 4], coefficients[first:end], 3)
            for index, (first, end) in enumerate(pairwise(self.firsts.tolist()))
        ]


@kernel
def _derivatives(knots: Row, starts: Indices, splines: Indices, points: Row, firsts: Indices) -> Cube:
    """By Cox and de Boor's recursion, whose last steps differentiate. It fills `firsts` too."""
    found = np.zeros((4, points.size, 4))
    for point, index in enumerate(splines):
        after, last = starts[index] + 4 * index + 4, starts[index + 1] + 4 * index
        inside = min(max(points[point], knots[after - 1]), knots[last])
        while after < last and knots[after] <= inside:
            after += 1
        beyond, firsts[point] = points[point] - inside, after - 4 * index - 4
        for order in range(2 if beyond else 4):
            found[order, point, 0] = 1.0
            for degree in range(1, 4):
                carried = 0.0
                for spline in range(degree):
                    left, right = knots[after + spline - degree], knots[after + spline]
                    part = found[order, point, spline] / (right - left)
                    own, passed = (
                        (-1.0 * degree, 1.0 * degree) if degree + order > 3 else (right - inside, inside - left)
                    )
                    found[order, point, spline], carried = carried + own * part, passed * part
                found[order, point, degree] = carried
        for spline in range(4):
            found[0, point, spline] += beyond * found[1, point, spline]
    return found


@summing_kernel
def _products(firsts: Indices, weights: Grid, coefficients: Row) -> Row:
    values = np.empty(len(firsts))
    for row in range(len(firsts)):
        earlier, later, total = np.uint64(firsts[row, 0]), np.uint64(firsts[row, 1]), 0.0
        for one in range(4):
            total += weights[row, one] * coefficients[earlier + np.uint64(one)]
            total += weights[row, 4 + one] * coefficients[later + np.uint64(one)]
        values[row] = total
    return values


@kernel
def _blend(weights: Cube, factors: Grid) -> Grid:
    sums = np.empty(weights.shape[1:])
    for row in range(len(sums)):
        by_value, by_slope, by_curvature = factors[0, row], factors[1, row], factors[2, row]
        for one in range(8):
            sums[row, one] = (
                by_value * weights[0, row, one] + by_slope * weights[1, row, one] + by_curvature * weights[2, row, one]
            )
    return sums


@kernel
def _add_rows(firsts: Indices, weights: Grid, stiffness: Row, force: Row, matrix: Grid, pull: Row) -> None:
    """Where both fours are of one spline, the weights of one of them must be zero."""
    flat, band = matrix.reshape(-1), np.uint64(matrix.shape[1])
    for row in range(len(firsts)):
        gap = firsts[row, 1] - firsts[row, 0]
        for half in range(2):
            own, first = weights[row, 4 * half :], np.uint64(firsts[row, half])
            a, b, c, d = own[0], own[1], own[2], own[3]
            if a or b or c or d:
                for one, weight in enumerate((a, b, c, d)):
                    pull[first + np.uint64(one)] += force[row] * weight
                    at, spring = (first + np.uint64(one)) * band, stiffness[row] * weight
                    for other in range(one, 4):
                        flat[at + np.uint64(other - one)] += spring * own[other]
                    for other in range(4 if gap and not half else 0):
                        flat[at + np.uint64(gap + other - one)] += spring * own[4 + other]
