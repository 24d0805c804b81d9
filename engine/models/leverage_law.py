"""The joint law of one asset's coordinate and its variance, taken through a step with no noise.

A *law* is (node of the variance, node of the coordinate): the chance of a lower coordinate, shared among the variance's
nodes by a cubic spline's weights. Some of those are negative, and so the sharing adds no spread to the variance.
"""

import numpy as np

from requote.engine.models.leverage_variance import Transition
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import lanes, normal_cdf

_WIDE_STRIDE = 3
"""A wide step blurs its starts, so it takes one in so many."""


def carried(law: Grid, starts: Grid, step: Transition, coordinates: Row) -> Grid:
    """The law at these coordinates after a step, in which each entry of the law before it moves from its start."""
    if step.rule.size:
        reached = _by_rule(law, starts, step.moves, step.rule, coordinates)
    else:
        rows = zip(_masses(law), starts[:, ::_WIDE_STRIDE].copy(), step.moves[0], step.moves[1], strict=True)
        reached = np.array([_whole(masses, own, means, sizes, coordinates) for masses, own, means, sizes in rows])
    return _shared(reached, law[:, -1].copy(), step.weights, step.ends, step.nodes, step.curvatures)


def _masses(law: Grid) -> Grid:
    """The chances that a wide step's starts stand for. Today's law is one point."""
    if law.shape[1] == 1:
        return law
    masses: Grid = _WIDE_STRIDE * np.gradient(law, axis=1)[:, ::_WIDE_STRIDE]
    masses += (law[:, -1:] - masses.sum(1, keepdims=True)) * (masses.sum(0) / masses.sum())
    return masses


@kernel
def _whole(masses: Row, starts: Row, means: Row, deviations: Row, coordinates: Row) -> Grid:
    """(point, coordinate): one node's chances, as a sum of normal laws."""
    reached = np.zeros((means.size, coordinates.size))
    for point in range(means.size):
        row, inverse = reached[point], 1 / (deviations[point] + SMALL)
        for start in range(starts.size):
            mass, centre = masses[start], starts[start] + means[point]
            for node in lanes(row.size):
                row[node] += mass * normal_cdf((coordinates[node] - centre) * inverse)
    return reached


@inline
def _slope(values: Row, node: int) -> float:
    """By the node's number: of fourth order, but near the ends."""
    low, high = max(node - 1, 0), min(node + 1, values.size - 1)
    slope: float = (values[high] - values[low]) / (high - low)
    if 1 < node < values.size - 2:
        slope += (slope - (values[node + 2] - values[node - 2]) / 4) / 3
    return slope


@part_of_kernel
def fill_cubics(places: Row, values: Row, cubics: Grid) -> None:
    """(cell, [its upper edge, its lower edge, four powers of the way from that]). The first and last cells are flat."""
    last, leaving = places.size - 1, 0.0
    cubics[0, 0], cubics[0, 1], cubics[0, 2] = places[0], places[0], values[0]
    cubics[-1, 0], cubics[-1, 1], cubics[-1, 2] = np.inf, places[last], values[last]
    for node in range(last + 1):
        below, above = places[node] - places[max(node - 1, 0)], places[min(node + 1, last)] - places[node]
        arriving = _slope(values, node) / max(_slope(places, node), 0.5 * below, 0.5 * above, SMALL)
        if node:
            inverse, cubic = 1 / max(below, SMALL), cubics[node]
            chord = (values[node] - values[node - 1]) * inverse
            cubic[0], cubic[1], cubic[2], cubic[3] = places[node], places[node - 1], values[node - 1], leaving
            cubic[4] = (3 * chord - 2 * leaving - arriving) * inverse
            cubic[5] = (leaving + arriving - 2 * chord) * inverse * inverse
        leaving = arriving


@part_of_kernel
def add_readings(cubics: Grid, points: Row, move: float, weight: float, totals: Row) -> None:
    """Add so much of what `fill_cubics` describes, at each of some rising points after this move."""
    cell = np.uint64(0)
    for index in range(totals.size):
        point = points[index] + move
        while cubics[cell, 0] < point:
            cell += np.uint64(1)
        way = point - cubics[cell, 1]
        value = cubics[cell, 2] + way * (cubics[cell, 3] + way * (cubics[cell, 4] + way * cubics[cell, 5]))
        totals[index] += weight * value


@kernel
def _by_rule(law: Grid, starts: Grid, moves: Cube, rule: Grid, coordinates: Row) -> Cube:
    """(node, point, coordinate): each node's chances, read at where a path must start to end at each coordinate."""
    reached = np.zeros((len(law), moves.shape[2], coordinates.size))
    cubics = np.zeros((law.shape[1] + 1, 6))
    for node in range(len(law)):
        fill_cubics(starts[node], law[node], cubics)
        for point in range(moves.shape[2]):
            for normal in range(rule.shape[1]):
                move = moves[0, node, point] + moves[1, node, point] * rule[0, normal]
                add_readings(cubics, coordinates, -move, rule[1, normal], reached[node, point])
    return reached


@kernel
def _shared(reached: Cube, totals: Row, weights: Grid, ends: Grid, nodes: Row, curvatures: Grid) -> Grid:
    """Each point's chances go to the nodes around its variance. What lies beyond the coordinates joins their ends."""
    count = reached.shape[2]
    law, bends = np.zeros((nodes.size, count)), np.zeros((nodes.size, count))
    for node in range(len(weights)):
        cell = 0
        for point in range(weights.shape[1]):
            row, end = reached[node, point], min(max(ends[node, point], nodes[0]), nodes[-1])
            row[0], row[-1] = 0.0, totals[node]
            while cell and nodes[cell] > end:
                cell -= 1
            while nodes[cell + 1] < end:
                cell += 1
            gap = nodes[cell + 1] - nodes[cell]
            for side in range(2):
                share = 1 - abs(end - nodes[cell + side]) / gap
                value, bend = weights[node, point] * share, (share * share - 1) * gap * gap / 6
                _add(law[cell + side], value, row)
                _add(bends[cell + side], value * bend, row)
    for node in range(nodes.size):
        for other in range(nodes.size):
            _add(law[node], curvatures[other, node], bends[other])
    return law


@part_of_kernel
def _add(total: Row, weight: float, row: Row) -> None:
    for index in range(total.size):
        total[index] += weight * row[index]
