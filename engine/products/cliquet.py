"""The cliquet: a bounded sum of bounded period returns (Lidebrandt, section 4.2)."""

from dataclasses import dataclass, field
from typing import Literal, final

import numpy as np

from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.products.base import PaidOnce, Setting, Timeline, last_time
from requote.engine.products.contract import Contract, Observed, settled
from requote.engine.products.terms import BoundedReturns, Range
from requote.engine.spec.base import Number
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME, Clock, Schedule, Time


@final
@dataclass(frozen=True, kw_only=True)
class CliquetContract(Contract):
    """Pays the bounded sum."""

    returns: BoundedReturns = field()
    reach: Range
    """The least and the most that it can still pay."""
    per_unit: bool = True

    @property
    def plateaus(self) -> Range:
        least, most = self.reach
        return least, most if np.isfinite(most) else least

    def cash_flows(self, seen: Observed) -> Grid:
        floor, cap = self.returns.overall
        return np.minimum(np.maximum(self._total(seen), floor), cap)[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        total, local, overall = self._total(seen), self.returns.local, self.returns.overall
        first, ends = self._periods(seen)
        starts = np.vstack([first, ends[:-1]])
        inverse = np.divide(1.0, starts, out=np.zeros_like(starts), where=starts > TINY)
        growth = ends * inverse
        free = (growth - 1 > local[0]) & (growth - 1 < local[1])
        slope = inverse * (free & (total > overall[0]) & (total < overall[1]))
        gradient = np.zeros_like(seen.levels)
        gradient[-len(ends) :] = slope
        gradient[-len(ends) - 1 : -1] -= slope * growth
        gradient[0] = 0.0
        return gradient

    def _total(self, seen: Observed) -> Row:
        """The sum of the bounded returns, before the global bounds."""
        total = np.full(seen.levels.shape[1], self.returns.accrued)
        _sum_bounded_returns(*self._periods(seen), *self.returns.local, total)
        return total

    def _periods(self, seen: Observed) -> tuple[Row, Grid]:
        """The level that the first open period begins at, and those that the periods end at."""
        if self.returns.reference is None:
            return seen.levels[1], seen.levels[2:]
        return np.full(seen.levels.shape[1], self.returns.reference), seen.levels[1:]


@kernel
def _sum_bounded_returns(first: Row, levels: Grid, floor: float, cap: float, out: Row) -> None:
    """Add each path's period returns, each held to [floor, cap]. `levels` is (reset, path).

    Once dividends have taken the level to zero, its returns are zero.
    """
    for reset in range(len(levels)):
        start, end = (first if reset == 0 else levels[reset - 1]), levels[reset]
        for path in range(out.size):
            change = 0.0 if start[path] == 0 else end[path] / start[path] - 1
            change = floor if change < floor else change
            out[path] += cap if change > cap else change


class Cliquet(PaidOnce):
    """Pays the notional times the bounded sum of the level's bounded returns, at the last reset."""

    type: Literal["cliquet"]
    """The kind of product."""
    start: Time
    """The time whose level the first return is measured from."""
    resets: Schedule
    """The ends of the periods."""
    local_floor: Number | None = None
    """The least return that a period counts, as a fraction."""
    local_cap: Number | None = None
    """The greatest return that a period counts, as a fraction."""
    global_floor: Number | None = None
    """The least sum of returns, as a fraction."""
    global_cap: Number | None = None
    """The greatest sum of returns, as a fraction."""

    def observation_times(self, clock: Clock) -> Timeline:
        for scope in ("local", "global"):
            floor, cap = self._range(scope)
            if cap < floor:
                raise invalid(f"product.{scope}_cap", f"{cap:g} is under the {scope}_floor, {floor:g}.")
        start, resets = clock.years(self.start, "product.start"), clock.schedule(self.resets, "product.resets")
        if resets[0] <= start + 4 * SAME_TIME:
            raise invalid("product.resets", f"The first, {clock.show(resets[0])}, is not after the start.")
        return {"start": start, "resets": resets}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        setting.need_positive_level("A cliquet")
        schedule = np.append(timeline["start"], timeline["resets"])
        local, overall = self._range("local"), self._range("global")
        past = setting.history.levels(schedule, setting.level)
        if not past[:-1].all():
            raise invalid("history.fixings", "A past level is zero, so the return from it has no meaning.")
        accrued = float(np.clip(past[1:] / past[:-1] - 1, *local).sum())
        periods = schedule.size - max(past.size, 1)
        # Summed in the payoff's own order, so that a path on which every return is at its bound gives just this.
        extremes = (min(max(local[0], -1.0), local[1]), local[1])
        low, high = (float(np.clip(np.cumsum([accrued, *periods * [each]])[-1], *overall)) for each in extremes)
        if low == high:
            return settled(setting.level, last_time(timeline), low)
        return CliquetContract(
            level=setting.level,
            times=setting.ahead(schedule),
            payments=(last_time(timeline),),
            returns=BoundedReturns(local, overall, accrued, float(past[-1]) if past.size else None),
            reach=(low, high),
        )

    def _range(self, scope: str) -> Range:
        floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
        return (-np.inf if floor is None else floor, np.inf if cap is None else cap)
