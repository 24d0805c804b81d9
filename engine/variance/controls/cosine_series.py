"""A cliquet's global bounds as a control: a cosine series of the call spreads' sum.

The geometric basket's returns are independent, so the mean of each cosine is a product of one-dimensional integrals.
That mean is exact however few the terms; more terms only bring the control closer to the payoff.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.fft import dct
from scipy.special import ndtr

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.formulas.log_portfolio import LogLaw
from requote.engine.numerics.arrays import TINY, Complex, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.numerics.kernel import kernel
from requote.engine.variance.base import Choice, Promise, Suggestions
from requote.engine.variance.controls.call_spreads import CallSpreads

_TERMS, _POINTS = 40, 512
"""Of the series, and of the window that it is fitted on."""
_NODES, _WEIGHTS = leggauss(96)
_FAR = 8.5
"""Standard deviations within which each normal is integrated."""


class CosineSeries(CallSpreads):
    """The series, in the place of the sum itself."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        floor, cap = self.terms.local
        # The series is fitted on this window, and repeats beyond it. Few widths let quotes share their integrals.
        deviation = np.sqrt(sum(min(law.total_variance, (cap - floor) ** 2 / 4) for law in self.laws))
        self._width = float(2 ** (np.ceil(2 * np.log2(8 * deviation + 1e-6)) / 2))
        centred = self.terms.accrued + self.mean + self._width * ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5)
        self._coefficients: Row = dct(np.clip(centred, *self.terms.overall))[:_TERMS] / _POINTS
        self._coefficients[0] = 0.0
        waves = np.exp(1j * np.pi * np.arange(_TERMS) * (0.5 - self.mean / self._width))
        for law, factor in zip(self.laws, self.factors.tolist(), strict=True):
            waves *= _mean_waves(law, factor, floor, cap, self._width)
        self._series_mean = float(self._coefficients @ waves.real)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        terms = case.contract.returns
        if not terms or not np.isfinite(terms.local).all() or terms.local[0] <= -1:
            return "it needs a cliquet with a local floor and a local cap"
        if case.dynamics.jumps and case.market.assets > 1:
            return "under merton it needs one asset"
        return CallSpreads.refusal(case)

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        """What the series leaves is all ripples, on which Sobol points seldom pay."""
        series: Choice = {"controls": ("cosine_series",)}
        choices = [{**series, "sampler": "pseudo", "construction": "incremental"}, series]
        return [(Promise.SERIES, choice) for choice in choices if case.market.assets == 1]

    def rows(self, block: PathBlock) -> list[Row]:
        cosines = np.sin(super().rows(block)[0] * (-np.pi / self._width))
        _sum_chebyshev(self._coefficients, cosines)
        return [cosines - self._series_mean]

    @property
    def cost(self) -> float:
        return super().cost + 20


@cached_by_count(256)
def _mean_waves(law: LogLaw, factor: float, floor: float, cap: float, width: float) -> Complex:
    """E[exp(iπm·R / width)] for each term m, where R is factor·eˣ − 1 held to [floor, cap]."""
    chances, means, variances = law.normals(negligible=1e-14)
    deviations = np.sqrt(variances)[:, None] + TINY
    low, high = (
        np.clip((np.log((1 + bound) / factor) - means[:, None]) / deviations, -_FAR, _FAR) for bound in (floor, cap)
    )
    scores = (high + low) / 2 + (high - low) / 2 * _NODES
    inside = (high - low) / 2 * _WEIGHTS * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    masses = np.append(chances[:, None] * inside, [chances @ ndtr(low[:, 0]), chances @ ndtr(-high[:, 0])])
    returns = np.append(factor * np.exp(means[:, None] + deviations * scores) - 1, [floor, cap])
    powers = np.vander(np.exp(1j * np.pi / width * returns), _TERMS, increasing=True)
    waves: Complex = masses @ powers
    return waves


@kernel
def _sum_chebyshev(coefficients: Row, values: Row) -> None:
    """Turn each cos θ into Σ coefficients[m]·cos(mθ), by Clenshaw's recurrence."""
    latest, earlier = np.zeros(values.size), np.zeros(values.size)
    for term in range(coefficients.size - 1, 0, -1):
        coefficient = coefficients[term]
        for path in range(values.size):
            latest[path], earlier[path] = coefficient + 2 * values[path] * latest[path] - earlier[path], latest[path]
    for path in range(values.size):
        values[path] = coefficients[0] + values[path] * latest[path] - earlier[path]
