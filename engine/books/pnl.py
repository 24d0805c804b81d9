"""What one unit of a line gains in other markets: by formula, or as differences on common draws."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from requote.engine.books.differences import Differences, Points, UnitPnl
from requote.engine.books.quoting import Priced, QuoteOf
from requote.engine.books.shifts import Stress, chances_to_exercise, moved
from requote.engine.cases.case import PolicyContract, PricingCase
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.lighter import Lightening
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


class Revaluation:
    """One line, ready to be valued in other markets.

    With a `slack` they are taken to be near. Its payoff is then smoothed, and its policies are fitted quickly. One
    serves another market if it loses no more there than so many default errors. An infinite slack also thins its steps.
    """

    def __init__(
        self, request: QuoteRequest, trade: Trade, priced: Priced, quote_of: QuoteOf, slack: float | None
    ) -> None:
        self.request, self.trade, self._priced, self._quote_of, self._slack = request, trade, priced, quote_of, slack
        self.held = self.today = PricingCase(trade, time_grid(trade, priced.steps_per_year))
        self.differences = Differences(priced.result, smooth=slack is not None)
        self._policies: list[PolicyContract] = []
        self._followed: list[tuple[bytes, PolicyContract]] = []
        """With a slack: the policies, each after a digest of what a trade must have in common with it."""
        self._lightening = Lightening()
        if (
            slack == math.inf
            and self.held.random
            and not (priced.early_exercise or priced.by_formula or self.held.probed)
        ):
            self._lightening = Lightening.for_greeks(self.held, may_coarsen=True, in_parts=False)
            self.today = self._lightening.of(self.held)
        if priced.early_exercise:
            method = Method(steps_per_year=request.method.steps_per_year)
            self.request = request.model_copy(update={"accuracy": Accuracy(), "method": method})
            self.today = self.case(trade)

    def anew(self) -> "Revaluation":
        """A copy of one that has not been used. Policies and blurs gather with use, and would change what follows."""
        copied = copy.copy(self)
        copied.differences = Differences(self._priced.result, smooth=self._slack is not None)
        copied._policies, copied._followed = list(self._policies), list(self._followed)
        return copied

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
        if trade.product.early_exercise and self._slack is not None:
            return self._under_a_quick_policy(trade, self._slack)
        if trade.product.early_exercise:
            trade = self._quote_of(self.request, trade).under_a_policy(self._policies)
        held, market, own = self.held, trade.market, self.held.market
        same = trade.contract is held.contract and _outline(trade) == _outline(held.trade)
        same = same and market.now == own.now and np.array_equal(market.pillars, own.pillars)
        case = PricingCase(trade, held.times) if same else self._on_own_grid(trade)
        return self._lightening.of(case) if case.random else case

    def _on_own_grid(self, trade: Trade) -> PricingCase:
        return PricingCase(trade, time_grid(trade, self._priced.steps_per_year or default_steps(trade)))

    def _under_a_quick_policy(self, trade: Trade, slack: float) -> PricingCase:
        key, most = digest_of([trade.contract, _outline(trade)]), slack * default_error(trade.size)
        for policy in (policy for its_key, policy in self._followed if its_key == key):
            if (case := policy.followed_in(trade)) and policy.staleness(case, self._priced.result.price) <= most:
                return case
        loss = _QUICK_LOSS * self._priced.errors.policy
        case = self._on_own_grid(self._quote_of(self.request, trade).under_a_policy(self._policies, loss))
        self._followed += [(key, case.policy)] if case.policy else []
        return case

    def known(self, case: PricingCase) -> float | None:
        """Its value, if that takes no paths."""
        if not case.random:
            return float(case.central.real_payoffs()[0])
        return closed_form(case) if self._priced.by_formula or not self.today.random else None


def _outline(trade: Trade) -> tuple[object, ...]:
    """What a grid's steps depend on, beside the contract, the time and the pillars."""
    market = trade.market
    return trade.model.type, list(market.surfaces), market.ex_times, market.mixing is None
