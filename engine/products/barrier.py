"""Knock-in and knock-out calls and puts, with one barrier or two, and a rebate."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, Literal, final

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.products.base import Monitored, Monitoring, Setting, Timeline
from requote.engine.products.blur import Blur, Slopes
from requote.engine.products.contract import Contract, Observed, one_in
from requote.engine.products.european import StruckProduct
from requote.engine.products.lines import CROSSING_COST, OPTION_COST, PathLines
from requote.engine.products.terms import KnockTerms, Range, TouchTerms
from requote.engine.products.touch import PaidWhen, blurred_knock, check_barrier, corridor_of, resolve_touch
from requote.engine.spec.base import ANY_CASE, NonNegative, Number, later_field
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import Clock

Knock = Annotated[Literal["in", "out"], ANY_CASE]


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

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        return blurred_knock(self._as_touch, seen, blur, slopes)

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        return line.knocked(seen.levels, self._as_touch)[None]

    @property
    def _as_touch(self) -> TouchTerms:
        terms = self.barrier
        return TouchTerms(terms.option, self.corridor, terms.knock_in, terms.rebate, watched=terms.watched)

    @property
    def means_cost(self) -> float:
        return OPTION_COST + CROSSING_COST * self.barrier.watched

    def sparser(self, stride: int, shift: float, after: float = -np.inf) -> Contract:
        terms, watched = self.barrier, one_in(stride, self.times[: self.barrier.watched], after)
        nearer = replace(terms, level=terms.level * math.exp(-terms.side * shift), watched=watched.size)
        return replace(self, times=np.append(self.times[watched], self.times[terms.watched :]), barrier=nearer)


@kernel
def _survive_dates(levels: Grid, barrier: float, side: int, survival: Row) -> None:
    for date in range(len(levels)):
        level = levels[date]
        for path in range(survival.size):
            survival[path] = 0.0 if side * (level[path] - barrier) >= 0 else survival[path]


class _KnockProduct(StruckProduct, Monitored):
    """What options with one barrier and with two share. Each declares these fields, in its own order."""

    if TYPE_CHECKING:
        knock: Knock
        rebate: float
        rebate_paid: PaidWhen

    def observation_times(self, clock: Clock) -> Timeline:
        if self.rebate_paid == "touch" and self.knock == "in":
            raise invalid("product.rebate_paid", "A knock-in's rebate is for no touch, so it is paid at expiry.")
        return Monitored.observation_times(self, clock)

    def terms(self, corridor: Range, setting: Setting) -> TouchTerms:
        at_touch = self.rebate_paid == "touch" and self.rebate > 0
        return TouchTerms(self.vanilla(setting), corridor, self.knock == "in", self.rebate, at_touch)


class Barrier(_KnockProduct):
    """A European option that begins (knock in) or ends (knock out) when the level touches the barrier."""

    type: Literal["barrier"]
    """The kind of product."""
    barrier: Number
    """In currency, against the level. Touching counts."""
    direction: Annotated[Literal["up", "down"], ANY_CASE]
    """`up`: the barrier is touched from below; `down`: from above."""
    knock: Knock
    """What touching does."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""
    rebate: NonNegative = 0.0
    """Currency per unit of notional, paid if the option was knocked out, or never knocked in."""
    rebate_paid: PaidWhen = later_field("expiry")
    """`expiry`: when the option would have been; or for a knock-out, at the `touch`."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        check_barrier(self.barrier, "barrier", setting)
        side = 1 if self.direction == "up" else -1
        corridor = (-np.inf, self.barrier) if side > 0 else (self.barrier, np.inf)
        live = resolve_touch(self.terms(corridor, setting), timeline, setting)
        if live.touch is None or live.touch.at_touch:
            return live
        terms = KnockTerms(
            self.vanilla(setting), self.barrier, side, live.touch.knock_in, self.rebate, live.touch.watched
        )
        return BarrierContract(
            level=live.level, times=live.times, payments=live.payments, continuous=live.continuous, barrier=terms
        )


class DoubleBarrier(_KnockProduct):
    """A European option that begins (knock in) or ends (knock out) when the level touches either of two barriers."""

    type: Literal["double_barrier"]
    """The kind of product."""
    lower: Number
    """The barrier that is touched from above, in currency. Touching counts."""
    upper: Number
    """The barrier that is touched from below."""
    knock: Knock
    """What touching either does."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""
    rebate: NonNegative = 0.0
    """Currency per unit of notional, paid if the option was knocked out, or never knocked in."""
    rebate_paid: PaidWhen = "expiry"
    """`expiry`: when the option would have been; or for a knock-out, at the `touch`."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return resolve_touch(self.terms(corridor_of(self.lower, self.upper, setting), setting), timeline, setting)
