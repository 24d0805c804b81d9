"""What one unit of a line gains in some scenarios: by formula, or as differences on the draws of today's case."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from requote.engine.books.quoting import Priced, QuoteOf
from requote.engine.books.shifts import Stress, chances_to_exercise, moved
from requote.engine.cases.case import VALUE, PathBlock, PolicyContract, PricingCase
from requote.engine.cases.coupling import Coupling
from requote.engine.cases.grid import time_grid
from requote.engine.cases.probe import bias_scale
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.formulas.closed_forms import closed_form
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.pricing.policies import DECISIVE_NOISE
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.method import Accuracy, Method
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import REPLICATES
from requote.engine.variance.valuation import Valuation, payoff_scale

_BLOCK_DRAWS, _BLOCK_PATHS = 2**17, 4096
"""As in a quote, so that a block fits the cache."""
_FEW = 5
"""Fewer paths than this can't show how far apart payoffs lie."""
_CONCEIVABLE = 0.01
"""An event is allowed for if the paths hold about this many."""
_LEAST_WIDE, _WIDEST = 1.4, 2.0
"""The best dimension is drawn with this variance plus the total volatility, and at most this deviation. Its weight then
bounds a call's payoff, of which the replicates' means would be too skewed for their spread to show their error."""
_SAME_BIAS = 0.1
"""The distance of a scenario beyond which its grid is probed anew, since today's bias says little of that there."""
_TIED = 3.0
"""Standard errors within which keeping a trade may be better than ending it, although it seems worse."""


@dataclass(eq=False)
class UnitPnl:
    """One unit's, in one scenario."""

    replicates: Row
    """Each is an independent estimate of the P&L."""
    variance: float = 0.0
    """What their spread can't show, and more paths would reduce."""
    bias: float = 0.0
    """About the change in the bias of the line's grid, or of its exercise policy."""
    probed: float = 0.0
    """That change with its sign, where the grid was probed in both markets."""
    failure: str | None = None
    exercised: bool = False
    """The trade is best ended at the scenario's time."""


@dataclass(frozen=True)
class Points:
    """A run of each replicate's points, whose means are their share of the mean over `total` points."""

    key: int
    start: int
    count: int
    total: int


def _centred(sums: Grid, masses: Row, count: int) -> Grid:
    """Weighted sums by (scenario, replicate), less the noise of weights that add up to `masses` and not to `count`.

    The mean that this takes is the other replicates', so it brings no bias.
    """
    means = (sums.sum(1, keepdims=True) - sums) / (masses.sum() - masses)
    centred: Grid = sums - means * (masses - count)
    return centred


def _choose(pnl: UnitPnl, side: int, policy: PolicyContract, rows: Grid) -> None:
    """Add what the choice to end at once gives, in the scenario (side 1) or today (−1), and the policy's biases."""
    errors = rows.std(1, ddof=1) / math.sqrt(REPLICATES)
    means = [Estimate(value=value, std_error=error) for value, error in zip(rows.mean(1), errors, strict=True)]
    decision = policy.decide(means, DECISIVE_NOISE)
    added = decision.value - means[VALUE].value
    pnl.replicates += side * (decision.value - rows[VALUE] if decision.exercised else added)
    pnl.exercised = decision.exercised and side > 0
    if not decision.exercised or abs(added) < _TIED * math.hypot(errors[VALUE], policy.loss):
        pnl.variance += decision.exercised * errors[VALUE] ** 2
        pnl.bias = math.hypot(pnl.bias, policy.loss, decision.dates_bias)


def _probe_of(case: PricingCase) -> tuple[PricingCase, float] | None:
    """A coarser case, and the share of the difference from it that is this one's bias. None if there is no probe."""
    if not case.random or not case.probed or case.policy or case.thinned_steps.size > case.times.size / 2:
        return None
    coarse = case.thinned
    return coarse, bias_scale(case) / (bias_scale(coarse) - bias_scale(case))


def _bias_on(block: PathBlock, probe: tuple[PricingCase, float] | None, weights: Row) -> float:
    """The block's paths show this much bias, in their weighted sum."""
    return probe[1] * float(weights @ (block.under(probe[0]).payoffs - block.payoffs)) if probe else 0.0


class Revaluation:
    """One line, ready to be valued in scenarios."""

    def __init__(self, request: QuoteRequest, priced: Priced, quote_of: QuoteOf) -> None:
        self._request, self._priced, self._quote_of = request, priced, quote_of
        self.trade = trade = resolve(request, request.history)
        self._held = self._base = PricingCase(trade, time_grid(trade, priced.steps_per_year))
        self._policies: list[PolicyContract] = []
        if priced.early_exercise:
            method = Method(steps_per_year=request.method.steps_per_year)
            self._request = request.model_copy(update={"accuracy": Accuracy(), "method": method})
            self._base = self._case(trade)

    def pnls(self, stresses: Sequence[Stress], points: Points) -> list[UnitPnl]:
        """A trade that is best ended on the way to a scenario gains what it has by then."""
        ways = {stress: [stress] for stress in stresses}
        for stress, way in ways.items():
            with suppress(InvalidRequest, PricingError):  # The scenario itself then fails.
                way[:0] = chances_to_exercise(self._request, self._held, stress)
        found = {stress: UnitPnl(np.zeros(REPLICATES)) for way in ways.values() for stress in way}
        by_grid = defaultdict(list)
        share, known = points.count / points.total, self._known(self._base)
        for stress, pnl in found.items():
            may_pause()
            try:
                trade, paid = moved(self._request, self._held, stress)
                pnl.replicates += share * paid
                case = self._case(trade)
                if not case.policy and (ending := trade.immediate_value) is not None:
                    pnl.exercised = math.isclose(ending, case.central.payoffs[0])
                if known is not None and (value := self._known(case)) is not None:
                    pnl.replicates += share * (value - known)
                else:
                    by_grid[case.market.now, case.times.tobytes(), case.factors, case.random].append(
                        (case, stress, pnl)
                    )
            except (InvalidRequest, PricingError) as error:
                pnl.failure = str(error)
        for alike in by_grid.values():
            self._simulate(alike, points)
        for pnl in found.values():
            if not np.isfinite(pnl.replicates).all():
                pnl.failure = pnl.failure or "Its value overflowed."
        return [
            next((found[each] for each in ways[stress] if found[each].exercised), found[stress]) for stress in stresses
        ]

    def _case(self, trade: Trade) -> PricingCase:
        base = self._base
        if self._priced.early_exercise:
            trade = self._quote_of(self._request, trade).under_a_policy(self._policies)
        same = trade.contract is base.contract and (trade.market.mixing is None) == (base.market.mixing is None)
        return PricingCase(trade, base.times if same else time_grid(trade, self._priced.steps_per_year))

    def _known(self, case: PricingCase) -> float | None:
        if not case.random:
            return float(case.central.real_payoffs()[0])
        return closed_form(case) if self._priced.by_formula else None

    def _simulate(self, alike: list[tuple[PricingCase, Stress, UnitPnl]], points: Points) -> None:
        """For cases that have one clock and one grid."""
        base, paths = self._base, REPLICATES * points.total
        jump, sums, masses = 0.0, np.zeros((len(alike), REPLICATES)), np.zeros(REPLICATES)
        deviation, followed = 0.0, dict[PricingCase, Grid]()
        distances, probe_of = [self._distance(case, stress) for case, stress, _ in alike], cache(_probe_of)
        probed = [bool(probe_of(base)) and distance > _SAME_BIAS for distance in distances]

        def add_rows(paths: PathBlock) -> None:
            if paths.case.policy:
                rows = followed.setdefault(paths.case, np.zeros((len(paths.followed), REPLICATES)))
                rows[:, replicates] += (weights * paths.followed).reshape(len(rows), block.replicates, -1).sum(2)

        for block, today, draws, weights in self._blocks(alike[0][0], points):
            payoffs, replicates = today.payoffs, slice(block.first, block.first + block.replicates)
            jump = jump or max(self._usual_jump(payoffs, weights), self._rare_jump(paths))
            deviation = deviation or math.sqrt(np.cov(payoffs, aweights=weights))
            masses[replicates] += weights.reshape(block.replicates, -1).sum(1)
            add_rows(today)
            todays_bias = _bias_on(today, probe_of(base), weights) if any(probed) else 0.0
            for (case, _, pnl), own_sums, anew in zip(alike, sums, probed, strict=True):
                # Under surfaces a step's correlations follow from the smiles, which the scenario moves.
                same_shocks = draws is today.draws and not case.dynamics.smiles
                try:
                    add_rows(later := today.under(case) if same_shocks else case.on(draws))
                    changes = later.real_payoffs() - payoffs
                except PricingError as error:
                    pnl.failure = str(error)
                    continue
                own_sums[replicates] += (weights * changes).reshape(block.replicates, -1).sum(1)
                pnl.probed += (_bias_on(later, probe_of(case), weights) - todays_bias) / paths if anew else 0.0
        centred = _centred(sums, masses, points.count)
        for (case, _, pnl), own_sums, distance in zip(alike, centred, distances, strict=True):
            pnl.replicates += own_sums / points.total
            grown = deviation * max(case.computed_bias.of_price - base.computed_bias.of_price, 0.0)
            pnl.bias = (self._priced.errors.bias * distance + grown) * points.count / points.total
            # One more path may be unseen, that moves unlike the rest.
            size = jump if base.contract.discontinuous else jump * distance
            pnl.variance = (size / paths) ** 2 * min(paths * distance, 1.0)
            for side, each in ((-1, base), (1, case)):
                if each.policy and not pnl.failure:
                    _choose(pnl, side, each.policy, _centred(followed[each], masses, points.count) / points.total)

    def _blocks(self, other: PricingCase, points: Points) -> Iterator[tuple[Block, PathBlock, Cube, Row]]:
        """Each block of today's paths, the same draws as the other case takes them, and the paths' weights."""
        base = self._base
        random = [case for case in (base, other) if case.random]
        coupling, lead = Coupling(random, mirrored=False), random[0]
        plan = Plan(sampler="sobol", construction=lead.contract.construction)
        factors = max(case.factors for case in random)
        source = Source(
            plan, points.key, coupling.lengths, factors, coupling.emphasis(lead, lead.dynamics.loadings(lead.holdings))
        )
        most = 1 << max(min(_BLOCK_DRAWS // source.dimensions, _BLOCK_PATHS), 8).bit_length() - 1
        count = min(points.count, most)
        together = min(most // count, REPLICATES)
        same_grid = base.market.now == other.market.now and np.array_equal(base.times, other.times)
        deviation = min(math.sqrt(_LEAST_WIDE + lead.total_volatility), _WIDEST)
        for start in range(points.start, points.start + points.count, count):
            for first in range(0, REPLICATES, together):
                block = Block(first, together, start, count)
                shared, weights = source.widened_draws(block, deviation)
                today, later = (
                    coupling.draws_for(random.index(case), shared)
                    if case.random
                    else np.zeros((case.times.size, case.factors, block.size))
                    for case in (base, other)
                )
                yield block, base.on(today), today if same_grid and len(random) == 2 else later, weights

    def _usual_jump(self, payoffs: Row, weights: Row) -> float:
        """How far apart two paths' payoffs lie if they differ: from the sample, unless nearly all of it pays alike."""
        gaps = weights * (payoffs - np.median(payoffs))
        if (differing := weights[gaps != 0]).size < _FEW:
            return payoff_scale(self._base) if self._base.random else TINY
        return max(2 * float(gaps.std()), math.sqrt(gaps @ gaps / (differing @ differing)))

    def _rare_jump(self, paths: int) -> float:
        """The largest that the terms tell of, and that so many paths might have met."""
        base = self._base
        events = Valuation(base, Plan()).rare_events(None) if base.random else ()
        effects = [effect for chance, effect in events if chance * paths > _CONCEIVABLE]
        return max([base.discounted_notional * base.contract.largest_jump, *effects])

    def _distance(self, case: PricingCase, stress: Stress) -> float:
        """About how far the scenario moves a path, in deviations of the spot at expiry; at most 1."""
        base = self._base
        if not base.random:
            return 1.0
        years, passed = base.trade.years, case.market.now - base.market.now
        spots, volatilities, rates, correlations = (
            np.abs(base.risk_factors.largest(stress.move, kind))
            for kind in ("spot", "volatility", "rate", "correlation")
        )
        spot = (spots / base.market.spots).max() + volatilities.max() * math.sqrt(years) + rates[0] * years
        return min(float(spot / base.total_volatility + correlations.max(initial=0.0)) + math.sqrt(passed / years), 1.0)
