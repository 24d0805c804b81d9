"""Steps of a local volatility: y = a + b·z + c·z² in the log, with b and c read off a table by the log moneyness.

b and c give the step the variance and the skew that the diffusion has over it, and a makes it a martingale. That is of
second order in the step, and it averages the local volatility over all that the step can reach, however rough it is.
"""

import numpy as np

from engine.numerics.arrays import SMALL, Array, Cube, Grid, Indices, Row
from engine.numerics.kernel import inline, kernel
from engine.numerics.vectormath import exp, lanes, log

EDGE = 0.95
"""Nodes are evenly spaced in x / (width + |x|), out to this."""
_LEAST_FACTOR, _LEAST_FORWARD = 0.01, 1e-8
"""Where a surface that has been moved holds an arbitrage: floors under Gatheral's g, and under forward variance."""
_MOST_BEND, _MOST_SKEW, _MOST_VARIANCE = 0.1, 0.25, 4.0
"""Bounds on c, on c over the step's deviation, and on the step's variance."""


def nodes_for(width: float, count: int) -> Row:
    even = np.linspace(-EDGE, EDGE, count)
    nodes: Row = width * even / (1 - np.abs(even))
    return nodes


@kernel
def step_variances(nodes: Row, times: Row, pillars: Row, variances: Grid, slopes: Grid, curvatures: Grid) -> Grid:
    """(step, node): Dupire's local variance, integrated over each step by the midpoint rule between the pillars."""
    totals, pillar = np.zeros((times.size - 1, nodes.size)), 1
    for step in range(len(totals)):
        start, total = times[step], totals[step]
        while start < times[step + 1]:
            while pillar < pillars.size - 1 and pillars[pillar] <= start:
                pillar += 1
            end = times[step + 1] if pillar == pillars.size - 1 else min(times[step + 1], pillars[pillar])
            span = pillars[pillar] - pillars[pillar - 1]
            share = (0.5 * (start + end) - pillars[pillar - 1]) / span
            for node in range(nodes.size):
                gain = variances[pillar, node] - variances[pillar - 1, node]
                variance = variances[pillar - 1, node] + share * gain + SMALL
                slope = (1 - share) * slopes[pillar - 1, node] + share * slopes[pillar, node]
                curvature = (1 - share) * curvatures[pillar - 1, node] + share * curvatures[pillar, node]
                factor = (1 - nodes[node] * slope / (2 * variance)) ** 2 - slope**2 * (0.25 / variance + 1 / 16)
                total[node] += (
                    max(gain / span, _LEAST_FORWARD) * (end - start) / max(factor + curvature / 2, _LEAST_FACTOR)
                )
            start = end
    return totals


@inline
def _differentiate(values: Row, inverse_spans: Row, slopes: Row) -> None:
    for node in range(values.size - 2):
        slopes[node + 1] = (values[node + 2] - values[node]) * inverse_spans[node + 1]
    slopes[0], slopes[-1] = (values[1] - values[0]) * inverse_spans[0], (values[-1] - values[-2]) * inverse_spans[-1]


@inline
def _solve(lower: Row, upper: Row, pivots: Row, values: Row) -> None:
    """Each node waits for its neighbour, so only one multiply-add depends on that."""
    last = 0.0
    for node in range(values.size):
        values[node] = last = values[node] * pivots[node] + lower[node] * pivots[node] * last
    for node in range(values.size - 1, -1, -1):
        values[node] = last = values[node] + upper[node] * pivots[node] * last


@kernel
def step_table(nodes: Row, totals: Grid) -> Cube:
    """(step, node, [b, c]). Each cumulant of a step solves a backward equation whose source is the ones before it.

    With L the generator and v the local variance: m' = Lm − v/2, V' = LV + v(1 + mₓ)² and K' = LK + 3v(1 + mₓ)Vₓ.
    Each gets one Crank-Nicolson step from zero.
    """
    count, table = nodes.size, np.empty((len(totals), nodes.size, 2))
    below, above, lower, upper, pivots = np.zeros((5, count))
    total, mean, variance, third, slopes, inverse_spans = np.zeros((6, count))
    for node in range(count):
        inverse_spans[node] = 1 / (nodes[min(node + 1, count - 1)] - nodes[max(node - 1, 0)])
    for node in range(1, count - 1):  # differences in the spot itself, whose weights are positive however coarse
        down, up = -np.expm1(nodes[node - 1] - nodes[node]), np.expm1(nodes[node + 1] - nodes[node])
        below[node], above[node] = 0.5 / (down * (down + up)), 0.5 / (up * (down + up))
    for step in range(len(totals)):
        pivot = before = 0.0
        for node in range(count):
            total[node] = own = min(totals[step, node], _MOST_VARIANCE)
            down, up = own * below[node], own * above[node]
            pivot, before = 1 / (1 + down + up - down * before * pivot), up
            lower[node], upper[node], pivots[node], mean[node] = down, up, pivot, -own / 2
        _solve(lower, upper, pivots, mean)
        _differentiate(mean, inverse_spans, slopes)
        for node in range(count):
            third[node] = 1 + 0.5 * slopes[node]
            variance[node] = total[node] * third[node] ** 2
        _solve(lower, upper, pivots, variance)
        _differentiate(variance, inverse_spans, slopes)
        for node in range(count):
            third[node] *= 1.5 * total[node] * slopes[node]
        _solve(lower, upper, pivots, third)
        row = table[step].reshape(-1)
        for node in range(count):
            most = min(_MOST_SKEW * np.sqrt(variance[node]), _MOST_BEND)
            bend = third[node] / (6 * variance[node])
            bend /= np.sqrt(np.sqrt(1 + ((bend / most) ** 2) ** 2))
            row[2 * node], row[2 * node + 1] = np.sqrt(variance[node] - 2 * bend * bend), bend
    return table


@inline
def _convexity(size: float, bend: float) -> float:
    """The log of E exp(b·z + c·z²) is b² / (2 − 4c) − log(1 − 2c) / 2, and that log is −2 atanh(c / (1 − c))."""
    inverse = 1 / ((1 - 2 * bend) * (1 - bend))
    ratio = bend * (1 - 2 * bend) * inverse
    square = ratio * ratio
    atanh = ratio * (1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7))))
    return 0.5 * size * size * (1 - bend) * inverse + atanh


@kernel
def walk(
    table: Cube,
    width: float,
    terms: Grid,
    normals: Cube,
    asset: int,
    starts: Cube,
    rows: Indices,
    spots: Cube,
    details: Array,
) -> None:
    """One asset's `spots` at some rows. A step begins at its row of `starts`, or without one where the last ended.

    `terms` is (step, [the forward's random part and its floor at the step's start, that part's growth, cash,
    drag × √length, the growth's log beyond `carry`]). `details` is (detail, step, asset, path): if it has any, the
    random part's y, b and c are left there.
    """
    paths, last, next_row = spots.shape[2], table.shape[1] - 1, 1
    work, nodes = np.empty((5, paths)), np.empty(paths, np.uint32)
    moves, sizes, bends, logs, shares = work
    row, rows_of_table = np.empty(table.shape[1:]), table.reshape(len(table), -1)
    flat_row = row.reshape(-1)
    for step in range(rows[-1]):
        for index in range(flat_row.size):  # read in order, the table is fetched from memory ahead of need
            flat_row[index] = rows_of_table[step, index]
        normal = normals[step, asset]
        random, floor, growth, drag = terms[step, 0], terms[step, 1], terms[step, 2], terms[step, 4]
        if step < len(starts):
            start = starts[step, asset]
            for path in range(paths):
                logs[path] = log(max(start[path] - floor, 0.0) / random + SMALL)
        for path in lanes(paths):
            even = logs[path] / (width + abs(logs[path]))
            place = min(max((even + EDGE) * (last / (2 * EDGE)), 0.0), last - 1e-9)
            nodes[path] = np.int32(place)
            shares[path] = place - np.int32(place)
        for path in range(paths):  # the one scalar loop: gathers are slower
            node, share = nodes[path], shares[path]
            sizes[path] = row[node, 0] + share * (row[node + 1, 0] - row[node, 0])
            bends[path] = row[node, 1] + share * (row[node + 1, 1] - row[node, 1])
        for path in lanes(paths):
            size, bend, draw = sizes[path], bends[path], normal[path]
            moves[path] = move = (size + bend * draw) * draw - _convexity(size, bend) - drag * size
            logs[path] += move
        if step + 1 == rows[next_row]:
            after, left = spots[next_row, asset], max(floor * growth - terms[step, 3], 0.0)
            for path in lanes(paths):
                after[path] = random * growth * exp(logs[path]) + left
            next_row += 1
        for detail in range(min(len(details), 3)):
            kept, own = details[detail, step, asset], work[detail]
            for path in range(paths):
                kept[path] = own[path]


@kernel
def describe(terms: Grid, normals: Cube, asset: int, starts: Cube, details: Array) -> None:
    """From what `walk` left to the whole spot's moves, variances, bends and, if there is a row for it, surplus."""
    shares = np.empty(normals.shape[2])
    for step in range(len(terms)):
        floor, drag, excess = terms[step, 1], terms[step, 4], terms[step, 5]
        moves, sizes, bends = details[0, step, asset], details[1, step, asset], details[2, step, asset]
        start, normal = starts[step, asset], normals[step, asset]
        for path in range(shares.size):  # the random part's, of the spot
            shares[path] = max(1 - floor / max(start[path], SMALL), SMALL)
        if floor:
            for path in range(shares.size):
                moves[path] = log(1 + shares[path] * (exp(moves[path]) - 1) + SMALL)
        if len(details) > 3:
            surplus = details[3, step, asset]
            for path in range(shares.size):
                surplus[path] = excess + log(1 + shares[path] * (exp(-drag * sizes[path]) - 1))
        for path in range(shares.size):
            share, deviation = shares[path], sizes[path] + bends[path] * normal[path]
            moves[path] += excess
            sizes[path] = share * deviation * share * deviation
            bends[path] = share * (bends[path] + deviation * deviation * (1 - share) / 2)
