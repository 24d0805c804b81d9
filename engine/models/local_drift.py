"""What the tables' interpolation does to the law of the scores: computed without noise, and taken out.

The scores' actual law is carried from step to step, as each cell's `excess` of chance over the normal's. Each time's
levels are then read at the true ranks, so a European has its surface's price on any grid.
"""

from functools import cache

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_tables import NORMALS, POWERS, ending_from
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import part_of_kernel
from requote.engine.numerics.vectormath import lanes, normal_density

_CHECKED = 4.8
"""Fewer than one path in a million has a score beyond this."""
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
"""Where Gauss and Legendre's rule samples an interval."""
_LAGRANGE = np.linalg.inv(np.vander(np.arange(-2.0, 4.0), increasing=True))
"""(power, cell): the polynomials that share a chance among six cells. They keep five moments, and never jump."""


@cache
def quadrature(columns: int) -> Grid:
    """([normal, weight], point), for a table of so many columns."""
    if columns == POWERS:
        points, weights = np.polynomial.hermite_e.hermegauss(7)
    else:
        points = ((np.arange(-1, columns)[:, None] + _GAUSS) * (2 / (columns - 1)) - 1).ravel() * NORMALS
        weights = np.exp(-(points**2) / 2)
    return np.array([points, weights / weights.sum()])


@part_of_kernel
def carry_excess(table: Grid, rule: Grid, excess: Row, own: float) -> None:
    """Take the excess through a step, which adds `own` times an excess of its own."""
    cells, rows, (normals, weights) = excess.size, len(table), rule
    width, gaps = 2 * REACH / cells, rows - 1
    masses, moments, arrived = np.empty((2, gaps)), np.zeros((cells, 6)), np.zeros(cells + 4)
    for side in range(2):
        for gap in range(gaps):
            score = (gap + 0.5 + _GAUSS[side]) * (2 * REACH / rows) - REACH
            place = (score + REACH) / width - 0.5
            cell = min(int(place), cells - 2)
            carried = (excess[cell] + (place - cell) * (excess[cell + 1] - excess[cell])) * (cells / (2 * rows))
            masses[side, gap] = own * normal_density(score) * REACH / rows + carried
    ends, ways, nears, sums = np.empty(rows), np.empty(gaps), np.empty(gaps, np.uint32), moments.reshape(-1)
    for point in range(normals.size):
        for row in range(rows):
            ends[row] = ending_from(table, row, normals[point]) * (1 / width) + (cells / 2 - 0.5)
        for side in range(2):
            mass, weight, along = masses[side], weights[point], _GAUSS[side]
            for gap in range(gaps):
                place = min(max(ends[gap] + along * (ends[gap + 1] - ends[gap]), 0.0), cells - 1.000001)
                nears[gap], ways[gap] = np.int32(place) * np.int32(6), place - np.floor(place)
            for gap in range(gaps):
                share, way, near = mass[gap] * weight, ways[gap], nears[gap]
                for power in range(6):
                    sums[near + np.uint32(power)] += share
                    share *= way
    for cell in range(cells - 1):
        for power in range(6):
            for other in range(6):
                arrived[cell + other] += moments[cell, power] * _LAGRANGE[power, other]
    for cell in lanes(cells):
        arrived[cell + 2] -= own * width * normal_density((cell + 0.5) * width - REACH)
    for cell in range(cells):  # This removes the ripples from one cell to the next that the rule leaves.
        neighbours = arrived[cell + 1] + arrived[cell + 3]
        excess[cell] = (10 * arrived[cell + 2] + 4 * neighbours - arrived[cell] - arrived[cell + 4]) / 16


@part_of_kernel
def relabel(law: Row, excess: Row, shifts: Row) -> float:
    """Move each score's level to that of its true rank, and write how far that lies from each cell's score.

    Returns the root mean square, over the paths, of the chance that lay on the wrong side of a level.
    """
    cells, count, width = excess.size, law.size, 2 * REACH / excess.size
    below = above = 0.0
    for cell in range(cells // 2):  # Each tail is summed from its own end.
        shifts[cell], shifts[-1 - cell] = below + excess[cell] / 2, above - excess[-1 - cell] / 2
        below, above = below + excess[cell], above - excess[-1 - cell]
    squares = np.empty(cells)
    for cell in lanes(cells):
        score = (cell + 0.5) * width - REACH
        density = normal_density(score)
        squares[cell] = shifts[cell] ** 2 * density * width
        shifts[cell] *= min(max(_CHECKED - abs(score), 0.0), 1.0) / density
    before = law.copy()
    for node in range(count):
        place = min(max((node + 0.5) * (cells / count) - 0.5, 0.0), cells - 1.000001)
        cell = int(place)
        moved = node + (shifts[cell] + (place - cell) * (shifts[cell + 1] - shifts[cell])) * (count / (2 * REACH))
        lower = min(max(int(moved), 0), count - 2)
        law[node] = before[lower] + (moved - lower) * (before[lower + 1] - before[lower])
    return float(np.sqrt(squares.sum()))
