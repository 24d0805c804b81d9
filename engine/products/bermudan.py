"""Calls and puts that may be exercised on set dates."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.arrays import Row
from engine.errors import invalid
from engine.products.base import SIGN, AssetProduct, Contract, Observed, Option, Setting, Timeline, check_strike
from engine.spec.base import Number
from engine.spec.times import SAME_TIME, Clock, Schedule


@dataclass(frozen=True, kw_only=True)
class ExerciseContract(Contract):
    """Pays sign × (level − strike) when its holder chooses. With fixings, their running average is the level."""

    sign: int
    strike: float
    exercise: Row | None
    """The exercise times after now; None for any time up to `payment`."""
    today: bool
    """It may be exercised now."""
    closing: float | None
    """Today's level, if it has been fixed."""
    fixings: Row | None = None
    """The fixings after now, for an option on the average."""
    past_total: float = 0.0
    past_count: int = 0

    def payoff(self, seen: Observed) -> Row:
        """If it is held to the end."""
        level = seen.levels[-1]
        if self.fixings is not None:
            fixed = seen.levels[1 + np.searchsorted(self.times, self.fixings - SAME_TIME)]
            level = (self.past_total + fixed.sum(0)) / (self.past_count + self.fixings.size)
        payoffs: Row = np.maximum(self.sign * (level - self.strike), 0.0)
        return payoffs

    def immediate(self, spots: Row) -> float | None:
        """What exercise pays now, for each unit of notional; None when it isn't allowed."""
        if not self.today:
            return None
        level = float(self.level.at(spots)) if self.closing is None else self.closing
        if self.fixings is not None:
            level = self.past_total / self.past_count
        return max(self.sign * (level - self.strike), 0.0) + 0.0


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
        return ExerciseContract(
            level=setting.level,
            times=times[np.diff(times, prepend=-np.inf) > SAME_TIME],
            payment=float(timeline["exercise"][-1]),
            sign=SIGN[self.option],
            strike=self.strike,
            exercise=exercise,
            today=setting.now in timeline["exercise"] and (fixings is None or past.size > 0),
            closing=setting.history.closing(setting.now, setting.level),
            fixings=ahead,
            past_total=float(past.sum()),
            past_count=past.size,
        )
