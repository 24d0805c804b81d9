"""The parts of one step's fit: a guess at its leverage, the starts that make it a martingale, and what mends the guess.

A leverage is given by its *coordinates*: for each of some evenly spaced scores, the integral of the inverse leverage up
to the level with that score. In that coordinate a step is one of Heston's (Lamperti's transform).
"""

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.numerics.arrays import SMALL, TINY, Grid, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import exp, lanes, normal_quantile

CELLS = 256
_WIDTH = 2 * REACH / CELLS
SCORES: Row = (np.arange(CELLS) + 0.5) * _WIDTH - REACH
_EDGES: Row = SCORES[1:] - _WIDTH / 2
CHANCES: Row = np.exp(-(SCORES**2) / 2) * _WIDTH / np.sqrt(2 * np.pi)
_EDGE_CHANCES: Row = np.exp(-(_EDGES**2) / 2) * _WIDTH / np.sqrt(2 * np.pi)

_KNOWN_VARIANCE, _KNOWN_SURFACE, _KNOWN_MISS = 3.8, 4.5, 3.5
"""Beyond these scores the law's mean variance, the surface's local variance and a step's miss are held level."""
_TRUSTED, _UNTRUSTED = 4.0, 4.6
"""Between these scores the computed ranks give way to the guessed ones, as the chances there are mostly rounding."""
_LEAST_RISE = 0.05
"""Of the guessed rise from one node's score to the next."""
_BLUR = 0.25
"""What is finer than this share of a step's variance is left out of the guess, since the step can't resolve it."""
_LEAST_LOCAL, _LEAST_STEP = 0.02, 1e-12
"""The least local variance, as a share of the step's usual one; and the least of that, in scores."""
_DAMPING, _MOST_CHANGE, _NOISE = 0.1, 0.7, 1e-4
"""A correction of the log of the local variance: what is added to that variance, as a share of the usual one; the most
that it may be; and the step's variance, in scores, under which interpolation would be most of what it saw."""
_STAGES, _MOST_SKEW = 3, 1.9
"""A step's return stands as a sum of so many skewed Laplace variables. No such variable's skewness is over 2."""
_CORE = 1.5
"""Nodes are evenly spaced within so many deviations of the mode, and geometrically beyond."""
_LOWEST = 5.2
"""The nodes reach down to minus this score."""


@part_of_kernel
def _resampled(places: Row, values: Row, wanted: Row) -> Row:
    """A monotone cubic (Fritsch and Butland, 1984), which goes straight on beyond its ends. All three rise."""
    last, found, cell = places.size - 1, np.empty(wanted.size), 0
    chords, slopes = np.empty(last), np.empty(last + 1)
    for node in range(last):
        chords[node] = (values[node + 1] - values[node]) / (places[node + 1] - places[node] + TINY)
    for node in range(last - 1):
        slopes[node + 1] = 2 * chords[node] * chords[node + 1] / (chords[node] + chords[node + 1] + TINY)
    slopes[0], slopes[last] = chords[0], chords[last - 1]
    for index in range(wanted.size):
        while cell < last - 1 and places[cell + 1] < wanted[index]:
            cell += 1
        way, chord = wanted[index] - places[cell], chords[cell]
        share = min(max(way / (places[cell + 1] - places[cell] + TINY), 0.0), 1.0)
        bulge = (1 - share) * (slopes[cell] - chord) - share * (slopes[cell + 1] - chord)
        found[index] = values[cell] + way * (chord + (share > 0) * (1 - share) * bulge)
    return found


@part_of_kernel
def _at_edges(places: Row, values: Row, reach: float) -> Row:
    """By straight lines, and level beyond the scores within this reach."""
    found, cell = np.empty(CELLS - 1), 0
    for edge in range(CELLS - 1):
        score = min(max(_EDGES[edge], -reach), reach)
        while cell < places.size - 2 and places[cell + 1] < score:
            cell += 1
        share = min(max((score - places[cell]) / (places[cell + 1] - places[cell] + TINY), 0.0), 1.0)
        found[edge] = values[cell] + share * (values[cell + 1] - values[cell])
    return found


@part_of_kernel
def _blurred(values: Row, variance: float) -> Row:
    """By a Laplace kernel with this variance in scores, and that of one cell more."""
    found, link = values.copy(), (variance / _WIDTH**2 + 1) / 2
    kept = 2 * link / (1 + 2 * link + np.sqrt(1 + 4 * link))
    for cell in range(1, found.size):
        found[cell] += kept * (found[cell - 1] - found[cell])
    for cell in range(found.size - 2, -1, -1):
        found[cell] += kept * (found[cell + 1] - found[cell])
    return found


@inline
def _usual(local: Row) -> float:
    total = _LEAST_STEP
    for edge in range(CELLS - 1):
        total += _EDGE_CHANCES[edge] * local[edge]
    return total


@kernel
def local_variances(conductances: Row) -> Row:
    """At each edge: the variance that Dupire's diffusion gives the score over a step with these conductances."""
    local = np.empty(CELLS - 1)
    for edge in range(CELLS - 1):
        local[edge] = 2 * _WIDTH**3 * conductances[edge] / _EDGE_CHANCES[edge]
    return _at_edges(_EDGES, local, _KNOWN_SURFACE)


@kernel
def guessed(law: Grid, scores: Row, variances: Row, local: Row, corrections: Row) -> Row:
    """The coordinates of Gyöngy's leverage, whose square is the local variance over the mean variance at that level.

    `variances` are the step's, from each node of the law. `corrections` are to the log of the local variance.
    """
    middles, means, usual = np.empty(scores.size - 1), np.empty(scores.size - 1), _usual(local)
    for cell in range(means.size):
        chance = total = 0.0
        for node in range(len(law)):
            mass = law[node, cell + 1] - law[node, cell]
            chance, total = chance + mass, total + mass * variances[node]
        means[cell] = min(max(total / max(chance, 1e-12), variances[0]), variances[-1])
        middles[cell] = (scores[cell] + scores[cell + 1]) / 2
    mean, own = _blurred(_at_edges(middles, means, _KNOWN_VARIANCE), _BLUR * usual), _blurred(local, _BLUR * usual)
    # A long step adds less to a law than its scores diffuse, by just this if the law is normal.
    least, long, coordinates = _LEAST_LOCAL * usual, -np.expm1(-usual) / usual, np.zeros(CELLS)
    for edge in lanes(CELLS - 1):
        wanted = (own[edge] + least * exp(-own[edge] / least)) * long * exp(corrections[edge])
        own[edge] = _WIDTH * np.sqrt(mean[edge] / wanted)
    for edge in range(CELLS - 1):
        coordinates[edge + 1] = coordinates[edge] + own[edge]
    return coordinates


@part_of_kernel
def _expected(coordinates: Row, levels: Row, drifts: Row, spreads: Row) -> Grid:
    """(cell, node): the mean level after the stages, each of which inverts 1 − drift·∂ − spread·∂²."""
    nodes = drifts.size
    means, pivots = np.empty((CELLS, nodes)), np.empty((CELLS, nodes))
    downs, ups, last = np.zeros((CELLS, nodes)), np.zeros((CELLS, nodes)), np.zeros(nodes)
    for cell in range(1, CELLS - 1):
        below, above = coordinates[cell] - coordinates[cell - 1], coordinates[cell + 1] - coordinates[cell]
        per_below, per_above = 1 / (below * (below + above) + TINY), 1 / (above * (below + above) + TINY)
        for node in range(nodes):
            downs[cell, node] = max(2 * spreads[node] - drifts[node] * above, 0.0) * per_below
        for node in range(nodes):  # Where a link is held at zero, the other keeps the drift.
            ups[cell, node] = max(downs[cell, node] * below + drifts[node], 0.0) * (per_above * (below + above))
        for node in range(nodes):
            downs[cell, node] = (ups[cell, node] * above - drifts[node]) * (per_below * (below + above))
    for cell in range(CELLS):
        for node in range(nodes):
            pivots[cell, node] = pivot = 1 / (1 + ups[cell, node] + downs[cell, node] * last[node])
            last[node] = (1 + downs[cell, node] * last[node]) * pivot
        for node in range(nodes):
            means[cell, node] = levels[cell]
    for _ in range(_STAGES):
        for cell in range(CELLS):
            for node in range(nodes):
                means[cell, node] = last[node] = (means[cell, node] + downs[cell, node] * last[node]) * pivots[
                    cell, node
                ]
        for cell in range(CELLS - 1, -1, -1):
            for node in range(nodes):
                means[cell, node] = last[node] = means[cell, node] + ups[cell, node] * pivots[cell, node] * last[node]
    return means


@kernel
def martingale_starts(coordinates: Row, before: Row, after: Row, cumulants: Grid, scores: Row) -> Grid:
    """(node, score): the coordinate from which a step's mean level is the one that the path had before it.

    `before` and `after` are the levels at the `SCORES`. The `cumulants` are a `Transition`'s.
    """
    nodes = cumulants.shape[1]
    drifts, spreads = np.empty(nodes), np.empty(nodes)
    for node in range(nodes):
        variance = cumulants[1, node] / _STAGES
        skew = min(max(cumulants[2, node] / (_STAGES * variance * np.sqrt(variance)), -_MOST_SKEW), _MOST_SKEW)
        drifts[node] = 2 * np.sin(np.arcsin(skew / 2) / 3) * np.sqrt(variance)
        spreads[node] = (variance - drifts[node] ** 2) / 2
    means, levels = _expected(coordinates, after, drifts, spreads), np.empty(scores.size)
    for index in range(scores.size):
        place = (scores[index] - SCORES[0]) / _WIDTH
        cell = min(max(int(place), 0), CELLS - 2)
        levels[index] = before[cell] + (place - cell) * (before[cell + 1] - before[cell])
    ranks = np.empty((nodes, scores.size))
    for node in range(nodes):
        cell = 0
        for index in range(scores.size):
            while cell < CELLS - 2 and means[cell + 1, node] < levels[index]:
                cell += 1
            share = (levels[index] - means[cell, node]) / max(means[cell + 1, node] - means[cell, node], TINY)
            ranks[node, index] = SCORES[cell] + _WIDTH * min(max(share, 0.0), 1.0)
    starts = np.empty((nodes, scores.size))
    for node in range(nodes):
        found = _resampled(SCORES, coordinates, ranks[node])
        for index in range(scores.size):
            starts[node, index] = found[index] + _STAGES * drifts[node] - cumulants[0, node]
    return starts


@kernel
def axis_for(coordinates: Row, highest: float) -> Row:
    """[centre, width, first, span]: from place 0 to place 1, asinh((coordinate − centre) / width) is first + place·span.

    That spaces the nodes' scores about evenly, up to the `highest`.
    """
    weight = total = 0.0
    for edge in range(CELLS - 1):
        density = _EDGE_CHANCES[edge] * _WIDTH / (coordinates[edge + 1] - coordinates[edge] + TINY)
        weight, total = weight + density, total + density * (coordinates[edge] + coordinates[edge + 1]) / 2
    centre, width = total / weight, _CORE / weight
    ends = _resampled(SCORES, coordinates, np.array([-_LOWEST, highest]))
    first, last = np.arcsinh((ends[0] - centre) / width), np.arcsinh((ends[1] - centre) / width)
    return np.array([centre, width, first, last - first])


@kernel
def nodes_on(axis: Row, count: int) -> Row:
    nodes = np.empty(count)
    for node in lanes(count):
        grown = exp(axis[2] + axis[3] * node / (count - 1))
        nodes[node] = axis[0] + axis[1] * (grown - 1 / grown) / 2
    return nodes


@kernel
def ranked(law: Grid, nodes: Row, coordinates: Row) -> tuple[Row, Row]:
    """The score of each node under this law; and how far that is above the one that the coordinates gave it."""
    hoped, found, scores = _resampled(coordinates, SCORES, nodes), np.zeros(nodes.size), np.zeros(nodes.size)
    for row in range(len(law)):
        for node in range(nodes.size):
            found[node] += law[row, node]
    for node in lanes(nodes.size):
        found[node] = normal_quantile(min(max(found[node], 1e-12), 1 - 1e-12))
    for node in range(nodes.size - 1):
        far = max(abs(hoped[node] + hoped[node + 1]) / 2, abs(found[node]), abs(found[node + 1]))
        trust, usual = min(max((_UNTRUSTED - far) / (_UNTRUSTED - _TRUSTED), 0.0), 1.0), hoped[node + 1] - hoped[node]
        rise = max(found[node + 1] - found[node], _LEAST_RISE * usual)
        scores[node + 1] = scores[node] + trust * rise + (1 - trust) * usual
    weight = total = 0.0
    for node in range(nodes.size):
        near = exp(-(found[node] ** 2))
        weight, total = weight + near, total + near * (found[node] - scores[node])
    for node in range(nodes.size):
        scores[node] += total / weight
        found[node] = scores[node] - hoped[node]
    return scores, found


@kernel
def correction(scores: Row, misses: Row, levels: Row, local: Row) -> tuple[Row, Row]:
    """What the log of the local variance lacked, by Dupire's formula on the calls' prices that the step missed.

    Also the drift that reading each level at its true rank gave to the paths at each edge.
    """
    drifts, lacking, usual = _at_edges(scores, misses, REACH), np.empty(CELLS - 1), _usual(local)
    total = mean = 0.0
    for edge in range(CELLS - 1):
        drifts[edge] *= (levels[edge + 1] - levels[edge]) / _WIDTH
        total, mean = total + _EDGE_CHANCES[edge] * drifts[edge], mean + _EDGE_CHANCES[edge] * levels[edge]
    below = 0.0
    for edge in range(CELLS - 1):
        own = _EDGE_CHANCES[edge] * (drifts[edge] - levels[edge] * total / mean)
        lacking[edge] = (
            -(2 * below + own) * _WIDTH**2 / (_EDGE_CHANCES[edge] * (levels[edge + 1] - levels[edge]) + SMALL)
        )
        below += own
    lacking, has = _blurred(_at_edges(_EDGES, lacking, _KNOWN_MISS), _BLUR * usual), _blurred(local, _BLUR * usual)
    # After a long step the ranks themselves are most of the correction.
    gain = usual / np.expm1(min(usual, 50.0)) * usual / (usual + _NOISE)
    for edge in range(CELLS - 1):
        change = gain * lacking[edge] / (has[edge] + _DAMPING * usual)
        lacking[edge] = change / np.sqrt(1 + (change / _MOST_CHANGE) ** 2)
    return lacking, _blurred(drifts, usual)


@kernel
def mended(scores: Row, nodes: Row, changes: Row) -> Row:
    """The coordinates that give these nodes their scores, with these changes to the log of the local variance."""
    found, coordinates = _resampled(scores, nodes, SCORES), np.empty(CELLS)
    coordinates[0] = found[0]
    for edge in range(CELLS - 1):
        coordinates[edge + 1] = coordinates[edge] + (found[edge + 1] - found[edge]) * exp(-changes[edge] / 2)
    return coordinates
