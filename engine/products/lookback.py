"""Options on the highest or the lowest level."""

from dataclasses import dataclass, field
from typing import Literal, final

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import (
    SIGN,
    Monitored,
    Monitoring,
    Option,
    Setting,
    Strike,
    Timeline,
    check_strike,
    last_time,
)
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.records import EXTREMES
from requote.engine.products.terms import Extreme, Range
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import Time


@final
@dataclass(frozen=True, kw_only=True)
class LookbackContract(Contract):
    """Pays on the extreme of the levels that it watches, and of the record."""

    extreme: Extreme = field()
    closing: float | None

    @property
    def own_draws(self) -> int:
        return int(self.continuous)

    @property
    def plateaus(self) -> Range:
        terms = self.extreme
        return (0.0, 0.0 if terms.strike is None else max(terms.side * (terms.record - terms.strike), 0.0))

    def cash_flows(self, seen: Observed) -> Grid:
        return np.maximum(self._moneyness(seen, self._extremes(seen)), 0.0)[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        extremes, dates = self._extremes(seen), slice(1, 1 + self.extreme.watched)
        slope = self.extreme.side * (self._moneyness(seen, extremes) > 0)
        gradient, at_extreme = np.zeros_like(seen.levels), seen.levels[dates] == extremes
        gradient[dates] = slope * at_extreme / np.maximum(at_extreme.sum(0), 1)
        if self.extreme.strike is None and self.closing is None:
            gradient[-1] -= slope
        return gradient

    def _extremes(self, seen: Observed) -> Row:
        terms = self.extreme
        levels = seen.levels if self.continuous else seen.levels[1 : 1 + terms.watched]
        extremes: Row = levels.max(0, initial=terms.record) if terms.side > 0 else levels.min(0, initial=terms.record)
        if seen.bridges is not None and seen.draws is not None:
            seen.bridges.extend(extremes, seen.draws, terms.side)
        return extremes

    def _moneyness(self, seen: Observed, extremes: Row) -> Row:
        strike = self.extreme.strike
        return self.extreme.side * (extremes - (seen.closing(self.closing) if strike is None else strike))


class Lookback(Monitored):
    """A fixed-strike call pays on the maximum, and a put on the minimum; a floating strike is the best level seen."""

    type: Literal["lookback"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Strike
    """In currency, or `floating`: the minimum for a call, the maximum for a put."""
    expiry: Time
    """When monitoring ends, and a floating strike's level is observed."""
    monitoring: Monitoring
    """A schedule, or `continuous`."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        schedule, expiry = timeline["monitoring"], timeline["expiry"]
        check_strike(self.strike, setting.level)
        if schedule is None:
            setting.need_positive_level("Continuous monitoring")
        strike = None if isinstance(self.strike, str) else self.strike
        side = SIGN[self.option] * (-1 if strike is None else 1)
        dates = setting.ahead(np.array([expiry]) if schedule is None else schedule)
        life, start = self.life(timeline), min(timeline.get("start", -np.inf), setting.now)
        setting.check_record(side, [] if strike is None else [strike], life, None)
        record = setting.history.extreme(side, schedule, setting.level, (start, expiry))
        continuous = schedule is None and expiry >= setting.now
        if continuous:  # today's level is on record, and stays there when a Greek moves the spot
            record = side * max(side * record, side * float(setting.level.at(setting.market.spots)))
        elif not np.isfinite(record) and not dates.size:
            raise invalid(f"history.{EXTREMES[side]}", "It is required: the trade has expired, and pays on it.")
        if life and life.begun < setting.now:
            setting.doubt_extreme(side)
        return LookbackContract(
            level=setting.level,
            times=setting.ahead(dates, expiry) if strike is None else dates,
            payments=(last_time(timeline),),
            continuous=continuous,
            simplified=not dates.size,
            extreme=Extreme(side, strike, record, dates.size),
            closing=setting.history.closing(expiry, setting.level, needed=strike is None),
        )
