"""What the tables' interpolation does to the law of the scores: computed without noise, and taken out.

The scores' actual law is carried from step to step, as each cell's `excess` of chance over the normal's. Each time's
levels are then read at the true ranks, so a European has its surface's price on any grid.
"""

from functools import cache

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_tables import NORMALS, POWERS, ending
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import lanes, normal_density

_CHECKED = 4.8
"""Fewer than one path in a million has a score beyond this."""
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""Where Gauss and Legendre's rule samples an interval."""


@cache
def quadrature(columns: int) -> Grid:
    """([normal, weight], point), for a table of so many columns."""
    if columns == POWERS:
        points, weights = np.polynomial.hermite_e.hermegauss(7)
    else:
        points = ((np.arange(-1, columns)[:, None] + _GAUSS) * (2 / (columns - 1)) - 1).ravel() * NORMALS
        weights = np.exp(-(points**2) / 2)
    return np.array([points, weights / weights.sum()])


@kernel
def carry_excess(table: Grid, rule: Grid, excess: Row, own: float) -> None:
    """Take the excess through a step, which adds `own` times an excess of its own."""
    cells, rows, (normals, weights) = excess.size, len(table), rule
    width, starts = 2 * REACH / cells, 2 * rows - 2
    scores, masses, places, arrived = np.empty(starts), np.empty(starts), np.empty(starts), np.zeros(cells + 4)
    for start in lanes(starts):
        scores[start] = (start // 2 + 0.5 + (_GAUSS[1] if start % 2 else _GAUSS[0])) * (2 * REACH / rows) - REACH
        masses[start] = own * normal_density(scores[start]) * REACH / rows
    for start in range(starts):
        place = (scores[start] + REACH) / width - 0.5
        cell = min(int(place), cells - 2)
        masses[start] += (excess[cell] + (place - cell) * (excess[cell + 1] - excess[cell])) * (cells / (2 * rows))
    for point in range(normals.size):
        for start in range(starts):
            places[start] = (ending(table, scores[start], normals[point]) + REACH) / width
        for start in range(starts):  # Lagrange's weights on six cells keep five moments, and never jump.
            place = min(max(places[start] - 0.5, 0.0), cells - 1.000001)
            near = np.uint32(place)
            x, share = place - near, masses[start] * weights[point]
            inner, middle, outer = x * (x - 1), (x + 1) * (x - 2), (x + 2) * (x - 3)
            far, beside = share * inner * middle * (1 / 120), share * inner * outer * (1 / 24)
            close = share * middle * outer * (1 / 12)
            arrived[near] -= far * (x - 3)
            arrived[near + np.uint32(1)] += beside * (x - 2)
            arrived[near + np.uint32(2)] -= close * (x - 1)
            arrived[near + np.uint32(3)] += close * x
            arrived[near + np.uint32(4)] -= beside * (x + 1)
            arrived[near + np.uint32(5)] += far * (x + 2)
    for cell in lanes(cells):
        arrived[cell + 2] -= own * width * normal_density((cell + 0.5) * width - REACH)
    for cell in range(cells):  # This removes the ripples from one cell to the next that the rule leaves.
        neighbours = arrived[cell + 1] + arrived[cell + 3]
        excess[cell] = (10 * arrived[cell + 2] + 4 * neighbours - arrived[cell] - arrived[cell + 4]) / 16


@kernel
def relabel(law: Row, excess: Row, shifts: Row) -> float:
    """Move each score's level to that of its true rank, and write how far that lies from each cell's score.

    Returns the root mean square, over the paths, of the chance that lay on the wrong side of a level.
    """
    cells, count, width = excess.size, law.size, 2 * REACH / excess.size
    below = above = square = 0.0
    for cell in range(cells // 2):  # Each tail is summed from its own end.
        shifts[cell], shifts[-1 - cell] = below + excess[cell] / 2, above - excess[-1 - cell] / 2
        below, above = below + excess[cell], above - excess[-1 - cell]
    for cell in range(cells):
        score = (cell + 0.5) * width - REACH
        square += shifts[cell] ** 2 * normal_density(score) * width
        shifts[cell] *= min(max(_CHECKED - abs(score), 0.0), 1.0) / normal_density(score)
    before = law.copy()
    for node in range(count):
        place = min(max((node + 0.5) * (cells / count) - 0.5, 0.0), cells - 1.000001)
        cell = int(place)
        moved = node + (shifts[cell] + (place - cell) * (shifts[cell + 1] - shifts[cell])) * (count / (2 * REACH))
        lower = min(max(int(moved), 0), count - 2)
        law[node] = before[lower] + (moved - lower) * (before[lower + 1] - before[lower])
    return float(np.sqrt(square))
