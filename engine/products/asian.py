"""Options on the average of the level."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from engine.arrays import Grid, Row
from engine.kernel import kernel
from engine.products.base import (
    SIGN,
    AssetProduct,
    Contract,
    Observed,
    Option,
    Setting,
    Strike,
    Timeline,
    check_strike,
    closing_levels,
    schedule_by,
)
from engine.spec.base import ANY_CASE
from engine.spec.times import Clock, Schedule, Time
from engine.vectormath import exp, log


@dataclass(frozen=True, kw_only=True)
class AsianContract(Contract):
    sign: int
    strike: float | None
    """None for a floating strike."""
    geometric: bool
    past: Row
    """The levels fixed so far."""
    remaining: int
    """Fixings to come: the first of `times`."""
    closing: float | None

    construction = "pca"

    @property
    def count(self) -> int:
        return self.past.size + self.remaining

    @property
    def past_total(self) -> float:
        """The sum of the past fixings, or of their logs for a geometric average."""
        if not self.geometric:
            return float(self.past.sum())
        return float(np.log(self.past).sum()) if self.past.all() else -np.inf

    def average(self, seen: Observed) -> Row:
        average = np.empty(seen.levels.shape[1])
        _average(seen.levels[1 : 1 + self.remaining], self.past_total, self.count, self.geometric, average)
        return average

    def payoff(self, seen: Observed) -> Row:
        return np.maximum(self._moneyness(seen, self.average(seen)), 0.0)

    def gradient(self, seen: Observed) -> Grid:
        average = self.average(seen)
        slope = self.sign * (self._moneyness(seen, average) > 0)
        gradient = np.zeros_like(seen.levels)
        fixings = slice(1, 1 + self.remaining)
        gradient[fixings] = slope / (self.count if self.strike is not None else -self.count)
        if self.geometric:
            gradient[fixings] *= average / np.maximum(seen.levels[fixings], 1e-290)
        if self.strike is None and self.closing is None:
            gradient[-1] += slope
        return gradient

    def exposure(self, times: Row) -> Row:
        later = (self.remaining - np.searchsorted(self.times[: self.remaining], times)) / self.count
        return later if self.strike is not None else 1 - later

    def smooth_until(self) -> float:
        return float(self.times[self.remaining // 3])

    def _moneyness(self, seen: Observed, average: Row) -> Row:
        excess = closing_levels(seen, self.closing) - average if self.strike is None else average - self.strike
        return excess if self.sign > 0 else -excess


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


class Asian(AssetProduct):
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
    """When the payoff is paid. By default the last fixing."""

    def timeline(self, clock: Clock) -> Timeline:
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
            payment=expiry,
            simplified=past.size == fixings.size,
            sign=SIGN[self.option],
            strike=strike,
            geometric=self.average == "geometric",
            past=past,
            remaining=fixings.size - past.size,
            closing=setting.history.closing(expiry, setting.level),
        )
