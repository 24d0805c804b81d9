"""Calls and puts on the level at expiry: Europeans, and cash-or-nothing digitals."""

from dataclasses import dataclass, field
from typing import Literal, final

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import SIGN, Option, PaidOnce, Setting, Timeline, check_strike, last_time
from requote.engine.products.blur import Blur, Slopes
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.lines import OPTION_COST, PathLines
from requote.engine.products.terms import Vanilla
from requote.engine.spec.base import Number
from requote.engine.spec.times import Clock, Time


@final
@dataclass(frozen=True, kw_only=True)
class VanillaContract(Contract):
    """Compares the level at expiry with a strike."""

    vanilla: Vanilla = field()
    closing: float | None
    """The level at expiry, if it has been fixed."""

    def cash_flows(self, seen: Observed) -> Grid:
        excess = self.vanilla.sign * (seen.closing(self.closing) - self.vanilla.strike)
        return (np.heaviside(excess, 0.0) if self.vanilla.digital else np.maximum(excess, 0.0))[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        gradient = np.zeros_like(seen.levels)
        gradient[-1] = self.vanilla.sign * (self.cash_flows(seen)[0] > 0)
        return gradient

    def blurred(self, seen: Observed, discounts: Row, blur: Blur, slopes: Slopes | None) -> Grid:
        pays = seen.touch(blur, np.zeros(1, np.int64), self.vanilla.strike, self.vanilla.sign)
        if slopes:
            pays.add_to(slopes, 1.0)
        return pays.chances

    def mean_flows(self, seen: Observed, line: PathLines) -> Grid:
        return line.option(seen.levels, self.vanilla, line.end(-1), line.end(1))[None]

    @property
    def means_cost(self) -> float:
        return OPTION_COST


def vanilla_contract(option: Vanilla, timeline: Timeline, setting: Setting) -> VanillaContract:
    return VanillaContract(
        level=setting.level,
        times=setting.ahead(np.array([timeline["expiry"]])),
        payments=(last_time(timeline),),
        discontinuous=option.digital,
        per_unit=option.digital,
        vanilla=option,
        closing=setting.history.closing(timeline["expiry"], setting.level),
    )


class StruckProduct(PaidOnce):
    """The terms of a call or a put with one strike and one expiry."""

    option: Option
    """`call` or `put`."""
    strike: Number
    """In currency, against the level."""
    expiry: Time
    """When the level is observed."""

    def observation_times(self, clock: Clock) -> Timeline:
        return {"expiry": clock.years(self.expiry, "product.expiry")}

    def vanilla(self, setting: Setting, digital: bool = False) -> Vanilla:
        check_strike(self.strike, setting.level)
        return Vanilla(SIGN[self.option], self.strike, digital)


class European(StruckProduct):
    """Pays the level's excess over the strike (call), or its shortfall (put), at expiry."""

    type: Literal["european"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return vanilla_contract(self.vanilla(setting), timeline, setting)


class Digital(StruckProduct):
    """Pays the notional if the level ends strictly above the strike (call), or strictly below it (put)."""

    type: Literal["digital"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return vanilla_contract(self.vanilla(setting, digital=True), timeline, setting)
