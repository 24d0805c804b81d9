"""The constant-volatility twin on the same Brownian motion (Ben Ameur, Breton and L'Ecuyer, 3.2)."""

from dataclasses import replace

import numpy as np

from engine.arrays import Row
from engine.controls.base import Control, Evidence
from engine.controls.call_spreads import CallSpreads
from engine.controls.european import EuropeanTwin
from engine.controls.geometric_asian import GeometricTwin
from engine.formulas.closed_forms import closed_form
from engine.market import Curve
from engine.models.base import Shocks
from engine.models.black_scholes import BlackScholes
from engine.models.stochastic_volatility import RandomVolatility
from engine.case import PricingCase


class ConstantVolatility(Control):
    """The trade under Black-Scholes when it has a formula there, and else the nearest thing that has."""

    def __init__(self, case: PricingCase) -> None:
        super().__init__(case)
        levels = np.sqrt(case.dynamics.typical_variances.sum(0) / case.dynamics.lengths.sum())
        market = replace(case.market, volatilities=[Curve(np.array([level]), np.empty(0)) for level in levels])
        self._twin = twin = PricingCase(replace(case.trade, market=market, model=BlackScholes()), case.times)
        self._mean = closed_form(twin)
        if self._mean is None:
            self._proxy = next(
                kind(twin) for kind in (GeometricTwin, CallSpreads, EuropeanTwin) if not kind.refusal(twin)
            )

    @staticmethod
    def refusal(case: PricingCase) -> str | None:
        if not isinstance(case.dynamics, RandomVolatility):
            return "it needs stochastic volatility"
        return None if case.contract.level.positive else "it needs weights that are not negative"

    def rows(self, evidence: Evidence) -> list[Row]:
        twin, shocks = self._twin, evidence.seen.paths.shocks
        paths = twin.dynamics.evolve(Shocks(shocks.normals, shocks.draws))
        seen = twin.observe(paths, evidence.seen.draws)
        return self._proxy.rows(Evidence(seen)) if self._mean is None else [twin.value(seen) - self._mean]

    @property
    def cost(self) -> float:
        return 10 + 1.3 * self.case.dynamics.carry.size
