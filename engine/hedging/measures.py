"""One case under the pricing measure and under the real one, and its constant-volatility twin under both."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.cases.requests import RealWorld
from requote.engine.hedging.endings import Conditional, Endings, Sampled
from requote.engine.hedging.formula import Diffusion
from requote.engine.hedging.terms import EventBounds
from requote.engine.market.market import Curve
from requote.engine.variance.conditioning import final_law
from requote.engine.variance.importance import Tilt, mixture_tilt
from requote.engine.variance.pilot import Pilot, Route

_RARE = 0.067
"""A default that is less likely than this, a deviation and a half out, gains from importance sampling."""
_UNSHIFTED = 0.5
"""The share of paths that then keep their law, so that one sample serves the costs and a rare default alike."""


class Measure:
    """A case with an asset that grows as the measure has it, and how its paths end."""

    def __init__(self, case: PricingCase, side: int, conditioned: bool, risk_price: float = 0.0) -> None:
        """`conditioned`: on the volatility's path. The volatility's Brownian motion drifts at its `risk_price`."""
        self.case, self._side, self._conditioned = case, side, conditioned
        dynamics = case.dynamics
        self.law = Diffusion(
            float(case.holdings[0]), float(dynamics.carry.sum()), float(dynamics.typical_variances.sum())
        )
        """The twin's. Under Black-Scholes without cash dividends, its final level is the case's own."""
        self._drift = None
        if risk_price and dynamics.volatility:  # all of it goes on the draw that the asset doesn't share
            self._drift = (risk_price * np.sqrt(dynamics.lengths) / dynamics.volatility.driver[1])[:, None]

    def endings(self, block: PathBlock, scale: float = 1.0) -> Endings:
        """`scale` multiplies today's spot."""
        case = self.case if scale == 1 else self.case.bumped(spot=(scale - 1) * self.case.market.spots)
        draws = block.draws
        if self._drift is not None:
            draws = draws.copy()
            draws[:, 1] += self._drift
        return (
            Conditional(*final_law(case.on(draws), self._drift))
            if self._conditioned
            else Sampled.of(case.on(draws), self._side)
        )

    def twin_endings(self, block: PathBlock) -> Endings:
        """The same draws under a constant drift and volatility, and without cash dividends."""
        law, dynamics = self.law, self.case.dynamics
        if not (self._conditioned and dynamics.volatility):
            return Sampled.of(block.under(self._twin), self._side)
        driver, profile = dynamics.volatility.driver, np.sqrt(dynamics.lengths / dynamics.lengths.sum())
        explained = driver[0] ** 2 * law.variance
        normals = np.tensordot(np.outer(profile, driver), block.draws[:, :2], 2)
        forwards = law.level * np.exp(law.growth + driver[0] * law.deviation * normals - explained / 2)
        return Conditional(forwards, np.full(forwards.size, law.variance - explained))

    @cached_property
    def _twin(self) -> PricingCase:
        curves = _growing(self.law.growth / self.case.trade.years)
        return self.case.with_constant_volatility(**curves, dividends=(), fractions=())


class Measures:
    """In the real world the asset grows at `drift`, and the volatility's driver drifts at the price of its risk."""

    def __init__(self, case: PricingCase, real_world: RealWorld, side: int, conditioned: bool = False) -> None:
        self.case, self.conditioned, self._terms = case, conditioned, (real_world, side, conditioned)
        real = replace(case.trade, market=replace(case.market, **_growing(real_world.drift)))
        self.priced = Measure(case, side, conditioned)
        self.real = Measure(PricingCase(real, case.times), side, conditioned, real_world.volatility_risk_price)
        self.level = self.priced.law.level

    def on(self, case: PricingCase) -> "Measures":
        """The same on another grid."""
        return self if case is self.case else Measures(case, *self._terms)

    def towards_default(self, bounds: EventBounds, insist: bool) -> Callable[[PricingCase], Tilt] | None:
        """Importance sampling, on any grid. None when default is too common for it to pay."""

        def search(case: PricingCase) -> tuple[Pilot, list[Route]]:
            real = self.on(case).real
            pilot = Pilot(case, lambda block: real.endings(block).defaults(bounds))
            return pilot, pilot.routes()

        found = search(self.case)
        if not insist and not 0 < sum(route.mass for route in found[1]) < _RARE:
            return None
        return lambda case: mixture_tilt(case, *(found if case is self.case else search(case)), _UNSHIFTED)


def _growing(rate: float) -> dict[str, Any]:
    """The fields of a market in which the asset grows at this rate."""
    return {"rate": Curve.constant(rate), "yields": [Curve.constant(0.0)]}
