"""One quote, from a request and the trade's anchors to a result and a new anchor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from engine.anchors import Anchor, StoredGreek, inputs_of, trade_key
from engine.answer import Answer, measured_greeks
from engine.applicability import objections, restricted
from engine.auto import Auto
from engine.controls.registry import CONTROLS
from engine.errors import InvalidRequest, invalid
from engine.finished import Finished
from engine.formulas.closed_forms import closed_form
from engine.greeks.choice import check_greeks
from engine.greeks.exact import certain_greeks, formula_greeks
from engine.grid_bias import GridSearch, Stepped
from engine.link import AnchorControl, choose_link, knows_bias, repeated_settings
from engine.models.base import power_of_two
from engine.notices import NEVER_PAYS
from engine.plan import Plan, named_choices
from engine.requests import QuoteRequest
from engine.results import Notice, QuoteResult
from engine.rounds import Program
from engine.samplers.splitmix import stream
from engine.simulation import Simulation
from engine.spec.method import Greek
from engine.spec.times import written
from engine.statistics.run import FIRST_SAMPLES, Goal, Run, default_error
from engine.techniques.pilot import Pilot
from engine.trade import Trade
from engine.case import PricingCase, default_steps, time_grid

_GREEK_ORDER: tuple[Greek, ...] = ("delta", "vega", "rho", "theta", "gamma")
_NEAR = 1e-3
_NOTHING = 1e-12
"""A price that is less than this share of the trade's size may be what rounding leaves of zero."""
_NEVER_PAYS = 0.25
"""The share of the default target to which a trade that seems never to pay is run."""
_SAMPLES_FOR_GREEKS = 4 * FIRST_SAMPLES


class Quote:
    """Building one checks everything about the request, and compiles nothing."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        self.request, self.trade, self.method = request, trade, request.method
        self.greeks = [greek for greek in _GREEK_ORDER if greek in request.greeks]
        self.goal = Goal.of(request.accuracy, trade.size)
        self.named = named_choices(self.method)
        self.warnings = list(trade.warnings)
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
        answer = Answer(self.case, self.method, seed, self.warnings)
        if not self.case.random:
            greeks = certain_greeks(self.case, self.greeks) if self.greeks else None
            return Finished(answer.exact(self.case.central_payoff(), greeks))
        link = self._link(anchors)
        if self._wants_formula(link) and (price := closed_form(self.case)) is not None:
            greeks = formula_greeks(self.case, self.greeks) if self.greeks else None
            if greeks or not self.greeks:
                result = answer.exact(price, greeks)
                return Finished(result, self._exact_anchor(result, refining))
        run, goals = yield from self._begin(seed, link, refining)
        stepped, measured_at = yield from self._converge(
            run, goals, anchors[-1].target if refining and anchors else None
        )
        result, run = answer.simulated(stepped), stepped.run
        # A biased price, or one with a doubtful error bar, would pass its fault on.
        if run.experiment.plan.moment_matching != "none" or not run.fit().reliable:
            return Finished(result)
        return Finished(result, self._simulated_anchor(result, stepped, measured_at, refining))

    def _default_steps(self) -> int | None:
        steps = default_steps(self.trade)
        hedged = any(CONTROLS[name].needs_grid for name in self.named.get("controls", ()))
        if steps is None and hedged and 0 < self.trade.contract.times.size < 8:
            return power_of_two(32 / self.trade.years)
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
        if self.method.closed_form and closed_form(self.case) is None:
            raise invalid(
                "method.closed_form",
                "There is none for this trade. On one asset without cash dividends there are formulas for "
                "Europeans, digitals and geometric Asians under black_scholes, merton and heston, and for continuous "
                "barriers and lookbacks under black_scholes with flat curves. Bonds and their options have formulas "
                "under vasicek and cir.",
            )

    @cached_property
    def _key(self) -> str | None:
        return trade_key(self.request)

    @cached_property
    def _inputs(self) -> str:
        return inputs_of(self.request)

    def _link(self, anchors: Sequence[Anchor]) -> AnchorControl | None:
        if not anchors or self._key is None:
            return None
        return choose_link(anchors, self._key, self.request, self.case, self.goal.error(anchors[-1].price))

    def _grid_beside(self, link: AnchorControl | None) -> tuple[PricingCase, int | None]:
        """Today's world and its steps a year: an anchor's, if measuring its bias made them finer than ours."""
        steps = self.named["steps_per_year"]
        measured = link.anchor.steps_per_year if link and link.anchor.grid_bias is not None else None
        if measured and self.method.steps_per_year is None and self.case.usual_step and measured > steps:
            return PricingCase(self.trade, time_grid(self.trade, measured)), measured
        return self.case, steps

    def _wants_formula(self, link: AnchorControl | None) -> bool:
        """A caller who names a technique of simulation wants to see it at work."""
        method = self.method
        if method.closed_form is not None:
            return method.closed_form
        plain = vars(Plan())
        techniques = [name for name, value in self.named.items() if name != "steps_per_year" and value != plain[name]]
        insists = method.sampler is not None or (link is not None and method.coupling != "auto")
        return method.preset == "auto" and not techniques and not insists and method.greeks in (None, "auto")

    def _begin(self, seed: int, link: AnchorControl | None, refining: bool) -> Program[tuple[Run[Simulation], dict[int, Goal]]]:
        """Run the first rounds, drop an anchor that doesn't help, and let `auto` choose."""
        key = stream(seed, int(refining), link.anchor.stream if link else "cold")
        case, steps = self._grid_beside(link)
        if link and (link.anchor.inputs, link.anchor.steps_per_year) == (self._inputs, steps):
            link = replace(link, case=case)

        def build(plan: Plan) -> Simulation:
            return Simulation(case, plan, key, link, self.greeks, self.method)

        named = {**self.named, "steps_per_year": steps}
        auto = Auto(case, named, conditioning=not self.greeks) if self.method.preset == "auto" else None
        if auto:
            plan = auto.first_guess(anchored=link is not None and self._does_most(link))
        else:  # strata in the first step alone would do next to nothing
            plan = Plan(**{"construction": "bridge" if self.method.sampler == "stratified" else "incremental", **named})
        run, uncontrolled = Run(build(plan)), len(self.greeks) > len(link.greeks if link else ())
        yield from run.grow(run.first_size(self.goal, _SAMPLES_FOR_GREEKS if uncontrolled else FIRST_SAMPLES))
        if self._never_pays(run):
            self.goal = Goal(_NEVER_PAYS * default_error(self.trade.size))
            self.warnings.append(NEVER_PAYS)
        goals = {0: self.goal, **dict(self._greek_goals(run))}
        if link and self.method.coupling == "auto" and not self._helps(run, goals):
            return (yield from self._begin(seed, None, refining))
        if auto:
            run = yield from auto.improve(run, build, goals)
        return run, goals

    def _never_pays(self, run: Run[Simulation]) -> bool:
        """Whether a relative target is out of reach, as neither the run nor a search of the tails finds a payoff."""
        if self.goal.relative_error is None or abs(run.fit().value) > _NOTHING * self.trade.size:
            return False
        return self.trade.product.on_assets and not Pilot(self.case).routes()

    def _converge(
        self, run: Run[Simulation], goals: dict[int, Goal], grid_target: float | None
    ) -> Program[tuple[Stepped[Simulation], str | None]]:
        """Also returns the inputs at which the grid's bias was measured, if it is known from an earlier quote."""
        simulation = run.experiment
        case, plan, link = simulation.case, simulation.plan, simulation.link
        if not case.usual_step:
            return Stepped(run, (yield from run.converge(goals))), None

        def pair(fine: PricingCase, coarse: PricingCase) -> tuple[Simulation, Simulation]:
            """Of the techniques, a difference gains only from those that act alike on both grids."""
            controls = tuple(name for name in plan.controls if not CONTROLS[name].needs_grid)
            plain = Plan(
                importance_sampling=plan.importance_sampling, conditioning=plan.conditioning, controls=controls
            )
            terms = plain, stream(simulation.key, "bias"), None, self.greeks, self.method
            finer = Simulation(fine, *terms)
            return finer, Simulation(coarse, *terms, finer)

        def restart(finer: PricingCase, steps: int) -> Run[Simulation]:
            stepped = replace(plan, steps_per_year=steps)
            return Run(Simulation(finer, stepped, simulation.key, None, self.greeks, self.method), essential=False)

        search = GridSearch(goals, pair, restart, grid_target)
        if self.method.steps_per_year is not None:
            return (yield from search.on_named_grid(run, case)), None
        if link and link.anchor.steps_per_year == plan.steps_per_year and knows_bias(link, case, self.greeks):
            known = [
                link.anchor.grid_bias or 0.0,
                *(each.grid_bias for greek in self.greeks for each in link.greeks[greek]),
            ]
            if program := search.on_measured_grid(run, known):
                return (yield from program), link.anchor.measured_at or link.anchor.inputs
        return (yield from search.converge(run, case)), None

    def _does_most(self, link: AnchorControl) -> bool:
        """Whether the anchor is so tight and so near that it leaves other techniques little to gain."""
        return link.distance < _NEAR and link.anchor.std_error < (self.goal.error(link.anchor.price) or 0.0)

    def _helps(self, run: Run[Simulation], goals: dict[int, Goal]) -> bool:
        """Whether the anchor's world is worth its cost, about half of today's."""
        link, fit = run.experiment.link, run.fit()
        if run.met(goals) or (link and link.case is run.experiment.case):
            return True
        if self.goal.paths is not None:
            return fit.own_variance < 0.7 * fit.unaided_variance
        return run.shortfall(goals) < 0.7 * self.goal.shortfall(fit, unaided=True)

    def _greek_goals(self, run: Run[Simulation]) -> Iterator[tuple[int, Goal]]:
        """A warm quote's deltas (or its first Greek) must be as tight as a cold quote's at the same price target."""
        link, target = run.experiment.link, self.goal.error(run.fit().value)
        if link and target and self.greeks:
            stored = link.greeks.get(self.greeks[0])
            for asset, output in enumerate(run.experiment.places[self.greeks[0]]):
                yield output, Goal(target * (stored[asset].cold_ratio or 0.0) if stored else 0.0, advisory=True)

    def _exact_anchor(self, result: QuoteResult, refining: bool) -> Anchor | None:
        greeks = {}
        for greek in self.greeks:
            found = getattr(result.greeks, greek)
            greeks[greek] = [StoredGreek(**vars(each)) for each in (found if isinstance(found, list) else [found])]
        fields = {"std_error": 0.0, "stream": stream(result.seed, "formula"), "target": self.goal.error(result.price)}
        return self._anchor(result, refining, greeks=greeks, steps_per_year=default_steps(self.trade), **fields)

    def _simulated_anchor(
        self, result: QuoteResult, stepped: Stepped[Simulation], measured_at: str | None, refining: bool
    ) -> Anchor | None:
        run, simulation = stepped.run, stepped.run.experiment
        target, error = self.goal.less(stepped.allowance(0)).error(result.price), run.fit().std_error
        # A cold run that overshot its target by far says only how its Greeks' errors compare with its price's.
        reached = min(target or math.inf, 2 * error) if result.converged else error
        greeks = measured_greeks(stepped)
        for greek, estimates in greeks.items():
            ratios = [each.std_error / reached if reached else None for each in estimates]
            if simulation.link and greek in simulation.link.greeks:
                ratios = [stored.cold_ratio for stored in simulation.link.greeks[greek]]
            estimates[:] = [
                each.model_copy(update={"cold_ratio": ratio}) for each, ratio in zip(estimates, ratios, strict=True)
            ]
        return self._anchor(
            result,
            refining,
            steps_per_year=simulation.plan.steps_per_year,
            std_error=error,
            grid_bias=stepped.allowance(0) if stepped.allowances else None,
            measured_at=measured_at,
            stream=simulation.key,
            greeks=greeks,
            target=target,
        )

    def _anchor(self, result: QuoteResult, refining: bool, **fields: Any) -> Anchor | None:
        if self._key is None:
            return None
        return Anchor(
            id=self._key,
            inputs=self._inputs,
            as_of=written(self.request.market.as_of or 0.0),
            price=result.price,
            seed=result.seed,
            settings=repeated_settings(self.method),
            refined=refining,
            paths=result.paths,
            **fields,
        )
