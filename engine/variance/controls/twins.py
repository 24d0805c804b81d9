"""Controls that are the nearest trade with a formula."""

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.formulas.closed_forms import closed_form, has_law
from requote.engine.formulas.geometric import GeometricOption
from requote.engine.formulas.log_portfolio import LogPortfolio
from requote.engine.numerics.arrays import Row
from requote.engine.variance.base import Control, Promise, Suggestions, is_terminal, need_lognormal_level
from requote.engine.variance.controls.call_spreads import CallSpreads


def _final_level(case: PricingCase) -> LogPortfolio:
    return LogPortfolio(case.dynamics, np.ones(case.times.size), case.value_shares)


class EuropeanTwin(Control):
    """On the geometric basket, scaled to the level's forward. A contract with no strike gets one at the forward."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        self._portfolio, contract, dynamics = _final_level(case), case.contract, case.dynamics
        law, growth = self._portfolio.law(), np.exp(dynamics.carry[::-1].cumsum(0)[::-1])
        forward, paid = case.holdings @ growth[0], dynamics.dividends * growth / np.exp(dynamics.carry)
        signed = contract.final_option or contract.average or (contract.touch and contract.touch.option)
        struck = signed or contract.extreme
        strike = forward
        if struck and struck.strike is not None:
            strike = struck.strike + paid.sum(0) @ (case.holdings / case.market.spots)
        self._sign, self._strike = signed.sign if signed else 1, strike * law.forward / forward
        self._mean = law.option(self._sign, self._strike)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if reason := need_lognormal_level(case):
            return reason
        return None if _final_level(case).law().covers(1.0) else "these jumps need some volatility beside them"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        useless = case.contract.average or case.contract.per_unit or case.contract.size or is_terminal(case)
        return [] if useless else [(Promise.LOOSE_TWIN, {"controls": ("european",)})]

    def rows(self, block: PathBlock) -> list[Row]:
        levels = np.exp(self._portfolio.along(block.paths))
        return [np.maximum(self._sign * (levels - self._strike), 0.0) - self._mean]


class GeometricTwin(Control):
    """The geometric Asian. Under Heston its mean is that of continuous time, so it takes off the steps' bias too."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        assert case.contract.average
        self._option = GeometricOption(case, case.contract.average)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        average, dynamics = case.contract.average, case.dynamics
        if not average:
            return "it needs an Asian option"
        if case.usual_step and has_law(case) and average.strike is not None:
            if dynamics.lengths.max() > 1.05 * case.usual_step:
                return "under heston it needs at least the default steps_per_year"
        elif reason := need_lognormal_level(case):
            return reason
        if dynamics.lognormal or GeometricOption(case, average).tractable:
            return None
        return "its mean is out of reach here: too little volatility, too many fixings, or too far a strike"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        average = case.contract.average
        itself = average and average.geometric and case.market.assets == 1
        return (
            [(Promise.CLOSE_TWIN, {"controls": ("geometric_asian",)})]
            if case.contract.level.linear and not itself
            else []
        )

    def rows(self, block: PathBlock) -> list[Row]:
        return [self.case.discounted_notional * (self._option.payoffs(block.paths) - self._option.mean)]


class ConstantVolatility(Control):
    """The trade under Black-Scholes (Ben Ameur, Breton and L'Ecuyer, 3.2) or, with no formula, its best control."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        self._twin = twin = case.with_constant_volatility()
        self._mean = closed_form(twin)
        if self._mean is None:
            self._proxy = next(
                kind(twin) for kind in (GeometricTwin, CallSpreads, EuropeanTwin) if not kind.refusal(twin)
            )

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not case.dynamics.volatility:
            return "it needs stochastic volatility with no leverage"
        return None if case.contract.level.positive else "it needs weights that are not negative"

    @staticmethod
    def suggestions(case: PricingCase) -> Suggestions:
        return [(Promise.LOOSE_TWIN, {"controls": ("constant_volatility",)})]

    def rows(self, block: PathBlock) -> list[Row]:
        twin = block.under(self._twin)
        return self._proxy.rows(twin) if self._mean is None else [twin.payoffs - self._mean]

    @property
    def cost(self) -> float:
        return 10 + 1.3 * self.case.dynamics.carry.size
