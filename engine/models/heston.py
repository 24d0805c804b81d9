"""Heston's model by Andersen's quadratic-exponential scheme (2008), with the martingale correction."""

from typing import TYPE_CHECKING, Annotated, Literal, Self, final

import numpy as np
from pydantic import Field
from scipy import special

from engine.market.market import Market
from engine.models.base import Dynamics, Paths, each
from engine.models.stochastic_volatility import RandomVolatility, Speed, VolatilityModel, VolatilityPaths
from engine.numerics.arrays import SMALL, TINY, Cube, Grid, Row, power_of_two
from engine.numerics.kernel import inline, kernel
from engine.numerics.vectormath import lanes, log, normal_cdf, rough_log
from engine.spec.base import NUMBER, per_asset

if TYPE_CHECKING:
    LongRunVariance = float | list[float]
else:
    LongRunVariance = per_asset(Annotated[float, Field(ge=0, le=3.9), NUMBER])

_PSI_C = 1.5
"""Above this ratio of s² to m², the next variance takes the exponential form."""
_MOST_TILT = 0.8
"""E[exp(A·V)] exists only below some A. A is held to this share of that."""
_LEAST_NOISE = 1e-7
"""A divides by ε. This little changes no price, and keeps the limit at zero."""
_LOW_VOLATILITY = 0.01
"""Keeps a change in variance, read as one in volatility, finite at zero."""


@final
class SquareRootVariance(RandomVolatility):
    """Its symbols are Andersen's: κ, θ and ε, and for the next variance the mean m and the variance s²."""

    smooth, cost = False, 7.0

    def __init__(self, market: Market, times: Row, terms: "Heston") -> None:
        super().__init__(market, times, terms)
        self.kappa, self.theta = each(terms.mean_reversion, market), each(terms.long_run_variance, market)
        epsilon, lengths = np.maximum(self.vol_of_vol, _LEAST_NOISE), self.lengths[:, None]
        elapsed = self.kappa * lengths
        span = lengths * special.exprel(-elapsed)
        self._m_slope, self._m_base = np.exp(-elapsed), self.theta * self.kappa * span
        s2_slope, s2_base = epsilon**2 * self._m_slope * span, epsilon**2 * self._m_base * span / 2
        # A is his K₂ + K₄/2, which has the factor 1 + κΔ/2. This one agrees to that order, and gets the shift's mean
        # variance exact.
        start = self.expected_variance(self.nodes[:-1] - self.nodes[0]) + SMALL
        accrued = self.theta * (lengths - span) + start * span
        factor = np.sqrt(accrued / (span * (self._m_slope * start + self._m_base / 2) + TINY))
        big_a = self.rho / epsilon * np.clip(factor, 1, 1 + elapsed) - lengths * self.rho**2 / 4
        self._coefficients = np.stack([self._m_slope, self._m_base, s2_slope, s2_base, big_a], axis=-1)

    @property
    def square_root(self) -> Self | None:  # type: ignore[override]
        return self if self.known_growth else None

    def expected_variance(self, years: Row) -> Grid:
        variance: Grid = self.theta + (self.initial**2 - self.theta) * np.exp(-years[:, None] * self.kappa)
        return variance

    def surprises(self, volatilities: Cube) -> Cube:
        m = self._m_slope[:, :, None] * volatilities[:-1] ** 2 + self._m_base[:, :, None]
        surprises: Cube = (volatilities[1:] ** 2 - m) / (2 * (np.sqrt(m) + _LOW_VOLATILITY))
        return surprises

    def _noise_factor(self, paths: Paths) -> Cube:
        return 0.5 / np.sqrt(paths.variances / self.lengths[:, None, None] + 1e-12)

    def _step(self, drivers: Cube, out: VolatilityPaths) -> None:
        _step_variance(drivers, self.lengths, self._coefficients, out.volatilities, out.variances, out.shifts)


@inline
def _step_exponential(count: int, variances: Row, drivers: Row, coefficients: tuple[float, ...]) -> None:
    """Turn each variance into the next one, 0 or exponential with the mean 1/β, and each driver into the shift."""
    m_slope, m_base, s2_slope, s2_base, big_a = coefficients
    for path in range(count):
        m, s2 = m_slope * variances[path] + m_base, s2_slope * variances[path] + s2_base
        per_beta = 0.5 * (s2 / m + m)
        variances[path] = per_beta * max(log(m / (per_beta * normal_cdf(-drivers[path]))), 0.0)
        held_a = big_a if big_a * per_beta < _MOST_TILT else _MOST_TILT / per_beta
        drivers[path] = held_a * variances[path] - log(1 + held_a * m / (1 - held_a * per_beta))


@kernel
def _step_variance(drivers: Cube, lengths: Row, coefficients: Cube, sigma: Cube, variances: Cube, shifts: Cube) -> None:
    """The next variance V has the exact m and s². The shift is A·V − log E[exp(A·V)].

    The quadratic form is V = a·(b + z)². Both forms are written about m, so that they hold as s² falls to 0.
    """
    steps, assets, paths = drivers.shape
    before, after, wide = np.empty(paths), np.empty(paths), np.empty(paths + 1, np.int64)
    few_variances, few_drivers = np.empty(paths), np.empty(paths)
    for asset in range(assets):
        for path in range(paths):
            after[path] = sigma[0, asset, path] ** 2
        for step in range(steps):
            before, after = after, before
            row = coefficients[step, asset]
            m_slope, m_base, s2_slope, s2_base, big_a = own = row[0], row[1], row[2], row[3], row[4]
            driver, shift, count = drivers[step, asset], shifts[step, asset], 0
            for path in lanes(paths):  # roots and divisions set its pace
                v, z = before[path], driver[path]
                m, s2 = m_slope * v + m_base, s2_slope * v + s2_base
                count += s2 > _PSI_C * m * m
                ab2 = np.sqrt(max(m * m - 0.5 * s2, 0.0))
                a = 0.5 * s2 / (m + ab2 + TINY)
                surprise, tilt = z * (2 * np.sqrt(a * ab2) + a * z) - a, 2 * big_a * a
                held = tilt > _MOST_TILT
                inverse = 1 / (tilt if held else 1 - tilt)
                held_a = big_a * _MOST_TILT * inverse if held else big_a
                odds = _MOST_TILT / (1 - _MOST_TILT) if held else tilt * inverse
                shift[path] = held_a * (surprise + a - ab2 * odds) + 0.5 * rough_log(1 - min(tilt, _MOST_TILT))
                after[path] = max(m + surprise, 0.0)
            if count:  # the exponential form is dear, so its paths are packed together
                count = 0
                for path in range(paths):
                    wide[count], m = path, m_slope * before[path] + m_base
                    count += (s2_slope * before[path] + s2_base > _PSI_C * m * m) & (m > 0)
                for index in range(count):
                    few_variances[index], few_drivers[index] = before[wide[index]], driver[wide[index]]
                _step_exponential(count, few_variances, few_drivers, own)
                for index in range(count):
                    after[wide[index]], shift[wide[index]] = few_variances[index], few_drivers[index]
            variance, volatility, half = variances[step, asset], sigma[step + 1, asset], 0.5 * lengths[step]
            for path in range(paths):
                variance[path] = half * (before[path] + after[path])
                volatility[path] = np.sqrt(after[path])


class Heston(VolatilityModel):
    """dv = mean_reversion·(long_run_variance − v)dt + vol_of_vol·√v dW, from v = volatility².

    Each parameter is one number, or one an asset.
    """

    type: Literal["heston"]
    """The kind of model."""
    mean_reversion: Speed
    """The speed of the pull towards the long-run variance, a year."""
    long_run_variance: LongRunVariance
    """Annualised: 0.04 is a volatility of 20%."""

    def dynamics(self, market: Market, times: Row) -> Dynamics:
        return SquareRootVariance(market, times, self)

    def default_steps(self, market: Market, years: float) -> int:
        speed, noise = np.max(self.mean_reversion), np.max(self.vol_of_vol)
        return power_of_two(max(16, 16 / years, 8 * speed, 32 * noise))
