"""One quote, from a request and the trade's anchors to a result and a new anchor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from engine.anchors import Anchor, StoredGreek, inputs_of, trade_key
from engine.answer import Answer
from engine.applicability import objections, restricted
from engine.auto import Auto
from engine.controls.registry import CONTROLS
from engine.errors import InvalidRequest, invalid
from engine.finished import Finished
from engine.formulas.closed_forms import closed_form
from engine.greeks.choice import check_greeks
from engine.greeks.exact import certain_greeks, formula_greeks
from engine.link import Link, choose_link, repeated_settings
from engine.models.base import power_of_two
from engine.plan import Plan, named_choices
from engine.requests import QuoteRequest
from engine.results import Estimate, Notice, QuoteResult
from engine.rounds import Program
from engine.samplers.splitmix import stream
from engine.simulation import Simulation
from engine.spec.method import Greek
from engine.spec.times import written
from engine.statistics.run import FIRST_SAMPLES, Goal, Run
from engine.trade import Trade
from engine.world import World, default_steps, time_grid

_GREEK_ORDER: tuple[Greek, ...] = ("delta", "vega", "rho", "theta", "gamma")
_NEAR = 1e-3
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
        self.world = World(trade, time_grid(trade, steps))
        check_greeks(request, self.world)
        if self.world.random:
            self._check_techniques()

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        answer = Answer(self.world, self.method, seed, self.warnings)
        if not self.world.random:
            greeks = certain_greeks(self.world, self.greeks) if self.greeks else None
            return Finished(answer.exact(self.world.central_payoff(), greeks))
        link = self._link(anchors)
        if self._wants_formula(link) and (price := closed_form(self.world)) is not None:
            greeks = formula_greeks(self.world, self.greeks) if self.greeks else None
            if greeks or not self.greeks:
                result = answer.exact(price, greeks)
                return Finished(result, self._anchor(result, stream(seed, "formula"), refining, None))
        run, goals = yield from self._begin(seed, link, refining)
        converged = yield from run.converge(goals)
        result = answer.simulated(run, converged)
        # A biased price, or one with a doubtful error bar, would pass its fault on.
        sound = run.experiment.plan.moment_matching == "none" and run.fit().reliable
        return Finished(
            result, self._anchor(result, run.experiment.key, refining, run.experiment.link) if sound else None
        )

    def _default_steps(self) -> int | None:
        steps = default_steps(self.trade)
        hedged = any(CONTROLS[name].needs_grid for name in self.named.get("controls", ()))
        if steps is None and hedged and 0 < self.trade.contract.times.size < 8:
            return power_of_two(32 / self.trade.years)
        return steps

    def _check_techniques(self) -> None:
        plan = Plan(**self.named)
        if self.trade.contract.simplified and plan != (usable := restricted(plan, self.world)):
            message = (
                "The trade's past has made it a simpler one, and named techniques that no longer apply were left out."
            )
            self.warnings.append(Notice(code="technique_dropped", message=message))
            plan, self.named = usable, {name: getattr(usable, name) for name in self.named}
        if errors := list(objections(plan, self.world)):
            raise InvalidRequest(errors)
        if self.method.closed_form and closed_form(self.world) is None:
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

    def _link(self, anchors: Sequence[Anchor]) -> Link | None:
        if not anchors or self._key is None:
            return None
        link = choose_link(anchors, self._key, self.request, self.world, self.goal.error(anchors[-1].price))
        if link and (link.anchor.inputs, link.anchor.steps_per_year) == (self._inputs, self.named["steps_per_year"]):
            return replace(link, world=self.world)
        return link

    def _wants_formula(self, link: Link | None) -> bool:
        """A caller who names a technique of simulation wants to see it at work."""
        method = self.method
        if method.closed_form is not None:
            return method.closed_form
        plain = vars(Plan())
        techniques = [name for name, value in self.named.items() if name != "steps_per_year" and value != plain[name]]
        insists = method.sampler is not None or (link is not None and method.coupling != "auto")
        return method.preset == "auto" and not techniques and not insists and method.greeks in (None, "auto")

    def _begin(self, seed: int, link: Link | None, refining: bool) -> Program[tuple[Run[Simulation], dict[int, Goal]]]:
        """Run the first rounds, drop an anchor that doesn't help, and let `auto` choose."""
        key = stream(seed, int(refining), link.anchor.stream if link else "cold")

        def build(plan: Plan) -> Simulation:
            return Simulation(self.world, plan, key, link, self.greeks, self.method)

        auto = Auto(self.world, self.named, conditioning=not self.greeks) if self.method.preset == "auto" else None
        if auto:
            plan = auto.first_guess(anchored=link is not None and self._does_most(link))
        else:  # strata in the first step alone would do next to nothing
            plan = Plan(
                **{"construction": "bridge" if self.method.sampler == "stratified" else "incremental", **self.named}
            )
        run, uncontrolled = Run(build(plan)), len(self.greeks) > len(link.greeks if link else ())
        yield from run.grow(run.first_size(self.goal, _SAMPLES_FOR_GREEKS if uncontrolled else FIRST_SAMPLES))
        goals = {0: self.goal, **dict(self._greek_goals(run))}
        if link and self.method.coupling == "auto" and not self._helps(run, goals):
            return (yield from self._begin(seed, None, refining))
        if auto:
            run = yield from auto.improve(run, build, goals)
        return run, goals

    def _does_most(self, link: Link) -> bool:
        """Whether the anchor is so tight and so near that it leaves other techniques little to gain."""
        return link.distance < _NEAR and link.anchor.std_error < (self.goal.error(link.anchor.price) or 0.0)

    def _helps(self, run: Run[Simulation], goals: dict[int, Goal]) -> bool:
        """Whether the anchor's world is worth its cost, about half of today's."""
        link, fit = run.experiment.link, run.fit()
        if run.met(goals) or (link and link.world is self.world):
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
                yield output, Goal(target * (stored[asset].cold_ratio or 0.0) if stored else 0.0)

    def _anchor(self, result: QuoteResult, key: int, refining: bool, link: Link | None) -> Anchor | None:
        if self._key is None:
            return None
        target, greeks = self.goal.error(result.price), {}
        for greek in self.greeks:
            found = getattr(result.greeks, greek)
            estimates: list[Estimate] = found if isinstance(found, list) else [found]
            # A cold run that overshot its target by far says only how its Greeks' errors compare with its price's.
            reached = min(target or math.inf, 2 * result.std_error) if result.converged else result.std_error
            ratios = [estimate.std_error / reached if reached else None for estimate in estimates]
            if link and greek in link.greeks:
                ratios = [stored.cold_ratio for stored in link.greeks[greek]]
            greeks[greek] = [
                StoredGreek(**vars(each), cold_ratio=ratio) for each, ratio in zip(estimates, ratios, strict=True)
            ]
        return Anchor(
            id=self._key,
            inputs=self._inputs,
            # A formula's price has no grid, and the default one comes close enough to it.
            steps_per_year=self.named["steps_per_year"] if result.paths else default_steps(self.trade),
            as_of=written(self.request.market.as_of or 0.0),
            price=result.price,
            std_error=result.std_error,
            seed=result.seed,
            stream=key,
            greeks=greeks,
            settings=repeated_settings(self.method),
            refined=refining,
            target=target,
            paths=result.paths,
        )
