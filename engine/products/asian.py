"""Options on the average of the level."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, final

import numpy as np

from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log
from requote.engine.products.base import (
    SIGN,
    Option,
    PaidOnce,
    Setting,
    Strike,
    Timeline,
    check_strike,
    last_time,
    schedule_by,
)
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.terms import Average
from requote.engine.spec.base import ANY_CASE
from requote.engine.spec.times import Clock, Schedule, Time


@final
@dataclass(frozen=True, kw_only=True)
class AsianContract(Contract):
    """Pays on the mean of the fixings, those in the past included."""

    average: Average = field()
    closing: float | None

    construction = "pca"

    def cash_flows(self, seen: Observed) -> Grid:
        return np.maximum(self._moneyness(seen, self._means(seen)), 0.0)[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        average, means = self.average, self._means(seen)
        slope = average.sign * (self._moneyness(seen, means) > 0)
        gradient, fixings = np.zeros_like(seen.levels), slice(1, 1 + average.remaining)
        gradient[fixings] = slope / (average.count if average.strike is not None else -average.count)
        if average.geometric:
            gradient[fixings] *= means / np.maximum(seen.levels[fixings], TINY)
        if average.strike is None and self.closing is None:
            gradient[-1] += slope
        return gradient

    def exposure(self, times: Row) -> Row:
        average = self.average
        later = (average.remaining - np.searchsorted(self.times[: average.remaining], times)) / average.count
        return later if average.strike is not None else 1 - later

    def smooth_until(self) -> float:
        return float(self.times[self.average.remaining // 3])

    def _means(self, seen: Observed) -> Row:
        average, means = self.average, np.empty(seen.levels.shape[1])
        _average(seen.levels[1 : 1 + average.remaining], average.past_total, average.count, average.geometric, means)
        return means

    def _moneyness(self, seen: Observed, means: Row) -> Row:
        excess = seen.closing(self.closing) - means if self.average.strike is None else means - self.average.strike
        return excess if self.average.sign > 0 else -excess


@kernel
def _average(levels: Grid, past_total: float, count: int, geometric: bool, out: Row) -> None:
    """`levels` is (fixing, path)."""
    for path in range(out.size):
        out[path] = past_total
    for fixing in range(len(levels)):
        level = levels[fixing]
        if geometric:
            for path in range(out.size):
                out[path] += -np.inf if level[path] == 0 else log(level[path])
        else:
            for path in range(out.size):
                out[path] += level[path]
    for path in range(out.size):
        out[path] /= count
    if geometric:
        for path in range(out.size):
            out[path] = exp(out[path])


class Asian(PaidOnce):
    """A call or a put on the average level, or on the level at expiry against that average."""

    type: Literal["asian"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Strike
    """In currency, or `floating`: the level at expiry against the average."""
    fixings: Schedule
    """The times that are averaged, past ones included."""
    average: Annotated[Literal["arithmetic", "geometric"], ANY_CASE] = "arithmetic"
    """The kind of mean."""
    expiry: Time | None = None
    """When it ends, and a floating strike's level is observed. By default the last fixing."""

    def observation_times(self, clock: Clock) -> Timeline:
        if self.expiry is None:
            fixings = clock.schedule(self.fixings, "product.fixings")
            return {"fixings": fixings, "expiry": float(fixings[-1])}
        expiry = clock.years(self.expiry, "product.expiry")
        return {"fixings": schedule_by(expiry, self.fixings, clock, "product.fixings"), "expiry": expiry}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        fixings, expiry = timeline["fixings"], timeline["expiry"]
        check_strike(self.strike, setting.level)
        if self.average == "geometric":
            setting.need_positive_level("A geometric average")
        past = setting.history.levels(fixings, setting.level)
        strike = None if isinstance(self.strike, str) else self.strike
        return AsianContract(
            level=setting.level,
            times=setting.ahead(fixings, expiry) if strike is None else setting.ahead(fixings),
            payments=(last_time(timeline),),
            simplified=past.size == fixings.size,
            average=Average(SIGN[self.option], strike, self.average == "geometric", past, fixings.size - past.size),
            closing=setting.history.closing(expiry, setting.level, needed=strike is None),
        )
