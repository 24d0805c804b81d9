"""Black's formula, undiscounted, for arrays and for kernels."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, owens_t

from requote.engine.numerics.arrays import TINY, Array, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import log, normal_cdf


def black(sign: int, forward: ArrayLike, strike: float, variance: ArrayLike, digital: bool = False) -> Array:
    """E[(sign·(F − strike))⁺], or the chance that it pays, for a lognormal F with this mean and log variance."""
    forward, deviation = np.asarray(forward), np.maximum(np.sqrt(variance), TINY)
    with np.errstate(divide="ignore", over="ignore"):
        low = np.log((forward + TINY) / (strike if strike > 0 else 0.0)) / deviation - deviation / 2
    cash: Array = ndtr(sign * low)
    value: Array = sign * (forward * ndtr(sign * (low + deviation)) - strike * cash)
    return cash if digital else value


@kernel
def black_rows(sign: int, forwards: Row, strike: float, variances: Row, digital: bool) -> Row:
    """`black` for each path."""
    log_strike, out = log(max(strike, 0.0)), np.empty(forwards.size)
    for path in range(out.size):
        deviation = np.sqrt(variances[path]) + TINY
        low = (log(forwards[path]) - log_strike) / deviation - 0.5 * deviation
        cash = normal_cdf(sign * low)
        out[path] = cash if digital else sign * (forwards[path] * normal_cdf(sign * (low + deviation)) - strike * cash)
    return out


def bivariate_normal(x: Row, y: Row, rho: float) -> Row:
    """P(X ≤ x, Y ≤ y) for standard normals with correlation rho, by Owen's T function."""
    joint: Row
    if abs(rho) > 1 - 1e-14:
        joint = ndtr(np.minimum(x, y)) if rho > 0 else np.maximum(ndtr(x) - ndtr(-y), 0.0)
        return joint
    x, y = np.where(x == 0, TINY, x), np.where(y == 0, TINY, y)
    root = np.sqrt(1 - rho**2)
    corners = owens_t(x, (y / x - rho) / root) + owens_t(y, (x / y - rho) / root)
    joint = (ndtr(x) + ndtr(y) - (x * y < 0)) / 2 - corners
    return joint
