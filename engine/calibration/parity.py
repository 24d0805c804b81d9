"""Put-call parity: call − put = discount × (forward − strike). It gives forwards, and checks what the prices are."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import Indices, Row

_NEAR = 15
"""The pairs nearest the money give the forward: they trade most, and what they say depends least on the rate."""
_ACROSS = 15
"""As many again, from all the strikes, show how calls less puts fall with the strike."""
_STALE = 3.0
"""A pair this many median misses from the others' forward is left out."""
_PREMIUM_ERROR = 0.1
"""A premium for early exercise rests on a model of volatility, so it may be out by this share."""
_FLATTEST, _STEEPEST = (0.2, 0.05), (0.4, 0.1)
"""The log of a slope may be out by the first of each, and by the second for each year. The rate may be rough, and early
exercise makes the slope steeper."""


def median_slope(xs: Row, ys: Row) -> float:
    """Theil's, which a few stale points do not move."""
    low, high = np.nonzero(xs[:, None] < xs)
    return float(np.median((ys[high] - ys[low]) / (xs[high] - xs[low])))


class Forward(NamedTuple):
    """One expiry's, with how far it may be out."""

    expiry: float
    value: float
    error: float


@dataclass(frozen=True)
class Pairs:
    """Calls and puts of one expiry that share their strikes, in order of strike. Prices are undiscounted."""

    expiry: float
    calls: Indices
    puts: Indices
    strikes: Row
    differences: Row
    """Each call less its put."""
    spreads: Row
    """The sum of their half spreads."""

    @property
    def forwards(self) -> Row:
        return self.strikes + self.differences

    def sampled(self) -> "Pairs":
        """Those near the money, and some from all the strikes."""
        kept = np.union1d(self._near(), np.linspace(0, self.strikes.size - 1, _ACROSS).round().astype(int))
        rows = self.strikes[kept], self.differences[kept], self.spreads[kept]
        return Pairs(self.expiry, self.calls[kept], self.puts[kept], *rows)

    def less(self, premiums: Row) -> "Pairs":
        """Without their premiums for early exercise, of which there is one for each quote of the request."""
        calls, puts = premiums[self.calls], premiums[self.puts]
        spreads = self.spreads + _PREMIUM_ERROR * (calls + puts)
        return replace(self, differences=self.differences - calls + puts, spreads=spreads)

    def forward(self) -> Forward:
        near = self._near()
        forwards, spreads = self.forwards[near], self.spreads[near]
        misses = np.abs(forwards - np.median(forwards))
        sound = misses <= _STALE * np.median(misses)
        weights = 1 / (spreads + np.median(spreads) + 1e-12 * self.strikes[near]) ** 2
        error = (np.median(misses) + np.median(spreads) / 2) / np.sqrt(near.size)
        return Forward(self.expiry, float(np.average(forwards[sound], weights=weights[sound])), float(error))

    def fall(self) -> float:
        """How much call less put falls for each unit of strike, which parity says is 1."""
        return -median_slope(self.strikes, self.differences)

    def breaks_parity(self, years: float) -> bool:
        """Whether that fall is further from 1 than the rate, early exercise and the spreads can explain."""
        if self.strikes.size < 2:
            return False
        noise = np.median(self.spreads) / np.ptp(self.strikes)
        least, most = np.exp([-np.dot(_FLATTEST, (1, years)), np.dot(_STEEPEST, (1, years))])
        return not least - noise <= self.fall() <= most + noise

    def _near(self) -> Indices:
        near = np.arange(self.strikes.size)
        for _ in range(2):  # the far pairs' median says where the money is, even if some near it are stale
            near = np.argsort(np.abs(self.strikes - np.median(self.forwards[near])), kind="stable")[:_NEAR]
        return near
