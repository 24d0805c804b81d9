"""Calls and puts that may be exercised at any time."""

from typing import Literal

import numpy as np

from engine.products.base import SIGN, Contract, Setting, Timeline, check_strike
from engine.products.bermudan import ExerciseContract
from engine.products.european import StruckProduct
from engine.spec.times import Time


class American(StruckProduct):
    """A call or a put that its holder may exercise once, at any time up to expiry. It pays when it is exercised."""

    type: Literal["american"]
    """The kind of product."""
    expiry: Time
    """The last time at which it may be exercised."""

    def resolve(self, timeline: Timeline, setting: Setting) -> Contract:
        check_strike(self.strike, setting.level)
        expiry = timeline["expiry"]
        return ExerciseContract(
            level=setting.level,
            times=setting.ahead(np.array([expiry])),
            payment=expiry,
            sign=SIGN[self.option],
            strike=self.strike,
            exercise=None,
            today=True,
            closing=setting.history.closing(expiry, setting.level),
        )
