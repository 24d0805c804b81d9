"""The kernels of a `Proxy`, whose fields describe these arrays. All is counted in scales but the figures themselves."""

import math

import numpy as np

from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, part_of_kernel, summing_kernel

_JITTER = 1e-10
_NO_ESTIMATE = 1 / TINY**0.5
"""The error of a figure that an observation lacks."""


@summing_kernel
def polynomials(
    at: Row,
    points: Grid,
    values: Row,
    loadings: Grid,
    figures: Indices,
    terms: Indices,
    directions: Indices,
    divisors: Row,
    excesses: Row,
    signs: Row,
    sizes: Cube,
    pulls: Cube,
    missing: Cube,
) -> Grid:
    """A row for each figure: its polynomial at a place; that one's loading on each source of noise; and the covariance
    of what it leaves there with what it leaves at each of the `points`, and with itself.

    All terms are taken at their likely sizes, and the measured ones are taken off by their `excesses`.
    """
    spots, sources = signs.size, loadings.shape[1]
    out, amounts = np.zeros((len(sizes), sources + len(points) + 2)), np.ones((len(points) + 1, at.size + 1))
    for point in range(len(amounts)):
        for direction in range(at.size):
            amounts[point, direction] = points[point, direction] if point < len(points) else at[direction]
    for link in range(figures.size):
        row, term, by = out[figures[link]], terms[link], directions[link]
        way = _product(amounts[-1], by) / divisors[link]
        row[0] += way * values[term]
        for source in range(sources):
            row[1 + source] += way * loadings[term, source]
        for point in range(len(amounts)):
            row[1 + sources + point] += excesses[link] * way * _product(amounts[point], by) / divisors[link]
    products = np.empty(at.size)
    for point in range(len(amounts)):
        own_sum = other_sum = 0.0
        for direction in range(at.size):
            products[direction] = at[direction] * amounts[point, direction]
        for spot in range(spots):
            own_sum += signs[spot] * at[spot]
            other_sum += signs[spot] * amounts[point, spot]
        for figure in range(len(sizes)):
            by_spots, in_spots, in_sum, total = 0.0, 1.0, 1.0, 0.0
            for spot in range(spots):
                by_spots += pulls[figure, 0, spot] ** 2 * products[spot]
            for p in range(sizes.shape[1]):  # Taylor's terms have each power over the square of its factorial.
                by_others, in_others = 0.0, 1.0
                for direction in range(spots, at.size):
                    by_others += pulls[figure, p, direction] ** 2 * products[direction]
                for q in range(sizes.shape[2]):
                    together = missing[figure, p, q] ** 2 * in_sum if p else 0.0
                    total += sizes[figure, p, q] ** 2 * (in_spots + together) * in_others if p + q else 0.0
                    in_others *= by_others * (1 / (q + 1) ** 2)
                in_spots *= by_spots * (1 / (p + 1) ** 2)
                in_sum *= own_sum * other_sum * (1 / (p + 1) ** 2)
            out[figure, 1 + sources + point] += total
    return out


@inline
def _product(amounts: Row, by: Indices) -> float:
    product: float = amounts[by[0]] * amounts[by[1]] * amounts[by[2]]
    return product


@summing_kernel
def kriged(
    today: Grid, unexplained_today: float, observed: Cube, unexplained: Row, values: Grid, errors: Grid, units: Row,
    slopes: Row,
) -> Grid:  # fmt: skip
    """`Figures`, from the `polynomials` at today's place and at each observation's. The first is the anchor's own."""
    count = len(observed)
    sources = today.shape[1] - count - 2
    out, weights, own_errors = np.zeros((5, units.size)), np.empty(count), np.empty(count)
    loadings = np.empty((count, sources))
    noise, remainder, total = np.empty((count, count)), np.empty((count, count)), np.empty((count, count))
    for figure in range(units.size):
        for one in range(count):
            own_errors[one] = min(errors[one, figure] / units[figure], _NO_ESTIMATE)
            for source in range(sources):
                loadings[one, source] = today[figure, 1 + source] - observed[one, figure, 1 + source]
        if figure == 0:  # The noise of the anchor's price is the first source.
            loadings[0, 0] += own_errors[0]
        for one in range(count):
            for other in range(one + 1):
                shared = own_errors[one] ** 2 if one == other and figure + one else 0.0
                for source in range(sources):
                    shared += loadings[one, source] * loadings[other, source]
                left = today[figure, -1] - today[figure, 1 + sources + one] - today[figure, 1 + sources + other]
                left += observed[one, figure, 1 + sources + other]
                left += slopes[figure] ** 2 * (unexplained_today**2 + (one == other) * unexplained[one] ** 2)
                noise[one, other] = noise[other, one] = shared
                remainder[one, other] = remainder[other, one] = left
                total[one, other] = total[other, one] = shared + left
        _least_variance(total, weights)
        for one in range(count):
            carried = values[one, figure] + units[figure] * (today[figure, 0] - observed[one, figure, 0])
            out[0, figure] += weights[one] * carried
            for other in range(count):
                out[1, figure] += weights[one] * noise[one, other] * weights[other]
                out[2, figure] += weights[one] * remainder[one, other] * weights[other]
        for row in range(1, 3):
            out[row, figure] = units[figure] * math.sqrt(max(out[row, figure], 0.0))
        out[3, figure], out[4, figure] = weights[-1], units[figure] * abs(weights[-1]) * own_errors[-1]
    return out


@part_of_kernel
def _least_variance(covariances: Grid, weights: Row) -> None:
    """The weights that sum to 1, by Gauss's elimination, which overwrites the covariances."""
    for one in range(weights.size):
        covariances[one, one], weights[one] = (1 + _JITTER) * abs(covariances[one, one]) + TINY, 1.0
    for pivot in range(weights.size):
        for row in range(pivot + 1, weights.size):
            factor = covariances[row, pivot] / covariances[pivot, pivot]
            weights[row] -= factor * weights[pivot]
            for column in range(pivot + 1, weights.size):
                covariances[row, column] -= factor * covariances[pivot, column]
    total = 0.0
    for row in range(weights.size - 1, -1, -1):
        for column in range(row + 1, weights.size):
            weights[row] -= covariances[row, column] * weights[column]
        weights[row] /= covariances[row, row]
        total += weights[row]
    for one in range(weights.size):
        weights[one] /= total
