"""The geometric Asian (Kemna and Vorst), on a weighted geometric basket (Lidebrandt, 4.1.1 and 4.3)."""

from functools import cached_property

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.formulas.log_portfolio import LogLaw, LogPortfolio
from requote.engine.formulas.transform import TransformLaw
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.products.terms import Average


class GeometricOption:
    """An option on factor × exp(X), where X is the mean log return to the fixings that remain.

    For a geometric average on one asset that is the contract itself. For an arithmetic one the factor gives it the mean
    of the average's unknown part, and the strike takes in past fixings and each dividend grown to the later fixings.
    """

    def __init__(self, case: PricingCase, average: Average) -> None:
        dynamics, shares = case.dynamics, case.value_shares
        self._sign, self._spot = average.sign, float(case.holdings.sum())
        fixings = case.rows[1 : 1 + average.remaining] - 1
        later = average.remaining - np.searchsorted(fixings, np.arange(case.times.size))
        # A floating strike has no room for past fixings, so there the option is on the geometric average of them all.
        whole = average.geometric or average.strike is None
        by_step = later / (average.count if whole else average.remaining)
        self._average = LogPortfolio(dynamics, by_step, shares)
        if whole:
            with np.errstate(divide="ignore"):
                logs = np.log(average.past).sum() + average.remaining * np.log(self._spot)
            self._factor, self._strike = max(float(np.exp(logs / average.count)), TINY), average.strike
        self._law: LogLaw | TransformLaw
        if average.strike is None:
            self._final = LogPortfolio(dynamics, np.ones(by_step.size), shares)
            self._law = LogPortfolio(dynamics, by_step - 1, shares).law(numeraire=self._final)
            return
        self._law = self._average.exact_law()
        if not whole:
            growth = np.exp(dynamics.carry.cumsum(0))
            paid = growth * (dynamics.dividends / growth).cumsum(0)
            lost = paid[fixings].sum(0) @ (case.holdings / case.market.spots)
            self._factor = growth[fixings].sum(0) @ case.holdings / average.count / self._law.forward
            self._strike = average.strike + (lost - average.past_total) / average.count

    @property
    def tractable(self) -> bool:
        return self._law.covers((self._strike or 0.0) / self._factor)

    @cached_property
    def mean(self) -> float:
        """This is the undiscounted mean of its payoff."""
        if self._strike is not None:
            return self._factor * self._law.option(self._sign, self._strike / self._factor)
        return self._factor * self._final.law().forward * self._law.option(-self._sign, self._spot / self._factor)

    def payoffs(self, paths: Paths) -> Row:
        average = self._factor * np.exp(self._average.along(paths))
        excess = (
            self._spot * np.exp(self._final.along(paths)) - average if self._strike is None else average - self._strike
        )
        return np.maximum(self._sign * excess, 0.0)
