"""The European twin: the same strike and expiry with no path dependence."""

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence, need_lognormal_level, value_shares
from engine.formulas.log_portfolio import LogPortfolio
from engine.models.black_scholes import Lognormal
from engine.case import PricingCase


def _final_level(case: PricingCase) -> LogPortfolio:
    assert isinstance(case.dynamics, Lognormal)
    return LogPortfolio(case.dynamics, np.ones(case.times.size), value_shares(case))


class EuropeanTwin(Control):
    """On the geometric basket, scaled to the level's forward. A contract with no strike gets one at the forward."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        self._portfolio = _final_level(case)
        law = self._portfolio.law()
        growth = np.exp(case.dynamics.carry[::-1].cumsum(0)[::-1])
        forward = case.holdings @ growth[0]
        paid = case.dynamics.dividends * growth / np.exp(case.dynamics.carry)
        strike = getattr(case.contract, "strike", None)
        strike = forward if strike is None else strike + paid.sum(0) @ (case.holdings / case.market.spots)
        self._sign, self._strike = getattr(case.contract, "sign", 1), strike * law.forward / forward
        self._mean = law.option(self._sign, self._strike)

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        reason = need_lognormal_level(case)
        return reason or (
            None if _final_level(case).law().covers(1.0) else "these jumps need some volatility beside them"
        )

    def rows(self, evidence: Evidence) -> list[Row]:
        levels = np.exp(self._portfolio.along(evidence.seen.paths))
        return [np.maximum(self._sign * (levels - self._strike), 0.0) - self._mean]
