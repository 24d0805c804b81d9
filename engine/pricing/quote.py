"""One quote, from a request and the trade's anchors to a result and a new anchor."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from engine.anchors.anchor import Anchor, StoredGreek
from engine.anchors.control import AnchorControl, choose_anchor
from engine.cases.case import PricingCase
from engine.cases.grid import default_steps, time_grid
from engine.cases.grid_bias import GridRun
from engine.cases.requests import QuoteRequest
from engine.cases.trade import Trade
from engine.formulas.closed_forms import closed_form, on_a_surface
from engine.greeks.base import report, with_expiries
from engine.greeks.choice import check_greeks, fallback_notice
from engine.greeks.exact import certain_greeks, formula_greeks
from engine.numerics.arrays import power_of_two
from engine.numerics.rounds import Program
from engine.pricing.answer import BaseQuote, Finished
from engine.pricing.auto import Auto
from engine.pricing.convergence import converge, measured_greeks
from engine.pricing.details import Details
from engine.pricing.notices import grid_notices
from engine.pricing.simulation import Simulation
from engine.sampling.splitmix import stream
from engine.spec.errors import InvalidRequest, invalid
from engine.spec.method import Greek, SamplerName
from engine.spec.plan import Plan, crude_plan, named_choices, wants_formula
from engine.spec.results import AnchorUsed, Greeks, Notice, QuoteResult
from engine.spec.times import Clock
from engine.statistics.run import FIRST_SAMPLES, Goal, Run
from engine.variance.controls.hedges import FEWEST_HEDGES
from engine.variance.registry import CONTROLS, applicable, objections, restricted

_GREEK_ORDER: tuple[Greek, ...] = ("delta", "vega", "rho", "theta", "gamma", "vega_by_expiry")
_NEAR = 1e-3
"""The distance within which a tight anchor leaves other techniques little to gain."""
_WORTH_ITS_COST = 0.7
"""An anchor's case adds about half to the cost of a path, so it must leave at most this share of the variance."""
_SAMPLES_FOR_GREEKS = 4 * FIRST_SAMPLES
_HEDGED_STEPS = 32
"""The steps that a named hedge gets, when the contract's own dates are too few."""


class Quote(BaseQuote):
    """A trade that nobody chooses when to end: by formula, or by simulation."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        super().__init__(request, trade)
        self.greeks = [greek for greek in _GREEK_ORDER if greek in request.greeks]
        self.named = named_choices(self.method)
        for name in ("early_exercise", "branches"):
            if getattr(self.method, name) is not None:
                raise invalid(f"method.{name}", f"It applies to bermudan and american, not to {request.product.type}.")
        steps = self.named.setdefault("steps_per_year", self._default_steps())
        self.case = PricingCase(trade, time_grid(trade, steps))
        check_greeks(request, self.case)
        if self.case.random:
            self._check_techniques()

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        case = self.case
        if not case.random:
            greeks = certain_greeks(case, self.greeks) if self.greeks else None
            if greeks and "vega_by_expiry" in self.greeks:
                greeks = with_expiries(greeks, [], case, self._clock)
            details = Details(case)
            fields = {"notices": self._fallbacks(greeks), **details.fields(details.certain(), self._clock)}
            return Finished(self.exact_result(float(case.central.real_payoffs()[0]), seed, greeks, {}, **fields))
        control = None
        if anchors and self.key:
            control = choose_anchor(anchors, self.key, self.request, case, self.goal.error(anchors[-1].price))
        if wants_formula(self.method, anchored=bool(control)) and (finished := self._by_formula(seed, refining)):
            return finished
        run, goals = yield from self._begin(seed, control, refining)
        callers_target = anchors[-1].target if refining and anchors else None
        done, measured_at = yield from converge(run, goals, self.method, callers_target)
        return self._simulated(done, seed, refined=refining, measured_at=measured_at)

    def techniques(self) -> Iterator[dict[str, Any]]:
        """Each alone, then `auto` without a closed form."""
        case = self.case
        if case.random:
            alone: list[dict[str, Any]] = [
                {"antithetic": True},
                *({"sampler": name} for name in get_args(SamplerName)[1:]),
                *({"sampler": "sobol", "construction": name} for name in ("bridge", "pca") if case.times.size > 1),
                *({"moment_matching": name} for name in applicable("moment_matching", case)[1:]),
                *({"controls": [name]} for name in applicable("controls", case)),
                *({"conditioning": name} for name in applicable("conditioning", case)[1:]),
                {"importance_sampling": True},
            ]
            yield from ({"preset": "crude", **technique} for technique in alone)
        yield {"preset": "auto", "closed_form": False}

    @property
    def chooses_grid(self) -> bool:
        return self.method.steps_per_year is None and bool(self.case.random and self.case.usual_step)

    @property
    def _clock(self) -> Clock:
        return Clock(self.request.market.as_of)

    def _default_steps(self) -> int | None:
        steps = default_steps(self.trade)
        hedged = any(CONTROLS[name].needs_grid for name in self.named.get("controls", ()))
        if steps is None and hedged and 0 < self.trade.contract.times.size < FEWEST_HEDGES:
            return power_of_two(_HEDGED_STEPS / self.trade.years)
        return steps

    def _check_techniques(self) -> None:
        plan = Plan(**self.named)
        if self.trade.contract.simplified and plan != (usable := restricted(plan, self.case)):
            message = (
                "The trade's past has made it a simpler one, and named techniques that no longer apply were left out."
            )
            self.warnings.append(Notice(code="technique_dropped", message=message))
            plan, self.named = usable, {name: getattr(usable, name) for name in self.named}
        if errors := list(objections(plan, self.case)):
            raise InvalidRequest(errors)
        if self.method.closed_form and not on_a_surface(self.case) and closed_form(self.case) is None:
            raise invalid(
                "method.closed_form",
                "There is none for this trade. On one asset without cash dividends there are formulas for "
                "Europeans, digitals and geometric Asians under black_scholes, merton and heston, and for continuous "
                "barriers, touches and lookbacks under black_scholes with flat curves; none for a quanto under heston. "
                "Bonds and their options have formulas under vasicek and cir. "
                "A surface prices Europeans and digitals on its asset.",
            )

    def _by_formula(self, seed: int, refining: bool) -> Finished[QuoteResult] | None:
        price = closed_form(self.case)
        values = None if price is None else formula_greeks(self.case, self.greeks)
        if price is None or values is None:
            return None
        stored = {greek: [StoredGreek(value=each, std_error=0.0) for each in found] for greek, found in values.items()}
        result = self.exact_result(
            price, seed, self._reported(stored, dict.fromkeys(values, "closed_form")), {"closed_form": True}
        )
        anchor = {"steps_per_year": default_steps(self.trade), "target": self.goal.error(price), "refined": refining}
        return self.finished(result, stream=stream(seed, "formula"), greeks=stored, **anchor)

    def _begin(
        self, seed: int, control: AnchorControl | None, refining: bool
    ) -> Program[tuple[Run[Simulation], dict[int, Goal]]]:
        """Run the first rounds, drop an anchor that doesn't help, and let `auto` choose."""
        key = stream(seed, int(refining), control.anchor.stream if control else "cold")
        case, steps = self._grid_beside(control)
        if control and (control.anchor.inputs, control.anchor.steps_per_year) == (self.inputs, steps):
            control = replace(control, case=case)

        def build(plan: Plan) -> Simulation:
            return Simulation(case, plan, key, control, self.greeks, self.method)

        named = {**self.named, "steps_per_year": steps}
        auto = Auto(case, named, conditioning=not self.greeks) if self.method.preset == "auto" else None
        run = Run(build(auto.first_guess(anchored=self._does_most(control)) if auto else crude_plan(named)))
        uncontrolled = len(self.greeks) > len(control.greeks if control else ())
        yield from run.grow(run.first_size(self.goal, _SAMPLES_FOR_GREEKS if uncontrolled else FIRST_SAMPLES))
        self.notice_if_it_never_pays(case, run.fit().value)
        goals = {0: self.goal, **dict(self._greek_goals(run))}
        if control and self.method.coupling == "auto" and control.case is not case and not self._helps(run, goals):
            return (yield from self._begin(seed, None, refining))
        return (yield from auto.improve(run, build, goals)) if auto else run, goals

    def _grid_beside(self, control: AnchorControl | None) -> tuple[PricingCase, int | None]:
        """Today's case and its steps a year: an anchor's, if measuring its bias made them finer than ours."""
        steps = self.named["steps_per_year"]
        measured = control.anchor.steps_per_year if control and control.anchor.grid_bias is not None else None
        if measured and self.chooses_grid and measured > steps:
            return PricingCase(self.trade, time_grid(self.trade, measured)), measured
        return self.case, steps

    def _does_most(self, control: AnchorControl | None) -> bool:
        if control is None or control.distance >= _NEAR:
            return False
        return control.anchor.std_error < (self.goal.error(control.anchor.price) or 0.0)

    def _helps(self, run: Run[Simulation], goals: dict[int, Goal]) -> bool:
        fit = run.fit()
        if self.goal.paths is not None:
            return run.met(goals) or fit.own_variance < _WORTH_ITS_COST * fit.unaided_variance
        return run.met(goals) or run.shortfall(goals) < _WORTH_ITS_COST * self.goal.shortfall(fit, unaided=True)

    def _greek_goals(self, run: Run[Simulation]) -> Iterator[tuple[int, Goal]]:
        """A warm quote's deltas (or its first Greek) must be as tight as a cold quote's at the same price target."""
        control, target = run.experiment.control, self.goal.error(run.fit().value)
        if control and target and self.greeks:
            stored = control.greeks.get(self.greeks[0])
            for asset, output in enumerate(run.experiment.places[self.greeks[0]]):
                yield output, Goal(target * (stored[asset].cold_ratio or 0.0) if stored else 0.0, advisory=True)

    def _simulated(self, done: GridRun[Simulation], seed: int, **anchor: Any) -> Finished[QuoteResult]:
        simulation, fit = done.run.experiment, done.run.fit()
        plan, control, target = simulation.plan, simulation.control, self.goal.less(done.allowance()).error(fit.value)
        # A cold run that overshot its target by far says only how its Greeks' errors compare with its price's.
        stored = measured_greeks(done, min(target or math.inf, 2 * fit.std_error) if done.converged else fit.std_error)
        greeks = self._reported(
            stored, {greek: each.name for greek, each in simulation.sensitivities[0].estimators.items()}
        )
        used, resolved = None, {}
        if control:
            earlier = control.anchor.model_dump(include={"id", "price", "std_error", "seed", "as_of"})
            used = AnchorUsed(**earlier, beta=fit.beta, correlation=fit.correlation)
            resolved["resimulation"] = "mirrored" if control.mirrored else "aligned"
        notices = [*grid_notices(self.case, plan, fit, done), *self._fallbacks(greeks)]
        figures: dict[str, Any] = {
            "price": fit.value,
            "std_error": done.std_error(),
            "paths": done.run.paths,
            "converged": done.converged,
        }
        details = [done.estimate(output) for output in simulation.detail_places]
        figures |= simulation.details.fields(details, self._clock)
        interval = fit.interval_for(done.std_error())
        result = self.result(
            seed, greeks, resolved, plan, notices, confidence_interval=interval, anchor=used, **figures
        )
        if plan.moment_matching != "none" or not fit.reliable:  # a bias, or a doubtful error bar, would be passed on
            return Finished(result)
        anchor |= {"steps_per_year": plan.steps_per_year, "grid_bias": done.allowance() if done.allowances else None}
        return self.finished(
            result, std_error=fit.std_error, stream=simulation.key, greeks=stored, target=target, **anchor
        )

    def _fallbacks(self, greeks: Greeks | None) -> list[Notice]:
        return fallback_notice(self.case, self.method, greeks.estimators) if greeks else []

    def _reported(self, stored: Mapping[Greek, Sequence[StoredGreek]], names: Mapping[Greek, str]) -> Greeks | None:
        values = {greek: [each.estimate for each in found] for greek, found in stored.items()}
        if "vega_by_expiry" in values:
            return with_expiries(report(values, names), values["vega_by_expiry"], self.case, self._clock)
        return report(values, names) if values else None
