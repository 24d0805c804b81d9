"""A finished computation, written up as a quote's result."""

import math
from dataclasses import dataclass
from typing import Any, get_args

from engine.anchors import StoredGreek
from engine.errors import PricingError
from engine.greeks.choice import fallback_notice
from engine.greeks.report import report
from engine.grid_bias import Stepped
from engine.notices import stepped_notices
from engine.plan import Plan
from engine.results import AnchorUsed, Estimate, Greeks, Notice, QuoteResult
from engine.simulation import Simulation
from engine.spec.method import Greek, GreekEstimator, Method
from engine.case import PricingCase

_NOISE = 2.0
"""Standard errors of a stencil's check that are put down to chance."""


@dataclass(frozen=True)
class Answer:
    case: PricingCase
    method: Method
    """As the caller sent it."""
    seed: int
    warnings: list[Notice]
    """Those that the request itself gave rise to."""

    def exact(self, price: float, greeks: Greeks | None) -> QuoteResult:
        """By formula or, when nothing is random, from the one path."""
        if not math.isfinite(price):
            raise PricingError("The price overflowed: the model's parameters are too extreme for this horizon.")
        formula = self.case.random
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

    def simulated(self, stepped: Stepped[Simulation]) -> QuoteResult:
        run, greeks = stepped.run, _greeks_of(stepped)
        plan, link, fit = run.experiment.plan, run.experiment.link, run.fit()
        used, coupling = None, self.method.coupling
        if link:
            earlier = link.anchor.model_dump(include={"id", "price", "std_error", "seed", "as_of"})
            used = AnchorUsed(**earlier, beta=fit.beta, correlation=fit.correlation)
            coupling = "mirrored" if link.mirrored else "aligned"
        return QuoteResult(
            price=fit.value,
            std_error=stepped.std_error(),
            confidence_interval=fit.interval_for(stepped.std_error()),
            paths=run.paths,
            seed=self.seed,
            converged=stepped.converged,
            method=self._resolved(plan, greeks, closed_form=False, resimulation=coupling),
            anchor=used,
            greeks=greeks,
            warnings=[*self.warnings, *stepped_notices(self.case, plan, fit, stepped), *self._fallbacks(greeks)],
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
        return fallback_notice(self.case, self.method, greeks.estimators) if greeks else []


def measured_greeks(stepped: Stepped[Simulation]) -> dict[Greek, list[StoredGreek]]:
    """Each with the error of its paths, and its allowances for bias, apart."""
    run, simulation = stepped.run, stepped.run.experiment
    earlier = simulation.link.greeks if simulation.link else {}
    greeks: dict[Greek, list[StoredGreek]] = {greek: [] for greek in simulation.places}
    for greek, outputs in simulation.places.items():
        for asset, output in enumerate(outputs):
            fit, stencil = run.fit(output), 0.0
            if greek in simulation.checks:
                check = run.fit(simulation.checks[greek][asset])
                stencil = math.sqrt(max(check.value**2 - _NOISE**2 * check.variance, 0.0))
            if greek in earlier:  # the anchor's many paths saw what these few may not
                stencil = max(stencil, min(abs(fit.beta), 1.0) * earlier[greek][asset].stencil_bias)
            greeks[greek].append(
                StoredGreek(
                    value=fit.value, std_error=fit.std_error, grid_bias=stepped.allowance(output), stencil_bias=stencil
                )
            )
    return greeks


def _greeks_of(stepped: Stepped[Simulation]) -> Greeks | None:
    simulation = stepped.run.experiment
    if not simulation.places:
        return None
    values = {
        greek: [
            Estimate(value=each.value, std_error=math.hypot(each.std_error, each.grid_bias, each.stencil_bias))
            for each in found
        ]
        for greek, found in measured_greeks(stepped).items()
    }
    return report(values, {greek: each.name for greek, each in simulation.sensitivities[0].estimators.items()})
