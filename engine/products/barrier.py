"""Knock-in and knock-out calls and puts, with a rebate at expiry."""

from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, final

import numpy as np

from engine.numerics.arrays import Grid, Row
from engine.numerics.kernel import kernel
from engine.products.base import Monitoring, Setting, Timeline, monitored
from engine.products.contract import Contract, Observed, settled
from engine.products.european import StruckProduct
from engine.products.terms import KnockTerms, Range
from engine.spec.base import ANY_CASE, NonNegative, Number
from engine.spec.errors import invalid
from engine.spec.times import Clock


@final
@dataclass(frozen=True, kw_only=True)
class BarrierContract(Contract):
    """Pays the option or the rebate, each times its chance given what was observed."""

    barrier: KnockTerms = field()
    discontinuous: bool = True

    @property
    def plateaus(self) -> Range:
        return (0.0, self.barrier.rebate)

    def cash_flows(self, seen: Observed) -> Grid:
        barrier, option = self.barrier, self.barrier.option
        if seen.bridges:
            survival = seen.bridges.survival(barrier.level, barrier.side)
        else:
            survival = np.ones(seen.levels.shape[1])
            _survive_dates(seen.levels[1 : 1 + barrier.watched], barrier.level, barrier.side, survival)
        alive = 1 - survival if barrier.knock_in else survival
        payoffs: Grid = np.maximum(option.sign * (seen.levels[-1:] - option.strike), 0.0)
        return alive * payoffs + (1 - alive) * barrier.rebate


@kernel
def _survive_dates(levels: Grid, barrier: float, side: int, survival: Row) -> None:
    for date in range(len(levels)):
        level = levels[date]
        for path in range(survival.size):
            survival[path] = 0.0 if side * (level[path] - barrier) >= 0 else survival[path]


class Barrier(StruckProduct):
    """A European option that begins (knock in) or ends (knock out) when the level touches the barrier."""

    type: Literal["barrier"]
    """The kind of product."""
    barrier: Number
    """In currency, against the level. Touching counts."""
    direction: Annotated[Literal["up", "down"], ANY_CASE]
    """`up`: the barrier is touched from below; `down`: from above."""
    knock: Annotated[Literal["in", "out"], ANY_CASE]
    """What touching does."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""
    rebate: NonNegative = 0.0
    """Currency per unit of notional, paid at expiry if the option was knocked out, or never knocked in."""

    def timeline(self, clock: Clock) -> Timeline:
        return monitored(self.monitoring, clock.years(self.expiry, "product.expiry"), clock)

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        schedule, expiry, level = timeline["monitoring"], timeline["expiry"], setting.level
        side, knock_in = (1 if self.direction == "up" else -1), self.knock == "in"
        if schedule is None:
            setting.need_positive_level("Continuous monitoring")
        if level.positive and self.barrier <= 0:
            raise invalid("product.barrier", f"{self.barrier:g} is not above zero, and the level is.")
        european = self.at_expiry(expiry, setting)
        touched = side * (setting.history.extreme(side, schedule, level) - self.barrier) >= 0
        today = float(level.at(setting.market.spots))
        beyond = side * (today - self.barrier) >= 0
        touched |= beyond and schedule is None
        dates = setting.ahead(np.array([expiry]) if schedule is None else schedule)
        barrier = f"the {self.direction} barrier at {self.barrier:g}"
        if touched:
            outcome = "a European option now" if knock_in else "worth only its rebate, if it has one"
            setting.warn(
                "barrier_touched", f"The level has touched {barrier}: knocked {self.knock}, this is {outcome}."
            )
        elif beyond and dates.size:
            message = f"The level, {today:g}, is past {barrier}. That counts only on a monitoring date."
            setting.warn("level_beyond_barrier", message)
        if touched or not dates.size:
            return replace(european, simplified=True) if touched == knock_in else settled(level, expiry, self.rebate)
        terms = KnockTerms(european.vanilla, self.barrier, side, knock_in, self.rebate, dates.size)
        times = setting.ahead(dates, expiry)
        return BarrierContract(level=level, times=times, payments=(expiry,), continuous=schedule is None, barrier=terms)
