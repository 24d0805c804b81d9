"""A cliquet's global bounds as a control: a cosine series of the call spreads' sum.

The geometric basket's returns are independent, so the mean of each cosine is a product of one-dimensional integrals.
That mean is exact however few the terms; more terms only bring the control closer to the payoff.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.fft import dct
from scipy.special import ndtr

from engine.arrays import Row
from engine.controls.base import Evidence
from engine.controls.call_spreads import CallSpreads
from engine.formulas.heston import Complex
from engine.formulas.log_portfolio import LogLaw
from engine.kernel import kernel
from engine.models.merton import JumpDiffusion
from engine.products.cliquet import CliquetContract
from engine.case import PricingCase

_TERMS = 40
_NODES, _WEIGHTS = leggauss(96)
_FAR = 8.5
"""Standard deviations within which each normal is integrated."""


class CosineSeries(CallSpreads):
    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        contract = case.contract
        assert isinstance(contract, CliquetContract)
        floor, cap = contract.local
        # The series is fitted on this window, and repeats beyond it. Few widths let quotes share their integrals.
        spread = np.sqrt(sum(min(law.total_variance, (cap - floor) ** 2 / 4) for law in self.laws))
        self._width = float(2 ** (np.ceil(2 * np.log2(8 * spread + 1e-6)) / 2))
        centred = contract.accrued + self.mean + self._width * ((np.arange(512) + 0.5) / 512 - 0.5)
        self._coefficients: Row = dct(np.clip(centred, *contract.overall))[:_TERMS] / 512
        self._coefficients[0] = 0.0
        waves = np.exp(1j * np.pi * np.arange(_TERMS) * (0.5 - self.mean / self._width))
        for law, factor in zip(self.laws, self.factors.tolist(), strict=True):
            waves *= _mean_waves(law, factor, floor, cap, self._width)
        self._series_mean = float(self._coefficients @ waves.real)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        contract = case.contract
        if (
            not isinstance(contract, CliquetContract)
            or not np.isfinite(contract.local).all()
            or contract.local[0] <= -1
        ):
            return "it needs a cliquet with a local floor and a local cap"
        if isinstance(case.dynamics, JumpDiffusion) and case.market.assets > 1:
            return "under merton it needs one asset"
        return CallSpreads.refusal(case)

    def rows(self, evidence: Evidence) -> list[Row]:
        cosines = np.sin(super().rows(evidence)[0] * (-np.pi / self._width))
        _sum_chebyshev(self._coefficients, cosines)
        return [cosines - self._series_mean]

    @property
    def cost(self) -> float:
        return super().cost + 20


@lru_cache(maxsize=256)
def _mean_waves(law: LogLaw, factor: float, floor: float, cap: float, width: float) -> Complex:
    """E[exp(iπm·R / width)] for each term m, where R is factor·eˣ − 1 held to [floor, cap]."""
    chances, means, variances = law.normals()
    deviations = np.sqrt(variances)[:, None] + 1e-150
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
