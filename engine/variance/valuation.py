"""One case under one plan: draws go in; discounted payoffs and their controls come out."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.products.terms import barriers_of, jump_at
from requote.engine.sampling.base import Block
from requote.engine.sampling.matching import ON_PRICES
from requote.engine.spec.plan import Plan
from requote.engine.statistics.tally import Output
from requote.engine.variance.base import Conditioner, Technique
from requote.engine.variance.importance import DEFENSIVE, PathMaker, tilt_for
from requote.engine.variance.moment_matching import match_prices
from requote.engine.variance.registry import CONDITIONERS, CONTROLS

_MOST_VOLATILITY = 3.0
"""Beyond this total volatility a payoff's usual size no longer grows."""
_CONDITIONED_PRECISION = 1e-9
"""Conditioning may leave no noise at all, and its logarithms have ten digits."""
_OVERSHOOT = 0.25
"""In deviations: about how far a path that is too rare for a sample goes past a strike."""
JUMP_TAILS = {1: 0.16, 2: 0.023}
"""The shares of jumps that are so many deviations above their mean."""
_LIKELY = 0.5
"""With a greater chance of a touch, it is an escape that may be rare, and no drift finds that."""


class Samples(NamedTuple):
    """One block's values of one quantity, and of controls with a mean of zero."""

    values: Row
    controls: Sequence[Row] = ()


def payoff_scale(case: PricingCase) -> float:
    """About how far apart two paths' discounted payoffs lie."""
    binary = (case.contract.per_unit or case.contract.size) and case.contract.discontinuous
    return case.discounted_size * (1.0 if binary else min(case.total_volatility, _MOST_VOLATILITY))


class Valuation:
    """A case with the plan's tilt, conditioning and controls."""

    def __init__(self, case: PricingCase, plan: Plan, bumped: bool = False, finer: Self | None = None) -> None:
        """`bumped`: Greeks are wanted too. With a `finer` valuation, it merges the steps of that one's draws."""
        self.case, self._matching = case, plan.moment_matching
        tilt = partial(tilt_for, bumped=bumped) if plan.importance_sampling else None
        self.paths: PathMaker = PathMaker(case, tilt, finer.paths if finer else None)
        self._conditioner = CONDITIONERS[plan.conditioning](case) if plan.conditioning != "none" else None
        self._controls = [CONTROLS[name](case) for name in plan.controls]
        self._techniques: list[Technique] = [*self._controls, *filter(None, [self._conditioner])]
        self.controls = sum(each.width for each in self._techniques) - bool(self._conditioner)

    @property
    def smoother(self) -> Conditioner | None:
        """Its conditioning, if what that leaves doesn't jump."""
        return self._conditioner if self._conditioner and not self._conditioner.discontinuous else None

    @property
    def loadings(self) -> Row:
        return self._conditioner.loadings if self._conditioner else self.case.dynamics.loadings(self.case.holdings)

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""
        case, steps, assets = self.case, self.case.times.size, self.case.market.assets
        stepping = steps * max(assets, 1) * (case.dynamics.cost + 0.2 + 0.5 * (case.market.mixing is not None))
        watching = steps * (3 + 4 * case.contract.own_draws + 5 * (assets - 1)) * case.contract.continuous
        tilting = (40 + 2 * steps * self.paths.factors) * bool(self.paths.tilt)
        return 6 + stepping + watching + tilting + case.contract.cost + sum(each.cost for each in self._techniques)

    @cached_property
    def output(self) -> Output:
        case, contract, tilt = self.case, self.case.contract, self.paths.tilt
        # Over one step a bridge's chance of survival is smooth; over many it is as good as a jump.
        smooth = contract.continuous and case.times.size == 1 and case.dynamics.lognormal
        # A tilt leaves no rare path unseen; or, if it may have missed one, gives that its largest weight.
        weight = (0.0 if self._finds_all else 1 / DEFENSIVE) if tilt else 1.0
        weight *= self.smoother.tail_share if self.smoother else 1.0
        option = contract.vanilla or contract.average
        plain_call = option and option.sign > 0 and not tilt and not self._conditioner
        return Output(
            controls=self.controls,
            plateaus=(tilt.base, tilt.base) if tilt else case.plateaus,
            scale=payoff_scale(case),
            weighted=bool(tilt),
            growth=case.total_volatility if plain_call else None,
            precision=_CONDITIONED_PRECISION if self.smoother else Output.precision,
            outlier=max(weight * case.discounted_notional * contract.largest_jump, self._masked_tail),
            discontinuous=contract.discontinuous
            and (self._conditioner.discontinuous if self._conditioner else not smooth),
        )

    @property
    def _masked_tail(self) -> float:
        """A rebate's chance between dates moves every sample, which hides that none has reached a far strike."""
        contract = self.case.contract
        terms = contract.barrier or contract.touch
        masked = contract.continuous and terms and terms.option and terms.rebate and not self.paths.tilt
        return _OVERSHOOT * payoff_scale(self.case) if masked else 0.0

    @property
    def hides_slopes(self) -> bool:
        """Whether a Greek may lie in paths that a run doesn't meet, with nothing in its own samples to show that.

        Under a tilt it doesn't, unless that can miss them and the usual payoff's discounting keeps every sample moving.
        """
        tilt = self.paths.tilt
        return not tilt or (tilt.base != 0 and not self._finds_all)

    @property
    def _finds_all(self) -> bool:
        return self.case.searchable and sum(chance for chance, _ in self._touches()) < _LIKELY

    def _touches(self) -> Iterator[tuple[float, float]]:
        """About the chance of touching each barrier, and the effect of that."""
        case, contract = self.case, self.case.contract
        if (terms := contract.barrier or contract.touch) and contract.level.positive:
            level = float(contract.level.at(case.market.spots))
            for side, barrier in barriers_of(contract.corridor):
                distance = side * math.log(barrier / level) / case.total_volatility
                yield min(math.erfc(distance / math.sqrt(2)), 1.0), case.discounted_notional * jump_at(barrier, terms)

    def _turns_back(self) -> Iterator[tuple[float, float]]:
        """About the chance of touching a barrier and then crossing back over the strike, and its effect."""
        case, contract = self.case, self.case.contract
        if (terms := contract.barrier or contract.touch) and (option := terms.option) and contract.level.positive:
            level = float(contract.level.at(case.market.spots))
            for side, barrier in barriers_of(contract.corridor):
                if side != option.sign and option.strike > 0 and side * (barrier - option.strike) >= 0:
                    distance = side * math.log(barrier**2 / (level * option.strike)) / case.total_volatility
                    yield math.erfc(distance / math.sqrt(2)) / 2, _OVERSHOOT * payoff_scale(case)

    def rare_events(self, earlier: PricingCase | None) -> Iterator[tuple[float, float]]:
        """What a sample may be too small to hold: a path's chance of each event, and about its effect on the payoff."""
        case, jumps = self.case, self.case.dynamics.jumps
        if self.paths.tilt:
            return
        yield from self._touches()
        yield from self._turns_back()
        if jumps:
            shares = np.abs(case.holdings) / np.abs(case.holdings).sum()
            sizes = 0.5 * shares * np.hypot(jumps.mean, jumps.volatility)
            effects = self.output.scale * sizes / max(case.total_volatility, sizes.max() * case.contract.discontinuous)
            yield from zip(jumps.expected.sum(0).tolist(), effects.tolist(), strict=True)
            if earlier and earlier.dynamics.jumps:  # jumps that only one of the two cases has
                unshared = np.abs(jumps.expected.sum(0) - earlier.dynamics.jumps.expected.sum(0))
                yield from zip(unshared.tolist(), effects.tolist(), strict=True)
            else:  # where a control explains the usual jumps, those in one tail of their sizes carry the variance
                spreads = effects * jumps.volatility / (np.hypot(jumps.mean, jumps.volatility) + TINY)
                for reach, tail in JUMP_TAILS.items():
                    yield from zip((tail * jumps.expected.sum(0)).tolist(), (reach * spreads).tolist(), strict=True)

    def samples(self, block: PathBlock, where: Block) -> Samples:
        """Discounted payoffs and controls for one block of paths."""
        if self._matching in ON_PRICES:
            block = block.with_paths(match_prices(self._matching, self.case, block.paths, where))
        payoffs, *controls = self._conditioner.rows(block) if self._conditioner else [block.real_payoffs()]
        controls += [row for control in self._controls for row in control.rows(block)]
        if tilt := self.paths.tilt:
            return Samples(tilt.base + block.weighted(payoffs - tilt.base), [block.weighted(row) for row in controls])
        return Samples(payoffs, controls)
