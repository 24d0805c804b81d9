"""The cash-or-nothing call and put."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.arrays import Row
from engine.products.base import Contract, Observed, Setting, Timeline
from engine.products.european import Struck, StruckProduct


@dataclass(frozen=True, kw_only=True)
class DigitalContract(Struck):
    jumps = True
    per_unit = True

    def payoff(self, seen: Observed) -> Row:
        return np.heaviside(self.moneyness(seen), 0.0)


class Digital(StruckProduct):
    """Pays the notional if the level ends strictly above the strike (call), or strictly below it (put)."""

    type: Literal["digital"]
    """The kind of product."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        return self.at_expiry(DigitalContract, timeline["expiry"], setting)
