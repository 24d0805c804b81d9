"""The zero-coupon bond, and the European option on one."""

from dataclasses import dataclass, field
from typing import Annotated, Literal, final

import numpy as np
from pydantic import Field

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import SIGN, Option, Product, Setting, Timeline
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.terms import BondTerms, Vanilla
from requote.engine.spec.base import NUMBER, fraction
from requote.engine.spec.errors import invalid
from requote.engine.spec.times import Clock, Time

_LONGEST_BOND = 100


@final
@dataclass(frozen=True, kw_only=True)
class BondContract(Contract):
    """Pays 1, or the option's value. All the risk of the first is in the discounting."""

    bond: BondTerms = field()
    per_unit: bool = True

    def cash_flows(self, seen: Observed) -> Grid:
        if (option := self.bond.option) is None:
            return np.ones((1, seen.levels.shape[1]))
        assert seen.bond
        return np.maximum(option.sign * (seen.bond(self.bond.tenor) - option.strike), 0.0)[None]

    def exposure(self, times: Row) -> Row:
        to_maturity: Row = self.payments[0] - times + np.diff(times, prepend=times[0]) / 2
        return super().exposure(times) if self.bond.option else to_maturity


def _paid_at(time: float, terms: BondTerms, setting: Setting) -> BondContract:
    return BondContract(level=setting.level, times=setting.ahead(np.array([time])), payments=(time,), bond=terms)


class ZeroCouponBond(Product):
    """Pays the notional at maturity."""

    type: Literal["zero_coupon_bond"]
    """The kind of product."""
    maturity: Time
    """When the notional is paid."""

    def timeline(self, clock: Clock) -> Timeline:
        return {"maturity": clock.years(self.maturity, "product.maturity")}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return _paid_at(timeline["maturity"], BondTerms(), setting)


class BondOption(Product):
    """Pays a zero-coupon bond's excess over the strike (call), or its shortfall (put), at expiry."""

    type: Literal["bond_option"]
    """The kind of product."""
    option: Option
    """`call` or `put`."""
    strike: Annotated[float, Field(ge=0), NUMBER, fraction("A bond option's strike, per unit of notional,", 5)]
    """Per unit of notional: 0.82 for a price of 82 on a face value of 100."""
    expiry: Time
    """When the bond is valued and the payoff is paid."""
    maturity: Time
    """When the bond pays; not before the expiry."""

    def timeline(self, clock: Clock) -> Timeline:
        maturity, expiry = clock.years(self.maturity, "product.maturity"), clock.years(self.expiry, "product.expiry")
        if clock.same(maturity, expiry):
            maturity = expiry
        elif maturity < expiry:
            raise invalid("product.expiry", f"{clock.show(expiry)} is after the maturity, {clock.show(maturity)}.")
        if (years := maturity - clock.now) > _LONGEST_BOND:
            raise invalid("product.maturity", f"It is {years:,.0f} years after as_of; the limit is {_LONGEST_BOND}.")
        return {"maturity": maturity, "expiry": expiry}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        expiry = timeline["expiry"]
        terms = BondTerms(Vanilla(SIGN[self.option], self.strike), timeline["maturity"] - expiry)
        return _paid_at(expiry, terms, setting)
