"""Events that the model knows to be rare, so that an error bar can allow for them when a sample holds none."""

import math
from collections.abc import Iterator

import numpy as np

from engine.models.merton import JumpDiffusion
from engine.products.barrier import BarrierContract
from engine.case import PricingCase


def rare_events(case: PricingCase, scale: float, earlier: PricingCase | None) -> Iterator[tuple[float, float]]:
    """A path's chance of each, and about its effect on a discounted payoff whose usual spread is `scale`."""
    contract, dynamics = case.contract, case.dynamics
    if isinstance(contract, BarrierContract) and contract.level.positive:
        level = float(contract.level.at(case.market.spots))
        distance = contract.side * math.log(contract.barrier / level) / case.total_volatility
        payoff = max(contract.sign * (contract.barrier - contract.strike), 0.0)
        yield min(math.erfc(distance / math.sqrt(2)), 1.0), case.discounted_notional * abs(payoff - contract.rebate)
    if isinstance(dynamics, JumpDiffusion):
        shares = np.abs(case.holdings) / np.abs(case.holdings).sum()
        sizes = 0.5 * shares * np.hypot(dynamics.jump_mean, dynamics.jump_volatility)
        effects = (scale * sizes / max(case.total_volatility, sizes.max() * contract.discontinuous)).tolist()
        expected = dynamics.expected_jumps.sum(0)
        yield from zip(expected.tolist(), effects, strict=True)
        if earlier and isinstance(earlier.dynamics, JumpDiffusion):  # jumps that only one of the two worlds has
            yield from zip(np.abs(expected - earlier.dynamics.expected_jumps.sum(0)).tolist(), effects, strict=True)
