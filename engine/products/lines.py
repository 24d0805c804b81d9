"""A payoff's mean along a line of paths, on which one standard normal scales all the spots alike.

Every level then rises with that normal, so a condition on a level holds on one side of a point: its *crossing*. What is
paid between two crossings has a mean like Black's formula.
"""

from typing import NamedTuple

import numpy as np

from engine.numerics.arrays import Grid, Indices, Row
from engine.numerics.kernel import inline, kernel
from engine.numerics.vectormath import exp, lanes, normal_cdf, rough_log
from engine.products.terms import TouchTerms, Vanilla

FAR = 1e3
"""Deviations that stand for an end of the line."""
CROSSING_COST, OPTION_COST = 1.0, 15.0
"""Modelled nanoseconds a path."""


class Line(NamedTuple):
    """The lines through one block's paths."""

    slopes: Row
    """Of each log spot by the normal, on each of the contract's dates. They are above zero."""
    position: Row
    """Each path's own value of the normal."""

    def end(self, side: int) -> Row:
        return np.full(self.position.size, side * FAR)

    def crossings(self, levels: Grid, dates: Indices, targets: Row) -> Grid:
        """(date, path): where each of these dates' levels is at its target. `levels` are those of `Observed`."""
        return _cross(np.ascontiguousarray(levels), dates, targets, *self, 0)

    def crossing(self, levels: Grid, dates: Indices, target: float, side: int = 1) -> Row:
        """The first of them on the way up the line (side 1), or down it (−1)."""
        crossing: Row = _cross(np.ascontiguousarray(levels), dates, np.full(dates.size, float(target)), *self, side)[0]
        return crossing

    def option(self, levels: Grid, option: Vanilla, low: Row, high: Row) -> Row:
        """The mean of an option on the last level that pays only between two points of the line."""
        strike = self.crossing(levels, np.array([self.slopes.size - 1]), option.strike)
        low, high = (np.maximum(low, strike), high) if option.sign > 0 else (low, np.minimum(high, strike))
        if option.digital:
            return chance_between(low, high)
        slope = self.slopes[-1]
        asset = _mean_levels(levels[-1].copy(), slope, self.position) * chance_between(low - slope, high - slope)
        return option.sign * (asset - option.strike * chance_between(low, high))

    def knocked(self, levels: Grid, terms: TouchTerms) -> Row:
        """The mean of what these terms pay at expiry."""
        dates, (lower, upper) = np.arange(terms.watched), terms.corridor
        low, high = self.crossing(levels, dates, lower, -1), self.crossing(levels, dates, upper, 1)
        below, above = (self.end(-1), low), (np.maximum(high, low), self.end(1))
        touched = [part for part, barrier in ((below, lower), (above, upper)) if np.isfinite(barrier)]
        alive, dead = (touched, [(low, high)]) if terms.knock_in else ([(low, high)], touched)
        means = [self.option(levels, terms.option, *part) for part in alive if terms.option]
        means += [terms.rebate * chance_between(*part) for part in dead if terms.rebate]
        return sum(means, np.zeros(self.position.size))


@kernel
def _cross(levels: Grid, dates: Indices, targets: Row, slopes: Row, position: Row, side: int) -> Grid:
    """A row for each date or, with a `side`, one for the first of all."""
    crossings = np.full((1 if side else dates.size, position.size), side * FAR)
    for index, date in enumerate(dates):
        row, crossing, target = levels[1 + date], crossings[0 if side else index], targets[index]
        if 0 < target < np.inf:
            reciprocal, per_slope = 1 / target, 1 / slopes[date]
            for path in lanes(position.size):
                own = position[path] - per_slope * rough_log(row[path] * reciprocal)
                crossing[path] = crossing[path] if side * crossing[path] < side * own else own
        elif side * target <= 0 or not side:  # every level is above it, or none
            for path in range(position.size):
                crossing[path] = FAR if target > 0 else -FAR
    return crossings


@kernel
def _mean_levels(levels: Row, slope: float, position: Row) -> Row:
    """Over the whole line, in the place of `levels`."""
    for path in lanes(levels.size):
        levels[path] *= exp(slope * (0.5 * slope - position[path]))
    return levels


@inline
def _chance(low: float, high: float) -> float:
    """It is taken in the nearer tail, so that small chances keep their digits."""
    flip = -1.0 if low > 0 else 1.0
    return max(flip * (normal_cdf(flip * high) - normal_cdf(flip * low)), 0.0)


@kernel
def chance_between(low: Row, high: Row) -> Row:
    """That a standard normal lies between two points."""
    chances = np.empty(low.size)
    for path in lanes(low.size):
        chances[path] = _chance(low[path], high[path])
    return chances
