"""A finished computation, written up as a quote's result."""

import math
from dataclasses import dataclass
from typing import Any, get_args

from engine.errors import PricingError
from engine.greeks.choice import fallback_notice
from engine.greeks.report import report
from engine.notices import simulation_notices
from engine.plan import Plan
from engine.results import AnchorUsed, Estimate, Greeks, Notice, QuoteResult
from engine.simulation import Simulation
from engine.spec.method import GreekEstimator, Method
from engine.statistics.run import Run
from engine.world import World


@dataclass(frozen=True)
class Answer:
    world: World
    method: Method
    """As the caller sent it."""
    seed: int
    warnings: list[Notice]
    """Those that the request itself gave rise to."""

    def exact(self, price: float, greeks: Greeks | None) -> QuoteResult:
        """By formula or, when nothing is random, from the one path."""
        if not math.isfinite(price):
            raise PricingError("The price overflowed: the model's parameters are too extreme for this horizon.")
        formula = self.world.random
        return QuoteResult(
            price=price + 0.0,
            std_error=0.0,
            confidence_interval=(price, price),
            paths=0,
            seed=self.seed,
            converged=True,
            method=self._resolved(Plan(), greeks, closed_form=formula, resimulation=self.method.coupling),
            greeks=greeks,
            warnings=self.warnings + ([] if formula else self._fallbacks(greeks)),
        )

    def simulated(self, run: Run[Simulation], converged: bool) -> QuoteResult:
        plan, link, fit, greeks = run.experiment.plan, run.experiment.link, run.fit(), _greeks_of(run)
        used, coupling = None, self.method.coupling
        if link:
            earlier = link.anchor.model_dump(include={"id", "price", "std_error", "seed", "as_of"})
            used = AnchorUsed(**earlier, beta=fit.beta, correlation=fit.correlation)
            coupling = "mirrored" if link.mirrored else "aligned"
        return QuoteResult(
            price=fit.value,
            std_error=fit.std_error,
            confidence_interval=fit.interval,
            paths=run.paths,
            seed=self.seed,
            converged=converged,
            method=self._resolved(plan, greeks, closed_form=False, resimulation=coupling),
            anchor=used,
            greeks=greeks,
            warnings=[*self.warnings, *simulation_notices(self.world, plan, fit, converged), *self._fallbacks(greeks)],
        )

    def _resolved(self, plan: Plan, greeks: Greeks | None, **resolved: Any) -> Method:
        """A mix of estimators is reported as `auto`, so that the method can be sent back."""
        if greeks:
            first, *others = set(greeks.estimators.values())
            resolved["greeks"] = first if not others and first in get_args(GreekEstimator) else "auto"
            if resolved["greeks"] in ("central", "forward"):
                resolved["common_random_numbers"] = self.method.common_random_numbers is not False
            else:
                resolved |= {"bump": None, "common_random_numbers": None}
        return plan.reported(self.method, seed=self.seed, **resolved)

    def _fallbacks(self, greeks: Greeks | None) -> list[Notice]:
        return fallback_notice(self.world, self.method, greeks.estimators) if greeks else []


def _greeks_of(run: Run[Simulation]) -> Greeks | None:
    simulation = run.experiment
    if not simulation.places:
        return None
    estimators = simulation.sensitivities[0].estimators
    values = {
        greek: [
            Estimate(value=fit.value, std_error=math.hypot(fit.std_error, estimators[greek].bias * fit.value))
            for fit in map(run.fit, outputs)
        ]
        for greek, outputs in simulation.places.items()
    }
    return report(values, {greek: estimator.name for greek, estimator in estimators.items()})
