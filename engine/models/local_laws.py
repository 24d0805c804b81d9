"""An asset's law at any time, read off its surface: the log moneyness at each normal score.

The score of a level is Φ⁻¹ of the chance of ending below it, so it is a standard normal at every time. A path is
carried as its score, and a law is a row of the logs at `count` evenly spaced scores.
"""

import numpy as np

from requote.engine.numerics.arrays import SMALL, Grid, Row
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import exp, lanes, normal_cdf, normal_density, normal_quantile

REACH = 6.4
"""The scores that are tabulated are the middles of equal cells between this and its negative."""
MONEYNESS: Row = 0.01 * np.sinh(np.linspace(-8.5, 8.5, 768))
"""Where a surface is read. These stay put whatever is bumped, so differences see no noise from them."""
_FAR, _LEAST_TAIL = 7.5, 1e-15
"""Beyond so many deviations the skew's part in a score is left out, as no double holds that chance."""


@inline
def smoothed_away(before: float, value: float, after: float, share: float) -> float:
    """A value less a share of its second difference. Beside a jump it takes less, so that values stay in order."""
    below, above = value - before, after - value
    return value - share * (above - below) * 4 * below * above / ((below + above) ** 2 + SMALL)


@inline
def _score(tail: float) -> float:
    return normal_quantile(min(max(tail, _LEAST_TAIL), 1 - _LEAST_TAIL))


@inline
def _put_in_order(found: Row, chances: Row, widths: Row) -> None:
    """Where a moved surface has a negative density, pool the chances (Ayer et al., 1955): the prices' convex hull."""
    firsts, sums, weights, pools = np.empty(found.size + 1, np.int64), np.empty(found.size), np.empty(found.size), 0
    for node in range(found.size):
        firsts[pools], sums[pools], weights[pools] = node, chances[node] * widths[node], widths[node]
        while (
            pools
            and sums[pools] * weights[pools - 1] < (sums[pools - 1] - _LEAST_TAIL * weights[pools - 1]) * weights[pools]
        ):
            pools -= 1
            sums[pools] += sums[pools + 1]
            weights[pools] += weights[pools + 1]
        pools += 1
    firsts[pools], highest = found.size, -np.inf
    for pool in range(pools):
        first, end = firsts[pool], firsts[pool + 1]
        highest = max(highest, found[first] if end == first + 1 else _score(sums[pool] / weights[pool]))
        for node in range(first, end):
            found[node] = highest


@inline
def _average(nodes: Row, found: Row, means: Row) -> None:
    """Each cell's mean of the monotone cubic through the points (score, node), which goes straight on beyond them.

    Unlike a value at one score, a mean moves smoothly as a gap in the density passes.
    """
    cell, width, last = 0, 2 * REACH / means.size, nodes.size - 1
    inverses, tangents, start, total = np.empty(last), np.empty(last), -REACH, 0.0
    for node in range(last):
        inverses[node] = 1 / max(found[node + 1] - found[node], 1e-9)
    for node in range(last - 1):
        tangents[node + 1] = (nodes[node + 2] - nodes[node]) / max(found[node + 2] - found[node], 1e-9)
    for node in range(last):
        end = found[node + 1] if node < last - 1 else 2 * REACH
        if end <= start:
            continue
        low, span, rise = found[node], max(found[node + 1] - found[node], 1e-9), nodes[node + 1] - nodes[node]
        leaving = arriving = 0.0
        if 0 < node < last - 1:
            leaving, arriving = span * tangents[node] - rise, span * tangents[node + 1] - rise
        first, second, third = rise + leaving, -2 * leaving - arriving, leaving + arriving
        level, inverse = nodes[node], inverses[node]
        while cell < means.size:
            edge = (cell + 1) * width - REACH
            stop = min(end, edge)
            middle, half = (0.5 * (start + stop) - low) * inverse, 0.5 * (stop - start) * inverse
            spread = half * half * (second * (1 / 3) + third * middle)
            total += (stop - start) * (level + spread + middle * (first + middle * (second + middle * third)))
            start = stop
            if end < edge:
                break
            means[cell], total, cell = total * (1 / width), 0.0, cell + 1
        if cell == means.size:
            return


@kernel
def laws_at(times: Row, count: int, nodes: Row, pillars: Row, variances: Grid, slopes: Grid) -> Grid:
    """(time, score), made for linear interpolation. The last three are a `Smile.table` at the nodes."""
    laws, means, pillar = np.empty((times.size, count)), np.empty(count), 1
    found, chances, widths = np.empty(nodes.size), np.empty(nodes.size), np.empty(nodes.size)
    for node in range(nodes.size):
        widths[node] = exp(nodes[min(node + 1, nodes.size - 1)]) - exp(nodes[max(node - 1, 0)])
    for index in range(times.size):
        while pillar < pillars.size - 1 and pillars[pillar] < times[index]:
            pillar += 1
        share = (times[index] - pillars[pillar - 1]) / (pillars[pillar] - pillars[pillar - 1])
        for node in range(nodes.size):
            found[node] = (1 - share) * variances[pillar - 1, node] + share * variances[pillar, node] + SMALL
        for node in range(nodes.size):
            chances[node] = (1 - share) * slopes[pillar - 1, node] + share * slopes[pillar, node]
        for node in lanes(nodes.size):  # The chance is a digital's price, and is taken in the nearer tail.
            deviation = np.sqrt(found[node])
            plain = nodes[node] / deviation + deviation / 2
            side = 1.0 if plain < 0 else -1.0
            tail = normal_cdf(side * plain) + side * normal_density(plain) * chances[node] / (2 * deviation)
            found[node] = side * _score(tail) if abs(plain) < _FAR else plain
            chances[node] = tail if plain < 0 else 1 - tail
        ordered = True
        for node in range(nodes.size - 1):
            ordered &= found[node] < found[node + 1]
        if not ordered:
            _put_in_order(found, chances, widths)
        _average(nodes, found, means)
        law = laws[index]
        law[0], law[-1] = means[0], means[-1]
        for cell in range(count - 2):  # A cell's mean adds 1/24 of the second difference, and a chord 1/12.
            law[cell + 1] = smoothed_away(means[cell], means[cell + 1], means[cell + 2], 1 / 8)
    return laws
