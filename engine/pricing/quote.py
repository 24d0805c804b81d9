"""One quote, from a request and the trade's anchors to a result and a new anchor."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from requote.engine.anchors.anchor import Anchor, StoredGreek, current
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.formulas.closed_forms import closed_form, on_a_surface
from requote.engine.greeks.exact import certain_greeks, formula_greeks
from requote.engine.numerics.arrays import power_of_two
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.pricing.auto import Auto
from requote.engine.pricing.details import Details
from requote.engine.pricing.greek_checks import check_greeks, fallback_notice
from requote.engine.pricing.proxy.formulas import with_formulas_proxy
from requote.engine.pricing.proxy.guess import Carried, guess_for
from requote.engine.pricing.proxy.upkeep import is_worth_tightening, with_proxy, with_remainder, with_room
from requote.engine.pricing.simulated import Simulated, control_for
from requote.engine.pricing.task import Task
from requote.engine.pricing.trial import Trial, simulated_trial
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.engine.spec.method import SamplerName
from requote.engine.spec.plan import Plan, named_choices, wants_formula
from requote.engine.spec.results import Notice, QuoteResult
from requote.engine.variance.controls.hedges import FEWEST_HEDGES
from requote.engine.variance.registry import CONTROLS, applicable, objections, restricted

_HEDGED_STEPS = 32
"""The steps that a named hedge gets, when the contract's own dates are too few."""


class Quote(BaseQuote):
    """A trade that nobody chooses when to end: by formula, from an anchor, or by simulation."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        super().__init__(request, trade)
        self.named = named_choices(self.method)
        for name in ("early_exercise", "branches"):
            if getattr(self.method, name) is not None and not request.product.early_exercise:
                others = "bermudan and american, and to a note or a script that a party may end"
                raise invalid(f"method.{name}", f"It applies to {others}; not to this {request.product.type}.")
        steps = self.named.setdefault("steps_per_year", self._default_steps())
        self.case = PricingCase(trade, time_grid(trade, steps))
        check_greeks(request, self.case)
        if self.case.random:
            self._check_techniques()

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        task = Task(self, self.case, self.greeks, self.named)
        if not self.case.random:
            return self._certain(task, seed)
        anchors = self._own(anchors)
        insists = self.method.coupling != "auto" and bool(control_for(task, anchors, refining))
        if wants_formula(self.method, anchored=insists) and (finished := self._by_formula(task, seed, refining)):
            return finished
        guess = guess_for(task, anchors, refining)
        if guess and guess.shortfall <= 1:
            return guess.written(seed)
        if guess and is_worth_tightening(guess) and (tighter := (yield from with_remainder(guess, task, seed))):
            return tighter.written(seed)
        callers_target = anchors[-1].accounts.target or 0.0 if refining and anchors else None
        attempt = yield from Simulated(task, seed, callers_target).program(control_for(task, anchors, refining))
        attempt, vector = yield from with_room(task, attempt, anchors)
        return (yield from with_proxy(task, attempt.finished, vector, anchors, refining))

    def carried(self, seed: int, anchors: Sequence[Anchor]) -> Carried | None:
        """By an anchor's proxy. A formula's price gets a proxy of its own, and is exact only in this market."""
        task = Task(self, self.case, self.greeks, self.named)
        if not self.case.random:
            return None
        if wants_formula(self.method, anchored=False) and (exact := self._by_formula(task, seed, False)):
            guess = guess_for(task, with_formulas_proxy(task, exact.anchor), False) if exact.anchor else None
            return Carried(guess, Finished(exact.result)) if guess else None
        guess = guess_for(task, self._own(anchors), False)
        return Carried(guess, guess.written(seed)) if guess else None

    def trial(self, seed: int, effort: int) -> Program[Trial]:
        case = self.case
        if not case.random:
            return Trial.exactly(float(case.central.real_payoffs()[0]))
        if wants_formula(self.method, anchored=False) and (price := closed_form(case)) is not None:
            return Trial.exactly(price)
        auto = Auto(case, {"steps_per_year": self.named["steps_per_year"]}, conditioning=True, greeks=False)
        return (yield from simulated_trial(case, auto.first_guess(False, None), seed, effort))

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

    def _own(self, anchors: Sequence[Anchor]) -> list[Anchor]:
        """One from before the trade's last right has the price under a policy, which its case alone doesn't give."""
        return [anchor for anchor in current(anchors) if anchor.id == self.key and not anchor.policy]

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
                "Europeans, digitals and geometric Asians under black_scholes, merton, heston and bates, and for "
                "continuous barriers, touches and lookbacks under black_scholes with flat curves; none for a quanto "
                "under stochastic volatility. "
                "Bonds and their options have formulas under vasicek and cir. "
                "A surface prices Europeans and digitals on its asset.",
            )

    def _certain(self, task: Task, seed: int) -> Finished[QuoteResult]:
        case, details = self.case, Details(self.case)
        greeks = self.exact_greeks(certain_greeks(case, self.greeks), "exact", case) if self.greeks else None
        notices = fallback_notice(case, self.method, greeks.estimators) if greeks else []
        fields = {"notices": notices, **details.fields(details.certain(), task.clock)}
        return Finished(self.exact_result(float(case.central.real_payoffs()[0]), seed, greeks, {}, **fields))

    def _by_formula(self, task: Task, seed: int, refining: bool) -> Finished[QuoteResult] | None:
        price = closed_form(self.case)
        values = None if price is None else formula_greeks(self.case, self.greeks)
        if price is None or values is None:
            return None
        stored = {greek: [StoredGreek(value=each) for each in found] for greek, found in values.items()}
        result = self.exact_result(
            price, seed, self.exact_greeks(values, "closed_form", self.case), {"closed_form": True}
        )
        accounts = {"target": self.tolerance.error(price), "refined": refining}
        steps = default_steps(self.trade)
        return self.finished(result, accounts, stream=stream(seed, "formula"), greeks=stored, steps_per_year=steps)
