"""The geometric Asian as a control (Kemna and Vorst), on a weighted geometric basket (Lidebrandt, 4.1.1 and 4.3)."""

from functools import cached_property

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence, need_lognormal_level, one_heston_asset, value_shares
from engine.formulas.heston import HestonLaw
from engine.formulas.log_portfolio import LogLaw, LogPortfolio
from engine.models.black_scholes import Lognormal
from engine.products.asian import AsianContract
from engine.case import PricingCase, default_steps


class GeometricTwin(Control):
    """An option on factor × exp(X), where X is the mean log return to the fixings that remain.

    For a geometric average on one asset that is the contract itself. For an arithmetic one the factor gives it the mean
    of the average's unknown part, and the strike takes in past fixings and each dividend grown to the later fixings.
    """

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        contract, dynamics = case.contract, case.dynamics
        assert isinstance(contract, AsianContract)
        self._contract, self._spot = contract, float(case.holdings.sum())
        fixings, shares = case.rows[1 : 1 + contract.remaining] - 1, value_shares(case)
        later = contract.remaining - np.searchsorted(fixings, np.arange(case.times.size))
        # A floating strike has no room for past fixings, so there the twin is the geometric average of them all.
        whole = contract.geometric or contract.strike is None
        by_step = later / (contract.count if whole else contract.remaining)
        self._average = LogPortfolio(dynamics, by_step, shares)
        if whole:
            with np.errstate(divide="ignore"):
                logs = np.log(contract.past).sum() + contract.remaining * np.log(self._spot)
            self._factor, self._strike = float(np.exp(logs / contract.count)), contract.strike
        self._law: LogLaw | HestonLaw
        if contract.strike is None:
            self._final = LogPortfolio(dynamics, np.ones(by_step.size), shares)
            self._law = LogPortfolio(dynamics, by_step - 1, shares).law(numeraire=self._final)
            return
        self._law = self._average.exact_law()
        if not whole:
            growth = np.exp(dynamics.carry.cumsum(0))
            lost = (growth * (dynamics.dividends / growth).cumsum(0))[fixings].sum(0) @ (
                case.holdings / case.market.spots
            )
            self._factor = growth[fixings].sum(0) @ case.holdings / contract.count / self._law.forward
            self._strike = contract.strike + (lost - contract.past_total) / contract.count

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not isinstance(case.contract, AsianContract):
            return "it needs an Asian option"
        if one_heston_asset(case) and case.contract.strike is not None:
            # Its mean is that of continuous time, which a coarse grid's paths don't have.
            if case.dynamics.lengths.max() * (default_steps(case.trade) or 0) > 1.05:
                return "under heston it needs at least the default steps_per_year"
        elif reason := need_lognormal_level(case):
            return reason
        if type(case.dynamics) is Lognormal or GeometricTwin(case).tractable:
            return None
        return "its mean is out of reach here: too little volatility, too many fixings, or too far a strike"

    @property
    def tractable(self) -> bool:
        return self._law.covers((self._strike or 0.0) / max(self._factor, 1e-290))

    @cached_property
    def mean(self) -> float:
        """The twin's discounted price."""
        sign, factor = self._contract.sign, max(self._factor, 1e-290)
        if self._strike is not None:
            return self.case.discounted_notional * factor * self._law.option(sign, self._strike / factor)
        return self.case.discounted_notional * factor * self._final.law().forward * self._law.option(-sign, self._spot / factor)

    def rows(self, evidence: Evidence) -> list[Row]:
        paths = evidence.seen.paths
        average = self._factor * np.exp(self._average.along(paths))
        excess = (
            self._spot * np.exp(self._final.along(paths)) - average if self._strike is None else average - self._strike
        )
        return [np.maximum(self.case.discounted_notional * self._contract.sign * excess, 0.0) - self.mean]
