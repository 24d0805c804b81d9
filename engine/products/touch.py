"""Payments that hang on the level's leaving a corridor: touches, and what barrier options share with them."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal, final

import numpy as np

from requote.engine.numerics.arrays import SMALL, Grid, Row
from requote.engine.numerics.corridors import stay_between, touch_times
from requote.engine.products.base import Monitored, Monitoring, Setting, Timeline, last_time, life_of
from requote.engine.products.blur import Blur, Slopes
from requote.engine.products.contract import Contract, Observed, one_in, settled
from requote.engine.products.european import vanilla_contract
from requote.engine.products.lines import CROSSING_COST, OPTION_COST, PathLines
from requote.engine.products.terms import Range, TouchTerms, barriers_of, jump_at
from requote.engine.spec.base import ANY_CASE, Number
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME, Clock, Time

PaidWhen = Annotated[Literal["expiry", "touch"], ANY_CASE]


@final
@dataclass(frozen=True, kw_only=True)
class TouchContract(Contract):
    """Pays the option or the rebate, each times its chance given what was observed."""

    touch: TouchTerms = field()
    discontinuous: bool = True

    @property
    def corridor(self) -> Range:
        return self.touch.corridor

    @property
    def watches(self) -> int:
        """Of two sides, the one that all the assets must reach at once."""
        sides = [side for side, _ in barriers_of(self.corridor)]
        return -self.level.side if -self.level.side in sides else sides[0]

    @property
    def pays_at_any_time(self) -> bool:
        return self.continuous and self.touch.at_touch

    @property
    def plateaus(self) -> Range:
        """A touch on dates pays one of two amounts, so one of them must count as moving."""
        return (0.0, self.touch.rebate if self.touch.option or self.continuous else 0.0)

    @property
    def largest_jump(self) -> float:
        """Rebates paid at many times make no plateau, though all the paths of a sample may get one."""
        terms = self.touch
        return (
            max(terms.rebate, *(jump_at(barrier, terms) for _, barrier in barriers_of(self.corridor))) * terms.at_touch
        )

    def cash_flows(self, seen: Observed) -> Grid:
        terms, option = self.touch, self.touch.option
        clear, timing = self._between_times(seen) if seen.bridges else (self._on_dates(seen), None)
        payoffs = np.maximum(option.sign * (seen.levels[-1] - option.strike), 0.0) if option else 0.0
        if not terms.at_touch:
            survival: Row = clear.prod(0)
            alive = 1 - survival if terms.knock_in else survival
            return (alive * payoffs + (1 - alive) * terms.rebate)[None]
        survivals = _running_products(clear)
        rebates = terms.rebate * (survivals[:-1] - survivals[1:])
        flows = np.zeros((len(self.payments) + len(seen.levels) * self.continuous, clear.shape[1]))
        flows[: len(rebates)] = rebates
        if timing is not None:  # each is split between its step's two ends, so that it is paid on time on average
            late = rebates * timing
            flows[: len(late)] -= late
            flows[1 : 1 + len(late)] += late
        flows[-1] += survivals[-1] * payoffs
        return flows

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        return blurred_knock(self.touch, seen, blur, slopes)

    @property
    def blurs(self) -> bool:
        """One step's bridge may reach two barriers, and then their touches are far from independent."""
        return not self.touch.at_touch and not (self.continuous and len(barriers_of(self.corridor)) > 1)

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        return line.knocked(seen.levels, self.touch)[None]

    @property
    def means_cost(self) -> float | None:
        sides = len(barriers_of(self.corridor))
        return None if self.touch.at_touch else sides * (OPTION_COST + CROSSING_COST * self.touch.watched)

    def sparser(self, stride: int, shift: float, after: float = -np.inf) -> Contract | None:
        terms, (low, high) = self.touch, self.corridor
        if terms.at_touch:
            return None
        watched = one_in(stride, self.times[: terms.watched], after)
        corridor = low * math.exp(shift), high * math.exp(-shift)
        nearer = replace(terms, corridor=corridor, watched=watched.size)
        return replace(self, times=np.append(self.times[watched], self.times[terms.watched :]), touch=nearer)

    def _on_dates(self, seen: Observed) -> Grid:
        levels, (low, high) = seen.levels[1 : 1 + self.touch.watched], self.corridor
        return ((levels > low) & (levels < high)).astype(np.float64)

    def _between_times(self, seen: Observed) -> tuple[Grid, Grid | None]:
        """(step, path): the chance of no touch; and if it matters, how far through the step a touch comes."""
        assert seen.bridges
        levels, variances = np.ascontiguousarray(seen.levels), seen.bridges.largest_variances
        barriers = barriers_of(self.corridor)
        clears = [seen.bridges.clear(barrier, side) for side, barrier in barriers]
        clear = stay_between(levels, variances, *self.corridor, *clears) if len(clears) > 1 else clears[0]
        if not self.touch.at_touch:
            return clear, None
        times = [touch_times(levels, variances, barrier) for _, barrier in barriers]
        if len(times) == 1:
            return clear, times[0]
        lower_share = (1 - clears[0]) / (2 - clears[0] - clears[1] + SMALL)
        return clear, times[1] + lower_share * (times[0] - times[1])


def blurred_knock(terms: TouchTerms, seen: Observed, blur: Blur, slopes: Slopes | None) -> Grid:
    """As `Contract.blurred`, for terms that pay at expiry."""
    option, dates = terms.option, np.arange(terms.watched)
    blur = blur.within(*terms.corridor)
    if option and seen.bridges is None:  # The price bends sharply where a barrier on the last date passes the strike.
        blur = blur.short_of(option.strike, min(terms.corridor, key=lambda edge: abs(edge - option.strike)))
    touches = [seen.touch(blur, dates, edge, side) for side, edge in barriers_of(terms.corridor)]
    clear = [1 - each.chances for each in touches]
    survival = np.prod(clear, axis=0)
    alive = 1 - survival if terms.knock_in else survival
    excess = option.sign * (seen.levels[-1] - option.strike) if option else np.zeros(1)
    gain = np.maximum(excess, 0.0) - terms.rebate
    if slopes:
        slopes.seen[:, -1] += alive * (excess > 0) * (option.sign if option else 0)
        for index, touch in enumerate(touches):
            others = np.prod(clear[:index] + clear[index + 1 :], axis=0)
            touch.add_to(slopes, (gain if terms.knock_in else -gain) * others)
    values: Grid = terms.rebate + alive * gain
    return values


def _running_products(rows: Grid) -> Grid:
    """From 1. NumPy's own is slow down the first axis."""
    products = np.ones((len(rows) + 1, rows.shape[1]))
    for index, row in enumerate(rows):
        np.multiply(products[index], row, out=products[index + 1])
    return products


def check_barrier(barrier: float | None, name: str, setting: Setting) -> None:
    if barrier is not None and barrier <= 0 and setting.level.positive:
        raise invalid(f"product.{name}", f"{barrier:g} is not above zero, and the level is.")


def corridor_of(low: float | None, high: float | None, setting: Setting) -> Range:
    check_barrier(low, "lower", setting)
    check_barrier(high, "upper", setting)
    if low is not None and high is not None and high <= low:
        raise invalid("product.upper", f"{high:g} is not above the lower barrier, {low:g}.")
    return -np.inf if low is None else low, np.inf if high is None else high


def resolve_touch(terms: TouchTerms, timeline: Timeline, setting: Setting) -> Contract:
    """A `TouchContract` while a touch is still to be decided, and else what the past has made of it."""
    schedule, expiry, payment = timeline["monitoring"], timeline["expiry"], last_time(timeline)
    level, history, now = setting.level, setting.history, setting.now
    if schedule is None:
        setting.need_positive_level("Continuous monitoring")
    life, start = life_of(timeline), min(timeline.get("start", -np.inf), now)
    named = [each for _, each in barriers_of(terms.corridor)] + ([terms.option.strike] if terms.option else [])
    for side, edge in barriers_of(terms.corridor):
        setting.check_record(side, named, life, edge)
    today, (low, high) = float(level.at(setting.market.spots)), terms.corridor
    beyond = now <= expiry and not low < today < high
    touched = history.touched(terms.corridor, schedule, level, (start, expiry)) or (beyond and schedule is None)
    dates = setting.ahead(np.array([expiry]) if schedule is None else schedule)
    barrier = "the barrier at " + " or ".join(f"{each:g}" for _, each in barriers_of(terms.corridor))
    if terms.option:
        history.closing(expiry, level, needed=False)  # a fixing at expiry is no mistake, whatever the outcome
    if touched and terms.at_touch:
        paid = history.touched(terms.corridor, schedule, level, (start, min(expiry, now - 2 * SAME_TIME)))
        outcome = "earlier, so what that pays has been paid" if paid else "now, so what that pays is due now"
        setting.warn("barrier_touched", f"The level has touched {barrier} {outcome}.")
        return settled(level, now, 0.0 if paid else terms.rebate)
    if touched:
        outcome = "a European option now" if terms.knock_in else "worth only its rebate, if it has one"
        outcome = outcome if terms.option else "worth nothing" if terms.knock_in else "sure to pay"
        setting.warn("barrier_touched", f"The level has touched {barrier}, so this is {outcome}.")
    elif beyond and dates.size:
        message = f"The level, {today:g}, is past {barrier}. That counts only on a monitoring date."
        setting.warn("level_beyond_barrier", message)
    elif life and life.begun < now:
        for side, _ in barriers_of(terms.corridor):
            setting.doubt_extreme(side)
    if touched or not dates.size:
        if touched == terms.knock_in and terms.option:
            return replace(vanilla_contract(terms.option, timeline, setting), simplified=True)
        return settled(level, payment, 0.0 if touched == terms.knock_in else terms.rebate)
    payments = [payment]
    if terms.at_touch and schedule is not None:
        payments = (setting.ahead(dates, payment) if terms.option else dates).tolist()
    return TouchContract(
        level=level,
        times=setting.ahead(dates, expiry) if terms.option else dates,
        payments=tuple(payments),
        continuous=schedule is None,
        per_unit=terms.option is None,
        touch=replace(terms, watched=dates.size),
    )


class Touch(Monitored):
    """Pays the notional if the level touches a barrier (a one-touch), or if it never does (a no-touch)."""

    type: Literal["touch"]
    """The kind of product."""
    lower: Number | None = None
    """A barrier that is touched from above, in currency. Give this, `upper` or both."""
    upper: Number | None = None
    """A barrier that is touched from below, in currency."""
    pays_on: Annotated[Literal["touch", "no_touch"], ANY_CASE]
    """`touch`: of either barrier; `no_touch`: of neither."""
    paid: PaidWhen = "expiry"
    """`expiry`, or for a one-touch, at the `touch`."""
    expiry: Time
    """The end of the time in which a touch counts."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""

    def observation_times(self, clock: Clock) -> Timeline:
        if self.lower is None and self.upper is None:
            raise invalid("product.lower", "Give a barrier: lower, upper or both.")
        if self.paid == "touch" and self.pays_on == "no_touch":
            raise invalid("product.paid", "A no-touch pays only when there was no touch, so it is paid at expiry.")
        if self.paid == "touch" and self.payment is not None:
            raise invalid("product.payment", "This is paid at the touch. Leave out payment, or paid.")
        return super().observation_times(clock)

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        """A one-touch is the rebate of a knock-out with no option, and a no-touch that of a knock-in."""
        corridor = corridor_of(self.lower, self.upper, setting)
        terms = TouchTerms(None, corridor, self.pays_on == "no_touch", 1.0, at_touch=self.paid == "touch")
        return resolve_touch(terms, timeline, setting)
