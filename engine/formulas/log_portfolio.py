"""Weighted sums of log returns under Black-Scholes and Merton: geometric averages and baskets, with known laws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from requote.engine.formulas.transform import TransformLaw
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.black import black
from requote.engine.numerics.kernel import kernel

_MAX_TERMS = 4096
_MAX_WORK = 1_000_000

Jumps = tuple[tuple[float, float, float], ...]


@dataclass(frozen=True)
class LogLaw:
    """The law of X: a normal, plus independent compound Poisson sums of normals."""

    mean: float
    variance: float
    jumps: Jumps = ()
    """(expected count, mean, variance) of each kind of jump."""

    @property
    def forward(self) -> float:
        """E[eˣ]."""
        jumps = sum(count * np.expm1(mean + variance / 2) for count, mean, variance in self.jumps)
        return float(np.exp(self.mean + self.variance / 2 + jumps))

    @property
    def total_variance(self) -> float:
        return self.variance + sum(count * (mean**2 + variance) for count, mean, variance in self.jumps)

    def normals(self, negligible: float = 0.0) -> tuple[Row, Row, Row]:
        """Merton's series, for at most one kind of jump: the chances, means and variances of the normals that X mixes.

        It stops where a `negligible` share of both the chance and the forward is left.
        """
        if not self.jumps:
            return np.ones(1), np.array([self.mean]), np.array([self.variance])
        count, mean, variance = self.jumps[0]
        least, most = sorted((count, count * np.exp(mean + variance / 2)))
        counts = np.arange(max(int(least - 10 * least**0.5), 0), int(most + 10 * most**0.5) + 30)
        if negligible:
            counts = counts[: 1 + np.count_nonzero(special.pdtrc(counts, most) > negligible)]
        chances = np.exp(special.xlogy(counts, count) - count - special.gammaln(counts + 1))
        return chances, self.mean + counts * mean, self.variance + counts * variance

    def covers(self, strike: float) -> bool:
        """False, at any strike, for several kinds of jump with too little diffusion to smooth them."""
        if len(self.jumps) < 2:
            return True
        terms = self._expansion()[2]
        return terms <= _MAX_TERMS and terms * len(self.jumps) <= _MAX_WORK

    def option(self, sign: int, strike: float, digital: bool = False) -> float:
        """E[(sign·(eˣ − strike))⁺], or the chance that it pays (then for at most one kind of jump)."""
        if not self.jumps:
            return float(black(sign, self.forward, strike, self.variance, digital))
        if len(self.jumps) == 1:
            return self._poisson_series(sign, strike, digital)
        return self._cosine_put(strike) + (self.forward - strike if sign > 0 else 0.0)

    def _poisson_series(self, sign: int, strike: float, digital: bool) -> float:
        """The asset's term is a chance under the asset's own measure, so that nothing overflows."""
        chances, means, variances = self.normals()
        forwards = np.exp(np.clip(means + variances / 2, -600, 600))
        cash = float(chances @ black(sign, forwards, strike, variances, digital=True))
        if digital:
            return cash
        count, mean, variance = self.jumps[0]
        tilted = (count * np.exp(mean + variance / 2), mean + variance, variance)
        by_asset = LogLaw(self.mean + self.variance, self.variance, (tilted,))
        return sign * (self.forward * by_asset.option(sign, strike, digital=True) - strike * cash)

    def _expansion(self) -> tuple[float, float, float]:
        """The range and the number of terms of Fang and Oosterlee's cosine expansion of the density."""
        count, mean, variance = np.array(self.jumps).T
        largest_jump = (np.abs(mean) + 2 * np.sqrt(variance)).max()
        reach = 10 * np.sqrt(self.total_variance) + 6 * largest_jump
        centre = self.mean + count @ mean
        return centre - reach, centre + reach, 7 / np.sqrt(self.variance + TINY) * 2 * reach / np.pi + 8

    def _cosine_put(self, strike: float) -> float:
        low, high, terms = self._expansion()
        if strike <= np.exp(low):
            return 0.0
        top = min(np.log(strike), high) - low
        count, mean, variance = np.array(self.jumps).T
        u = np.arange(1, int(terms)) * np.pi / (high - low)
        jumps = np.expm1(1j * np.outer(u, mean) - np.outer(u**2, variance) / 2) @ count
        density = np.exp(1j * u * (self.mean - low) - u**2 * self.variance / 2 + jumps).real
        asset = (np.exp(low + top) * (np.cos(u * top) + u * np.sin(u * top)) - np.exp(low)) / (1 + u**2)
        constant = strike * top - np.exp(low) * np.expm1(top)
        return float((constant + 2 * density @ (strike * np.sin(u * top) / u - asset)) / (high - low))


class LogPortfolio:
    """X = Σ by_step[k]·by_asset[i]·(log return of asset i in step k), cash dividends aside, over a run of steps."""

    def __init__(self, dynamics: Dynamics, by_step: Row, by_asset: Row, first_step: int = 0) -> None:
        self._dynamics, self._steps = dynamics, slice(first_step, first_step + by_step.size)
        self._weights: Grid = np.outer(by_step, by_asset)

    def along(self, paths: Paths) -> Row:
        """X on each path."""
        values = np.empty(paths.moves.shape[2])
        weights, steps = self._weights, self._steps
        _weighted_sum(paths.moves[steps], weights, paths.scale[steps], paths.drift[steps], values)
        return values

    def exact_law(self) -> LogLaw | TransformLaw:
        """`law` or, where the steps are not Gaussian, that of one asset in continuous time, to which they tend."""
        return self.law() if self._dynamics.gaussian else TransformLaw(self._dynamics, self._weights[:, 0])

    def law(self, numeraire: "LogPortfolio | None" = None) -> LogLaw:
        """Under the measure whose numeraire is the exponential of another portfolio over the same steps, if given."""
        dynamics, weights = self._dynamics, self._weights
        assert dynamics.gaussian
        tilt = 0 * weights if numeraire is None else numeraire._weights
        scale = dynamics.gaussian.scale[self._steps]
        risks = weights * scale if dynamics.market.mixing is None else (weights * scale) @ dynamics.market.correlation
        mean = np.vdot(weights, dynamics.gaussian.drift[self._steps]) + np.vdot(risks, tilt * scale)
        variance = max(float(np.vdot(risks, weights * scale)), 0.0)
        if not dynamics.jumps:
            return LogLaw(float(mean), variance)
        a, b = dynamics.jumps.mean, dynamics.jumps.volatility
        counts = dynamics.jumps.expected[self._steps] * np.exp(tilt * a + (tilt * b) ** 2 / 2)
        kinds = (weights * (a + tilt * b**2) + 1j * (weights * b) ** 2).ravel()
        kinds, which = np.unique(kinds, return_inverse=True)
        totals = np.bincount(which, counts.ravel()).tolist()
        jumps = tuple(
            (total, kind.real, kind.imag) for total, kind in zip(totals, kinds.tolist(), strict=True) if total * kind
        )
        return LogLaw(float(mean), variance, jumps)


@kernel
def _weighted_sum(moves: Cube, weights: Grid, scale: Grid, drift: Grid, out: Row) -> None:
    constant = 0.0
    out[:] = 0.0
    for step in range(weights.shape[0]):
        for asset in range(weights.shape[1]):
            move, weight = moves[step, asset], weights[step, asset] * scale[step, asset]
            constant += weights[step, asset] * drift[step, asset]
            for path in range(out.size):
                out[path] += weight * move[path]
    for path in range(out.size):
        out[path] += constant
