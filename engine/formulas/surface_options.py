"""A European's or a digital's price, as its asset's surface states it.

Held to its strikes through a large move, a surface may have a negative density. The price is then that of its puts'
convex hull, which paths follow too.
"""

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from requote.engine.market.surface import Smile
from requote.engine.models.local_laws import MONEYNESS
from requote.engine.numerics.arrays import SMALL, Row
from requote.engine.numerics.black import black

_NODES = MONEYNESS[::2]
_ROUNDING = 1e-12
"""Of a chance."""


def surface_option(smile: Smile, sign: int, strike: float, expiry: float, digital: bool) -> float:
    """Undiscounted. A digital's is the slope of a call's, so it has a term for the skew."""
    random, floor = (float(each[0]) for each in smile.forwards_at(np.array([expiry])))
    if (strike := strike - floor) <= 0:
        return 0.0 if sign < 0 else 1.0 if digital else random - strike
    at = int(np.searchsorted(_NODES, own := np.log(strike / random)))
    moneyness = np.insert(_NODES, at, own)
    variances, slopes = smile.slice(moneyness, expiry)
    deviations = np.sqrt(variances + SMALL)
    scores = moneyness / deviations + deviations / 2
    skews = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) * slopes / (2 * deviations)
    in_chance, in_put = _to_hull(random * np.exp(moneyness), ndtr(scores) + skews, at)
    value = float(black(sign, random, strike, variances[at], digital))
    return max(value - sign * (float(skews[at]) + in_chance) if digital else value + in_put, 0.0)


def _to_hull(strikes: Row, chances: Row, at: int) -> tuple[float, float]:
    """What putting the chances of ending below the strikes in order adds to one of them, and to its put."""
    ordered = isotonic_regression(chances, weights=np.gradient(strikes) + SMALL)
    pool = int(np.searchsorted(ordered.blocks, at, "right"))
    first, end = ordered.blocks[pool - 1 : pool + 1]
    added = ordered.x - chances
    if np.abs(added[first:end]).max() < _ROUNDING:
        return 0.0, 0.0
    added[:first] = 0.0  # The earlier pools leave its put as it is.
    span = slice(max(first - 1, 0), at + 1)
    return float(added[at]), float(np.trapezoid(added[span], strikes[span]))
