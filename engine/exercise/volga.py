"""Volga under a policy. A policy that stayed as the volatility moved would lose by the move's square.

That is a large part of a second derivative, so each point of the difference has a policy of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from requote.engine.cases.case import DOUBT, LEFTOVER, VALUE, PathBlock, PricingCase
from requote.engine.exercise.contract import FittedContract
from requote.engine.exercise.fitting import fewer_paths, fit, fitting_cost, unfitted
from requote.engine.exercise.frozen import CHECKS
from requote.engine.exercise.policy import Policy
from requote.engine.greeks.payoffs import Payoff
from requote.engine.greeks.risks import Axis
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.stencils import Stencil, wide_stencil
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.variance.valuation import payoff_scale

_GAUSSIAN_WIDTH, _OTHER_WIDTH = 0.2, 0.35
"""In scales, of which another model's is half its volatility. The policies' losses count over the step's square."""
_NEAR_BOUNDARY = 3.0
"""The exercise boundary moves with the volatility. The step narrows once a spot's scale is under its broad one over
this, so that the boundary doesn't pass the spot."""
_DOUBT = 0.4
_FITS = 4.0
"""All the points together get the paths of so many of the quote's own fits."""
_UNEVEN_LOSS = 0.4
"""The share of the policy's loss by which one point's may differ from the others'."""
_UNFOLLOWED_LOSS = 0.5
"""What a policy that stays may lose, as a share of all that exercise can gain, times the relative move's square."""


@dataclass(frozen=True)
class Refits:
    """The points of each asset's difference, with a policy for each."""

    stencils: list[Stencil]
    policies: list[Policy]
    """The first is today's market's."""
    uneven_loss: float
    """By how much that one's loss may differ from the others'."""
    work: float = 0.0

    @classmethod
    def unfitted(cls, contract: FittedContract) -> "Refits":
        """With the contract's own policy for every point, and all that this may lose."""
        case = contract.case
        scales, stencils, widest = Scales(case), [], 0.0
        for asset in range(case.market.assets):
            spot, axis = Axis("spot", asset=asset), Axis("volatility", asset=asset)
            width = _GAUSSIAN_WIDTH if case.dynamics.gaussian else _OTHER_WIDTH
            width *= min(_NEAR_BOUNDARY * (scales.of(spot) / scales.broad(spot)).item(), 1.0)
            stencils.append(replace(wide_stencil(scales, width, 2, axis), doubt=_DOUBT))
            widest = max(widest, abs(stencils[-1].steps / scales.of(axis)).item())
        most = min(contract.forgone, payoff_scale(case))
        return cls(stencils, [contract.policy], _UNFOLLOWED_LOSS * most * widest**2)

    def stencil(self, axis: Axis) -> Stencil:
        return self.stencils[axis.asset or 0]

    def nearest(self, case: PricingCase) -> Policy:
        """By the volatilities, since a re-quote moves the spots and the time as well."""

        def distance(policy: Policy) -> float:
            pairs = zip(policy.case.market.volatilities, case.market.volatilities, strict=True)
            return float(sum(abs(own.values[-1] - moved.values[-1]) for own, moved in pairs))

        return min(self.policies, key=distance)


def fit_refits(contract: FittedContract, paths: int, key: int) -> Program[Refits]:
    """All are fitted on the same draws, so that they lose much alike. `paths` are those of the contract's own."""
    own, fixed = contract.policy.case, Refits.unfitted(contract)
    factors, policies = own.pricing.risk_factors, []
    moves = [factors.move()] + [
        Axis("volatility", asset=asset).move(factors, offset * stencil.steps)
        for asset, stencil in enumerate(fixed.stencils)
        for offset in stencil.offsets
        if offset
    ]
    fewer = fewer_paths(contract.policy, paths, _FITS / len(moves))
    for move in moves:
        policies.append(policy := unfitted(own.on(own.pricing.shifted(move))))
        if not (yield from time_is_left()) or not (yield from fit(policy, fewer, key)):
            return fixed
    uneven_loss = _UNEVEN_LOSS * contract.loss * (paths / fewer) ** 0.5
    return Refits(fixed.stencils, policies, uneven_loss, len(policies) * fitting_cost(contract.policy, fewer))


class Refitted(Payoff):
    """Under each market's own policy. Its last row is what today's alone may lose."""

    checks, swaps = (*CHECKS, "policy"), False

    def __init__(self, case: PricingCase, refits: Refits) -> None:
        super().__init__(case)
        self._case, self._refits = case, refits

    def on(self, case: PricingCase) -> Callable[[PathBlock], Grid]:
        assert isinstance(case.policy, FittedContract)
        contract = replace(case.policy, policy=self._refits.nearest(case))
        loss = self._refits.uneven_loss * (case is self._case)

        def rows(block: PathBlock) -> Grid:
            followed = contract.follow(block)
            return np.vstack([followed[[VALUE, LEFTOVER, DOUBT]], np.full(followed.shape[1], loss)])

        return rows
