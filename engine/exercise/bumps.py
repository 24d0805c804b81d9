"""Greeks as central differences between nearby markets, in all of which one policy is followed on the same draws.

The best policy doesn't depend on today's spots or time, so delta, gamma and theta lose nothing by holding it fixed; and
a policy that is best gains nothing, to first order, from following volatility or rates (the envelope theorem).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Start:
    """A market to price in: its course, and today's state there."""

    course: Course
    state: Row


def count_markets(greeks: Sequence[Greek], assets: int) -> int:
    kinds = {"delta" if greek == "gamma" else greek for greek in greeks}
    return 1 + sum(2 * assets if kind in PER_ASSET else 2 for kind in kinds)


class Bumps:
    """Each Greek, asset by asset, is a row of `weights` times the prices in `starts`. Today's market comes first."""

    def __init__(self, course: Course, greeks: Sequence[Greek], spot_bump: float | None, scale: float = 1.0) -> None:
        """`scale` multiplies the sizes of the bumps, but for one that is given."""
        self._course, self._greeks = course, greeks
        self.starts = [Start(course, course.today)]
        weights: list[Row] = []
        places: dict[tuple[str, int], int] = {}
        for greek in greeks:
            kind = "delta" if greek == "gamma" else greek
            for asset in range(course.assets if greek in PER_ASSET else 1):
                up = spot_bump if spot_bump and kind == "delta" else scale * self._size(kind, asset)
                down = min(up, float(course.market.volatilities[asset].values.min())) if kind == "vega" else up
                if (kind, asset) not in places:
                    places[kind, asset] = len(self.starts)
                    self.starts += [self._moved(kind, asset, up), self._moved(kind, asset, -down)]
                row, place = np.zeros(count_markets(greeks, course.assets)), places[kind, asset]
                if greek == "gamma":
                    row[[0, place, place + 1]] = np.array([-2, 1, 1]) / up**2
                else:
                    row[[place, place + 1]] = np.array([1, -1]) / (up + down)
                weights.append(row)
        self.weights: Grid = np.array(weights).reshape(-1, len(self.starts))

    def report(self, estimates: Sequence[Estimate], estimator: str) -> Greeks | None:
        """From one estimate for each row of `weights`."""
        rest = iter(estimates)
        counts = {greek: self._course.assets if greek in PER_ASSET else 1 for greek in self._greeks}
        values = {greek: [next(rest) for _ in range(count)] for greek, count in counts.items()}
        return report(values, dict.fromkeys(values, estimator)) if values else None

    def _size(self, kind: str, asset: int) -> float:
        course, market = self._course, self._course.market
        if kind == "vega":
            return 0.03 * max(float(market.volatilities[asset].values.min()), 0.01)
        if kind == "rho":
            return min(0.01 * min(max(course.world.spread, 1e-3), 0.2) / course.world.trade.years, 0.002)
        if kind == "theta":
            pillars = [curve.pillars[:1] for curve in (market.rate, *market.yields, *market.volatilities)]
            return 0.03 * (float(np.concatenate(pillars).min(initial=self._first_fixed_time())) - market.now)
        # A Bermudan's price bends on the scale of the spot's spread by the next exercise date.
        variances = course.accrued(course.world.dynamics.typical_variances)[:, asset]
        nearest = variances[-1 if course.contract.exercise is None else np.argmax(course.dates.exercisable[0])]
        deviation = min(0.05 * np.sqrt(variances[-1]), 0.2 * np.sqrt(nearest))
        return float(market.spots[asset] * np.clip(deviation, 1e-5, 0.03))

    def _moved(self, kind: str, asset: int, by: float) -> Start:
        course, market = self._course, self._course.market
        if kind == "delta":
            return Start(course, course.today + by * (np.arange(course.today.size) == asset))
        if kind == "theta":
            moved = _later(course.world.trade, course.world.times, course.dates, self._first_fixed_time(), by)
        else:
            shifts = by * (np.arange(course.assets) == asset)
            bumped = market.bumped(volatility=shifts) if kind == "vega" else market.bumped(rate=by)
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
