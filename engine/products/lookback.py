"""Options on the highest or the lowest level."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.arrays import Grid, Row
from engine.products.base import (
    SIGN,
    AssetProduct,
    Contract,
    Monitoring,
    Observed,
    Option,
    Setting,
    Strike,
    Timeline,
    check_strike,
    closing_levels,
    monitored,
)
from engine.spec.times import Clock, Time


@dataclass(frozen=True, kw_only=True)
class LookbackContract(Contract):
    side: int
    """1 if it pays on the maximum, −1 on the minimum."""
    strike: float | None
    """None for a floating strike."""
    record: float
    """The extreme so far; infinite when there is none."""
    watched: int
    """Discrete monitoring dates to come: the first of `times`."""
    closing: float | None

    @property
    def own_draws(self) -> int:
        return int(self.continuous)

    @property
    def plateaus(self) -> tuple[float, float]:
        return (0.0, 0.0 if self.strike is None else max(self.side * (self.record - self.strike), 0.0))

    @property
    def watches(self) -> int:
        return self.side

    def edges(self) -> list[float]:
        hurdle = self.side * max(self.side * level for level in (self.record, self.strike) if level is not None)
        return [hurdle] if np.isfinite(hurdle) else []

    def extreme(self, seen: Observed) -> Row:
        levels = seen.levels if self.continuous else seen.levels[1 : 1 + self.watched]
        extreme: Row = levels.max(0, initial=self.record) if self.side > 0 else levels.min(0, initial=self.record)
        if seen.bridges is not None and seen.draws is not None:
            seen.bridges.extend(extreme, seen.draws, self.side)
        return extreme

    def payoff(self, seen: Observed) -> Row:
        return np.maximum(self._moneyness(seen, self.extreme(seen)), 0.0)

    def gradient(self, seen: Observed) -> Grid | None:
        if self.continuous:
            return None
        extreme = self.extreme(seen)
        slope = self.side * (self._moneyness(seen, extreme) > 0)
        gradient = np.zeros_like(seen.levels)
        at_extreme = seen.levels[1 : 1 + self.watched] == extreme
        gradient[1 : 1 + self.watched] = slope * at_extreme / np.maximum(at_extreme.sum(0), 1)
        if self.strike is None and self.closing is None:
            gradient[-1] -= slope
        return gradient

    def _moneyness(self, seen: Observed, extreme: Row) -> Row:
        return self.side * (extreme - (closing_levels(seen, self.closing) if self.strike is None else self.strike))


class Lookback(AssetProduct):
    """A fixed-strike call pays on the maximum, and a put on the minimum; a floating strike is the best level seen."""

    type: Literal["lookback"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Strike
    """In currency, or `floating`: the minimum for a call, the maximum for a put."""
    expiry: Time
    """When the payoff is paid."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""

    def timeline(self, clock: Clock) -> Timeline:
        return monitored(self.monitoring, clock.years(self.expiry, "product.expiry"), clock)

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        schedule, expiry = timeline["monitoring"], timeline["expiry"]
        check_strike(self.strike, setting.level)
        if schedule is None:
            setting.need_positive_level("Continuous monitoring")
        strike = None if isinstance(self.strike, str) else self.strike
        side = SIGN[self.option] * (-1 if strike is None else 1)
        dates = setting.ahead(np.array([expiry]) if schedule is None else schedule)
        record = setting.history.extreme(side, schedule, setting.level)
        if schedule is None:  # today's level is on record, and stays there when a Greek moves the spot
            record = side * max(side * record, side * float(setting.level.at(setting.market.spots)))
        return LookbackContract(
            level=setting.level,
            times=setting.ahead(dates, expiry) if strike is None else dates,
            payment=expiry,
            continuous=schedule is None,
            simplified=not dates.size,
            side=side,
            strike=strike,
            record=record,
            watched=dates.size,
            closing=setting.history.closing(expiry, setting.level),
        )
