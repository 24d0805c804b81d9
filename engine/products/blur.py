"""A payoff's jumps, blurred so that it has a gradient.

Each condition's edge is moved at random, by a kernel whose second and fourth moments are zero. That changes a price by
the sixth power of the kernel's width. Every figure has a second *variant* with a wider kernel, which shows that bias.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from requote.engine.numerics.arrays import TINY, Array, Grid, Indices, Row
from requote.engine.numerics.bridges import Bridges, SwappedBridges
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import lanes

VARIANTS = (1.0, 1.3)
"""Their widths."""
GAUSSIAN_VARIANCES = np.array([1.0, 2.0, 3.0, 4.0]) / 4.6**2
GAUSSIAN_WEIGHTS = np.array([[3.0, -3.0, 1.0, 0.0], [0.0, 6.0, -8.0, 3.0]])
"""(variant, Gaussian): the sums of normal densities, with those variances, that are much like the variants' kernels."""
_LONGEST = 0.3
"""The most deviation of a log level that a kernel goes by, which keeps it well above zero."""
_DOUBT, _RIPPLED_DOUBT = 0.6, 1.0
"""The share of what the wider blur adds that the narrower one's bias may be. Where the price is smooth it is 0.26.
Under rough surfaces it was 0.3 to 1.0 on touches, digitals and a note."""
_KINKED_DOUBT = 3.0
"""The same where the figure has a kink at the edge, so that the bias is in proportion to the width."""
_CORRIDOR_SHARE = 0.25
"""The most of a corridor's width that a kernel reaches either way."""
_NARROWEST = 0.4
"""The share of its width that a kernel keeps beside a kink, whose bias falls at least as the square of that."""


def _kernel() -> Polynomial:
    """A polynomial on [−1, 1] that meets zero with two derivatives."""
    shapes = [Polynomial([1, 0, -1]) ** 3 * Polynomial.basis(2 * power) for power in range(3)]
    moments = [[2 * (each * Polynomial.basis(2 * power)).integ()(1) for each in shapes] for power in range(3)]
    weights = np.linalg.solve(moments, [1.0, 0.0, 0.0])
    return sum((weight * each for weight, each in zip(weights, shapes, strict=True)), Polynomial([0]))


KERNEL = _kernel()
_DENSITY, _CHANCE = tuple(KERNEL.coef[::-2].tolist()), tuple(KERNEL.integ().coef[::-2].tolist())
"""In the square, highest power first."""


@inline
def blurred_step(gap: float) -> float:
    """From 0 to 1 as a gap goes from −1 to 1."""
    total, square = 0.0, gap * gap
    for coefficient in _CHANCE:
        total = total * square + coefficient
    return 0.5 + gap * total if square < 1 else 1.0 if gap > 0 else 0.0


@inline
def blurred_slope(gap: float) -> float:
    total, square = 0.0, gap * gap
    for coefficient in _DENSITY:
        total = total * square + coefficient
    return total if square < 1 else 0.0


@dataclass
class Slopes:
    """Where a contract adds up the derivatives of what it pays. The variant is the first axis."""

    seen: Array
    """By the `Observed.levels`, or by the spots if it reads those."""
    peaks: tuple[int, Indices, Grid] | None = None
    """If it watches between times: the side, each path's nearest step, and the derivative by how far that goes."""


class Touch(NamedTuple):
    """Whether a level reaches an edge on any of some dates. The first two are (variant, path)."""

    chances: Grid
    slopes: Grid
    """By the level that comes nearest."""
    rows: Indices
    """Where that is among the levels, or among the steps."""
    between: int
    """The edge's side, if it is watched between times, and else 0."""

    def add_to(self, slopes: Slopes, weights: Array | float) -> None:
        """For a payoff that gains so much by the touch."""
        if self.between:
            slopes.peaks = self.between, self.rows, weights * self.slopes
        else:
            slopes.seen[:, self.rows, np.arange(self.rows.size)] += weights * self.slopes


@dataclass(frozen=True)
class Blur:
    """How wide each kernel is."""

    variances: Row
    """Of the level by each row of `Observed.levels`: of its log, unless it is a spread."""
    is_spread: bool
    reach: float
    """In deviations: how far a kernel goes either way."""
    most: float
    """The same in the level's own unit, whatever the deviation."""
    start: float
    """The level from which it is first watched."""
    kinked: bool
    """What it serves may have a kink at an edge, as a bucket's vega has at each node."""
    limits: Callable[[float], Row] | None = None
    """The most for an edge at each row, for each unit of `reach`, where the market's own shape sets one."""

    def with_check(self, variants: Array) -> Array:
        """In place, the second variant becomes a bound on the bias of the first."""
        variants[1] -= variants[0]
        variants[1] *= _KINKED_DOUBT if self.kinked else _RIPPLED_DOUBT if self.limits else _DOUBT
        return variants

    def widths(self, edge: float, rows: Indices) -> Row:
        return np.minimum(self._usual_widths(edge, self.variances[rows]), self._limits_at(edge)[rows])

    def _usual_widths(self, edges: Row | float, variances: Row) -> Row:
        deviations = np.sqrt(variances)
        sizes = deviations if self.is_spread else np.minimum(deviations, _LONGEST) * np.abs(edges)
        return np.minimum(np.maximum(self.reach * sizes, TINY), min(self.most, 1 / TINY))

    def _limits_at(self, edge: float) -> Row:
        if self.limits and 0 < edge < np.inf:
            return self.reach * self.limits(edge)
        return np.full(self.variances.size, np.inf)

    def within(self, low: float, high: float) -> "Blur":
        """Narrowed so that a corridor's two edges never come near one another."""
        return replace(self, most=min(_CORRIDOR_SHARE * (high - low), self.most))

    def short_of(self, kink: float, edge: float) -> "Blur":
        """Narrowed so that the edge seldom moves past a kink, as far as that leaves a useful width."""
        usual = float(self._usual_widths(edge, self.variances[-1:])[0])
        return replace(self, most=min(max(abs(edge - kink), _NARROWEST * usual), self.most))

    def for_each(self, rows: Indices, edges: Row) -> Row:
        """The widths for an edge on each of these dates. What one date decides bends where the next ones' edges are."""
        ends = np.concatenate(([0.0], self.variances[rows], [np.inf]))
        gaps = ends[1:] - ends[:-1]
        widths = self._usual_widths(edges, np.minimum(gaps[:-1], gaps[1:]))
        for edge in set(edges.tolist()) if self.limits else ():
            np.minimum(widths, self._limits_at(edge)[rows], out=widths, where=edges == edge)
        return widths

    def on_dates(self, levels: Grid, rows: Indices, edge: float, side: int) -> Touch:
        """An edge above the levels (side 1) or below them (−1). It moves on all the dates at once."""
        return Touch(*_nearest(np.ascontiguousarray(levels), rows, edge, side / self.widths(edge, rows)), 0)

    def between(self, bridges: Bridges | SwappedBridges, reaches: Grid, edge: float, side: int) -> Touch:
        """The same at any time. The edge can't move past the level at the start, which has yet to spread."""
        widths = self.widths(edge, np.arange(self.variances.size))
        widths = np.clip(abs(self.start - edge) / VARIANTS[-1], widths[:-1], widths[1:])
        return Touch(*_nearest(bridges.peaks(reaches, side), np.arange(widths.size), edge, side / widths), side)


@kernel
def _nearest(levels: Grid, rows: Indices, edge: float, per_width: Row) -> tuple[Grid, Grid, Indices]:
    """The first three fields of a `Touch`."""
    paths = levels.shape[1]
    gaps, dates = np.full(paths, -np.inf), np.zeros(paths)
    for date in range(rows.size):
        level, scale = levels[rows[date]], per_width[date]
        for path in range(paths):
            gap = (level[path] - edge) * scale
            dates[path], gaps[path] = date if gap > gaps[path] else dates[path], max(gap, gaps[path])
    chances, slopes = np.empty((len(VARIANTS), paths)), np.empty((len(VARIANTS), paths))
    for variant, width in enumerate(VARIANTS):
        chance, slope = chances[variant], slopes[variant]
        for path in lanes(paths):
            chance[path], slope[path] = blurred_step(gaps[path] / width), blurred_slope(gaps[path] / width) / width
    nearest = np.empty(paths, np.int64)
    for path in range(paths):
        nearest[path] = rows[int(dates[path])]
        for variant in range(len(VARIANTS)):
            slopes[variant, path] *= per_width[int(dates[path])]
    return chances, slopes, nearest
