"""Conditional Monte Carlo (Boyle, Broadie and Glasserman, section 2.8): part of the payoff is integrated by formula."""

import numpy as np
from scipy.special import ndtr

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import TINY, Flags, Grid, Indices, Row
from requote.engine.numerics.black import bivariate_normal, black_rows
from requote.engine.variance.base import Conditioner, Promise, Suggestions

_ONE_PLAIN_ASSET = "it needs one asset, held long, without cash dividends"


def final_law(block: PathBlock, drift: Grid | None = None) -> tuple[Row, Row]:
    """Given the volatility's Brownian motion, one asset's last level is lognormal: its forward and its log variance.

    `drift` is the mean of each step's second draw, which the part that is integrated takes its share of.
    """
    dynamics = block.case.dynamics
    assert dynamics.volatility
    given, (along, across) = (
        dynamics.volatility.volatility_paths(block.shocks, dynamics.today),
        dynamics.volatility.driver,
    )
    variances, shifts = across**2 * given.variances[:, 0], given.shifts[:, 0]
    if drift is not None:
        shifts = shifts - along * drift * np.sqrt(variances)
    return block.case.holdings[0] * np.exp(dynamics.carry.sum() + shifts.sum(0)), variances.sum(0)


class VolatilityPath(Conditioner):
    """Black's formula, given the volatility's path (Hull and White; Willard, with correlation)."""

    cost = 8

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        assert case.contract.vanilla and case.dynamics.volatility
        self._option, self._process = case.contract.vanilla, case.dynamics.volatility
        self.discontinuous = self._process.locked

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not case.dynamics.volatility or not case.contract.vanilla:
            return "it needs a European or a digital option under stochastic volatility"
        return None if case.one_plain_asset else _ONE_PLAIN_ASSET

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        return [(Promise.INTEGRATES, {"conditioning": "volatility_path"})]

    @property
    def loadings(self) -> Row:
        loadings = super().loadings
        loadings[:2] = np.hypot(*loadings[:2]) * self._process.driver
        return loadings if self.case.dynamics.jumps else self._process.driver

    def rows(self, block: PathBlock) -> list[Row]:
        option, (forwards, variances) = self._option, final_law(block)
        return [
            self.case.discounted_notional * black_rows(option.sign, forwards, option.strike, variances, option.digital)
        ]


class BarrierHit(Conditioner):
    """CMC₁: the Black-Scholes value from the first date on which the barrier is touched.

    It values what touching gains: the European payoff less the rebate. In and out follow by parity.
    """

    discontinuous = True

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        assert case.contract.barrier and case.dynamics.lognormal
        self._terms, by_step = case.contract.barrier, (case.dynamics.carry, case.dynamics.lognormal.variances)
        self._rows = case.rows[: 1 + self._terms.watched]
        carry, variance = (np.append(0.0, steps[:, 0].cumsum()) for steps in by_step)
        self._growth: Row = np.exp(carry[-1] - carry[self._rows])
        self._variance: Row = variance[-1] - variance[self._rows]
        self._european = self._black(case.holdings, np.zeros(1, np.int64))[0]

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        steps = case.dynamics.lognormal
        if not case.contract.barrier or case.contract.continuous:
            return "it needs a barrier with discrete monitoring"
        if not steps or not steps.variances.all():
            return "it needs black_scholes with a volatility above zero"
        return None if case.one_plain_asset else _ONE_PLAIN_ASSET

    @property
    def cost(self) -> float:
        return 25 + 1.5 * self.case.times.size

    def rows(self, block: PathBlock) -> list[Row]:
        levels, touched = self._watch(block.paths)
        first = touched.argmax(0) + 1
        value = self._black(levels[first, np.arange(first.size)], first) - self._terms.rebate
        return [self._price(value * touched.any(0))]

    def _watch(self, paths: Paths) -> tuple[Grid, Flags]:
        levels = self.case.contract.level.along(paths.at(self._rows))
        return levels, self._terms.side * (levels[1:] - self._terms.level) >= 0

    def _price(self, gain: Row) -> Row:
        price: Row = self._terms.rebate + gain if self._terms.knock_in else self._european - gain
        return self.case.discounted_notional * price

    def _black(self, levels: Row, dates: Indices) -> Row:
        option = self._terms.option
        return black_rows(option.sign, levels * self._growth[dates], option.strike, self._variance[dates], False)


class BarrierStep(BarrierHit):
    """CMC₂: on each date before the touch, the value of touching on the very next one."""

    @property
    def cost(self) -> float:
        return 500 * self.case.times.size

    def rows(self, block: PathBlock) -> list[Row]:
        levels, touched = self._watch(block.paths)
        gain, alive = np.zeros(levels.shape[1]), np.arange(levels.shape[1])
        for date in range(self._terms.watched):
            gain[alive] += self._touch_next(levels[date, alive], date)
            alive = alive[~touched[date, alive]]
        return [self._price(gain)]

    def _touch_next(self, levels: Row, date: int) -> Row:
        """The paper's BS2, for any of the eight kinds."""
        terms, option = self._terms, self._terms.option
        sign, side = option.sign, terms.side
        whole, step = np.sqrt(self._variance[date]), np.sqrt(self._variance[date] - self._variance[date + 1])
        forwards = levels * self._growth[date]
        pays = np.log(forwards / max(option.strike, TINY)) / whole - whole / 2
        touches = np.log(forwards / self._growth[date + 1] / terms.level) / step - step / 2
        rho = sign * side * step / whole
        asset = forwards * bivariate_normal(sign * (pays + whole), side * (touches + step), rho)
        cash = option.strike * bivariate_normal(sign * pays, side * touches, rho)
        value: Row = sign * (asset - cash) - terms.rebate * ndtr(side * touches)
        return value


class BarrierCombined(BarrierStep):
    """CMC′: the two have one mean, so their difference is a control."""

    width = 2

    def rows(self, block: PathBlock) -> list[Row]:
        at_hit, by_step = BarrierHit.rows(self, block)[0], super().rows(block)[0]
        return [at_hit, by_step - at_hit]
