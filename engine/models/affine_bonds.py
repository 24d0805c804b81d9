"""Bonds and European options on them under Vasicek (1977; Jamshidian, 1989) and Cox, Ingersoll and Ross (1985).

Each is written so that it holds as the mean reversion or the volatility falls to zero.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chndtr, exprel

from requote.engine.numerics.arrays import TINY, Array
from requote.engine.numerics.black import black

_LARGEST_CHI_SQUARE = 1e8
"""Beyond this mean the distribution function is slow, and loses its digits."""


def span(speed: float, years: ArrayLike) -> Array:
    """The integral of exp(−speed·t) over so many years."""
    years = np.asarray(years)
    integral: Array = years * exprel(-speed * years)
    return integral


def end_weight(speed: float, years: ArrayLike) -> Array:
    """How much a surprise in a Gaussian rate at the end of a period adds to its expected integral over the period."""
    weight: Array = span(speed, years) / (1 + np.exp(-speed * np.asarray(years)))
    return weight


def bridge_variance(speed: float, years: ArrayLike) -> Array:
    """The variance of that integral given both ends, at unit volatility."""
    years = np.asarray(years)
    square = (speed * years) ** 2
    series = years**3 / 12 * (1 - square / 10 + 17 * square**2 / 1680)
    exact = (years - 2 * end_weight(speed, years)) / max(speed**2, TINY)
    variance: Array = np.where(square < 1e-3, series, exact)
    return variance


@dataclass(frozen=True)
class Affine:
    """A model in which a bond is worth exp(A − B·r). Its noise is in proportion to √r if `square_root`, else flat."""

    speed: float
    long_run: float
    volatility: float
    square_root: bool

    def exponents(self, years: float) -> tuple[float, float]:
        """A and B."""
        kappa, variance = self.speed, self.volatility**2
        if not self.square_root or variance < TINY:
            slope = float(span(kappa, years))
            noise = bridge_variance(kappa, years) + end_weight(kappa, years) ** 2 * span(2 * kappa, years)
            return self.long_run * (slope - years) + variance * float(noise) / 2, slope
        h = math.sqrt(kappa**2 + 2 * variance)
        excess, reach = variance / (h + kappa), float(span(h, years))  # the excess is (h − κ)/2
        integral = 2 / (h + kappa) * (years + math.log1p(-excess * reach) / excess)
        return -kappa * self.long_run * integral, reach / (1 - excess * reach)

    def bond(self, rates: ArrayLike, years: float) -> Array:
        level, slope = self.exponents(years)
        value: Array = np.exp(level - slope * np.asarray(rates))
        return value

    def option(self, sign: int, strike: float, rate: float, expiry: float, maturity: float) -> float | None:
        """The times are years from now. None when the rate is so nearly certain that the formula can't be evaluated."""
        near, far = float(self.bond(rate, expiry)), float(self.bond(rate, maturity))
        level, slope = self.exponents(maturity - expiry)
        if not slope or not strike:
            return max(sign * (far - strike * near), 0.0)
        if not self.square_root:
            variance = (self.volatility * slope) ** 2 * float(span(2 * self.speed, expiry))
            return near * float(black(sign, far / near, strike, variance))
        # Under each bond's forward measure the rate at expiry is a multiple of a non-central chi-square.
        variance, h = self.volatility**2, math.sqrt(self.speed**2 + 2 * self.volatility**2)
        grown = 2 / (variance * float(span(h, expiry)))
        phi = grown * math.exp(-h * expiry)
        scales = phi + (self.speed + h) / variance + np.array([slope, 0.0])
        freedom, centres = 4 * self.speed * self.long_run / variance, 2 * phi * grown * rate / scales
        if not freedom + centres.max() < _LARGEST_CHI_SQUARE:
            return None
        edge = (level - math.log(strike)) / slope
        exercised = _chi_square(2 * edge * scales, freedom, centres) if edge > 0 else np.zeros(2)
        call = far * exercised[0] - strike * near * exercised[1]
        return max(float(call if sign > 0 else call - far + strike * near), 0.0)


def _chi_square(x: Array, freedom: float, centres: Array) -> Array:
    """The non-central distribution function, which has an atom at zero when there are no degrees of freedom."""
    chances: Array = chndtr(x, freedom, centres) if freedom > 1e-12 else 1 - chndtr(centres, 2.0, x)
    return chances
