"""The value, at any date, of the same option held to its end. Discounted, it is a martingale, and so a control."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.formulas.log_portfolio import LogPortfolio
from requote.engine.numerics.arrays import TINY, Grid, Row
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import log, normal_cdf
from requote.engine.products.terms import ExerciseRight, Vanilla

_MOST_TERMS = 48
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class HeldToExpiry:
    """Merton's series of Black values, from each date. Without jumps it has one term."""

    option: Vanilla
    series: Callable[[int], Grid]
    """For a date: (term, [discounted chance, forward over spot, deviation])."""
    terms: int

    @classmethod
    def of(cls, case: PricingCase, right: ExerciseRight, discounts: Row) -> "HeldToExpiry | None":
        """None but for an option on one asset with Gaussian steps, no cash dividend and no average."""
        option, steps = right.option, case.rows
        if not (
            option and option.strike > 0 and right.counts is None and case.one_plain_asset and case.dynamics.gaussian
        ):
            return None

        @cache
        def series(date: int) -> Grid:
            law = LogPortfolio(case.dynamics, np.ones(case.times.size - steps[date]), np.ones(1), steps[date]).law()
            chances, means, variances = law.normals(_NEGLIGIBLE)
            forwards = case.contract.level.weights[0] * np.exp(means + variances / 2)
            return np.column_stack([discounts[-1] / discounts[date] * chances, forwards, np.sqrt(variances)])

        # A case that follows a policy must have the control if the policy has it.
        return cls(option, series, len(series(0))) if case.policy or len(series(0)) <= _MOST_TERMS else None

    def values(self, date: int, state: Grid) -> Row:
        """For each unit of notional, in the money of that date."""
        values = np.empty(state.shape[1])
        _sum_black(state[0], float(self.option.sign), self.option.strike, self.series(date), values)
        return values


@inline
def _chance(score: float) -> float:
    """Φ, short of the tail in which it is subnormal, and slow."""
    return normal_cdf(min(max(score, -30.0), 30.0))


@kernel
def _sum_black(spots: Row, sign: float, strike: float, terms: Grid, out: Row) -> None:
    logs = np.empty(out.size)
    for path in range(out.size):
        logs[path], out[path] = log(spots[path]), 0.0
    for term in range(len(terms)):
        weight, growth, deviation = sign * terms[term, 0], terms[term, 1], sign * (terms[term, 2] + TINY)
        shift, inverse = np.log(growth / strike) - 0.5 * deviation**2, 1 / deviation
        for path in range(out.size):
            low = (logs[path] + shift) * inverse
            out[path] += weight * (growth * spots[path] * _chance(low + deviation) - strike * _chance(low))
