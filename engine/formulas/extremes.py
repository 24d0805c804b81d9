"""Continuous barriers and lookbacks on one lognormal asset with constant parameters, undiscounted.

`carry` is the log of the forward over the spot, and `variance` that of the log return, both to expiry.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from engine.numerics.black import black
from engine.products.terms import KnockTerms


def _mass(log_weight: float, low: float, high: float) -> float:
    """e^log_weight × (Φ(high) − Φ(low)), in logs: with little variance the weight is huge and the rest tiny."""
    if high <= low:
        return 0.0
    if low > 0:
        low, high = -high, -low
    return float(np.exp(log_weight + log_ndtr(high)) - np.exp(log_weight + log_ndtr(low)))


def barrier_value(terms: KnockTerms, spot: float, carry: float, variance: float) -> float:
    """By the reflection principle: paths that touch and end on the near side weigh as those from the mirrored spot."""
    drift, deviation = carry - variance / 2, np.sqrt(variance)
    barrier = np.log(terms.level / spot)
    strike = np.log(terms.option.strike / spot) if terms.option.strike > 0 else -np.inf
    near, far = ((-np.inf, barrier), (barrier, np.inf))[:: terms.side]
    paying = (strike, np.inf) if terms.option.sign > 0 else (-np.inf, strike)

    def values(region: tuple[float, float], start: float) -> np.ndarray[tuple[int], np.dtype[np.float64]]:
        """The option's value and the probability, over paths from `start` that end in the region."""
        weight = start * drift / variance
        low, high = ((edge - start - drift) / deviation for edge in region)
        pays_from, pays_to = ((edge - start - drift) / deviation for edge in paying)
        both = max(low, pays_from), min(high, pays_to)
        asset = spot * _mass(weight + start + carry, both[0] - deviation, both[1] - deviation)
        return np.array(
            [terms.option.sign * (asset - terms.option.strike * _mass(weight, *both)), _mass(weight, low, high)]
        )

    returned = values(near, 2 * barrier)
    touched, untouched = values(far, 0.0) + returned, values(near, 0.0) - returned
    alive, dead = (touched, untouched) if terms.knock_in else (untouched, touched)
    return float(alive[0] + terms.rebate * dead[1])


def extreme_excess(side: int, spot: float, record: float, carry: float, variance: float) -> float:
    """How far the maximum (side 1) or minimum (−1) is expected to pass `record` (Goldman, Sosin and Gatto)."""
    if record <= 0:
        return 0.0
    deviation, distance = np.sqrt(variance), np.log(spot / record)

    def premium(carry: float) -> float:
        power = 2 * carry / variance
        high = (distance + carry) / deviation + deviation / 2
        reflected = np.exp(log_ndtr(side * (high - power * deviation)) - power * distance)
        return float(side * spot / power * (np.exp(carry) * ndtr(side * high) - reflected))

    # The formula is 0/0 when the rate equals the yield, and smooth through that point.
    gap = 2e-5 * min(deviation, 1.0)
    near_zero = abs(carry) < gap
    extra = float(np.interp(carry, [-gap, gap], [premium(-gap), premium(gap)])) if near_zero else premium(carry)
    return float(black(side, spot * np.exp(carry), record, variance)) + extra
