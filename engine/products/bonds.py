"""The zero-coupon bond, and the European option on one."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from engine.arrays import Row
from engine.errors import invalid
from engine.models.short_rate import RatePaths
from engine.products.base import SIGN, Contract, Observed, Option, Product, Setting, Timeline
from engine.spec.base import NUMBER, fraction
from engine.spec.times import Clock, Time

_LONGEST_BOND = 100


@dataclass(frozen=True, kw_only=True)
class BondContract(Contract):
    """Pays 1. All the risk is in the discounting."""

    per_unit: ClassVar[bool] = True

    def payoff(self, seen: Observed) -> Row:
        return np.ones(seen.levels.shape[1])

    def exposure(self, times: Row) -> Row:
        exposure: Row = self.payment - times + np.diff(times, prepend=times[0]) / 2
        return exposure


@dataclass(frozen=True, kw_only=True)
class BondOptionContract(Contract):
    sign: int
    """1 for a call, −1 for a put."""
    strike: float
    tenor: float
    """Years from the expiry to the bond's maturity."""

    per_unit: ClassVar[bool] = True

    def payoff(self, seen: Observed) -> Row:
        assert isinstance(seen.paths, RatePaths)
        return np.maximum(self.sign * (seen.paths.bond(self.tenor) - self.strike), 0.0)


class ZeroCouponBond(Product):
    """Pays the notional at maturity."""

    type: Literal["zero_coupon_bond"]
    """The kind of product."""
    maturity: Time
    """When the notional is paid."""

    def timeline(self, clock: Clock) -> Timeline:
        return {"maturity": clock.years(self.maturity, "product.maturity")}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        maturity = timeline["maturity"]
        return BondContract(level=setting.level, times=setting.ahead(np.array([maturity])), payment=maturity)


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
        return BondOptionContract(
            level=setting.level,
            times=setting.ahead(np.array([expiry])),
            payment=expiry,
            sign=SIGN[self.option],
            strike=self.strike,
            tenor=timeline["maturity"] - expiry,
        )
