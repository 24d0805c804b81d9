"""Cubic B-splines, and linear functions of their coefficients that touch at most two of the splines."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from requote.engine.numerics.arrays import Array, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel

_AT_ONCE = 256
"""The weights of so many bundles stay in the cache while each pair of them is multiplied."""


class LinearRows(NamedTuple):
    """Bundles of rows. A bundle's all touch the same four coefficients of one spline, and perhaps four of a later one.

    The bundles run along the last axis, so that kernels take several at once.
    """

    firsts: Indices
    """(spline, bundle): where each four begin."""
    weights: Cube
    """(row, 4 × spline, bundle)."""

    @property
    def size(self) -> int:
        return len(self.weights) * len(self.firsts[0])

    @property
    def band(self) -> int:
        """How far apart two coefficients of one row may be."""
        return int((self.firsts[-1] - self.firsts[0]).max(initial=0)) + 3

    def of(self, coefficients: Row) -> Row:
        """Each bundle's first row, then each one's second, and so on."""
        return _products(self.firsts, self.weights, coefficients).ravel()

    def among(self, bundles: Indices) -> "LinearRows":
        return LinearRows(self.firsts.take(bundles, axis=1), self.weights.take(bundles, axis=2))

    def add_to(self, matrix: Grid, pull: Row, stiffness: Row, force: Row) -> None:
        """To the normal equations, whose matrix is (column, distance below the diagonal). The others are as in `of`."""
        by_bundle = len(self.weights), self.firsts.shape[1]
        _add_rows(self.firsts, self.weights, stiffness.reshape(by_bundle), force.reshape(by_bundle), matrix, pull)


class ShapeRows(NamedTuple):
    """Three `LinearRows` that touch the same coefficients: for a value, its slope and its curvature."""

    firsts: Indices
    weights: Array
    """([value, slope, curvature], row, 4 × spline, bundle)."""

    def of(self, coefficients: Row) -> Grid:
        orders, rows, terms, bundles = self.weights.shape
        values = _products(self.firsts, self.weights.reshape(orders * rows, terms, bundles), coefficients)
        return values.reshape(orders, rows * bundles)

    def blended(self, factors: Grid) -> LinearRows:
        """The sum of the three, each times its row of the factors."""
        orders, rows, _, bundles = self.weights.shape
        return LinearRows(self.firsts, _blend(self.weights, factors.reshape(orders, rows, bundles)))


class SplineBasis(NamedTuple):
    """The four B-splines that are not zero at each of some bundles of points. Beyond the knots they go straight on."""

    firsts: Indices
    """(1, bundle)."""
    derivatives: Array
    """(order up to 3, point, spline, bundle)."""

    def beside(
        self, later: "SplineBasis", orders: slice, factors: Row | float, later_factors: Row | float
    ) -> ShapeRows:
        """Some derivatives of this spline and of a later one, summed with these factors for each bundle."""
        weights = self.derivatives[orders] * factors, later.derivatives[orders] * later_factors
        return ShapeRows(np.concatenate([self.firsts, later.firsts]), np.concatenate(weights, axis=2))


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

    def basis(self, splines: Indices, points: Grid) -> SplineBasis:
        """That of each bundle's own spline. The `points` are (point, bundle), with no knot between those of one."""
        firsts = np.empty((1, splines.size), np.int64)
        return SplineBasis(firsts, _derivatives(self.knots, self.firsts, splines, points, firsts[0]))

    def splines(self, coefficients: Row) -> list[BSpline]:
        return [
            BSpline.construct_fast(self.knots[first + 4 * index : end + 4 * index + 4], coefficients[first:end], 3)
            for index, (first, end) in enumerate(pairwise(self.firsts.tolist()))
        ]


@kernel
def _derivatives(knots: Row, starts: Indices, splines: Indices, points: Grid, firsts: Indices) -> Array:
    """By Cox and de Boor's recursion at a bundle's middle, whose last steps differentiate. It fills `firsts` too."""
    found, own = np.empty((4, len(points), 4, splines.size)), np.empty((4, 4))
    for bundle, index in enumerate(splines):
        after, last = starts[index] + 4 * index + 4, starts[index + 1] + 4 * index
        middle = (points[0, bundle] + points[-1, bundle]) / 2
        inside = min(max(middle, knots[after - 1]), knots[last])
        while after < last and knots[after] <= inside:
            after += 1
        firsts[bundle] = after - 4 * index - 4
        for order in range(4):
            own[order, 0] = 1.0 if order < 2 or inside == middle else 0.0
            for degree in range(1, 4):
                carried = 0.0
                for spline in range(degree):
                    left, right = knots[after + spline - degree], knots[after + spline]
                    part = own[order, spline] / (right - left)
                    kept, passed = (
                        (-1.0 * degree, 1.0 * degree) if degree + order > 3 else (right - inside, inside - left)
                    )
                    own[order, spline], carried = carried + kept * part, passed * part
                own[order, degree] = carried
        for point in range(len(points)):
            way = points[point, bundle] - inside
            for spline in range(4):
                value, slope, bend, twist = own[0, spline], own[1, spline], own[2, spline], own[3, spline]
                found[0, point, spline, bundle] = value + way * (slope + way * (bend / 2 + way * twist * (1 / 6)))
                found[1, point, spline, bundle] = slope + way * (bend + way * twist / 2)
                found[2, point, spline, bundle] = bend + way * twist
                found[3, point, spline, bundle] = twist
    return found


@kernel
def _products(firsts: Indices, weights: Cube, coefficients: Row) -> Grid:
    rows, _, bundles = weights.shape
    values, touched = np.zeros((rows, bundles)), np.empty((4, bundles))
    for spline in range(len(firsts)):
        for bundle in range(bundles):
            for term in range(4):
                touched[term, bundle] = coefficients[np.uint64(firsts[spline, bundle] + term)]
        for row in range(rows):
            for term in range(0, 4, 2):
                total, one, other = values[row], weights[row, 4 * spline + term], weights[row, 4 * spline + term + 1]
                first, second = touched[term], touched[term + 1]
                for bundle in range(bundles):
                    total[bundle] += one[bundle] * first[bundle] + other[bundle] * second[bundle]
    return values


@kernel
def _blend(weights: Array, factors: Cube) -> Cube:
    rows, terms, bundles = weights.shape[1:]
    sums = np.empty((rows, terms, bundles))
    for row in range(rows):
        by_value, by_slope, by_curvature = factors[0, row], factors[1, row], factors[2, row]
        for term in range(terms):
            value, slope, curvature = weights[0, row, term], weights[1, row, term], weights[2, row, term]
            total = sums[row, term]
            for at in range(total.size):
                total[at] = by_value[at] * value[at] + by_slope[at] * slope[at] + by_curvature[at] * curvature[at]
    return sums


@kernel
def _add_rows(firsts: Indices, weights: Cube, stiffness: Grid, force: Grid, matrix: Grid, pull: Row) -> None:
    """Where both fours are of one spline, they must be the same four, and the weights of one of them zero."""
    (rows, terms, bundles), flat, band = weights.shape, matrix.reshape(-1), matrix.shape[1]
    sums, springs = np.empty((terms + 1, _AT_ONCE)), np.empty(_AT_ONCE)
    for start in range(0, bundles, _AT_ONCE):
        count, first = min(_AT_ONCE, bundles - start), np.uint64(start)
        for one in range(terms):
            for other in range(one, terms + 1):
                for at in range(count):
                    sums[other, at] = 0.0
            for row in range(rows):
                for at in range(count):
                    bundle = first + np.uint64(at)
                    springs[at] = stiffness[row, bundle] * weights[row, one, bundle]
                    sums[terms, at] += force[row, bundle] * weights[row, one, bundle]
                for other in range(one, terms):
                    for at in range(count):
                        sums[other, at] += springs[at] * weights[row, other, first + np.uint64(at)]
            own, last = firsts[one // 4, start:], firsts[-1, start:]
            for at in range(count):
                column, gap = own[at] + one % 4, last[at] - own[at]
                pull[np.uint64(column)] += sums[terms, at]
                for other in range(one, one // 4 * 4 + 4):
                    flat[np.uint64(column * band + other - one)] += sums[other, at]
                for other in range(4 if gap else 0):
                    flat[np.uint64(column * band + gap + other - one)] += sums[4 + other, at]
