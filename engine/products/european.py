"""The European call and put."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.arrays import Grid, Row
from engine.products.base import (
    SIGN,
    AssetProduct,
    Contract,
    Observed,
    Option,
    Setting,
    Timeline,
    check_strike,
    closing_levels,
)
from engine.spec.base import Number
from engine.spec.times import Clock, Time


@dataclass(frozen=True, kw_only=True)
class Struck(Contract):
    """A contract that compares the level at expiry with a strike."""

    sign: int
    """1 for a call, −1 for a put."""
    strike: float
    closing: float | None
    """The level at expiry, if it has been fixed."""

    def moneyness(self, seen: Observed) -> Row:
        return self.sign * (closing_levels(seen, self.closing) - self.strike)


@dataclass(frozen=True, kw_only=True)
class EuropeanContract(Struck):
    def payoff(self, seen: Observed) -> Row:
        return np.maximum(self.moneyness(seen), 0.0)

    def gradient(self, seen: Observed) -> Grid:
        gradient = np.zeros_like(seen.levels)
        if self.closing is None:
            gradient[-1] = self.sign * (self.moneyness(seen) > 0)
        return gradient


class StruckProduct(AssetProduct):
    option: Option
    """`call` or `put`."""
    strike: Number
    """In currency, against the level."""
    expiry: Time
    """When the level is observed and the payoff is paid."""

    def timeline(self, clock: Clock) -> Timeline:
        return {"expiry": clock.years(self.expiry, "product.expiry")}

    def at_expiry(self, kind: type[Struck], expiry: float, setting: Setting) -> Struck:
        check_strike(self.strike, setting.level)
        return kind(
            level=setting.level,
            times=setting.ahead(np.array([expiry])),
            payment=expiry,
            sign=SIGN[self.option],
            strike=self.strike,
            closing=setting.history.closing(expiry, setting.level),
        )


class European(StruckProduct):
    """Pays the level's excess over the strike (call), or its shortfall (put), at expiry."""

    type: Literal["european"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return self.at_expiry(EuropeanContract, timeline["expiry"], setting)
