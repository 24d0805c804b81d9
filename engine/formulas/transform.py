"""Weighted sums of one asset's log returns by its model's characteristic function: Europeans and geometric Asians."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from requote.engine.models.base import Dynamics, Model
from requote.engine.numerics.arrays import TINY, Complex, Row
from requote.engine.numerics.black import black
from requote.engine.numerics.caches import cached_by_count

_REACH = 6.0
"""Standard deviations from the forward within which a strike is priced."""
_MAX_WORK = 300_000
"""The nodes times the periods may be at most this."""
_DIGITS = 14
"""Of a period, so that grids which differ by rounding share a transform."""


class TransformLaw:
    """The law of X = Σ weights[k] × (log return of step k)."""

    def __init__(self, dynamics: Dynamics, weights: Row) -> None:
        starts = np.flatnonzero(np.diff(weights, prepend=np.nan))
        periods = np.array([weights[starts], np.add.reduceat(dynamics.lengths, starts)]).T.round(_DIGITS).tolist()
        model, volatility = dynamics.terms, float(dynamics.market.volatilities[0].values[0])
        self._transform = _remembered(
            _Transform(model, model.model_dump_json(), volatility, tuple(map(tuple, periods)))
        )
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

    model: Model = field(compare=False)
    parameters: str
    """The model's, which may hold lists, as a key."""
    volatility: float
    periods: tuple[tuple[float, float], ...]
    """The weight and the years of each."""

    @cached_property
    def variance(self) -> float:
        """That of the normal whose moments of powers ½ and 1 stand to each other as X's do."""
        return max(4 * self.log_growth - 8 * float(self._log_moments(np.full(1, 0.5 + 0j))[0].real), 0.0) + TINY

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
        return self.model.log_moments(np.asarray(self.volatility), self.periods, powers)


@cached_by_count(64)
def _remembered(transform: _Transform) -> _Transform:
    """An equal one that has done its work, if there is one. Each holds a megabyte at most."""
    return transform
