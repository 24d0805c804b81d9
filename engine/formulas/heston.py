"""Weighted sums of one asset's log returns under Heston's model, in continuous time: Europeans and geometric Asians."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log1p

from engine.models.heston import SquareRootVariance
from engine.numerics.arrays import TINY, Row
from engine.numerics.black import black

Complex = NDArray[np.complex128]

_REACH = 6.0
"""Standard deviations from the forward within which a strike is priced."""
_MAX_WORK = 300_000
"""Nodes times periods."""


class HestonLaw:
    """The law of X = Σ weights[k] × (log return of step k)."""

    def __init__(self, dynamics: SquareRootVariance, weights: Row) -> None:
        self._dynamics, self._carry = dynamics, float(weights @ dynamics.carry[:, 0])
        starts = np.flatnonzero(np.diff(weights, prepend=np.nan))
        self._periods = list(
            zip(weights[starts].tolist(), np.add.reduceat(dynamics.lengths, starts).tolist(), strict=True)
        )
        self._variance = float(weights**2 @ dynamics.typical_variances[:, 0]) + TINY

    @cached_property
    def forward(self) -> float:
        """E[eˣ]."""
        return math.exp(self._log_moments(np.ones(1, complex))[0].real)

    def covers(self, strike: float) -> bool:
        """Whether `option` is good to about 1e-9 of the forward at this strike."""
        near = strike > 0 and math.log(strike / self.forward) ** 2 < _REACH**2 * self._variance
        return near and self._excess is not None

    def option(self, sign: int, strike: float, digital: bool = False) -> float:
        """Black's value, and Lewis's integral of what the two models differ by, which calls and puts share."""
        assert self._excess is not None
        powers, excess = self._excess
        terms = excess * (strike / self.forward) ** (1 - powers)
        lognormal = float(black(sign, self.forward, strike, self._variance, digital))
        if digital:
            return lognormal - sign * self.forward / strike * float((terms @ (1 - powers)).real)
        return lognormal + self.forward * float(terms.sum().real)

    @cached_property
    def _excess(self) -> tuple[Complex, Complex] | None:
        """The trapezoid rule's nodes ½ + iu, and its terms at the forward: finer and longer until neither matters."""
        deviation = math.sqrt(self._variance)
        step, nodes = 0.15 / deviation, 192
        while nodes * len(self._periods) <= _MAX_WORK and nodes <= 2**15:
            powers = 0.5 + 1j * step * np.arange(nodes)
            squares = powers * (powers - 1)
            ours = np.exp(self._log_moments(powers) - powers * math.log(self.forward))
            excess = (ours - np.exp(squares * self._variance / 2)) / squares * step / np.pi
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
        dynamics = self._dynamics
        speed, noise = float(dynamics.kappa[0]), max(float(dynamics.vol_of_vol[0]), 1e-6)
        inflow, lean = speed * float(dynamics.theta[0]), float(dynamics.rho[0]) * noise
        a, b = powers * self._carry, np.zeros_like(powers)
        for weight, years in reversed(self._periods):
            z = weight * powers
            pull, source = speed - lean * z + 1e-9, z * (z - 1)
            root = np.sqrt(pull * pull - noise**2 * source)
            rest = source / (pull + root + TINY)
            bend = noise**2 / 2 * (b - rest) * np.expm1(-root * years) / root
            a = a + inflow * (rest * years - 2 / noise**2 * log1p(bend))
            b = rest + (b - rest) * np.exp(-root * years) / (1 + bend)
        moments: Complex = a + b * dynamics.initial[0] ** 2
        return moments
