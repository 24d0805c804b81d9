"""Calls and puts that may be exercised on set dates, or at any time."""

from dataclasses import dataclass
from typing import Literal, final

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import SIGN, AssetProduct, Option, Setting, Timeline, check_strike
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.rights import ExerciseContract
from requote.engine.products.terms import ExerciseRight, Vanilla
from requote.engine.spec.base import Number, later_field
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import SAME_TIME, Clock, Schedule, Time


@final
@dataclass(frozen=True, kw_only=True)
class OptionContract(ExerciseContract):
    """A call or a put on the level, or on the mean of its fixings."""

    closing: float | None
    """Today's level, if it has been fixed."""

    def observe(self, index: int, state: Grid, spots: Grid) -> None:
        """Update the state (row, path) in place, at one of its times. `spots` is (asset, path)."""
        counts = self.exercise.counts
        if counts is not None and counts[index + 1] > counts[index]:
            state += self.level.along(spots[None])

    def exercise_value(self, index: int, state: Grid, spots: Grid) -> Row:
        """What exercise pays at once. `index` is that of the latest of its times, or −1 before any."""
        option, counts = self.exercise.option, self.exercise.counts
        assert option
        if counts is not None:
            level = state[0] / max(counts[index + 1], 1)
        elif index < 0 and self.closing is not None:
            level = np.full(spots.shape[1], self.closing)
        else:  # A request is checked with one path, and that must compile nothing.
            level = self.level.at(spots.T) if spots.shape[1] == 1 else self.level.along(spots[None])[0]
        value: Row = option.sign * (level - option.strike)
        return value

    def immediate(self, spots: Row, discounts: Row) -> float | None:
        if not self.exercise.today:
            return None
        seen = spots[None, :, None].copy()
        if self.fixed_ahead:
            seen = self.fixed_ahead.seen(np.array([-np.inf]), seen)
        value = float(self.exercise_value(-1, np.array(self.state)[:, None], seen[0])[0])
        return value if value > 0 else None

    def cash_flows(self, seen: Observed) -> Grid:
        """Those of one that runs to its last time, where it is exercised if it may be and that gains."""
        assert seen.spots is not None
        right, paths, last = self.exercise, seen.spots.shape[2], self.times.size - 1
        flows, state = np.zeros((1, paths)), np.tile(np.array(self.state)[:, None], paths)
        for index in range(self.times.size):
            self.observe(index, state, seen.spots[1 + index])
        if right.today if last < 0 else right.times is None or (right.times > self.times[-1] - SAME_TIME).any():
            flows[0] = np.maximum(self.exercise_value(last, state, seen.spots[-1]), 0.0)
        return flows


class Bermudan(AssetProduct):
    """A call or a put that its holder may exercise once, on any of some dates. It pays when it is exercised."""

    type: Literal["bermudan"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Number
    """In currency, against the level."""
    exercise: Schedule
    """The times at which it may be exercised. It is taken not to have been at those that are past."""
    fixings: Schedule | None = None
    """With these, exercise pays on the arithmetic mean of the levels fixed so far, past ones included."""

    @property
    def early_exercise(self) -> bool:
        return True

    def timeline(self, clock: Clock) -> Timeline:
        exercise = clock.schedule(self.exercise, "product.exercise")
        if self.fixings is None:
            return {"fixings": None, "exercise": exercise}
        fixings = clock.schedule(self.fixings, "product.fixings")
        if fixings[0] > exercise[0] + SAME_TIME:
            when = f"{clock.show(exercise[0])} is before the first fixing, {clock.show(fixings[0])}"
            raise invalid("product.exercise", f"{when}, so there would be no average to exercise on.")
        if fixings[-1] > exercise[-1] + SAME_TIME:
            when = f"{clock.show(fixings[-1])} is after the last exercise time, {clock.show(exercise[-1])}"
            raise invalid("product.fixings", f"{when}, so it could never count.")
        return {"fixings": fixings, "exercise": exercise}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        check_strike(self.strike, setting.level)
        exercise, fixings = setting.ahead(timeline["exercise"]), timeline["fixings"]
        past = np.empty(0) if fixings is None else setting.history.levels(fixings, setting.level)
        ahead = None if fixings is None else setting.ahead(fixings)
        times = exercise if ahead is None else np.union1d(exercise, ahead)
        today = setting.now in timeline["exercise"] and (fixings is None or past.size > 0)
        closing = setting.history.closing(setting.now, setting.level)
        times, last = times[np.diff(times, prepend=-np.inf) > SAME_TIME], float(timeline["exercise"][-1])
        counts = None if ahead is None else past.size + np.append(0.0, np.searchsorted(ahead, times + SAME_TIME))
        right = ExerciseRight(exercise, today, option=Vanilla(SIGN[self.option], self.strike), counts=counts)
        state = () if ahead is None else (float(past.sum()),)
        return OptionContract(
            level=setting.level, times=times, payments=(last,), exercise=right, state=state, closing=closing
        )


class American(AssetProduct):
    """A call or a put that its holder may exercise once, at any time up to expiry. It pays when it is exercised."""

    type: Literal["american"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Number
    """In currency, against the level."""
    expiry: Time
    """The last time at which it may be exercised."""
    start: Time | None = later_field()
    """The first time at which it may be exercised. By default it may be now."""

    @property
    def early_exercise(self) -> bool:
        return True

    def timeline(self, clock: Clock) -> Timeline:
        expiry = clock.years(self.expiry, "product.expiry")
        if self.start is None:
            return {"expiry": expiry}
        start = clock.years(self.start, "product.start")
        if start > expiry + SAME_TIME:
            raise invalid("product.start", f"{clock.show(start)} is after the expiry, {clock.show(expiry)}.")
        return {"start": expiry if clock.same(start, expiry) else start, "expiry": expiry}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        check_strike(self.strike, setting.level)
        start, expiry = timeline.get("start", -np.inf), timeline["expiry"]
        closing = setting.history.closing(expiry, setting.level)
        right = ExerciseRight(None, start <= setting.now, start=start, option=Vanilla(SIGN[self.option], self.strike))
        times = setting.ahead(np.array([expiry]))
        return OptionContract(level=setting.level, times=times, payments=(expiry,), exercise=right, closing=closing)
