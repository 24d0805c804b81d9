"""The value, at any date, of the same option held to its end. Discounted, it is a martingale, and so a control."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from engine.arrays import Grid, Row
from engine.exercise.dates import Dates
from engine.kernel import inline, kernel
from engine.models.black_scholes import Lognormal
from engine.models.merton import JumpDiffusion
from engine.products.bermudan import ExerciseContract
from engine.vectormath import log, normal_cdf
from engine.pricing import PricingCase

_MOST_TERMS = 48
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class European:
    """Merton's (1976) sum of Black values over the number of jumps. Without jumps it has one term."""

    pricing: PricingCase
    contract: ExerciseContract
    dates: Dates
    worth: Row
    terms: int

    @classmethod
    def of(cls, pricing: PricingCase, dates: Dates, worth: Row) -> "European | None":
        """None unless there is one lognormal asset, with or without jumps, no cash dividend and no average."""
        contract, dynamics = pricing.contract, pricing.dynamics
        assert isinstance(contract, ExerciseContract)
        plain = pricing.market.assets == 1 and contract.fixings is None and contract.level.positive
        if not (plain and isinstance(dynamics, Lognormal) and contract.strike > 0) or dynamics.dividends.any():
            return None
        terms = 1 + np.count_nonzero(_tails(dynamics, 0, _MOST_TERMS) > _NEGLIGIBLE)
        return cls(pricing, contract, dates, worth, int(terms)) if terms <= _MOST_TERMS else None

    def values(self, date: int, state: Grid) -> Row:
        """For each unit of notional, in the money of that date."""
        values = np.empty(state.shape[1])
        _sum_black(state[0], float(self.contract.sign), self.contract.strike, self._terms(date), values)
        return values

    def _terms(self, date: int) -> Grid:
        """(term, [discounted chance, forward over spot, deviation])."""
        dynamics, step = self.pricing.dynamics, self.dates.steps[date]
        assert isinstance(dynamics, Lognormal)
        variance, discount = dynamics.variances[step:].sum(), self.worth[-1] / self.worth[date]
        growth = self.contract.level.weights[0] * np.exp(dynamics.drift[step:].sum() + variance / 2)
        if not isinstance(dynamics, JumpDiffusion):
            return np.array([[discount, growth, np.sqrt(variance)]])
        jumps = np.arange(1.0 + np.count_nonzero(_tails(dynamics, step, self.terms) > _NEGLIGIBLE))
        mean, size = dynamics.expected_jumps[step:].sum(), dynamics.jump_volatility[0] ** 2
        chances = np.exp(special.xlogy(jumps, mean) - mean - special.gammaln(jumps + 1))
        forwards = growth * np.exp(jumps * (dynamics.jump_mean[0] + size / 2))
        return np.column_stack([discount * chances, forwards, np.sqrt(variance + jumps * size)])


def _tails(dynamics: Lognormal, step: int, count: int) -> Row:
    """The share of the forward, or of the strike if that is more, that comes with more than 0, 1, … jumps."""
    if not isinstance(dynamics, JumpDiffusion):
        return np.zeros(1)
    factor = max(np.exp(dynamics.jump_mean[0] + dynamics.jump_volatility[0] ** 2 / 2), 1.0)
    tails: Row = special.pdtrc(np.arange(count), factor * dynamics.expected_jumps[step:].sum())
    return tails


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
        weight, growth, deviation = sign * terms[term, 0], terms[term, 1], sign * (terms[term, 2] + 1e-150)
        shift, inverse = np.log(growth / strike) - 0.5 * deviation**2, 1 / deviation
        for path in range(out.size):
            low = (logs[path] + shift) * inverse
            out[path] += weight * (growth * spots[path] * _chance(low + deviation) - strike * _chance(low))
