"""Calls and puts on the level at expiry: Europeans, and cash-or-nothing digitals."""

from dataclasses import dataclass, field
from typing import Literal, final

import numpy as np

from engine.numerics.arrays import Grid, Row
from engine.products.base import SIGN, AssetProduct, Option, Setting, Timeline, check_strike
from engine.products.contract import Contract, Observed
from engine.products.terms import Vanilla
from engine.spec.base import Number
from engine.spec.times import Clock, Time


@final
@dataclass(frozen=True, kw_only=True)
class VanillaContract(Contract):
    """Compares the level at expiry with a strike."""

    vanilla: Vanilla = field()
    closing: float | None
    """The level at expiry, if it has been fixed."""

    @property
    def has_gradient(self) -> bool:
        return not self.vanilla.digital

    def cash_flows(self, seen: Observed) -> Grid:
        excess = self.vanilla.sign * (seen.closing(self.closing) - self.vanilla.strike)
        return (np.heaviside(excess, 0.0) if self.vanilla.digital else np.maximum(excess, 0.0))[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        gradient = np.zeros_like(seen.levels)
        gradient[-1] = self.vanilla.sign * (self.cash_flows(seen)[0] > 0)
        return gradient


class StruckProduct(AssetProduct):
    """The terms of a call or a put with one strike and one expiry."""

    option: Option
    """`call` or `put`."""
    strike: Number
    """In currency, against the level."""
    expiry: Time
    """When the level is observed and the payoff is paid."""

    def timeline(self, clock: Clock) -> Timeline:
        return {"expiry": clock.years(self.expiry, "product.expiry")}

    def at_expiry(self, expiry: float, setting: Setting, digital: bool = False) -> VanillaContract:
        check_strike(self.strike, setting.level)
        return VanillaContract(
            level=setting.level,
            times=setting.ahead(np.array([expiry])),
            payments=(expiry,),
            discontinuous=digital,
            per_unit=digital,
            vanilla=Vanilla(SIGN[self.option], self.strike, digital),
            closing=setting.history.closing(expiry, setting.level),
        )


class European(StruckProduct):
    """Pays the level's excess over the strike (call), or its shortfall (put), at expiry."""

    type: Literal["european"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return self.at_expiry(timeline["expiry"], setting)


class Digital(StruckProduct):
    """Pays the notional if the level ends strictly above the strike (call), or strictly below it (put)."""

    type: Literal["digital"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return self.at_expiry(timeline["expiry"], setting, digital=True)
