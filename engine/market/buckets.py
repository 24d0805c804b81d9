"""Tents in expiry times tents in strike over spot, by which `vega_by_bucket` shifts implied volatilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from requote.engine.numerics.arrays import Array, Grid, Row
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import BucketTerms
from requote.engine.spec.times import Clock

_TENORS, _MONEYNESS = (0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0), (0.4, 0.6, 0.8, 1.0, 1.2)
_TENOR_DAYS = [round(365 * tenor) for tenor in _TENORS]
_LEAST_GAP, _MOST_MONEYNESS = 0.01, 10.0
_BLUR_SHARE, _LEAST_BLUR, _ON_A_NODE = 0.35, 0.15, 1e-3
"""The widest blur, as a share of the least gap; the narrowest, as a share of that; and a distance that is none."""


@dataclass(frozen=True)
class Buckets:
    """The tents' nodes."""

    years: Row
    rolling: bool
    """The years count from now, and not from the clock's start."""
    moneyness: Row

    @classmethod
    def of(cls, terms: BucketTerms | None, clock: Clock) -> "Buckets":
        terms = terms or BucketTerms()
        tenors = np.array(_TENOR_DAYS) / 365 if clock.dated else np.array(_TENORS)
        years = clock.schedule(terms.expiries, "buckets.expiries") if terms.expiries else tenors
        if terms.expiries and years[0] <= clock.now:
            raise invalid("buckets.expiries", f"The first, {clock.show(years[0])}, is not after as_of.")
        moneyness = np.array(terms.moneyness or _MONEYNESS)
        for index in np.flatnonzero(moneyness > _MOST_MONEYNESS):
            unit = "Each is a strike over the spot: send 0.9 for 90%."
            raise invalid(f"buckets.moneyness[{index}]", f"{moneyness[index]:g} is above {_MOST_MONEYNESS:g}. {unit}")
        for index in np.flatnonzero(np.diff(moneyness) < _LEAST_GAP * (1 - 1e-9)):
            order = f"{moneyness[index + 1]:g} follows {moneyness[index]:g}"
            raise invalid("buckets.moneyness", f"They must rise, by {_LEAST_GAP:g} or more, but {order}.")
        return cls(years, not terms.expiries, moneyness)

    @property
    def shape(self) -> tuple[int, int]:
        return self.years.size, self.moneyness.size

    @property
    def least_gap(self) -> float:
        """In moneyness."""
        return float(np.diff(self.moneyness).min(initial=np.inf))

    def clearance(self, edges: Sequence[float]) -> float:
        """How far a payoff's jumps, at these levels of moneyness, may be blurred. Past a node they meet another slope.

        One that is on a node meets the mean of the two slopes there, however it is blurred.
        """
        distances, most = np.abs(np.subtract.outer(edges, self.moneyness)), _BLUR_SHARE * min(self.least_gap, 1.0)
        return max(float(distances[distances > _ON_A_NODE].min(initial=most)), _LEAST_BLUR * most)

    def expiries(self, now: float) -> Row:
        return self.years + now * self.rolling

    def shifts(self, amounts: Grid, now: float, times: Row, ratios: Grid) -> Grid:
        """(time, strike): the sum of the tents, each times its amount. `ratios` are the strikes over the spot."""
        by_time = np.array([np.interp(times, self.expiries(now), column) for column in amounts.T]).T
        shifts: Array = np.array([np.interp(at, self.moneyness, row) for at, row in zip(ratios, by_time, strict=True)])
        return shifts
