"""What a desk hedges with: shares, futures, forwards and cash."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, final

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.base import AssetProduct, PaidOnce, Product, Setting, Timeline, last_time
from requote.engine.products.contract import Contract, Observed
from requote.engine.spec.base import ANY_CASE, Number
from requote.engine.spec.times import Clock, Time


@final
@dataclass(frozen=True, kw_only=True)
class LinearContract(Contract):
    """Pays the level less a strike."""

    strike: float = 0.0
    closing: float | None = None
    """The level, if it has been fixed."""
    lasting: bool = False
    """It is held, and never paid out. Its holder gets its assets' dividends."""

    linear = True

    def cash_flows(self, seen: Observed) -> Grid:
        return (seen.closing(self.closing) - self.strike)[None]

    def gradient(self, seen: Observed, discounts: Row) -> Grid:
        gradient = np.zeros_like(seen.levels)
        gradient[-1] = 1.0
        return gradient


def is_lasting(contract: Contract) -> bool:
    return isinstance(contract, LinearContract) and contract.lasting


def _held(setting: Setting, amount: float | None = None) -> LinearContract:
    setting.history.recorded(np.array([setting.now]), setting.level)  # A fixing today is no mistake.
    return LinearContract(
        level=setting.level,
        times=np.empty(0),
        payments=(setting.now,),
        per_unit=amount is not None,
        marked=True,
        closing=amount,
        lasting=True,
    )


class _Hedge(AssetProduct):
    """A product whose value is linear in its assets."""

    underlying: Annotated[Literal["basket"], ANY_CASE] = "basket"
    """The level is the weighted sum of the spots."""

    def check(self, timeline: Timeline, setting: Setting) -> None:
        codes = [each.currency for each in setting.market.quantos.values() if each.currency]
        if codes and not self.currency:
            message = f"Its asset is in {codes[0]}, and it is paid one for one in the market's currency."
            setting.warn("quanto", f"{message} For a listed {self.type}, send {codes[0]} as product.currency.")


class Share(_Hedge):
    """The assets themselves: it is worth the level."""

    type: Literal["share"]
    """The kind of product."""

    def timeline(self, clock: Clock) -> Timeline:
        return {"as_of": clock.now}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return _held(setting)


class _Delivery(_Hedge, PaidOnce):
    """The terms of a future or a forward."""

    strike: Number
    """The price that was agreed, in currency."""
    expiry: Time
    """When the level is observed."""

    def observation_times(self, clock: Clock) -> Timeline:
        return {"expiry": clock.years(self.expiry, "product.expiry")}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return LinearContract(
            level=setting.level,
            times=setting.ahead(np.array([timeline["expiry"]])),
            payments=(last_time(timeline),),
            marked=self.type == "future",
            strike=self.strike,
            closing=setting.history.closing(timeline["expiry"], setting.level),
        )


class Future(_Delivery):
    """It is worth the forward less the strike, undiscounted."""

    type: Literal["future"]
    """The kind of product."""


class Forward(_Delivery):
    """Pays the level less the strike at expiry."""

    type: Literal["forward"]
    """The kind of product."""


class Cash(Product):
    """Pays the notional. It needs no asset."""

    type: Literal["cash"]
    """The kind of product."""
    payment: Time | None = None
    """When it pays. Without this it is a balance, which earns nothing."""

    on_assets: ClassVar[bool] = True
    needs_assets: ClassVar[bool] = False

    def timeline(self, clock: Clock) -> Timeline:
        return {"payment": clock.now if self.payment is None else clock.years(self.payment, "product.payment")}

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        if self.payment is None:
            return _held(setting, 1.0)
        payments = (last_time(timeline),)
        return LinearContract(level=setting.level, times=np.empty(0), payments=payments, per_unit=True, closing=1.0)
