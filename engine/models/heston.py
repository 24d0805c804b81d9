"""Heston's model by Andersen's quadratic-exponential scheme (2008), with the martingale correction."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import special

from engine.arrays import Cube, Grid, Row
from engine.kernel import inline, kernel
from engine.market import Market
from engine.models.base import Dynamics, Paths, each, power_of_two
from engine.models.stochastic_volatility import RandomVolatility, Speed, VolatilityModel, VolatilityPaths
from engine.spec.base import NUMBER, per_asset
from engine.vectormath import log, normal_cdf, rough_log

if TYPE_CHECKING:
    LongRunVariance = float | list[float]
else:
    LongRunVariance = per_asset(Annotated[float, Field(ge=0, le=3.9), NUMBER])

_SWITCH = 1.5
"""Andersen's ψ_c: above this ratio of variance to squared mean, the next variance takes the exponential form."""


class SquareRootVariance(RandomVolatility):
    cost = 7.0

    def __init__(self, market: Market, times: Row, terms: "Heston") -> None:
        super().__init__(market, times, terms)
        self.speed = each(terms.mean_reversion, market)
        self.long_run = each(terms.long_run_variance, market)
        # The shift divides by it. This little changes no price, and keeps the limit at zero.
        noise = np.maximum(self.vol_of_vol, 1e-7)
        elapsed = self.lengths[:, None] * self.speed
        self.decay: Grid = np.exp(-elapsed)
        span = self.lengths[:, None] * special.exprel(-elapsed)
        self.inflow: Grid = self.long_run * self.speed * span
        # Andersen's factor is 1 + κΔ/2. This one agrees to that order, and gets the shift's mean variance exact.
        start = self.expected_variance(self.nodes[:-1] - self.nodes[0]) + 1e-30
        accrued = self.long_run * (self.lengths[:, None] - span) + start * span
        factor = np.sqrt(accrued / (span * (self.decay * start + self.inflow / 2) + 1e-300))
        lean = self.rho / noise * np.clip(factor, 1, 1 + elapsed) - self.lengths[:, None] * self.rho**2 / 4
        self._coefficients = np.stack(
            [self.decay, self.inflow, noise**2 * self.decay * span, noise**2 * self.inflow * span / 2, lean], axis=-1
        )

    def expected_variance(self, years: Row) -> Grid:
        variance: Grid = self.long_run + (self.today**2 - self.long_run) * np.exp(-years[:, None] * self.speed)
        return variance

    def surprises(self, volatilities: Cube) -> Cube:
        mean = self.decay[:, :, None] * volatilities[:-1] ** 2 + self.inflow[:, :, None]
        surprises: Cube = (volatilities[1:] ** 2 - mean) / (2 * np.sqrt(mean) + 0.02)
        return surprises

    def _noise_factor(self, paths: Paths) -> Cube:
        return 0.5 / np.sqrt(paths.variances / self.lengths[:, None, None] + 1e-12)

    def _step(self, drivers: Cube, out: VolatilityPaths) -> None:
        _step_variance(drivers, self.lengths, self._coefficients, out.volatilities, out.variances, out.shifts)


@inline
def _step_exponential(
    variances: Row, drivers: Row, decay: float, inflow: float, slope: float, floor: float, lean: float
) -> None:
    """Turn each variance into the next one, and each driver into the shift."""
    for path in range(variances.size):
        m, spread = decay * variances[path] + inflow, slope * variances[path] + floor
        mean = 0.5 * (spread / m + m)  # of V, when it is not zero
        variances[path] = mean * max(log(m / (mean * normal_cdf(-drivers[path]))), 0.0)
        tilt = lean if lean * mean < 0.8 else 0.8 / mean
        drivers[path] = tilt * variances[path] - log(1 + tilt * m / (1 - tilt * mean))


@kernel
def _step_variance(drivers: Cube, lengths: Row, coefficients: Cube, sigma: Cube, variances: Cube, shifts: Cube) -> None:
    """The next variance V has the exact mean m and variance ψm². The shift is A·V − log E[exp(A·V)], where A is `lean`.

    The quadratic form is V = (√(m − a) + √a·z)². Both forms are written about m, so that they hold as ψ falls to 0.
    Where A is so large that the mean of the exponential would not exist, it is held below that point.
    """
    steps, assets, paths = drivers.shape
    after, bends, wide = np.empty(paths), np.empty(paths), np.empty(paths + 1, np.int64)
    few_variances, few_drivers = np.empty(paths), np.empty(paths)
    for step in range(steps):
        half = 0.5 * lengths[step]
        for asset in range(assets):
            decay, inflow, slope, floor, lean = coefficients[step, asset]
            before, driver, shift = sigma[step, asset], drivers[step, asset], shifts[step, asset]
            count = 0
            for path in range(paths):
                v, z = before[path] ** 2, driver[path]
                m, spread = decay * v + inflow, slope * v + floor
                count += spread > _SWITCH * m * m
                centre = np.sqrt(max(m * m - 0.5 * spread, 0.0))
                a = 0.5 * spread / (m + centre + 1e-300)
                surprise = z * (2 * np.sqrt(a * centre) + a * z) - a
                tilt = lean
                if lean > 0:
                    tilt = min(lean, 0.4 / a)
                t = 2 * tilt * a
                shift[path], bends[path] = tilt * (surprise + a - centre * t / (1 - t)), 1 - t
                after[path] = max(m + surprise, 0.0)
            for path in range(paths):
                shift[path] += 0.5 * rough_log(bends[path])
            if count:  # the exponential form is dear, so its paths are packed together
                count = 0
                for path in range(paths):
                    v = before[path] ** 2
                    wide[count], m = path, decay * v + inflow
                    count += (slope * v + floor > _SWITCH * m * m) & (m > 0)
                for index in range(count):
                    few_variances[index], few_drivers[index] = before[wide[index]] ** 2, driver[wide[index]]
                _step_exponential(few_variances[:count], few_drivers[:count], decay, inflow, slope, floor, lean)
                for index in range(count):
                    after[wide[index]], shift[wide[index]] = few_variances[index], few_drivers[index]
            variance, volatility = variances[step, asset], sigma[step + 1, asset]
            for path in range(paths):
                variance[path] = half * (before[path] ** 2 + after[path])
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
