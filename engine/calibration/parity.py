"""Forwards from put-call parity: call − put = discount × (forward − strike)."""

import numpy as np

from engine.numerics.arrays import Row

_PAIRS = 15
"""Those nearest the money: they trade most, and what they say depends least on the rate."""
_STALE = 3.0
"""A pair this many median misses from the others' forward is left out."""


def parity_forward(strikes: Row, differences: Row, spreads: Row) -> float:
    """From one expiry's pairs: their undiscounted call less put, and the sum of their spreads."""
    forwards = strikes + differences
    for _ in range(2):  # the far pairs' median says where the money is, even if some near it are stale
        centre = np.median(forwards)
        near = np.argsort(np.abs(strikes - centre), kind="stable")[:_PAIRS]
        forwards = (strikes + differences)[near]
    misses = np.abs(forwards - np.median(forwards))
    sound = misses <= _STALE * np.median(misses)
    weights = 1 / (spreads[near] + np.median(spreads[near]) + 1e-12 * strikes[near]) ** 2
    return float(np.average(forwards[sound], weights=weights[sound]))
