"""The terms of an autocallable note (Phoenix, Athena, snowball, reverse convertible), and what its past has settled."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from requote.engine.numerics.arrays import Row
from requote.engine.products.base import AssetProduct, Setting, Timeline, schedule_by
from requote.engine.products.callable_note import with_issuer_calls
from requote.engine.products.contract import Contract
from requote.engine.products.level import Level, Underlying
from requote.engine.products.note import Conditions, Loss, NoteContract, Past
from requote.engine.products.records import Life
from requote.engine.spec.base import ANY_CASE, MAX_ASSETS, NonNegative, Positive, Terms, either, is_list, later_field
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME, Clock, Schedule, Time, merge_times

MAX_OBSERVATIONS = 2_000
"""Each has three figures in the result."""
_TIE = 1e-12
"""A performance this close to a level is at it: 29.4 over 42 is 0.7, whatever the rounding."""
_DOUBTFUL = {
    **dict.fromkeys(["coupon_level", "call_level", "knock_in.level", "put_strike"], 5.0),
    **{"coupon": 1.0, "call_coupon": 2.0, "final_coupon": 2.0, "participation": 10.0, "max_loss": 2.0},
}

if TYPE_CHECKING:
    Fractions = float | list[float]
    Permissions = bool | list[bool]
    CallLevels = float | None | list[float | None]
    KnockInTimes = Schedule | Literal["expiry", "continuous"]
else:
    Fractions = either(is_list, Annotated[list[NonNegative], Field(max_length=MAX_OBSERVATIONS)], NonNegative)
    Permissions = either(is_list, Annotated[list[bool], Field(max_length=MAX_OBSERVATIONS)], bool)
    CallLevels = either(is_list, Annotated[list[NonNegative | None], Field(max_length=MAX_OBSERVATIONS)], NonNegative)
    KnockInTimes = either(
        lambda value: isinstance(value, str), Annotated[Literal["expiry", "continuous"], ANY_CASE], Schedule
    )


class KnockIn(Terms):
    """What ends the notional's protection."""

    level: Positive
    """A fraction of the initial level. A performance at or below it counts."""
    monitoring: KnockInTimes = "expiry"
    """`expiry` (the last observation), a schedule, or `continuous`."""


class Autocallable(AssetProduct):
    """A note that pays coupons, and ends early, on the performance: the level of each spot over its initial one."""

    type: Literal["autocallable"]
    """The kind of product."""
    underlying: Annotated[Underlying, ANY_CASE] = "worst_of"
    """The performance: the worst or the best of the assets' own, or their weighted sum."""
    initial: Annotated[list[Positive], Field(min_length=1, max_length=MAX_ASSETS)] | None = None
    """Each asset's initial level, in currency. Give this or `start`."""
    start: Time | None = None
    """The time whose spots are the initial levels: past, now or to come."""
    observations: Schedule
    """When the coupon and the call are decided. The last is the expiry."""
    payments: Schedule | None = None
    """When each observation pays. By default at once."""
    coupon: Fractions = 0.0
    """A fraction of the notional for each observation, not for a year. One number, or one for each."""
    coupon_level: Fractions = 0.0
    """The coupon is paid at or above this performance. One number, or one for each observation."""
    memory: bool = False
    """Coupons that were missed are paid with the next that is."""
    call_level: CallLevels | None = None
    """At or above this performance the notional is repaid and the note ends. One number, or one each; null: no call."""
    knock_in: KnockIn | None = None
    """Without it, the notional is protected."""
    put_strike: Positive = 1.0
    """The performance under which a note that has knocked in loses."""
    gearing: NonNegative = 1.0
    """The share of the notional lost for each unit of performance under the put's strike."""
    issuer_call: Permissions = later_field(False)
    """After an observation's coupon, the issuer may repay the note. Not at the last. One flag, or one for each."""
    call_coupon: Fractions = later_field(0.0)
    """A fraction of the notional that is paid with it on any call. One number, or one for each observation."""
    participation: NonNegative = later_field(0.0)
    """An automatic call also pays this times the performance above 1."""
    final_coupon: NonNegative = later_field(0.0)
    """A fraction of the notional that is paid at expiry, if the note was never called and never knocked in."""
    max_loss: NonNegative | None = later_field()
    """The most of the notional that a knock-in can cost, as a fraction."""

    @property
    def linear_terms(self) -> tuple[str, ...]:
        return () if self.early_exercise else ("coupon", "call_coupon", "final_coupon", "participation")

    @property
    def early_exercise(self) -> bool:
        return any(self.issuer_call[:-1]) if isinstance(self.issuer_call, list) else self.issuer_call

    def timeline(self, clock: Clock) -> Timeline:
        if (self.initial is None) == (self.start is None):
            raise invalid("product.initial", "Give the initial levels, or the `start` that fixes them, but not both.")
        observations = clock.schedule(self.observations, "product.observations")
        if observations.size > MAX_OBSERVATIONS:
            raise invalid("product.observations", f"{observations.size:,} given; the limit is {MAX_OBSERVATIONS:,}.")
        start = None if self.start is None else clock.years(self.start, "product.start")
        if start is not None and observations[0] <= start + 4 * SAME_TIME:
            raise invalid("product.observations", f"The first, {clock.show(observations[0])}, is not after the start.")
        return {
            "start": start,
            "monitoring": self._monitoring(start, observations, clock),
            "observations": observations,
            "payments": self._payments(observations, clock),
        }

    def check(self, timeline: Timeline, setting: Setting) -> None:
        self._for_each("issuer_call", timeline["observations"].size)
        if self.early_exercise and self.life(timeline) and setting.level.side > 0:
            message = "A best_of note that its issuer may call can't be watched continuously. Give a schedule."
            raise invalid("product.knock_in.monitoring", message)

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        setting.need_positive_level("An autocallable")
        start, observations, payments = timeline["start"], timeline["observations"], timeline["payments"]
        conditions, initial = self._conditions(observations.size), self._initial(start, setting)
        self._doubt(setting)
        level = Level(self.underlying, setting.level.weights / initial)
        setting = replace(setting, level=level)
        past = _replay(conditions, observations, setting)
        seen = past.amounts.size
        dates = np.empty(0) if past.called else observations[seen:]
        loss, watched = (None, dates) if past.called else self._loss(timeline, setting, initial)
        if seen == observations.size and loss and loss.knocked_in:
            past.amounts[-1] -= loss.of(setting.history.levels(observations[-1:], level))[0]
            past = past._replace(lost=True)
        elif seen == observations.size and not past.called:
            past.amounts[-1] += self.final_coupon

        due = payments[: seen + dates.size] >= setting.now
        if past.called:
            called, paid = (setting.clock.show(each[seen - 1]) for each in (observations, payments))
            code, pays = ("called", "pays") if due.any() else ("already_paid", "paid")
            setting.warn(code, f"The note was called at {called}, and {pays} at {paid}.")
        forward = start is not None and start > setting.now
        times = merge_times(dates, watched) if watched is not None and watched.size else dates
        times = np.append(start, times[times > start + SAME_TIME]) if forward else times
        note = NoteContract(
            level=level,
            times=times,
            payments=tuple(payments[: due.size][due].tolist()) or (setting.now,),
            continuous=watched is None,
            rebased=initial if forward else None,
            conditions=conditions,
            observations=observations,
            past=past,
            owed=past.amounts[due[:seen]] if due.any() else np.zeros(1),
            observed=np.searchsorted(times, dates - SAME_TIME),
            watched=np.searchsorted(times, (times[:0] if watched is None else watched) - SAME_TIME),
            loss=loss,
            final_coupon=self.final_coupon,
        )
        if not self.early_exercise:
            return note
        return with_issuer_calls(note, self._for_each("issuer_call", observations.size) > 0, setting.now)

    def life(self, timeline: Timeline) -> Life | None:
        if not self.knock_in or self.knock_in.monitoring != "continuous":
            return None
        start, (first, last) = timeline["start"], timeline["observations"][[0, -1]]
        return Life(-np.inf, first, last) if start is None else Life(start, start, last)

    def _payments(self, observations: Row, clock: Clock) -> Row:
        if self.payments is None:
            return observations
        payments = clock.schedule(self.payments, "product.payments")
        if payments.size != observations.size:
            raise invalid("product.payments", f"{payments.size} given, but there are {observations.size} observations.")
        for index in np.flatnonzero(payments < observations - SAME_TIME):
            when = f"{clock.show(payments[index])} is before its observation, {clock.show(observations[index])}."
            raise invalid("product.payments", when)
        return np.maximum(payments, observations)

    def _monitoring(self, start: float | None, observations: Row, clock: Clock) -> Row | None:
        """The knock-in's times. None when it is continuous, or there is none."""
        monitoring, name = self.knock_in.monitoring if self.knock_in else "continuous", "product.knock_in.monitoring"
        if isinstance(monitoring, str):
            return observations[-1:] if monitoring == "expiry" else None
        times = schedule_by(float(observations[-1]), monitoring, clock, name)
        if start is not None and times[0] < start - SAME_TIME:
            raise invalid(name, f"The first, {clock.show(times[0])}, is before the start.")
        return times

    def _for_each(self, name: str, count: int) -> Row:
        """A field's value at each of so many observations. A null is infinite."""
        given = getattr(self, name)
        values = given if isinstance(given, list) else [given] * count
        if len(values) != count:
            raise invalid(f"product.{name}", f"{len(values)} given, but there are {count} observations.")
        return np.array([np.inf if value is None else value for value in values], np.float64)

    def _conditions(self, count: int) -> Conditions:
        each = partial(self._for_each, count=count)
        coupon_levels, call_levels = (each(name) * (1 - _TIE) for name in ("coupon_level", "call_level"))
        return Conditions(
            each("coupon"), coupon_levels, call_levels, each("call_coupon"), self.memory, self.participation
        )

    def _initial(self, start: float | None, setting: Setting) -> Row:
        """Today's spots stand in for those of a start that is to come."""
        assets = setting.market.assets
        if start is None:
            initial = np.array(self.initial)
            if initial.size != assets:
                raise invalid("product.initial", f"{initial.size} given, but the market has {assets} assets.")
            return initial
        if start > setting.now:
            return setting.market.spots
        initial = np.concatenate(
            [setting.history.levels(np.array([start]), Level("basket", asset)) for asset in np.eye(assets)]
        )
        if not initial.all():
            raise invalid("history.fixings", "A spot at the start is zero, so its performance has no meaning.")
        return initial

    def _loss(self, timeline: Timeline, setting: Setting, initial: Row) -> tuple[Loss | None, Row | None]:
        """The put that the holder has sold, and the times to come at which it may knock in: None for all of them."""
        if self.knock_in is None:
            return None, np.empty(0)
        start, schedule, level = timeline["start"], timeline["monitoring"], setting.level
        most = np.inf if self.max_loss is None else self.max_loss
        loss = Loss(self.knock_in.level * (1 + _TIE), self.put_strike, self.gearing, most, knocked_in=False)
        expiry = timeline["observations"][-1]
        if self.knock_in.monitoring == "expiry":
            lowest = setting.history.levels(schedule, level).min(initial=np.inf)
        elif start is not None and start > setting.now:
            lowest = np.inf
        else:
            _check_minimum(setting, float(level.at(initial)), self.life(timeline), loss.level)
            lowest = setting.history.extreme(-1, schedule, level, (-np.inf if start is None else start, expiry))
            if schedule is None and expiry >= setting.now:
                lowest = min(lowest, float(level.at(setting.market.spots)))
            begun = (timeline["observations"][0] if start is None else start) < setting.now
            if schedule is None and begun and lowest > loss.level and not setting.history.states("minimum"):
                message = "history.minimum is not given, so the note is taken not to have knocked in between fixings."
                setting.warn("no_minimum", message)
        if lowest <= loss.level:
            message = f"The performance has touched the knock-in level, {self.knock_in.level:g}."
            setting.warn("barrier_touched", f"{message} Unless the note is called, its notional is not protected.")
            return loss._replace(knocked_in=True), np.empty(0)
        if schedule is None:
            return loss, None if expiry > setting.now else np.empty(0)
        return loss, schedule[schedule > setting.now]

    def _doubt(self, setting: Setting) -> None:
        for name, most in _DOUBTFUL.items():
            given = (self.knock_in and self.knock_in.level) if name == "knock_in.level" else getattr(self, name)
            largest = max((each or 0.0 for each in given), default=0.0) if isinstance(given, list) else given or 0.0
            if largest > most:
                message = f"product.{name} is a fraction, so {largest:g} means {100 * largest:g}%."
                setting.warn("probably_a_percentage", f"{message} For {largest:g}%, write {largest / 100:g}.")
        if self.knock_in and self.max_loss is None and self.gearing * self.put_strike > 1.001:
            message = "gearing × put_strike is above 1, so the loss can pass the notional. max_loss would limit it."
            setting.warn("loss_beyond_notional", message)


def _check_minimum(setting: Setting, at_start: float, life: Life | None, barrier: float) -> None:
    history = setting.history
    if record := history.record(-1):
        record.check_performance(history.known_levels(setting.level, [at_start, barrier]), at_start if life else None)
    if life:
        history.check_fixings(-1, setting.level, life, barrier)


def _replay(conditions: Conditions, observations: Row, setting: Setting) -> Past:
    """The observations up to now, or to a call. Only a fixing that decides something is asked for."""
    amounts, missed, called = [], 0.0, False
    for index, performance in enumerate(setting.history.recorded(observations, setting.level)):
        coupon, coupon_level = missed + conditions.coupons[index], conditions.coupon_levels[index]
        decides = np.isfinite(conditions.call_levels[index]) or (coupon > 0 and coupon_level > 0)
        if np.isnan(performance):
            performance = setting.history.levels(observations[index : index + 1], setting.level)[0] if decides else 0.0
        earned, called = performance >= coupon_level, bool(performance >= conditions.call_levels[index])
        repaid = float(conditions.on_call(index, performance)) if called else index == observations.size - 1
        amounts.append(coupon * earned + repaid)
        missed = coupon * (conditions.memory and not earned)
        if called:
            break
    return Past(np.array(amounts, np.float64), float(missed), called, lost=False)
