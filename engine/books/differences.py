"""What one unit of a trade gains from one case to another, on the same draws."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from requote.engine.cases.case import VALUE, PathBlock, PricingCase
from requote.engine.cases.coupling import Coupling
from requote.engine.cases.probe import bias_scale
from requote.engine.greeks.payoffs import Blurred, Conditioned
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.pricing.policies import DECISIVE_NOISE
from requote.engine.products.contract import Contract
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.errors import PricingError
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Estimate, QuoteResult
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import REPLICATES
from requote.engine.variance.registry import CONDITIONERS
from requote.engine.variance.valuation import Valuation, payoff_scale

_BLOCK_DRAWS, _BLOCK_PATHS = 2**17, 4096
"""As in a quote, so that a block fits the cache."""
_FEW = 5
"""Fewer paths than this can't show how far apart payoffs lie."""
_SHOWING = REPLICATES
"""With so many paths that move, the replicates begin to show their spread."""
_CONCEIVABLE = 0.01
"""An event is allowed for if the paths hold about this many."""
_LEAST_WIDE, _WIDEST = 1.4, 2.0
"""The best dimension is drawn with this variance plus the total volatility, and at most this deviation. Its weight then
bounds a call's payoff, of which the replicates' means would be too skewed for their spread to show their error."""
_SAME_BIAS = 0.1
"""The distance of a scenario beyond which its grid is probed anew, since today's bias says little of that there."""
_TIED = 3.0
"""Standard errors within which keeping a trade may be better than ending it, although it seems worse."""
_BLUR = 1.5
"""In deviations."""
_SPARSITY = 8
"""One path in so many watches all of a barrier's dates."""

Smoothed = Callable[[PathBlock], Grid]
"""(row, path): a payoff's smoothed values, and then a blur's check."""


@dataclass(eq=False)
class UnitPnl:
    """One unit's, from one case to another."""

    replicates: Row = field(default_factory=lambda: np.zeros(REPLICATES))
    """Each is an independent estimate of the P&L."""
    variance: float = 0.0
    """What their spread can't show, and more paths would reduce."""
    bias: float = 0.0
    """About the change in the bias of the line's grid, or of its exercise policy."""
    probed: float = 0.0
    """That change with its sign, where the grid was probed in both markets or the payoff was blurred."""
    failure: str | None = None
    exercised: bool = False
    """The trade is best ended at once in the second case."""


@dataclass(frozen=True)
class Points:
    """A run of each replicate's points, whose means are their share of the mean over `total` points."""

    key: int
    start: int
    count: int
    total: int


class _Side:
    """One case, and its weighted sums over the paths so far."""

    def __init__(self, case: PricingCase, smoothed: Smoothed | None) -> None:
        self.case, self.smoothed = case, smoothed
        self.sums: Grid = np.zeros((0, REPLICATES))
        """(row, replicate): its value, and then a policy's other rows or a blur's check."""
        self.grid_bias, self.is_probed = 0.0, False
        self.failure: str | None = None

    @cached_property
    def probe(self) -> tuple[PricingCase, float] | None:
        """A coarser case, and the share of the difference from it that is this one's bias."""
        case = self.case
        if not case.random or not case.probed or case.policy or case.thinned_steps.size > case.times.size / 2:
            return None
        return case.thinned, bias_scale(case) / (bias_scale(case.thinned) - bias_scale(case))

    def add(self, paths: PathBlock, block: Block, weights: Row) -> None:
        valued = self.smoothed or _plain_rows
        rows = valued(paths)
        if not len(self.sums):
            self.sums = np.zeros((len(rows), REPLICATES))
        replicates = slice(block.first, block.first + block.replicates)
        self.sums[:, replicates] += (weights * rows).reshape(len(rows), block.replicates, -1).sum(2)
        if self.is_probed and (probe := self.probe):
            self.grid_bias += probe[1] * float(weights @ (paths.under(probe[0]).payoffs - paths.payoffs))

    def value(self, masses: Row, points: Points) -> tuple[UnitPnl, Row]:
        """As a gain from nothing, with the choice to end at once; and a blur's check.

        The weights add up to `masses` and not to the count. That noise is taken off with the other replicates' mean,
        which brings no bias.
        """
        means = (self.sums.sum(1, keepdims=True) - self.sums) / (masses.sum() - masses)
        rows, policy = (self.sums - means * (masses - points.count)) / points.total, self.case.policy
        if not policy:
            probed = self.grid_bias / (REPLICATES * points.total)
            return UnitPnl(rows[VALUE], probed=probed), rows[1:].sum(0)
        errors = rows.std(1, ddof=1) / math.sqrt(REPLICATES)
        each = [Estimate(value=value, std_error=error) for value, error in zip(rows.mean(1), errors, strict=True)]
        decision = policy.decide(each, DECISIVE_NOISE)
        added = decision.value - each[VALUE].value
        found = UnitPnl(np.full(REPLICATES, decision.value) if decision.exercised else rows[VALUE] + added)
        found.exercised = decision.exercised
        if not decision.exercised or abs(added) < _TIED * math.hypot(errors[VALUE], policy.loss):
            found.variance = decision.exercised * errors[VALUE] ** 2
            found.bias = math.hypot(policy.loss, decision.dates_bias, TINY)
        return found, np.zeros(REPLICATES)


class Differences:
    """For one trade, which has this `quote` today.

    If they are `smooth`, a small move changes every path a little, and not a few by a whole jump. The payoff is then
    conditioned as its quote was, or else blurred. Most of a blur's bias is the same in both, and the rest is measured.
    """

    def __init__(self, quote: QuoteResult, smooth: bool) -> None:
        assert quote.error_parts
        self._price, self._bias, self._smooth = quote.price, quote.error_parts.bias, smooth
        self._conditioner = CONDITIONERS.get(quote.method.conditioning or "none")
        self._blurs: dict[int, tuple[Contract, Blurred | None]] = {}

    def between(self, cases: Sequence[PricingCase], pairs: Sequence[tuple[int, int]], points: Points) -> list[UnitPnl]:
        """For some pairs of the cases, at least one of which is random. The first case is today's.

        Where many dates only watch a barrier, most paths skip most of them, and a few make up for that.
        """
        sparse = [case.sparse for case in cases if case.random and not case.policy and case.sparse]
        if not self._smooth or len(sparse) < len(cases) or points.count < _SPARSITY**2:
            return self._between(cases, pairs, points)
        twins = [
            twin for case, each in zip(cases, sparse, strict=True) for twin in (case, case.with_contract(each.contract))
        ]
        few = Points(
            stream(points.key, "fine"), *(each // _SPARSITY for each in (points.start, points.count, points.total))
        )
        both = self._between(twins, [(2 * one + at, 2 * other + at) for one, other in pairs for at in (0, 1)], few)
        found = self._between(sparse, pairs, points)
        for pnl, fine, coarse in zip(found, both[::2], both[1::2], strict=True):
            pnl.replicates += fine.replicates - coarse.replicates
            pnl.variance, pnl.failure = pnl.variance + fine.variance, pnl.failure or fine.failure
        return found

    def _between(self, cases: Sequence[PricingCase], pairs: Sequence[tuple[int, int]], points: Points) -> list[UnitPnl]:
        sides, paths = [_Side(case, self._smoothed(case)) for case in cases], REPLICATES * points.total
        distances = [distance(cases[one], cases[other]) for one, other in pairs]
        probed = [each > _SAME_BIAS for each in distances]
        for pair, anew in zip(pairs, probed, strict=True):
            for at in pair:
                sides[at].is_probed |= anew
        lead = next(case for case in cases if case.random)
        masses, jump, deviation = self._simulate(sides, lead, points)
        values, found = [None if side.failure else side.value(masses, points) for side in sides], []
        for (one, other), apart, anew in zip(pairs, distances, probed, strict=True):
            if not ((first := values[one]) and (second := values[other])):
                found.append(UnitPnl(failure=sides[other].failure or sides[one].failure))
                continue
            (before, its_check), (after, check) = first, second
            pnl = UnitPnl(after.replicates - before.replicates, after.variance + before.variance)
            pnl.exercised, check = after.exercised, check - its_check
            blurred = beyond_noise(check.mean(), 2 * check.std(ddof=1) / math.sqrt(REPLICATES))
            pnl.probed = (after.probed - before.probed) * anew + math.copysign(blurred, check.mean())
            pnl.bias = self._by_steps(cases[one], cases[other], apart, deviation) * points.count / points.total
            pnl.bias = math.hypot(pnl.bias, self._by_policies(cases[one], before, cases[other], after, apart))
            # One more path may be unseen, that moves unlike the rest.
            size = jump if _jumps(sides[cases.index(lead)]) else jump * apart
            pnl.variance += (size / paths) ** 2 * min(paths * apart, 1.0) * points.count / points.total
            found.append(pnl)
        return found

    def _by_steps(self, one: PricingCase, other: PricingCase, apart: float, deviation: float) -> float:
        """Two fits of a surface have tables that err in their own ways."""
        before, after = one.computed_bias, other.computed_bias
        fits = ([each.marks for each in case.market.surfaces.values()] for case in (one, other))
        grown = abs(after.of_price - before.of_price) + after.tables * bool(operator.ne(*fits))
        return max(self._bias, deviation * before.of_price) * apart + deviation * grown

    def _by_policies(
        self, one: PricingCase, before: UnitPnl, other: PricingCase, after: UnitPnl, apart: float
    ) -> float:
        """Policies of one family lose alike in two markets that are near, but for how well each suits its own."""
        held = [(case, case.policy) for case, own in ((one, before), (other, after)) if case.policy and own.bias]
        stale = max((policy.staleness(case, self._price) for case, policy in held), default=0.0)
        alike = len(held) == 2 and held[0][1].family is not None and held[0][1].family == held[1][1].family
        return stale + (apart * max(before.bias, after.bias) if alike else math.hypot(before.bias, after.bias))

    def _smoothed(self, case: PricingCase) -> Smoothed | None:
        """The cases of one contract share a blur. A barrier's chance of survival between dates is smooth as it is."""
        contract, kind = case.contract, self._conditioner
        if case.policy or not (self._smooth and case.random):
            return None
        if kind and not (kind.discontinuous or contract.fixed_ahead or kind.refusal(case)):
            return Conditioned(kind(case)).on(case)
        if contract.continuous and (contract.barrier or contract.touch):
            return None
        key = hash((id(contract), case.times.tobytes()))
        if key not in self._blurs:
            blur = Scales(case).blur(_BLUR, by_bucket=False) if contract.blurs else None
            self._blurs[key] = contract, Blurred(case, blur) if blur else None
        blurred = self._blurs[key][1]
        return blurred.on(case) if blurred else None

    def _simulate(self, sides: Sequence[_Side], lead: PricingCase, points: Points) -> tuple[Row, float, float]:
        """Returns the sum of each replicate's weights, how far a rare path's payoff may lie, and their deviation."""
        masses, jump, deviation, grids = np.zeros(REPLICATES), 0.0, 0.0, defaultdict[object, list[_Side]](list)
        for side in sides:
            grids[side.case.market.now, side.case.times.tobytes(), side.case.random].append(side)
        for block, draws, weights in _blocks([alike[0].case for alike in grids.values()], sides, lead, points):
            masses[block.first : block.first + block.replicates] += weights.reshape(block.replicates, -1).sum(1)
            for alike, own in zip(grids.values(), draws, strict=True):
                paths = first = alike[0].case.on(own)
                for side in (each for each in alike if not each.failure):
                    paths = first if side is alike[0] else _in_case(side.case, paths, first)
                    try:
                        may_fail = side.case.contract.reads_assets and not len(side.sums)
                        if side is not sides[0] and (may_fail or not side.smoothed):
                            paths.real_payoffs()
                        side.add(paths, block, weights)
                    except PricingError as error:
                        side.failure = str(error)
                    if side.case is lead and not jump:
                        jump = _unseen_jump(lead, paths.payoffs, weights, points, _jumps(side))
                        deviation = math.sqrt(np.cov(paths.payoffs, aweights=weights))
        return masses, jump, deviation


def _plain_rows(paths: PathBlock) -> Grid:
    return paths.followed if paths.case.policy else paths.payoffs[None]


def _in_case(case: PricingCase, last: PathBlock, first: PathBlock) -> PathBlock:
    """The draws of two blocks. Under surfaces the shocks differ, as their correlations follow from the smiles."""
    if case.dynamics is last.case.dynamics:
        return last.under(case)
    alike = type(case.dynamics) is type(first.case.dynamics) and not case.dynamics.smiles
    return first.under(case) if alike else case.on(first.draws)


def _blocks(
    grids: Sequence[PricingCase], sides: Sequence[_Side], lead: PricingCase, points: Points
) -> Iterator[tuple[Block, list[Cube], Row]]:
    """Each block, its draws as a case on each of the grids takes them, and the paths' weights."""
    random, factors = [case for case in grids if case.random], max(side.case.factors for side in sides)
    coupling, plan = Coupling(random, mirrored=False), Plan(sampler="sobol", construction=lead.contract.construction)
    emphasis = coupling.emphasis(lead, lead.dynamics.loadings(lead.holdings))
    source = Source(plan, points.key, coupling.lengths, factors, emphasis)
    most = 1 << max(min(_BLOCK_DRAWS // source.dimensions, _BLOCK_PATHS), 8).bit_length() - 1
    count = min(points.count, most)
    together = min(most // count, REPLICATES)
    deviation = min(math.sqrt(_LEAST_WIDE + lead.total_volatility), _WIDEST)
    for start in range(points.start, points.start + points.count, count):
        for first in range(0, REPLICATES, together):
            block = Block(first, together, start, count)
            shared, weights = source.widened_draws(block, deviation)
            draws = [
                coupling.draws_for(random.index(case), shared)
                if case.random
                else np.zeros((case.times.size, factors, block.size))
                for case in grids
            ]
            yield block, draws, weights


def _jumps(side: _Side) -> bool:
    return side.case.contract.discontinuous and not side.smoothed


def _unseen_jump(case: PricingCase, payoffs: Row, weights: Row, points: Points, jumps: bool) -> float:
    """How far the payoff of one more path may lie from the rest, beyond what the replicates' spread shows.

    Unless it `jumps`, every path that pays unlike the median also moves, so the more there are, the less is unseen.
    """
    gaps = weights * (payoffs - np.median(payoffs))
    differing, usual = weights[gaps != 0], payoff_scale(case)
    if differing.size >= _FEW:
        usual = max(2 * float(gaps.std()), math.sqrt(gaps @ gaps / (differing @ differing)))
    usual = max(usual, case.discounted_notional * case.contract.largest_jump)
    unseen = 1.0 if jumps else math.sqrt(_SHOWING / max(differing.size, _SHOWING))
    events = Valuation(case, Plan()).rare_events(None)
    rare = [effect for chance, effect in events if chance * REPLICATES * points.total > _CONCEIVABLE]
    return max(unseen * usual, *rare, TINY)


def distance(one: PricingCase, other: PricingCase) -> float:
    """About how far a path moves from one case to the other, in deviations of the spot at expiry; at most 1."""
    before, after, volatility = one.market, other.market, one.total_volatility
    if not (one.random and other.random) or one.trade.model != other.trade.model:
        return 1.0
    deviations = [np.sqrt(case.dynamics.typical_variances.sum(0)) for case in (one, other)]
    moves = np.abs(after.spots / before.spots - 1) + np.abs(deviations[1] - deviations[0])
    moves += np.abs(other.dynamics.carry.sum(0) - one.dynamics.carry.sum(0))
    moves += np.abs(other.dynamics.dividends.sum(0) - one.dynamics.dividends.sum(0)) / before.spots
    found = moves.max() / volatility + abs(other.discounted_notional / one.discounted_notional - 1)
    found += np.abs(after.correlation - before.correlation).max() + math.sqrt(
        abs(after.now - before.now) / one.trade.years
    )
    found += max((abs(surface.skew) for surface in after.surfaces.values()), default=0.0) * math.sqrt(one.trade.years)
    return min(float(found), 1.0)
