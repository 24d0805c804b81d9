"""Weighted sums of one asset's log returns under Heston's model, in continuous time: Europeans and geometric Asians."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, log1p

from requote.engine.models.heston import SquareRootVariance
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.numerics.black import black
from requote.engine.numerics.caches import cached_by_count

Complex = NDArray[np.complex128]

_REACH = 6.0
"""Standard deviations from the forward within which a strike is priced."""
_MAX_WORK = 300_000
"""Nodes times periods."""
_DIGITS = 14
"""Of a period, so that grids which differ by rounding share a transform."""


class HestonLaw:
    """The law of X = Σ weights[k] × (log return of step k)."""

    def __init__(self, dynamics: SquareRootVariance, weights: Row) -> None:
        starts = np.flatnonzero(np.diff(weights, prepend=np.nan))
        periods = np.array([weights[starts], np.add.reduceat(dynamics.lengths, starts)]).T.round(_DIGITS).tolist()
        parameters = dynamics.kappa, dynamics.theta, dynamics.vol_of_vol, dynamics.rho, dynamics.initial**2
        self._transform = transform_of(*(float(each[0]) for each in parameters), tuple(map(tuple, periods)))
        self._variance = self._transform.variance
        self._carry = float(weights @ dynamics.carry[:, 0])

    @property
    def forward(self) -> float:
        """E[eˣ]."""
        return math.exp(self._carry + self._transform.log_growth)

    def covers(self, strike: float) -> bool:
        """Whether `option` is good to about 1e-9 of the forward at this strike."""
        near = strike > 0 and math.log(strike / self.forward) ** 2 < _REACH**2 * self._variance
        return near and self._transform.excess is not None

    def option(self, sign: int, strike: float, digital: bool = False) -> float:
        """Black's value, and Lewis's integral of what the two models differ by, which calls and puts share."""
        assert self._transform.excess is not None
        powers, excess = self._transform.excess
        terms = excess * (strike / self.forward) ** (1 - powers)
        lognormal = float(black(sign, self.forward, strike, self._variance, digital))
        if digital:
            return lognormal - sign * self.forward / strike * float((terms @ (1 - powers)).real)
        return lognormal + self.forward * float(terms.sum().real)


@dataclass(frozen=True)
class _Transform:
    """The characteristic function of X less its carry. Neither the spot, the rates nor the grid has a part in it."""

    kappa: float
    theta: float
    vol_of_vol: float
    rho: float
    initial_variance: float
    periods: tuple[tuple[float, float], ...]
    """The weight and the years of each."""

    @cached_property
    def variance(self) -> float:
        """About that of X."""
        weights, years = np.array(self.periods).T
        left = np.exp(-self.kappa * (years.cumsum() - years)) * exprel(-self.kappa * years)
        return float(weights**2 @ (years * (self.theta + (self.initial_variance - self.theta) * left))) + TINY

    @cached_property
    def log_growth(self) -> float:
        return float(self._log_moments(np.ones(1, complex))[0].real)

    @cached_property
    def excess(self) -> tuple[Complex, Complex] | None:
        """The trapezoid rule's nodes ½ + iu, and its terms at the forward: finer and longer until neither matters."""
        deviation = math.sqrt(self.variance)
        step, nodes = 0.15 / deviation, 192
        while nodes * len(self.periods) <= _MAX_WORK and nodes <= 2**15:
            powers = 0.5 + 1j * step * np.arange(nodes)
            squares = powers * (powers - 1)
            ours = np.exp(self._log_moments(powers) - powers * self.log_growth)
            excess = (ours - np.exp(squares * self.variance / 2)) / squares * step / np.pi
            excess[0] /= 2
            cut_short = np.abs(excess[-16:] * powers[-16:]).sum() > 1e-9
            # At the farthest strikes, every other node must give nearly what they all do.
            edges = np.exp(np.outer([-_REACH, 0, _REACH], (1 - powers) * deviation)) * excess
            coarse = np.abs((2 * edges[:, ::2].sum(1) - edges.sum(1)).real).max() > 1e-6
            if not cut_short and not coarse:
                return (powers, excess) if np.isfinite(excess).all() else None
            step, nodes = step / (1 + coarse), nodes * (1 + coarse) * (1 + cut_short)
        return None

    def _log_moments(self, powers: Complex) -> Complex:
        """log E[exp(power·X)] = A + B·v₀, from the Riccati equation for B solved backwards, one period at a time."""
        speed, noise = self.kappa, max(self.vol_of_vol, 1e-6)
        inflow, lean = speed * self.theta, self.rho * noise
        a, b = np.zeros_like(powers), np.zeros_like(powers)
        for weight, years in reversed(self.periods):
            z = weight * powers
            pull, source = speed - lean * z + 1e-9, z * (z - 1)
            root = np.sqrt(pull * pull - noise**2 * source)
            rest = source / (pull + root + TINY)
            bend = noise**2 / 2 * (b - rest) * np.expm1(-root * years) / root
            a = a + inflow * (rest * years - 2 / noise**2 * log1p(bend))
            b = rest + (b - rest) * np.exp(-root * years) / (1 + bend)
        moments: Complex = a + b * self.initial_variance
        return moments


transform_of = cached_by_count(64)(_Transform)
"""Each holds a megabyte at most."""
