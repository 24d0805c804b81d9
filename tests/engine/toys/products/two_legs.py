"""A call on the first asset, and later a put on the second."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from requote.engine.products.base import Product
from requote.engine.products.contract import Contract
from requote.engine.spec.times import Time


@dataclass(frozen=True, kw_only=True)
class TwoLegsContract(Contract):
    strike: float

    reads_assets = True

    def cash_flows(self, seen):
        return np.maximum([seen.spots[1, 0] - self.strike, self.strike - seen.spots[2, 1]], 0)

    def gradient(self, seen, discounts):
        gradient, (call, put) = np.zeros_like(seen.spots), self.cash_flows(seen) > 0
        gradient[1, 0], gradient[2, 1] = discounts[0] * call, -discounts[1] * put
        return gradient


class TwoLegs(Product):
    """Each leg pays when it is observed. Both are still to come."""

    type: Literal["two_legs"]
    strike: float
    first: Time
    second: Time

    on_assets = True

    def timeline(self, clock):
        return {name: clock.years(getattr(self, name), f"product.{name}") for name in ("first", "second")}

    def resolve(self, timeline, setting):
        times = tuple(timeline.values())
        return TwoLegsContract(level=setting.level, times=np.array(times), payments=times, strike=self.strike)
