"""Sums of some features, each times a quadratic spline in one coordinate.

A path touches only three of a spline's knots. So a fit costs the square of the features and not of all its functions,
its equations are banded, and the knots can be close.
"""

import numpy as np
from scipy.linalg import solveh_banded

from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel, summing_kernel

CELLS = 20
"""The coordinate lies between 0 and this."""
KNOTS = CELLS + 2

_PIECES = np.array([[0.5, -1.0, 0.5], [0.5, 1.0, -1.0], [0.0, 0.0, 0.5]])
"""(knot, power): the three splines that reach a cell, as polynomials in the way across it."""
_PRODUCTS = np.array([[np.convolve(one, other) for other in _PIECES] for one in _PIECES])
_SLOPES, _BENDS = (np.diff(np.eye(KNOTS), order, axis=0).T @ np.diff(np.eye(KNOTS), order, axis=0) for order in (1, 2))
_RIDGE = 1e-3


@kernel
def evaluate(places: Row, features: Grid, coefficients: Grid) -> Row:
    """`features` is (feature, path), and `coefficients` (feature, knot)."""
    paths = places.size
    cells, before, after, total = np.empty(paths, np.uint32), np.empty(paths), np.empty(paths), np.zeros(paths)
    for path in range(paths):
        cells[path] = min(int(places[path]), CELLS - 1)
        way = places[path] - cells[path]
        before[path], after[path] = 0.5 * (1 - way) ** 2, 0.5 * way * way
    for index in range(len(features)):
        feature, low, middle, high = (
            features[index],
            coefficients[index],
            coefficients[index, 1:],
            coefficients[index, 2:],
        )
        for path in range(paths):
            cell = cells[path]
            spline = (
                middle[cell] + before[path] * (low[cell] - middle[cell]) + after[path] * (high[cell] - middle[cell])
            )
            total[path] += feature[path] * spline
    return total


def fitted(
    places: Row, features: Grid, target: Row, stiffness: Row, weights: Row | None = None, damping: Row | float = 0.0
) -> Grid:
    """The coefficients, by least squares with Eilers and Marx's (1996) penalty, which carries a fit over empty cells.

    `stiffness` is each feature's, in paths. One below zero holds its spline straight, and any other level.
    `damping` is a sum of squares of each feature that every knot is taken to have met with a target of zero.
    """
    rows = np.vstack([features, target])
    moments = _moments(places, rows if weights is None else rows * weights)
    count, sizes = len(features), moments[:, :-1, :-1, 0].sum(0).diagonal() / places.size + TINY
    bands, pulls = np.zeros((3 * count, KNOTS * count)), np.zeros(KNOTS * count)
    penalties = np.where(stiffness[:, None, None] < 0, _BENDS, _SLOPES) * np.abs(stiffness)[:, None, None]
    ridges = _RIDGE + damping / sizes
    _assemble(moments, _PIECES, _PRODUCTS, penalties + ridges[:, None, None] * np.eye(KNOTS), sizes, bands, pulls)
    solution: Row = solveh_banded(bands, pulls, lower=True, check_finite=False)
    coefficients: Grid = solution.reshape(KNOTS, count).T / np.sqrt(sizes)[:, None]
    return coefficients


def _moments(places: Row, rows: Grid) -> Cube:
    """(cell, row, row, power): the sums of the rows' products with powers of the way across the cell."""
    cells = np.minimum(places.astype(np.uint8), CELLS - 1)
    order = np.argsort(cells, kind="stable")
    starts = np.append(0, np.bincount(cells, minlength=CELLS).cumsum())
    return _sum_products((places - cells)[order], rows.take(order, axis=1), starts)


@summing_kernel
def _sum_products(ways: Row, rows: Grid, starts: Indices) -> Cube:
    sums = np.empty((CELLS, len(rows), len(rows), 5))
    for cell in range(CELLS):
        way = ways[starts[cell] : starts[cell + 1]]
        for first in range(len(rows)):
            one = rows[first, starts[cell] : starts[cell + 1]]
            for second in range(first + 1):
                other = rows[second, starts[cell] : starts[cell + 1]]
                a = b = c = d = e = 0.0
                for path in range(way.size):
                    product, square = one[path] * other[path], way[path] * way[path]
                    sloped, bent = product * way[path], product * square
                    a, b, c, d, e = a + product, b + sloped, c + bent, d + sloped * square, e + bent * square
                for power, total in enumerate((a, b, c, d, e)):
                    sums[cell, first, second, power] = sums[cell, second, first, power] = total
    return sums


@kernel
def _assemble(
    moments: Cube, pieces: Grid, products: Cube, penalties: Cube, sizes: Row, bands: Grid, pulls: Row
) -> None:
    """The lower bands of the normal equations, in order of knot, for features that are scaled to a size of 1."""
    count = sizes.size
    for first in range(count):
        for knot in range(KNOTS):
            for ahead in range(min(3, KNOTS - knot)):
                bands[ahead * count, knot * count + first] = penalties[first, knot + ahead, knot]
    for cell in range(CELLS):
        for knot in range(3):
            for first in range(count):
                row = (cell + knot) * count + first
                for power in range(3):
                    pulls[row] += pieces[knot, power] * moments[cell, first, count, power] / np.sqrt(sizes[first])
                for earlier in range(knot + 1):
                    for second in range(count if earlier < knot else first + 1):
                        column, total = (cell + earlier) * count + second, 0.0
                        for power in range(5):
                            total += products[knot, earlier, power] * moments[cell, first, second, power]
                        bands[row - column, column] += total / np.sqrt(sizes[first] * sizes[second])
