"""Steps of a local volatility: y = a + b·z + c·z² in the log, with b and c read off a table by the log moneyness.

b and c give the step the variance and the skew that the diffusion has over it, and a makes it a martingale. That is of
second order in the step, and it averages the local volatility over all that the step can reach, however rough it is.
"""

import numpy as np

from engine.numerics.arrays import SMALL, Cube, Grid, Row
from engine.numerics.kernel import inline, kernel
from engine.numerics.vectormath import exp, log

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
def _slope(values: Row, nodes: Row, node: int) -> float:
    low, high = max(node - 1, 0), min(node + 1, nodes.size - 1)
    return float((values[high] - values[low]) / (nodes[high] - nodes[low]))


@inline
def _solve(lower: Row, upper: Row, pivots: Row, values: Row) -> None:
    values[0] *= pivots[0]
    for node in range(1, values.size):
        values[node] = (values[node] + lower[node] * values[node - 1]) * pivots[node]
    for node in range(values.size - 2, -1, -1):
        values[node] += upper[node] * pivots[node] * values[node + 1]


@kernel
def step_table(nodes: Row, totals: Grid) -> Cube:
    """(step, node, [b, c]). Each cumulant of a step solves a backward equation whose source is the ones before it.

    With L the generator and v the local variance: m' = Lm − v/2, V' = LV + v(1 + mₓ)² and K' = LK + 3v(1 + mₓ)Vₓ.
    Each gets one Crank-Nicolson step from zero.
    """
    count, table = nodes.size, np.empty((len(totals), nodes.size, 2))
    below, above, lower, upper, pivots = np.zeros((5, count))
    mean, variance, third = np.zeros((3, count))
    for node in range(1, count - 1):  # differences in the spot itself, whose weights are positive however coarse
        down, up = -np.expm1(nodes[node - 1] - nodes[node]), np.expm1(nodes[node + 1] - nodes[node])
        below[node], above[node] = 0.5 / (down * (down + up)), 0.5 / (up * (down + up))
    for step in range(len(totals)):
        total = np.minimum(totals[step], _MOST_VARIANCE)
        for node in range(count):
            lower[node], upper[node], mean[node] = (
                total[node] * below[node],
                total[node] * above[node],
                -total[node] / 2,
            )
            carried = lower[node] * upper[node - 1] * pivots[node - 1] if node else 0.0
            pivots[node] = 1 / (1 + lower[node] + upper[node] - carried)
        _solve(lower, upper, pivots, mean)
        for node in range(count):
            third[node] = 1 + 0.5 * _slope(mean, nodes, node)
            variance[node] = total[node] * third[node] ** 2
        _solve(lower, upper, pivots, variance)
        for node in range(count):
            third[node] *= 1.5 * total[node] * _slope(variance, nodes, node)
        _solve(lower, upper, pivots, third)
        for node in range(count):
            most = min(_MOST_SKEW * np.sqrt(variance[node]), _MOST_BEND)
            bend = third[node] / (6 * variance[node])
            bend /= np.sqrt(np.sqrt(1 + (bend / most) ** 4))
            table[step, node, 0], table[step, node, 1] = np.sqrt(variance[node] - 2 * bend * bend), bend
    return table


@kernel
def walk(
    table: Cube,
    width: float,
    terms: Grid,
    normals: Cube,
    asset: int,
    starts: Cube,
    spots: Cube,
    moves: Cube,
    shapes: Cube,
    bent: Cube,
) -> None:
    """One asset's `spots`, and the random part's y, b + c·z and c for each step that those three have a row for.

    A step begins at its row of `starts`, or without one where the last ended.
    `terms` is (step, [the forward's random part and its floor at the step's start, growth, cash, drag × √length]).
    """
    paths, last = spots.shape[2], table.shape[1] - 1
    places, latest, logs, sizes = np.empty((4, paths))
    for step in range(len(table)):
        row, normal, after, kept = table[step], normals[step, asset], spots[step + 1, asset], min(step, len(moves) - 1)
        move, shape, bends = moves[kept, asset], shapes[kept, asset], bent[kept, asset]
        random, floor, growth, drag = terms[step, 0], terms[step, 1], terms[step, 2], terms[step, 4]
        if step < len(starts):
            start = starts[step, asset]
            for path in range(paths):
                latest[path] = max(start[path] - floor, 0.0)
                logs[path] = log(latest[path] / random + SMALL)
        left = max(floor * growth - terms[step, 3], 0.0)
        for path in range(paths):
            even = logs[path] / (width + abs(logs[path]))
            places[path] = min(max((even + EDGE) * (last / (2 * EDGE)), 0.0), last - 1e-9)
        for path in range(paths):
            node = np.uint32(places[path])
            share = places[path] - node
            sizes[path] = row[node, 0] + share * (row[node + 1, 0] - row[node, 0])
            bends[path] = row[node, 1] + share * (row[node + 1, 1] - row[node, 1])
        for path in range(paths):
            size, bend, draw = sizes[path], bends[path], normal[path]
            # The log of E exp(b·z + c·z²) is b² / (2 − 4c) − log(1 − 2c) / 2, and that log is 2 atanh(c / (1 − c)).
            inverse = 1 / ((1 - 2 * bend) * (1 - bend))
            ratio = bend * (1 - 2 * bend) * inverse
            square = ratio * ratio
            convexity = 0.5 * size * size * (1 - bend) * inverse + ratio * (
                1 + square * (1 / 3 + square * (1 / 5 + square * (1 / 7)))
            )
            shape[path] = size + bend * draw
            move[path] = shape[path] * draw - convexity - drag * size
        for path in range(paths):
            logs[path] += move[path]
            latest[path] *= growth * exp(move[path])
            after[path] = latest[path] + left
