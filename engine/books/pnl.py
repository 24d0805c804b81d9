"""What one unit of a line gains in other markets: by formula, or as differences on common draws."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from requote.engine.books.differences import Differences, Points, UnitPnl
from requote.engine.books.quoting import Priced, QuoteOf
from requote.engine.books.shifts import Stress, chances_to_exercise, moved
from requote.engine.cases.case import PolicyContract, PricingCase
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.formulas.closed_forms import closed_form
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.identity import digest_of
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.method import Accuracy, Method
from requote.engine.statistics.run import default_error

_QUICK_LOSS = 4.0
"""A policy that is fitted on a quarter of the paths loses about so many times as much."""
_QUICK_ERROR = 30.0
"""Its dates are those of a quote with so many times the default error."""


class Revaluation:
    """One line, ready to be valued in other markets.

    Where those are `near`, its jumps are blurred, and one quickly fitted policy serves for them all.
    """

    def __init__(self, request: QuoteRequest, trade: Trade, priced: Priced, quote_of: QuoteOf, near: bool) -> None:
        self.request, self.trade, self._priced, self._quote_of = request, trade, priced, quote_of
        self.held = self.today = PricingCase(trade, time_grid(trade, priced.steps_per_year))
        self.differences = Differences(priced.errors.bias, near, priced.result.method.conditioning)
        self._policies: list[PolicyContract] = []
        self._loss = _QUICK_LOSS * priced.errors.policy if near else None
        if priced.early_exercise:
            accuracy = Accuracy(std_error=_QUICK_ERROR * default_error(trade.size) if near else None)
            method = Method(steps_per_year=request.method.steps_per_year)
            self.request = request.model_copy(update={"accuracy": accuracy, "method": method})
            self.today = self.case(trade)

    def pnls(self, stresses: Sequence[Stress], points: Points) -> list[UnitPnl]:
        """A trade that is best ended on the way to a scenario gains what it has by then."""
        ways = {stress: [stress] for stress in stresses}
        for stress, way in ways.items():
            with suppress(InvalidRequest, PricingError):  # The scenario itself then fails.
                way[:0] = chances_to_exercise(self.request, self.held, stress)
        found, by_grid = dict[Stress, UnitPnl](), defaultdict[object, list[tuple[Stress, PricingCase]]](list)
        share, known = points.count / points.total, self.known(self.today)
        for stress in dict.fromkeys(each for way in ways.values() for each in way):
            may_pause()
            found[stress] = pnl = UnitPnl()
            try:
                trade, paid = moved(self.request, self.held, stress)
                pnl.replicates += share * paid
                case = self.case(trade)
                if not case.policy and (ending := trade.immediate_value) is not None:
                    pnl.exercised = math.isclose(ending, case.central.payoffs[0])
                if known is not None and (value := self.known(case)) is not None:
                    pnl.replicates += share * (value - known)
                else:
                    by_grid[case.market.now, case.times.tobytes()].append((stress, case))
            except (InvalidRequest, PricingError) as error:
                pnl.failure = str(error)
        for alike in by_grid.values():
            cases, pairs = [self.today, *(case for _, case in alike)], [(0, 1 + at) for at in range(len(alike))]
            for (stress, _), pnl in zip(alike, self.differences.between(cases, pairs, points), strict=True):
                pnl.replicates += found[stress].replicates
                pnl.exercised |= found[stress].exercised
                found[stress] = pnl
        for pnl in found.values():
            if not np.isfinite(pnl.replicates).all():
                pnl.failure = pnl.failure or "Its value overflowed."
        return [
            next((found[each] for each in ways[stress] if found[each].exercised), found[stress]) for stress in stresses
        ]

    def case(self, trade: Trade) -> PricingCase:
        """On the steps of the line's quote, and under a policy if it needs one."""
        today, steps = self.today, self._priced.steps_per_year
        market, own = trade.market, today.market
        alike = (market.surfaces.keys(), market.ex_times) == (own.surfaces.keys(), own.ex_times)
        alike = alike and type(trade.model) is type(today.trade.model)
        follows = today.policy and self._loss is not None and alike and digest_of(trade.contract) == self._digest
        if today.policy and follows and (case := today.policy.followed_in(trade)):
            return case
        if trade.product.early_exercise:
            trade = self._quote_of(self.request, trade).under_a_policy(self._policies, self._loss)
        same = alike and trade.contract is today.contract and (market.mixing is None) == (own.mixing is None)
        if same and market.now == own.now and np.array_equal(market.pillars, own.pillars):
            return PricingCase(trade, today.times)
        return PricingCase(trade, time_grid(trade, steps or default_steps(trade)))

    @cached_property
    def _digest(self) -> bytes:
        return digest_of(self.trade.contract)

    def known(self, case: PricingCase) -> float | None:
        """Its value, if that takes no paths."""
        if not case.random:
            return float(case.central.real_payoffs()[0])
        return closed_form(case) if self._priced.by_formula or not self.today.random else None
