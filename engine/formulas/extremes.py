"""Continuous barriers, touches and lookbacks on one lognormal asset with constant parameters.

`carry` is the log of the forward over the spot, and `variance` that of the log return, both to expiry. What is paid
then is undiscounted.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

from requote.engine.numerics.arrays import Row
from requote.engine.numerics.black import black
from requote.engine.products.terms import Range, TouchTerms, barriers_of

_REACH = 9.0
"""Standard deviations that no path covers, to rounding."""
_NARROW = 3.0
"""With a deviation of this many widths of a corridor, under e⁻⁴⁴ of the paths stay inside."""
_MOST_IMAGES = 10_000


def _mass(log_weight: float, low: float, high: float) -> float:
    """e^log_weight × (Φ(high) − Φ(low)), in logs: with little variance the weight is huge and the rest tiny."""
    if high <= low:
        return 0.0
    if low > 0:
        low, high = -high, -low
    return float(np.exp(log_weight + log_ndtr(high)) - np.exp(log_weight + log_ndtr(low)))


def knock_value(terms: TouchTerms, spot: float, carry: float, variance: float) -> float:
    """Of all that is paid at expiry, by the reflection principle.

    Paths that touch and end inside weigh as those from the spot's mirror images (Kunitomo and Ikeda, for two barriers).
    """
    drift, deviation, option = carry - variance / 2, np.sqrt(variance), terms.option
    low, high = _log_corridor(terms, spot)

    def values(region: Range, start: float) -> Row:
        """The option's value and the probability, over paths from `start` that end in the region."""
        weight = start * drift / variance
        first, last = ((edge - start - drift) / deviation for edge in region)
        if option is None:
            return np.array([0.0, _mass(weight, first, last)])
        strike = (np.log(option.strike / spot) - start - drift) / deviation if option.strike > 0 else -np.inf
        paying = (max(first, strike), last) if option.sign > 0 else (first, min(last, strike))
        asset = spot * _mass(weight + start + carry, paying[0] - deviation, paying[1] - deviation)
        return np.array([option.sign * (asset - option.strike * _mass(weight, *paying)), _mass(weight, first, last)])

    inside = returned = values((low, high), 0.0)
    if deviation < _NARROW * (high - low):
        returned = np.zeros(2)
        for side, barrier in barriers_of((low, high)):
            returned += values((low, high), 2 * barrier)
            for image in range(1, _images(deviation, high - low)):
                shift = 2 * side * image * (high - low)
                returned += values((low, high), 2 * barrier + shift) - values((low, high), shift)
    touched, untouched = values((-np.inf, low), 0.0) + values((high, np.inf), 0.0) + returned, inside - returned
    alive, dead = (touched, untouched) if terms.knock_in else (untouched, touched)
    return max(float(alive[0] + terms.rebate * dead[1] * (not terms.at_touch)), 0.0)


def touch_value(terms: TouchTerms, spot: float, carry: float, variance: float, interest: float) -> float | None:
    """Today's value of 1 paid at the touch, where `interest` accrues to expiry (Reiner and Rubinstein; Hui).

    Under a negative rate the root may be imaginary, and the two terms are then conjugates.
    """
    drift, deviation = carry - variance / 2, np.sqrt(variance)
    low, high = _log_corridor(terms, spot)
    root, images = np.sqrt(complex(drift**2 + 2 * interest * variance)), _images(deviation, high - low)
    if images > _MOST_IMAGES:
        return None
    shifts, value = 2 * (high - low) * np.arange(-images, images + 1) if images else np.zeros(1), 0.0
    for side, barrier in barriers_of((low, high)):
        distances = side * barrier + shifts
        for speed in (root, -root):
            logs = (barrier * drift - abs(distances) * speed) / variance + log_ndtr(
                (speed - abs(distances)) / deviation
            )
            value += float((np.sign(distances) @ np.exp(logs)).real)
    return value


def _log_corridor(terms: TouchTerms, spot: float) -> Range:
    low, high = terms.corridor
    return np.log(low / spot) if low > 0 else -np.inf, np.log(high / spot)


def _images(deviation: float, width: float) -> int:
    """Pairs of reflections that take the spot out of any path's reach. One barrier has none."""
    return 2 + int(_REACH * deviation / (2 * width)) if np.isfinite(width) else 0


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
