"""The parts of one step's fit: a guess at its leverage, the starts that make it a martingale, and what mends the guess.

A leverage is given by its *coordinates*: for each of some evenly spaced scores, the integral of the inverse leverage up
to the level with that score. In that coordinate a step is one of Heston's (Lamperti's transform).
"""

import numpy as np

from requote.engine.models.leverage_law import add_readings, fill_cubics
from requote.engine.models.local_laws import REACH
from requote.engine.numerics.arrays import SMALL, TINY, Cube, Grid, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import exp, lanes, normal_quantile

CELLS = 256
_WIDTH = 2 * REACH / CELLS
SCORES: Row = (np.arange(CELLS) + 0.5) * _WIDTH - REACH
EDGES: Row = SCORES[1:] - _WIDTH / 2
EDGE_CHANCES: Row = np.exp(-(EDGES**2) / 2) * _WIDTH / np.sqrt(2 * np.pi)

_KNOWN_VARIANCE, _KNOWN_SURFACE, _KNOWN_MISS = 3.8, 4.5, 3.5
"""Beyond these scores the law's mean variance, the surface's local variance and a step's miss are held level."""
_TRUSTED, _UNTRUSTED = 4.0, 4.6
"""Between these scores the computed ranks give way to the guessed ones, as the chances there are mostly rounding."""
_LEAST_RISE = 0.05
"""The least that a computed rise from one node to the next may be, as a share of the guessed one."""
_BLUR = 0.25
"""What is finer than this share of a step's variance is left out of the guess, since the step can't resolve it."""
_LEAST_LOCAL, _LEAST_STEP = 0.02, 1e-12
"""The least local variance, as a share of the step's usual one; and the least of that, in scores."""
_DAMPING, _MOST_CHANGE, _NOISE = 0.1, 0.7, 1e-4
"""A correction of the log of the local variance: what is added to that variance, as a share of the usual one; the most
that it may be; and the step's variance, in scores, under which interpolation would be most of what it saw."""
_CALM_POWER, _MOST_FOR_CALM = 0.3, 2.0
"""Where most paths are calm, the few others leave in a step and a correction does less. It grows by this power of the
overall variance over that there, up to so many times. The power left the least drift on flat and index surfaces."""
_WIDE_STRIDE = 4
"""A wide step's mean level is smooth, and is found from one score in so many."""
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
        score = min(max(EDGES[edge], -reach), reach)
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
        total += EDGE_CHANCES[edge] * local[edge]
    return total


@kernel
def local_variances(conductances: Row) -> Row:
    """At each edge: the variance that Dupire's diffusion gives the score over a step with these conductances."""
    local = np.empty(CELLS - 1)
    for edge in range(CELLS - 1):
        local[edge] = 2 * _WIDTH**3 * conductances[edge] / EDGE_CHANCES[edge]
    return _at_edges(EDGES, local, _KNOWN_SURFACE)


@kernel
def mean_variances(law: Grid, scores: Row, variances: Row) -> Row:
    """At each edge: the mean, over the paths there, of these `variances` of a step from each node of the law."""
    middles, means = np.empty(scores.size - 1), np.empty(scores.size - 1)
    for cell in range(means.size):
        chance = total = 0.0
        for node in range(len(law)):
            mass = law[node, cell + 1] - law[node, cell]
            chance, total = chance + mass, total + mass * variances[node]
        means[cell] = min(max(total / max(chance, 1e-12), variances[0]), variances[-1])
        middles[cell] = (scores[cell] + scores[cell + 1]) / 2
    return _at_edges(middles, means, _KNOWN_VARIANCE)


@kernel
def guessed(means: Row, local: Row, corrections: Row) -> Row:
    """The coordinates of Gyöngy's leverage, whose square is the local variance over the mean variance at that level.

    `corrections` are to the log of the local variance.
    """
    usual = _usual(local)
    mean, own = _blurred(means, _BLUR * usual), _blurred(local, _BLUR * usual)
    # A long step adds less to a law than its scores diffuse, by just this if the law is normal.
    least, long, coordinates = _LEAST_LOCAL * usual, -np.expm1(-usual) / usual, np.zeros(CELLS)
    for edge in lanes(CELLS - 1):
        wanted = (own[edge] + least * exp(-own[edge] / least)) * long * exp(corrections[edge])
        own[edge] = _WIDTH * np.sqrt(mean[edge] / wanted)
    for edge in range(CELLS - 1):
        coordinates[edge + 1] = coordinates[edge] + own[edge]
    return coordinates


@kernel
def martingale_starts(coordinates: Row, before: Row, after: Row, scores: Row, step: Cube, wide: bool) -> Grid:
    """(node, score): the coordinate from which a step's mean level is the one that the path had before it.

    `before` and `after` are the levels at the `SCORES`, and `step` is a transition's `surprises`. Whatever is
    interpolated is a difference of the order of the step, so that its errors don't add up as the steps shorten.
    """
    ranks = _resampled(SCORES, _resampled(after, SCORES, before), scores)
    plain = _resampled(SCORES, coordinates, ranks)
    tried = coordinates[::_WIDE_STRIDE].copy() if wide else plain
    cubics, levels, starts = np.zeros((CELLS + 1, 6)), np.zeros(tried.size), np.empty((step.shape[1], scores.size))
    fill_cubics(coordinates, after, cubics)
    add_readings(cubics, tried, 0.0, 1.0, levels)
    unmoved = _resampled(after, coordinates, levels)
    for node in range(len(starts)):
        means = np.zeros(tried.size)
        for point in range(step.shape[2]):
            add_readings(cubics, tried, step[0, node, point], step[1, node, point], means)
        for index in range(1, tried.size):
            means[index] = max(means[index], means[index - 1])
        reached = _resampled(after, coordinates, means)
        for index in range(tried.size):
            reached[index] += tried[index] - unmoved[index]
            if index:
                reached[index] = max(
                    reached[index], reached[index - 1] + _LEAST_RISE * (tried[index] - tried[index - 1])
                )
        found = _resampled(reached, tried, plain)
        for index in range(scores.size):
            starts[node, index] = found[index]
    return starts


@kernel
def axis_for(coordinates: Row, highest: float) -> Row:
    """[centre, width, first, span]: at places from 0 to 1, asinh((coordinate − centre) / width) is first + place·span.

    That spaces the nodes' scores about evenly, up to the `highest`.
    """
    weight = total = 0.0
    for edge in range(CELLS - 1):
        density = EDGE_CHANCES[edge] * _WIDTH / (coordinates[edge + 1] - coordinates[edge] + TINY)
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
def correction(scores: Row, misses: Row, levels: Row, local: Row, means: Row) -> tuple[Row, Row]:
    """What the log of the local variance lacked, by Dupire's formula on the calls' prices that the step missed.

    Also the drift that reading each level at its true rank gave to the paths at each edge, with no mean.
    """
    drifts, lacking, usual = _at_edges(scores, misses, REACH), np.empty(CELLS - 1), _usual(local)
    total = mean = 0.0
    for edge in range(CELLS - 1):
        drifts[edge] *= (levels[edge + 1] - levels[edge]) / _WIDTH
        total, mean = total + EDGE_CHANCES[edge] * drifts[edge], mean + EDGE_CHANCES[edge] * levels[edge]
    below = 0.0
    for edge in range(CELLS - 1):
        drifts[edge] -= levels[edge] * total / mean
        own = EDGE_CHANCES[edge] * drifts[edge]
        lacking[edge] = (
            -(2 * below + own) * _WIDTH**2 / (EDGE_CHANCES[edge] * (levels[edge + 1] - levels[edge]) + SMALL)
        )
        below += own
    lacking, has = _blurred(_at_edges(EDGES, lacking, _KNOWN_MISS), _BLUR * usual), _blurred(local, _BLUR * usual)
    # After a long step the ranks themselves are most of the correction.
    gain = usual / np.expm1(min(usual, 50.0)) * usual / (usual + _NOISE)
    overall = _usual(means)
    for edge in range(CELLS - 1):
        lacking[edge] *= min(max(overall / means[edge], 1.0) ** _CALM_POWER, _MOST_FOR_CALM)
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
