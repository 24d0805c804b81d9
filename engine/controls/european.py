"""The European twin: the same strike and expiry with no path dependence."""

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence, need_lognormal_level, value_shares
from engine.formulas.log_portfolio import LogPortfolio
from engine.models.black_scholes import Lognormal
from engine.world import World


def _final_level(world: World) -> LogPortfolio:
    assert isinstance(world.dynamics, Lognormal)
    return LogPortfolio(world.dynamics, np.ones(world.times.size), value_shares(world))


class EuropeanTwin(Control):
    """On the geometric basket, scaled to the level's forward. A contract with no strike gets one at the forward."""

    def __init__(self, world: World) -> None:
        super().__init__(world)
        self._portfolio = _final_level(world)
        law = self._portfolio.law()
        growth = np.exp(world.dynamics.carry[::-1].cumsum(0)[::-1])
        forward = world.holdings @ growth[0]
        paid = world.dynamics.dividends * growth / np.exp(world.dynamics.carry)
        strike = getattr(world.contract, "strike", None)
        strike = forward if strike is None else strike + paid.sum(0) @ (world.holdings / world.market.spots)
        self._sign, self._strike = getattr(world.contract, "sign", 1), strike * law.forward / forward
        self._mean = law.option(self._sign, self._strike)

    @staticmethod
    def refusal(world: World) -> str | None:
        reason = need_lognormal_level(world)
        return reason or (
            None if _final_level(world).law().covers(1.0) else "these jumps need some volatility beside them"
        )

    def rows(self, evidence: Evidence) -> list[Row]:
        levels = np.exp(self._portfolio.along(evidence.seen.paths))
        return [np.maximum(self._sign * (levels - self._strike), 0.0) - self._mean]
