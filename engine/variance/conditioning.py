"""Conditional Monte Carlo (Boyle, Broadie and Glasserman, section 2.8): part of the payoff is integrated by formula."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtr

from engine.arrays import Array, Grid, Indices, Row
from engine.formulas.black import bivariate_normal, black_rows
from engine.models.base import Paths, Shocks
from engine.models.black_scholes import Lognormal
from engine.models.stochastic_volatility import RandomVolatility
from engine.products.barrier import BarrierContract
from engine.products.digital import DigitalContract
from engine.products.european import EuropeanContract, Struck
from engine.spec.method import Conditioning
from engine.techniques import leading_factor
from engine.case import PricingCase


@dataclass(frozen=True)
class Conditioned:
    rows: Callable[[Shocks, Callable[[], Paths]], list[Row]]
    """The discounted conditional payoffs, then any controls of mean zero. It may not need the paths."""
    width: int
    cost: float
    """Modelled nanoseconds a path, beyond the model's."""
    jumps: bool
    loadings: Row | None = None
    """The factors that still matter, if not the level's."""


def refusal(form: Conditioning, case: PricingCase) -> str | None:
    """Why this form can't be used here, if it can't."""
    contract, dynamics = case.contract, case.dynamics
    if form == "none":
        return None
    if form == "leading_factor":
        return leading_factor.refusal(case)
    if form == "volatility_path":
        if not isinstance(dynamics, RandomVolatility) or not isinstance(contract, EuropeanContract | DigitalContract):
            return "it needs a European or a digital option under stochastic volatility"
    elif not isinstance(contract, BarrierContract) or contract.continuous:
        return "it needs a barrier with discrete monitoring"
    elif type(dynamics) is not Lognormal or not dynamics.variances.all():
        return "it needs black_scholes with a volatility above zero"
    if case.market.assets > 1 or not contract.level.positive or case.market.pays_dividends(contract.payment):
        return "it needs one asset, held long, without cash dividends"
    return None


def condition(form: Conditioning, case: PricingCase) -> Conditioned:
    dynamics, steps = case.dynamics, case.times.size
    if isinstance(dynamics, RandomVolatility):
        rho = dynamics.rho[0]
        return Conditioned(partial(_given_volatility, case), 1, 8, abs(rho) == 1, np.array([rho, np.sqrt(1 - rho**2)]))
    if form == "leading_factor":
        leading = leading_factor.LeadingFactor(case)
        return Conditioned(lambda _, paths: leading.rows(paths()), leading.width, leading.cost, False)
    barrier = _Barrier(case)
    if form == "barrier_hit":
        return Conditioned(lambda _, paths: [barrier.at_hit(paths())], 1, 25 + 1.5 * steps, True)
    if form == "barrier_step":
        return Conditioned(lambda _, paths: [barrier.by_step(paths())], 1, 500 * steps, True)
    return Conditioned(lambda _, paths: barrier.combined(paths()), 2, 500 * steps, True)


def _given_volatility(case: PricingCase, shocks: Shocks, _: object) -> list[Row]:
    """Given the volatility's Brownian motion the level is lognormal (Hull and White; Willard, with correlation)."""
    contract, dynamics = case.contract, case.dynamics
    assert isinstance(contract, Struck) and isinstance(dynamics, RandomVolatility)
    given = dynamics.volatility_paths(shocks)
    forwards = case.holdings[0] * np.exp(dynamics.carry.sum() + given.shifts[:, 0].sum(0))
    variances = (1 - dynamics.rho[0] ** 2) * given.variances[:, 0].sum(0)
    values = np.empty(forwards.size)
    black_rows(contract.sign, forwards, contract.strike, variances, isinstance(contract, DigitalContract), values)
    return [case.discounted_notional * values]


class _Barrier:
    """Both estimators value what touching gains: the European payoff less the rebate. In and out follow by parity."""

    def __init__(self, case: PricingCase) -> None:
        contract, dynamics = case.contract, case.dynamics
        assert isinstance(contract, BarrierContract) and isinstance(dynamics, Lognormal)
        self._case, self._contract = case, contract
        self._rows = case.rows[: 1 + contract.watched]
        carry, variance = (np.append(0.0, steps[:, 0].cumsum()) for steps in (dynamics.carry, dynamics.variances))
        self._growth: Row = np.exp(carry[-1] - carry[self._rows])
        self._variance: Row = variance[-1] - variance[self._rows]
        self._european = self._black(case.holdings, np.zeros(1, np.int64))[0]

    def at_hit(self, paths: Paths) -> Row:
        """CMC₁: the Black-Scholes value from the first date on which the barrier is touched."""
        levels, touched = self._watch(paths)
        first = touched.argmax(0) + 1
        value = self._black(levels[first, np.arange(first.size)], first) - self._contract.rebate
        return self._price(value * touched.any(0))

    def by_step(self, paths: Paths) -> Row:
        """CMC₂: on each date before the touch, the value of touching on the very next one."""
        contract = self._contract
        levels, touched = self._watch(paths)
        gain, alive = np.zeros(levels.shape[1]), np.arange(levels.shape[1])
        for date in range(contract.watched):
            gain[alive] += self._touch_next(levels[date, alive], date)
            alive = alive[~touched[date, alive]]
        return self._price(gain)

    def combined(self, paths: Paths) -> list[Row]:
        """CMC′: the two have one mean, so their difference is a control."""
        at_hit = self.at_hit(paths)
        return [at_hit, self.by_step(paths) - at_hit]

    def _watch(self, paths: Paths) -> tuple[Grid, Array]:
        levels = self._contract.level.along(paths.spots, self._rows)
        return levels, self._contract.side * (levels[1:] - self._contract.barrier) >= 0  # type: ignore[return-value]

    def _price(self, gain: Row) -> Row:
        price: Row = self._contract.rebate + gain if self._contract.knock_in else self._european - gain
        return self._case.discounted_notional * price

    def _black(self, levels: Row, dates: Indices) -> Row:
        values = np.empty(levels.size)
        contract = self._contract
        black_rows(contract.sign, levels * self._growth[dates], contract.strike, self._variance[dates], False, values)
        return values

    def _touch_next(self, levels: Row, date: int) -> Row:
        """The paper's BS2, for any of the eight kinds."""
        contract = self._contract
        sign, side = contract.sign, contract.side
        whole, step = np.sqrt(self._variance[date]), np.sqrt(self._variance[date] - self._variance[date + 1])
        forwards = levels * self._growth[date]
        pays = np.log(forwards / max(contract.strike, 1e-290)) / whole - whole / 2
        touches = np.log(forwards / self._growth[date + 1] / contract.barrier) / step - step / 2
        rho = sign * side * step / whole
        asset = forwards * bivariate_normal(sign * (pays + whole), side * (touches + step), rho)
        cash = contract.strike * bivariate_normal(sign * pays, side * touches, rho)
        value: Row = sign * (asset - cash) - contract.rebate * ndtr(side * touches)
        return value
