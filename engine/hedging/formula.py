"""A partial hedge under constant drift and volatility.

Given its end, the log level is a Brownian bridge, whose chance of keeping to the event has a closed form. What is left
is one integral over the end.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from requote.engine.hedging.terms import EventBounds
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.stencils import difference_weights

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_PANELS = np.arange(-12.0, 39.0)
"""In standard deviations from the mean; far on the side where defaults lie, however rare."""
_GRADED = np.concatenate([-(0.5 ** np.arange(24)), [0.0], 0.5 ** np.arange(24)])
"""Ever finer panels, for the thin layers at the starting level and at the bound on the extreme."""


@dataclass(frozen=True)
class Diffusion:
    """A lognormal level, from now to expiry."""

    level: float
    growth: float
    """The log of the mean final level over today's."""
    variance: float

    @property
    def deviation(self) -> float:
        return math.sqrt(self.variance)

    def score(self, bounds: EventBounds, level: float) -> float:
        """By how many standard deviations a final level lies beyond the median."""
        return (bounds.distance(level, self.level) - bounds.side * (self.growth - self.variance / 2)) / self.deviation

    def quantile(self, side: int, chance: float) -> float:
        """The final level that is passed with this chance."""
        return self.level * math.exp(self.growth - self.variance / 2 - side * self.deviation * ndtri(chance))

    def payoffs(self, bounds: EventBounds) -> tuple[float, float]:
        """The mean payoff on the event, and off it."""
        by_share = replace(self, growth=self.growth + self.variance).chances(bounds)
        means = bounds.side * (self.level * math.exp(self.growth) * by_share - bounds.strike * self.chances(bounds))
        return max(float(means[0]), 0.0), max(float(means[1]), 0.0)

    def chances(self, bounds: EventBounds) -> Row:
        """That the option pays on the event, and that it pays off it."""
        low = self.score(bounds, bounds.strike)
        high = math.inf if bounds.nearest is None else self.score(bounds, bounds.nearest)
        if bounds.breached(self.level):
            return np.array([0.0, ndtr(-low)])
        if not bounds.on_path:
            return np.array([ndtr(-low) - ndtr(-high) if low > 0 else ndtr(high) - ndtr(low), ndtr(-high)])
        start = self.score(bounds, self.level)
        ceiling = None if bounds.extreme is None else self.score(bounds, bounds.extreme) - start
        edges = np.concatenate([_PANELS, start + _GRADED, start + (ceiling or 0.0) + _GRADED])
        edges = np.unique(np.clip(np.clip(edges, _PANELS[0], _PANELS[-1]), low, high))
        halves = np.diff(edges)[:, None] / 2
        scores = (edges[:-1, None] + halves * (1 + _NODES)).ravel()
        masses = (halves * _WEIGHTS).ravel() * _density(scores)
        misses = _misses(scores - start, ceiling, bounds.time)
        return np.array([masses @ (1 - misses), masses @ misses + ndtr(-high)])

    def slope(self, bounds: EventBounds, width: float = 1e-3) -> float:
        """The derivative of the mean payoff on the event by the log level, by `differences` of this width."""
        points = self.differences(bounds, width)
        return sum(weight * replace(self, level=self.level * scale).payoffs(bounds)[0] for scale, weight in points)

    def differences(self, bounds: EventBounds, width: float) -> list[tuple[float, float]]:
        """Multiples of today's level, `width` standard deviations apart, and weights that give a derivative by its log.

        They are of fourth order, and keep to today's side of the bound on the extreme, where the cost has a kink.
        """
        if bounds.breached(self.level):
            return []
        step, offsets = max(width * min(self.deviation, 1.0), 1e-9), np.array([-2.0, -1.0, 1.0, 2.0])
        if bounds.extreme is not None and bounds.distance(bounds.extreme, self.level) < 2 * step:
            step, offsets = -0.5 * bounds.side * step, np.arange(5.0)
        return list(zip(np.exp(step * offsets).tolist(), (difference_weights(offsets, 1) / step).tolist(), strict=True))


def _density(scores: Row) -> Row:
    density: Row = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    return density


def _misses(ends: Row, ceiling: float | None, time: float | None) -> Row:
    """The chance that a standard bridge from 0 to each end peaks above the ceiling, or after the time."""
    late = 0.0 if time is None else 1 - _early_peak_above(np.maximum(ends, 0.0), ends, time)
    high = 0.0 if ceiling is None else _early_peak_above(np.full(ends.size, ceiling), ends, time)
    misses: Row = np.clip(late + high, 0.0, 1.0)
    return misses


def _early_peak_above(y: Row, x: Row, s: float | None) -> Row:
    """The chance that a bridge to x has its maximum above y, and by the time s.

    It is the density of the paper's section 3.1.3 with T = 1, integrated by parts over the maximum.
    """
    above: Row = np.exp(-2 * y * np.maximum(y - x, 0.0))
    if s is None:
        return above
    beta = math.sqrt(s * (1 - s))
    plus, minus = (y * (1 - s) + (x - y) * s) / beta, (y - x * s) / beta
    tail = ndtr(-minus)
    chance: Row = above * ndtr(-plus) - (1 - 2 * s) * tail - 2 * x * beta * (_density(minus) - minus * tail)
    return chance
