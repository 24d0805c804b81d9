"""One step of Dupire's diffusion, as the score at its end for each score at its start and each normal.

Scores diffuse like heat through a rod, under a law that stays the standard normal. The conductance at each score is the
one that makes the level a martingale, so it follows from the laws alone, with no derivative of the surface.

A long step's table has the quantiles of a Markov chain. A short step is a cubic in the normal, with the diffusion's
first four cumulants.
"""

import numpy as np

from requote.engine.models.local_laws import REACH, smoothed_away
from requote.engine.numerics.arrays import SMALL, TINY, Grid, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import exp, lanes, normal_density, normal_quantile

NORMALS = 5.0
"""A table's columns are evenly spaced normals between this and its negative."""
POWERS = 4
"""The columns of a short step."""
_MOST_CONDUCTANCE = 30.0
"""Times the usual one. More is found only where a wing's arbitrage has piled its chance onto one level."""
_STARTS = 32
"""That the chain carries at once."""
_FIRST_SWEEPS = 2.0
"""The chain's steps in time grow geometrically once it has spread by this variance, in cells. The short ones damp the
ripples of a start at one point."""
_BAND = 9.0
"""Usual deviations that a start may move in a step."""
_BLURRED, _RESOLVED = 0.6, 1.2
"""A start's deviation, in cells, under which the chain can't show its shape; and over which it can."""
_LEAST_TAIL = 1e-9
_MOST_BEND, _MOST_TWIST = 0.25, 0.04
"""Bounds on a cubic's Hermite coefficients of second and third degree, over its deviation."""


@kernel
def conductances(laws: Grid, count: int) -> Grid:
    """(stretch between two laws, edge between two of `count` cells): what the stretch lets across the edge."""
    merged, width = laws.shape[1] // count, 2 * REACH / count
    levels, masses = np.empty((len(laws), count)), np.empty(count)
    for cell in range(count):
        masses[cell] = normal_density((cell + 0.5) * width - REACH)
    logs, share = np.empty(count), 1 / 24 - 1 / (8 * merged**2)
    for time in range(len(laws)):
        for cell in range(count):
            total = 0.0
            for fine in range(cell * merged, (cell + 1) * merged):
                total += laws[time, fine]
            levels[time, cell] = logs[cell] = total / merged
        for cell in range(count - 2):
            levels[time, cell + 1] = smoothed_away(logs[cell], logs[cell + 1], logs[cell + 2], share)
        for cell in lanes(count):
            levels[time, cell] = exp(min(max(levels[time, cell], -100.0), 100.0))
    found, flows, gaps = np.zeros((len(laws) - 1, count - 1)), np.empty(count - 1), np.empty(count - 1)
    net, gross = np.zeros(count - 1), np.zeros(count - 1)
    for stretch in range(len(found)):
        before, after, below, above, held = levels[stretch], levels[stretch + 1], 0.0, 0.0, 0.0
        for edge in range(count - 2, -1, -1):
            above += masses[edge + 1] * (after[edge + 1] - before[edge + 1])
            flows[edge], held = above, held + masses[edge + 1] * after[edge + 1]
        lower = 0.0
        for edge in range(count - 1):  # What one side gains the other loses. Each tail is summed from its own end.
            below += masses[edge] * (before[edge] - after[edge])
            lower += masses[edge] * after[edge]
            share = min(lower / held, 1.0)
            flows[edge] = (1 - share) * below + share * flows[edge]
        for edge in lanes(count - 1):
            one, other = before[edge + 1] - before[edge] + TINY, after[edge + 1] - after[edge] + TINY
            flows[edge] -= np.sqrt(masses[edge] * masses[edge + 1]) * (other - one) / 12
            gaps[edge] = (one + other + 4 * np.sqrt(max(one * other, 0.0))) / 6  # This is their logarithmic mean.
        flow = gap = TINY
        for edge in range(count - 1):
            flow, gap = flow + max(flows[edge], 0.0), gap + masses[edge] * gaps[edge]
        for edge in range(count - 1):
            most = _MOST_CONDUCTANCE * flow / gap * masses[edge]
            own = min(max(flows[edge] / max(gaps[edge], TINY), -most), most)
            found[stretch, edge] = max(own, 0.0)
            net[edge], gross[edge] = net[edge] + own, gross[edge] + max(own, 0.0)
    for stretch in range(
        len(found)
    ):  # Variance that a calendar arbitrage takes back is taken from the other stretches.
        for edge in range(count - 1):
            found[stretch, edge] *= max(net[edge], 0.0) / (gross[edge] + TINY)
    return found


@inline
def factor_springs(masses: Row, links: Row, pivots: Row) -> None:
    """Of the matrix with each cell's mass, and a spring of each link's stiffness between two cells."""
    kept = 0.0
    for cell in range(masses.size):
        onward = links[cell] if cell < links.size else 0.0
        pivots[cell] = 1 / (masses[cell] + kept + onward)
        kept = onward * (1 - onward * pivots[cell])


@inline
def _for_chords(table: Grid) -> None:
    """Take from each row what linear interpolation between rows adds on average."""
    before = table[0].copy()
    for row in range(1, len(table) - 1):
        for column in range(table.shape[1]):
            own = table[row, column]
            table[row, column] -= (before[column] - 2 * own + table[row + 1, column]) / 12
            before[column] = own


@inline
def _sweep_links(found: Grid, masses: Row, sweeps: int) -> tuple[Grid, float]:
    """(sweep, edge): the conductances, shared out among sweeps that grow longer. Also the usual variance, in cells."""
    clock = np.zeros(len(found) + 1)
    for stretch in range(len(found)):
        clock[stretch + 1] = clock[stretch] + 2 * found[stretch].sum() / masses.sum() + SMALL
    links, growth = np.zeros((sweeps, found.shape[1])), np.log1p(clock[-1] / _FIRST_SWEEPS) / sweeps
    for sweep in range(sweeps):
        start, end = _FIRST_SWEEPS * np.expm1(growth * sweep), _FIRST_SWEEPS * np.expm1(growth * (sweep + 1))
        for stretch in range(len(found)):
            share = (min(end, clock[stretch + 1]) - max(start, clock[stretch])) / (clock[stretch + 1] - clock[stretch])
            for edge in range(found.shape[1] if share > 0 else 0):
                links[sweep, edge] += share * found[stretch, edge]
    return links, clock[-1]


@part_of_kernel
def _spread(chances: Grid, low: int, high: int, links: Grid, springs: Grid, pivots: Grid) -> None:
    """Take the chances (cell, start) between two cells through each sweep. The others are (sweep, cell)."""
    solved = np.zeros((len(chances) + 2, _STARTS))
    for sweep in range(len(links)):
        link, spring, pivot, carried, flows = links[sweep], springs[sweep], pivots[sweep], np.zeros(_STARTS), solved[-1]
        for cell in range(low, high):
            pull, scale, row, out = spring[cell - 1] if cell > low else 0.0, pivot[cell], chances[cell], solved[cell]
            for start in range(_STARTS):
                out[start] = carried[start] = (row[start] + pull * carried[start]) * scale
        for start in range(_STARTS):
            flows[start] = 0.0
        for cell in range(high - 2, low - 1, -1):
            pull, conductance, row, out = spring[cell] * pivot[cell], link[cell], chances[cell + 1], solved[cell]
            for start in range(_STARTS):
                value = out[start] + pull * carried[start]
                flow = conductance * (carried[start] - value)
                row[start] += flows[start] - flow
                flows[start], carried[start] = flow, value
        for start in range(_STARTS):
            chances[low, start] += flows[start]


@part_of_kernel
def _rank_cells(chances: Grid, first: int, low: int, high: int, normals: Grid) -> tuple[Row, Row]:
    """Write the normal at each cell's upper edge, as (cell, start). Return each start's mean cell and its deviation."""
    totals, means, squares = np.zeros(_STARTS), np.zeros(_STARTS), np.zeros(_STARTS)
    for cell in range(low, high):
        own, above, below = chances[cell], chances[min(cell + 1, high - 1)], normals[cell]
        for start in range(_STARTS):
            chance, way = own[start], cell - first - start
            totals[start] += chance
            means[start] += chance * way
            squares[start] += chance * way * way
            # The chances are samples of a density, so their sum up to an edge needs Euler and Maclaurin's term.
            below[start] = totals[start] + (above[start] - chance) * (1 / 24)
    ranks = normals[low:high].reshape(-1)
    for at in lanes(ranks.size):
        ranks[at] = normal_quantile(min(max(ranks[at], _LEAST_TAIL), 1 - _LEAST_TAIL))
    for start in range(_STARTS):
        squares[start] = np.sqrt(max(squares[start] - means[start] ** 2, 1e-12))
        means[start] += first + start
    for cell in range(low + 1, high):  # They are put in order, outwards from the mean.
        for start in range(_STARTS):
            least = normals[cell - 1, start] + 1e-3 if cell > means[start] else -np.inf
            normals[cell, start] = max(normals[cell, start], least)
    for cell in range(high - 2, low - 1, -1):
        for start in range(_STARTS):
            most = normals[cell + 1, start] - 1e-3 if cell + 1 <= means[start] else np.inf
            normals[cell, start] = min(normals[cell, start], most)
    return means, squares


@part_of_kernel
def long_step(found: Grid, sweeps: int, table: Grid) -> None:
    """Fill the table (start, normal) from the step's `conductances`.

    The chain takes Crank and Nicolson's steps with Numerov's masses, so that its lattice adds no kurtosis.
    """
    count, columns = table.shape
    width, spacing = 2 * REACH / count, 2 * NORMALS / (columns - 1)
    masses, weights, shared = np.empty(count), np.empty(columns), np.empty(count - 1)
    for cell in range(count):
        masses[cell] = normal_density((cell + 0.5) * width - REACH)
    for edge in range(count - 1):
        shared[edge] = np.sqrt(masses[edge] * masses[edge + 1]) / 12
    for column in range(columns):
        weights[column] = normal_density(column * spacing - NORMALS)
    links, usual = _sweep_links(found, masses, sweeps)
    springs, pivots = np.empty(links.shape), np.empty((sweeps, count))
    for sweep in range(sweeps):
        for edge in range(count - 1):
            springs[sweep, edge] = links[sweep, edge] / 2 - shared[edge]
        factor_springs(masses, springs[sweep], pivots[sweep])
    band, per_weight = int(_BAND * np.sqrt(usual)) + 10, 1 / weights.sum()
    chances, normals, shape = np.empty((count, _STARTS)), np.empty((count, _STARTS)), np.empty(columns)
    for first in range(0, count, _STARTS):
        low, high = max(first - band, 0), min(first + _STARTS + band, count)
        for cell in range(low, high):
            for start in range(_STARTS):
                chances[cell, start] = cell == first + start
        _spread(chances, low, high, links, springs, pivots)
        means, deviations = _rank_cells(chances, first, low, high, normals)
        for start in range(_STARTS):
            mean, deviation, cell = means[start], deviations[start], low
            trust = min(max((deviation - _BLURRED) / (_RESOLVED - _BLURRED), 0.0), 1.0)
            centre = square = 0.0
            for column in range(columns):
                normal = column * spacing - NORMALS
                while cell < high - 2 and normals[cell + 1, start] < normal:
                    cell += 1
                way = max((normal - normals[cell, start]) / (normals[cell + 1, start] - normals[cell, start]), -1.0)
                shape[column] = value = trust * (cell + 0.5 + min(way, 2.0) - mean) + (1 - trust) * deviation * normal
                centre, square = centre + weights[column] * value, square + weights[column] * value * value
            centre *= per_weight
            scale, row = width * deviation / np.sqrt(square * per_weight - centre**2 + SMALL), table[first + start]
            for column in range(columns):  # The chain knows its mean and variance better than its quantiles do.
                inner = min(max(column, 1), columns - 2)
                chord = (shape[inner - 1] - 2 * shape[inner] + shape[inner + 1]) * (1 / 12)
                row[column] = (mean + 0.5) * width - REACH + scale * (shape[column] - chord - centre)
    _for_chords(table)


@inline
def relax(masses: Row, springs: Row, pivots: Row, values: Row) -> None:
    """One implicit step of the backward equation, in place."""
    last = 0.0
    for cell in range(values.size):
        values[cell] = last = (masses[cell] * values[cell] + (springs[cell - 1] * last if cell else 0.0)) * pivots[cell]
    for cell in range(values.size - 2, -1, -1):
        values[cell] = last = values[cell] + springs[cell] * pivots[cell] * last


@inline
def _accrue(masses: Row, springs: Row, pivots: Row, values: Row, slopes: Row, width: float) -> None:
    """Turn a cumulant's source into its value after the step, and find its slope."""
    relax(masses, springs, pivots, values)
    for cell in range(values.size - 2):
        slopes[cell + 1] = (values[cell + 2] - values[cell]) / (2 * width)
    slopes[0], slopes[-1] = slopes[1], slopes[-2]


@part_of_kernel
def short_step(found: Grid, table: Grid) -> None:
    """Fill the table (start, power of the normal) from the step's `conductances`.

    Each cumulant solves a backward equation whose source is the ones before it. With L the generator and v the local
    variance: m' = Lm, V' = LV + v·mᵤ², K' = LK + 3v·mᵤVᵤ and Q' = LQ + v(4mᵤKᵤ + 3Vᵤ²).
    """
    count, width = len(table), 2 * REACH / len(table)
    masses, pivots, local, mean, variance, third, fourth, growth, slopes, thirds = np.zeros((10, count))
    springs = np.zeros(count - 1)
    for cell in range(count):
        masses[cell] = normal_density((cell + 0.5) * width - REACH)
    for stretch in range(len(found)):
        for edge in range(count - 1):
            springs[edge] += found[stretch, edge] / 2
    for cell in range(count):
        down, up = springs[cell - 1] if cell else 0.0, springs[cell] if cell < count - 1 else 0.0
        mean[cell], local[cell] = 2 * width * (up - down) / masses[cell], 2 * width**2 * (up + down) / masses[cell]
    factor_springs(masses, springs, pivots)
    _accrue(masses, springs, pivots, mean, growth, width)
    for cell in range(count):
        growth[cell] = 1 + growth[cell] / 2
        variance[cell] = local[cell] * growth[cell] ** 2
    _accrue(masses, springs, pivots, variance, slopes, width)
    for cell in range(count):
        third[cell] = 1.5 * local[cell] * growth[cell] * slopes[cell]
    _accrue(masses, springs, pivots, third, thirds, width)
    for cell in range(count):
        fourth[cell] = local[cell] * (4 / 3 * growth[cell] * thirds[cell] + slopes[cell] ** 2)
    _accrue(masses, springs, pivots, fourth, thirds, width)
    for cell in range(count):
        deviation = np.sqrt(variance[cell] + SMALL)
        bend = third[cell] / (6 * deviation**3)
        twist = fourth[cell] / (24 * deviation**4) - 2 * bend * bend
        twist /= np.sqrt(1 + (twist / _MOST_TWIST) ** 2)
        bend /= (1 + 6 * twist) * np.sqrt(np.sqrt(1 + (bend / _MOST_BEND) ** 4))
        plain, row = np.sqrt(1 - 2 * bend * bend - 6 * twist * twist), table[cell]
        row[0] = (cell + 0.5) * width - REACH + mean[cell] - deviation * bend
        row[1], row[2], row[3] = deviation * (plain - 3 * twist), deviation * bend, deviation * twist
    _for_chords(table)


@inline
def ending_from(table: Grid, row: int, normal: float) -> float:
    """The score at a step's end, from that of a row."""
    columns = table.shape[1]
    way = (normal + NORMALS) * ((columns - 1) / (2 * NORMALS))
    column = min(max(int(way), 0), columns - 2)
    end: float = (
        table[row, 0] + normal * (table[row, 1] + normal * (table[row, 2] + normal * table[row, 3]))
        if columns == POWERS
        else table[row, column] + (way - column) * (table[row, column + 1] - table[row, column])
    )
    return end


@inline
def ending(table: Grid, score: float, normal: float) -> float:
    """The score at a step's end."""
    place = min(max((score + REACH) * (len(table) / (2 * REACH)) - 0.5, 0.0), len(table) - 1.000001)
    low, high = ending_from(table, int(place), normal), ending_from(table, int(place) + 1, normal)
    return low + (place - int(place)) * (high - low)
