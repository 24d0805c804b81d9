"""Black's formula for options out of the money, per unit of forward and undiscounted, and its inverse."""

import numpy as np
from scipy.special import erfcx

from requote.engine.numerics.arrays import TINY, Row

_MOST_DEVIATION = 20.0
_MOST_STEPS = 60


def option_values(moneyness: Row, deviations: Row) -> Row:
    """Calls where `moneyness`, the log of strike over forward, is above zero; else puts."""
    return np.exp(_log_calls(np.abs(moneyness), deviations)[0] + np.minimum(moneyness, 0.0))


def implied_deviations(moneyness: Row, values: Row) -> Row:
    """Volatility × √years, or NaN for a value that no volatility gives. By Newton's steps on the value's log."""
    distance = np.abs(moneyness)
    with np.errstate(all="ignore"):
        targets = np.log(values) - np.minimum(moneyness, 0.0)
    possible = np.isfinite(targets) & (targets < 0)
    targets = np.where(possible, targets, -1.0)
    # The log is concave, so from a start that is too low the steps rise to the root and never pass it.
    deviations = np.maximum(np.exp(targets), distance / (2 * np.sqrt(distance - 2 * targets) + 2))
    for _ in range(_MOST_STEPS):
        logs, slopes = _log_calls(distance, deviations)
        steps = (targets - logs) / np.maximum(slopes, TINY)
        deviations = np.clip(deviations + steps, deviations / 4, _MOST_DEVIATION)
        if np.all(np.abs(steps) <= 1e-12 * deviations + 1e-15):
            break
    return np.where(possible, deviations, np.nan)


def _log_calls(distance: Row, deviations: Row) -> tuple[Row, Row]:
    """The log of a call's value and its slope in the deviation, with no underflow far from the money."""
    deviations = np.maximum(deviations, 1e-12)
    high = distance / deviations - deviations / 2
    scaled = np.maximum(erfcx(high / np.sqrt(2)) - erfcx((high + deviations) / np.sqrt(2)), TINY) / 2
    return np.log(scaled) - high**2 / 2, 1 / (np.sqrt(2 * np.pi) * scaled)
