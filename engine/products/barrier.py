"""Knock-in and knock-out calls and puts, with a rebate at expiry."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np

from engine.arrays import Grid, Row
from engine.errors import invalid
from engine.kernel import kernel
from engine.products.base import SIGN, Contract, Monitoring, Observed, Setting, Timeline, monitored, settled
from engine.products.european import EuropeanContract, Struck, StruckProduct
from engine.spec.base import ANY_CASE, NonNegative, Number
from engine.spec.times import Clock


@dataclass(frozen=True, kw_only=True)
class BarrierContract(Struck):
    """A barrier that has not been touched yet."""

    barrier: float
    side: int
    """1 for a barrier above the level, −1 for one below."""
    knock_in: bool
    rebate: float
    watched: int
    """Discrete monitoring dates to come: the first of `times`."""

    jumps = True

    @property
    def plateaus(self) -> tuple[float, float]:
        return (0.0, self.rebate)

    @property
    def watches(self) -> int:
        return self.side

    def edges(self) -> list[float]:
        return [self.barrier]

    def survival(self, seen: Observed) -> Row:
        """The chance, given the levels, that the barrier is never touched."""
        if seen.bridges:
            return seen.bridges.survival(self.barrier, self.side)
        survival = np.ones(seen.levels.shape[1])
        _survive_dates(seen.levels[1 : 1 + self.watched], self.barrier, self.side, survival)
        return survival

    def payoff(self, seen: Observed) -> Row:
        alive = 1 - self.survival(seen) if self.knock_in else self.survival(seen)
        return alive * np.maximum(self.moneyness(seen), 0.0) + (1 - alive) * self.rebate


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
        european = self.at_expiry(EuropeanContract, expiry, setting)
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
        return BarrierContract(
            level=level,
            times=setting.ahead(dates, expiry),
            payment=expiry,
            continuous=schedule is None,
            sign=SIGN[self.option],
            strike=self.strike,
            closing=None,
            barrier=self.barrier,
            side=side,
            knock_in=knock_in,
            rebate=self.rebate,
            watched=dates.size,
        )
