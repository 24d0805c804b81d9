"""A note on 100 that remembers a knock-in and pays coupons, and that its holder or its issuer may end early."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from requote.engine.products.base import AssetProduct
from requote.engine.products.rights import ExerciseContract
from requote.engine.products.terms import HOLDER, ISSUER, ExerciseRight
from requote.engine.spec.times import Schedule


@dataclass(frozen=True, kw_only=True)
class EndableContract(ExerciseContract):
    """Its state is 1 once it has knocked in."""

    knock_in: float
    coupon: float
    redemption: float

    def observe(self, index, state, spots):
        level = self.level.along(spots[None])[0]
        state[0] = np.maximum(state[0], level < self.knock_in)
        principal = np.where(state[0], np.minimum(level, 100), 100) if index == self.times.size - 1 else 0
        return self.coupon * (level >= self.knock_in) + principal

    def exercise_value(self, index, state, spots):
        return np.full(spots.shape[1], self.redemption)


class EndableNote(AssetProduct):
    """Each date above the barrier pays the coupon. After one below it, the principal is at most the last level."""

    type: Literal["endable_note"]
    barrier: float
    coupon: float
    redemption: float
    """What ending it pays, after the coupon of any date but the last. That one is still to come."""
    party: Literal["holder", "issuer"]
    dates: Schedule

    early_exercise = True

    def timeline(self, clock):
        return {"dates": clock.schedule(self.dates, "product.dates")}

    def resolve(self, timeline, setting):
        dates, past = timeline["dates"], setting.history.levels(timeline["dates"], setting.level)
        times, today = setting.ahead(dates), setting.now in dates
        return EndableContract(
            level=setting.level,
            times=times,
            payments=tuple(dates[dates >= setting.now]),
            exercise=ExerciseRight(times[:-1], today, HOLDER if self.party == "holder" else ISSUER),
            state=(float((past < self.barrier).any()),),
            due=self.coupon * (today and past[-1] >= self.barrier),
            knock_in=self.barrier,
            coupon=self.coupon,
            redemption=self.redemption,
        )
