"""Greeks as central differences between nearby markets, in all of which one policy is followed on the same draws.

The best policy doesn't depend on today's spots or time, so delta, gamma and theta lose nothing by holding it fixed; and
a policy that is best gains nothing, to first order, from following volatility or rates (the envelope theorem).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from engine.arrays import Grid, Row
from engine.exercise.course import Course
from engine.exercise.dates import Dates
from engine.greeks.base import PER_ASSET
from engine.greeks.report import report
from engine.results import Estimate, Greeks
from engine.spec.method import Greek
from engine.trade import Trade
from engine.world import World

_BY_SPOT = ("delta", "gamma")
_BIAS = {"delta": 0.0005, "gamma": 0.005, "vega": 0.002, "rho": 0.004, "theta": 0.003}
"""An allowance, as a share of each Greek, for the size of the bumps and for a policy that is not quite the best."""


@dataclass(frozen=True)
class Start:
    """A market to price in: its course, and today's state there."""

    course: Course
    state: Row


def count_markets(greeks: Sequence[Greek], assets: int) -> int:
    return 1 + sum(2 * assets if greek in PER_ASSET else 2 for greek in set(greeks))


class Bumps:
    """Each Greek, asset by asset, is a row of `weights` times the prices in `starts`. Today's market comes first."""

    def __init__(self, course: Course, greeks: Sequence[Greek], spot_bump: float | None, scale: float = 1.0) -> None:
        """`scale` multiplies the sizes of the bumps, but for one that is given."""
        self._course, self._greeks = course, greeks
        self.starts = [Start(course, course.today)]
        weights: list[Row] = []
        for greek in greeks:
            for asset in range(course.assets if greek in PER_ASSET else 1):
                up = spot_bump if spot_bump and greek in _BY_SPOT else scale * self._size(greek, asset)
                down = min(up, float(course.market.volatilities[asset].values.min())) if greek == "vega" else up
                row, place = np.zeros(count_markets(greeks, course.assets)), len(self.starts)
                self.starts += [self._moved(greek, asset, up), self._moved(greek, asset, -down)]
                if greek == "gamma":
                    row[[0, place, place + 1]] = np.array([-2, 1, 1]) / up**2
                else:
                    row[[place, place + 1]] = np.array([1, -1]) / (up + down)
                weights.append(row)
        self.weights: Grid = np.array(weights).reshape(-1, len(self.starts))

    def report(self, estimates: Sequence[Estimate]) -> Greeks | None:
        """From one estimate for each row of `weights`."""
        rest, values = iter(estimates), {}
        for greek in self._greeks:
            values[greek] = [
                Estimate(value=each.value, std_error=math.hypot(each.std_error, _BIAS[greek] * each.value))
                for each in islice(rest, self._course.assets if greek in PER_ASSET else 1)
            ]
        return report(values, dict.fromkeys(values, "central")) if values else None

    def _size(self, greek: Greek, asset: int) -> float:
        course, market = self._course, self._course.market
        if greek == "vega":
            return 0.03 * max(float(market.volatilities[asset].values.min()), 0.01)
        if greek == "rho":
            return min(0.01 * min(max(course.world.spread, 1e-3), 0.2) / course.world.trade.years, 0.002)
        if greek == "theta":
            pillars = [curve.pillars[:1] for curve in (market.rate, *market.yields, *market.volatilities)]
            share = 0.03 if course.contract.exercise is None else 0.12
            return share * (float(np.concatenate(pillars).min(initial=self._first_fixed_time())) - market.now)
        # A Bermudan's price bends on the scale of the spot's spread by the next exercise date.
        variances = course.accrued(course.world.dynamics.typical_variances)[:, asset]
        nearest = variances[-1 if course.contract.exercise is None else np.argmax(course.dates.exercisable[0])]
        deviation = min(0.05 * np.sqrt(variances[-1]), 0.2 * np.sqrt(nearest))
        # Gamma is noisy and wants a wide bump, but an American's jumps at the exercise boundary.
        deviation *= 2.0 if greek == "gamma" and course.contract.exercise is not None else 1.0
        return float(market.spots[asset] * np.clip(max(deviation, 0.002 * course.world.spread), 1e-5, 0.03))

    def _moved(self, greek: Greek, asset: int, by: float) -> Start:
        course, market = self._course, self._course.market
        if greek in _BY_SPOT:
            return Start(course, course.today + by * (np.arange(course.today.size) == asset))
        if greek == "theta":
            moved = _later(course.world.trade, course.world.times, course.dates, self._first_fixed_time(), by)
        else:
            shifts = by * (np.arange(course.assets) == asset)
            bumped = market.bumped(volatility=shifts) if greek == "vega" else market.bumped(rate=by)
            moved = Course(course.world.moved(bumped), course.dates)
        return Start(moved, moved.today)

    def _first_fixed_time(self) -> float:
        """The first date that stays put as time passes: an American's grid doesn't."""
        course = self._course
        if course.contract.exercise is not None:
            return float(course.times[1])
        paid = np.flatnonzero(course.dividends.any(axis=1))
        # The date before a dividend's is the moment before it.
        return float(course.times[max(paid[0] - 1, 1) if paid.size else -1])


def _later(trade: Trade, times: Row, dates: Dates, fixed: float, by: float) -> Course:
    """The course when `by` has passed. The steps before the time that is `fixed` shrink in proportion."""
    moved = times + by * np.maximum(fixed - times, 0.0) / (fixed - trade.market.now)
    contract = replace(trade.contract, times=moved[dates.steps[1:] - 1])
    return Course(World(replace(trade, contract=contract, market=trade.market.bumped(time=by)), moved), dates)
