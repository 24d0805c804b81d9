"""A payoff's mean along a line of paths, on which one standard normal scales all the spots alike.

Every level then rises with that normal, so a condition on a level holds on one side of a point: its *crossing*. What is
paid between two crossings has a mean like Black's formula.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import exp, lanes, normal_cdf, rough_log
from requote.engine.products.terms import TouchTerms, Vanilla, barriers_of

FAR = 1e3
"""Deviations that stand for an end of the line."""
CROSSING_COST, OPTION_COST = 1.0, 15.0
"""Modelled nanoseconds a path."""


class PathLines(NamedTuple):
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
        terms = option.sign, float(option.strike), option.digital
        return _option(np.ascontiguousarray(levels[-1]), self.slopes[-1], self.position, *terms, low, high)

    def knocked(self, levels: Grid, terms: TouchTerms) -> Row:
        """The mean of what these terms pay at expiry."""
        low, high, touched = self.end(-1), self.end(1), list[tuple[Row, Row]]()
        for side, barrier in barriers_of(terms.corridor):
            crossing = self.crossing(levels, np.arange(terms.watched), barrier, side)
            touched.append((low, crossing) if side < 0 else (np.maximum(crossing, low), high))
            low, high = (crossing, high) if side < 0 else (low, crossing)
        alive, dead = (touched, [(low, high)]) if terms.knock_in else ([(low, high)], touched)
        means = [self.option(levels, terms.option, *part) for part in alive if terms.option]
        means += [terms.rebate * chance_between(*part) for part in dead if terms.rebate]
        return reduce(np.add, means) if means else np.zeros(self.position.size)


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
        else:  # every level is above it, or none
            for path in range(position.size):
                crossing[path] = FAR if target > 0 else -FAR
    return crossings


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


@kernel
def _option(
    level: Row, slope: float, position: Row, sign: int, strike: float, digital: bool, low: Row, high: Row
) -> Row:
    means, lows, highs = np.empty(level.size), np.empty(level.size), np.empty(level.size)
    reciprocal, per_slope = 1 / max(strike, TINY), 1 / slope
    for path in lanes(level.size):
        # Reckoned as in `_cross`, so that a strike at a barrier leaves no sliver between the two.
        pays = position[path] - per_slope * rough_log(level[path] * reciprocal)
        lows[path] = max(low[path], pays) if sign > 0 else low[path]
        highs[path] = high[path] if sign > 0 else min(high[path], pays)
    for path in lanes(level.size):
        means[path] = _chance(lows[path], highs[path])
    for path in lanes(0 if digital else level.size):
        forward = level[path] * exp(slope * (0.5 * slope - position[path]))
        means[path] = sign * (forward * _chance(lows[path] - slope, highs[path] - slope) - strike * means[path])
    return means
