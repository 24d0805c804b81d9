"""Brownian bridges between two barriers, either of which may be infinite: whether they leave, and when."""

import numpy as np

from requote.engine.numerics.arrays import SMALL, Grid
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log

_NEGLIGIBLE = 36.0
"""An image is left out once its log is under minus this."""
_WIDEST = 10.0
"""With a variance of this many squared widths, under e⁻⁴⁹ of the paths stay inside."""


@kernel
def stay_between(levels: Grid, variances: Grid, low: float, high: float, above: Grid, below: Grid) -> Grid:
    """(step, path): the chance of touching neither barrier, from those of staying `above` one and `below` the other.

    It is their sum less 1, plus the chance of touching both. For a bridge from x to y in (0, w), that is what the
    series Σₖ exp(−2kw(kw + y − x)/v) − exp(−2(kw + x)(kw + y)/v) has beyond its three largest terms.
    """
    steps, paths = variances.shape
    width, clear = np.log(high / low), np.empty((steps, paths))
    starts, ends, both = np.empty(paths), np.empty(paths), np.empty(paths)
    for step in range(steps + 1):
        level = levels[step]
        for path in range(paths):
            starts[path], ends[path], both[path] = ends[path], min(max(log(level[path] / low), 0.0), width), 0.0
        if step == 0:
            continue
        variance, one, other, out = variances[step - 1], above[step - 1], below[step - 1], clear[step - 1]
        for image in range(1, 2 + int(np.sqrt(_NEGLIGIBLE / 2 * min(variance.max() / width**2, _WIDEST)))):
            shift = image * width
            for path in range(paths):
                x, y, scale = starts[path], ends[path], -2.0 / (variance[path] + SMALL)
                crossing = exp(scale * shift * (shift + y - x)) + exp(scale * shift * (shift + x - y))
                beyond = shift + width
                both[path] += (
                    crossing - exp(scale * (shift + x) * (shift + y)) - exp(scale * (beyond - x) * (beyond - y))
                )
        for path in range(paths):
            chance = min(max(one[path] + other[path] - 1.0 + both[path], 0.0), min(one[path], other[path]))
            out[path] = 0.0 if variance[path] > _WIDEST * width**2 else chance
    return clear


@kernel
def touch_times(levels: Grid, variances: Grid, barrier: float) -> Grid:
    """(step, path): the mean share of the step that has passed when a bridge first touches, if it does.

    From a away to b away, in deviations, that is a times Mills's ratio at a + b. Boyd's form of that is good to 1.2%.
    """
    shares = np.empty(variances.shape)
    for step in range(len(shares)):
        start, end, variance, share = levels[step], levels[step + 1], variances[step], shares[step]
        for path in range(share.size):
            before = abs(log(start[path] / barrier))
            way = before + abs(log(end[path] / barrier))
            share[path] = np.pi * before / ((np.pi - 1) * way + np.sqrt(way * way + 2 * np.pi * variance[path] + SMALL))
    return shares
