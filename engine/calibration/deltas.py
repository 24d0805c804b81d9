"""The strike that has a delta, in each of the currency markets' conventions.

The symbols are those of Black's formula. A call's forward delta is N(d₁), and K/F · N(d₂) once its premium is taken
out; a put's is −N(−d₁), or −K/F · N(−d₂). A spot delta is the forward one times the foreign discount factor.
"""

import math
from dataclasses import dataclass

from scipy.optimize import brentq
from scipy.special import erfcx, log_ndtr, ndtri

_FAR = 30.0
"""No delta that a request may hold has its d₂ further out than this."""


@dataclass(frozen=True)
class DeltaRule:
    """How one expiry's deltas are measured. Moneyness is the log of strike over forward; a deviation is σ√T."""

    scale: float
    """The foreign discount factor for a spot delta, and 1 for a forward delta."""
    premium_adjusted: bool

    def neutral(self, deviation: float) -> float:
        """The moneyness at which a straddle has no delta."""
        return (-0.5 if self.premium_adjusted else 0.5) * deviation**2

    def largest(self, sign: float, deviation: float) -> float:
        """The bound on the size of a call's delta (sign 1) or a put's (−1), over all strikes."""
        if not self.premium_adjusted:
            return self.scale
        return self.scale * math.exp(_log_adjusted(_peak(deviation), 1, deviation)) if sign > 0 else math.inf

    def moneyness(self, delta: float, deviation: float) -> float:
        """Of the call with this delta, or of the put if it is negative. Its size must be under the `largest`.

        A call's adjusted delta rises with the strike and then falls, so two strikes have it. The market means the
        higher one.
        """
        sign, size = math.copysign(1, delta), abs(delta) / self.scale
        if not self.premium_adjusted:
            return float(deviation * (deviation / 2 - sign * ndtri(size)))
        # Here a put's N(−d₂) is over a half, and its K/F is over twice the size, so its delta is beyond the one sought.
        deep = -max(math.log(2 * size), 0) / deviation - deviation
        bracket = (-_FAR, _peak(deviation)) if sign > 0 else (deep, _FAR)
        d2: float = brentq(lambda d2: _log_adjusted(d2, sign, deviation) - math.log(size), *bracket)
        return -deviation * (d2 + deviation / 2)


def _log_adjusted(d2: float, sign: float, deviation: float) -> float:
    """The log of the size of a premium-adjusted forward delta."""
    return float(log_ndtr(sign * d2) - deviation * (d2 + deviation / 2))


def _peak(deviation: float) -> float:
    """The d₂ at which a call's adjusted delta is greatest: there the normal density is the deviation times N(d₂)."""
    d2: float = brentq(lambda d2: math.sqrt(2 / math.pi) / erfcx(-d2 / math.sqrt(2)) - deviation, -_FAR, _FAR)
    return d2
