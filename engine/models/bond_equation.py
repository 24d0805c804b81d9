"""A bond's value as a function of the short rate where no formula gives it: the pricing equation, solved on a grid."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from requote.engine.numerics.arrays import Row
from requote.engine.numerics.caches import cached_by_count

_HIGHEST_RATE = 1000.0
"""With an elasticity above 1 the rate makes brief visits to any height."""

_CELLS = 80
_KNEE = 0.002
"""The grid is even below this rate, and geometric above it."""


@cached_by_count(32)
def bond_curve(
    speed: float, long_run: float, volatility: float, elasticity: float, years: float
) -> Callable[[Row], Row]:
    """Solves P_τ = κ(θ − r)·P_r + ½σ²r^2γ·P_rr − r·P from P = 1.

    It is exact in time, by the matrix exponential, and of fourth order in the rate, by Richardson's extrapolation.
    """
    places = np.linspace(0.0, np.arcsinh(_HIGHEST_RATE / _KNEE), 2 * _CELLS + 1)
    fine, coarse = (
        _solve(_KNEE * np.sinh(grid), speed, long_run, volatility, elasticity, years) for grid in (places, places[::2])
    )
    spline = CubicSpline(places[::2], (4 * fine[::2] - coarse) / 3)
    return lambda rates: np.clip(spline(np.minimum(np.arcsinh(rates / _KNEE), places[-1])), 0.0, 1.0)


def _solve(rates: Row, speed: float, long_run: float, volatility: float, elasticity: float, years: float) -> Row:
    drift, variance = speed * (long_run - rates), volatility**2 * rates ** (2 * elasticity)
    gaps = np.diff(rates)
    below, above = gaps[:-1], gaps[1:]
    down = (variance[1:-1] - drift[1:-1] * above) / (below * (below + above))
    up = (variance[1:-1] + drift[1:-1] * below) / (above * (below + above))
    reflected = variance[-1] / gaps[-1] ** 2 - drift[-1] / gaps[-1]
    generator = np.diag(np.append(down, reflected), -1) + np.diag(np.append(0.0, up), 1)
    # At zero there is drift alone, which takes a one-sided difference of second order.
    generator[0, 1:3] = drift[0] / gaps[1] * np.array([rates[2] / rates[1], -rates[1] / rates[2]])
    generator -= np.diag(generator.sum(1) + rates)
    values: Row = expm(years * generator).sum(1)
    return values
