"""A quote by simulation: cold, or with an anchor's case beside it as a control variate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from requote.engine.anchors.anchor import Anchor, Recipe, StoredGreek
from requote.engine.anchors.control import AnchorControl, choose_anchor
from requote.engine.cases.grid_bias import GridRun, fine_enough
from requote.engine.greeks.wanted import Wanted
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.pricing.auto import Auto
from requote.engine.pricing.convergence import converge, measured_greeks
from requote.engine.pricing.greek_checks import fallback_notice
from requote.engine.pricing.greek_effort import allot, second_look, sharpen
from requote.engine.pricing.multilevel import gains_by_sparse_dates, simulation_of
from requote.engine.pricing.notices import GREEKS_MISSED, grid_notices
from requote.engine.pricing.policies import bias_notice, biases_of, make_room, policy_rows
from requote.engine.pricing.simulation import Simulation
from requote.engine.pricing.task import Task, anchor_used
from requote.engine.pricing.tolerances import STENCIL_SHARE, cold_samples, fewest_samples, tolerances_for
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.method import Greek
from requote.engine.spec.plan import Plan, crude_plan
from requote.engine.spec.results import Estimate, QuoteResult
from requote.engine.statistics.run import FIRST_SAMPLES, Run, Tolerance

_NEAR = 1e-3
"""The distance within which a tight anchor leaves other techniques little to gain."""
_SAME_TARGET = 0.2
"""Two targets that differ by less than this share take about the same work."""
_NARROWINGS = (1.0, 0.5, 0.25)
"""Of the stencils and blurs, tried in turn while their bias is too large for a Greek's target."""


def control_for(task: Task, anchors: Sequence[Anchor], refining: bool) -> AnchorControl | None:
    quote = task.quote
    if not anchors or not quote.key:
        return None
    if refining and anchors[-1].accounts.proxy_work:  # A proxy's runs must know what a cold quote takes today.
        return None
    control = choose_anchor(anchors, quote.key, quote.request, task.case, quote.tolerance.error(anchors[-1].price))
    if (
        control
        and task.is_free
        and not refining
        and control.anchor.accounts.cold_work < 2 * control.anchor.accounts.least_work
    ):
        return replace(control, greeks={})  # the smallest run of them in two markets would cost more than a cold one
    return control


class SimulatedQuote(NamedTuple):
    """A quote and its run; and the largest shares of their targets that its Greeks' errors and stencils take."""

    finished: Finished[QuoteResult]
    run: Run[Simulation]
    error_share: float
    stencil_share: float
    policy_rows: list[Estimate]
    rewritten: Callable[[], "SimulatedQuote"]
    """The same, once its run has more paths."""


@dataclass(frozen=True)
class Simulated:
    """One quote's runs."""

    task: Task
    seed: int
    callers_target: float | None
    """Given when this is a refinement."""
    lost_work: float = 0.0
    """What was spent on another way to answer."""

    def program(self, control: AnchorControl | None) -> Program[SimulatedQuote]:
        attempts = []
        for narrowing in _NARROWINGS:
            run, tolerances = yield from self._begin(control, narrowing)
            done, measured_at = yield from converge(run, tolerances, self.task.quote.method, self.callers_target)
            if self.task.case.policy and self.callers_target is None:
                done = yield from make_room(done, self.task.case.policy, self.task.quote.tolerance)
            if done.converged:
                yield from sharpen(done.run, self.task.quote)
            attempts.append(self._written(done, self._cold_samples(done, tolerances), measured_at))
            if not (attempts[-1].stencil_share > STENCIL_SHARE and done.converged):
                break
            control = None  # it has the wider stencils' bias
        return min(reversed(attempts), key=lambda each: each.error_share)

    def _begin(
        self, control: AnchorControl | None, narrowing: float
    ) -> Program[tuple[Run[Simulation], dict[int, Tolerance]]]:
        """Run the first rounds, drop an anchor that doesn't help, and let `auto` choose."""
        task, quote, refining = self.task, self.task.quote, self.callers_target is not None
        key = stream(self.seed, int(refining), control.anchor.stream if control else "cold")
        steps = self._steps_beside(control) if control else (yield from self._computed_steps(key))
        case, named = task.on_grid(steps), {**task.named, "steps_per_year": steps}
        if control and (control.anchor.inputs, control.anchor.steps_per_year) == (quote.inputs, steps):
            control = replace(control, case=case)

        def build(plan: Plan, wanted: Wanted) -> Simulation:
            return simulation_of(case, plan, key, control, wanted)

        conditioning = not task.greeks or quote.method.greeks in (None, "auto")
        free = quote.method.preset == "auto" and not case.policy  # A policy comes with its own plan.
        auto = Auto(case, named, conditioning, bool(task.greeks)) if free else None
        earlier = control.anchor.recipe.plan if control and control.anchor.recipe and task.is_free else None
        plan = auto.first_guess(self._does_most(control), earlier) if auto else crude_plan(named)
        if auto and not control and case.sparse:
            # This too is settled on the price alone, before the Greeks tabulate the fine grid.
            pilot = Run(Simulation(case, plan, key))
            yield from pilot.grow(pilot.first_size(quote.tolerance))
            if (yield from gains_by_sparse_dates(pilot, quote.tolerance, bool(task.greeks))):
                auto = Auto(case, named | {"multilevel": True}, conditioning, bool(task.greeks))
                plan = replace(plan, multilevel=True)
        run = Run(build(plan, task.wanted(narrowing)))
        yield from run.grow(self._first_size(run))
        quote.notice_if_it_never_pays(case, run.fit().value)
        tolerances = tolerances_for(run, quote.tolerance, task.greek_targets, self.callers_target is not None)
        if control and quote.method.coupling == "auto" and control.case is not case and not _helps(run, tolerances):
            return (yield from self._begin(None, narrowing))
        run = allot(run, build, tolerances, task)
        if auto:
            run = yield from auto.improve(run, partial(build, wanted=run.experiment.wanted), tolerances)
        if task.greeks and (samples := second_look(run, tolerances)):
            yield from run.grow(samples)
            run = allot(run, build, tolerances, task)
        if task.greeks and run.samples < self._first_size(run):  # a rival's Greeks may be the noisier
            yield from run.grow(self._first_size(run))
        return run, tolerances

    def _computed_steps(self, key: int) -> Program[int | None]:
        """Steps a year. Where their bias is computed they are chosen first, as Greeks tabulate a grid many times."""
        steps: int | None = self.task.named["steps_per_year"]
        case, tolerance = self.task.case, self.task.quote.tolerance
        if case.probed or not self.task.quote.chooses_grid or tolerance.paths or not case.computed_bias.steps:
            return steps
        pilot = Run(Simulation(case, Plan(steps_per_year=steps), key))
        yield from pilot.grow(pilot.first_size(tolerance))
        target, deviation = self.callers_target or tolerance.whole(pilot.fit().value) or math.inf, pilot.fit().deviation
        found = fine_enough(case, target / deviation) if deviation and not pilot.out_of_time else None
        return found[1] if found else steps

    def _first_size(self, run: Run[Simulation]) -> int:
        control, refining = run.experiment.control, self.callers_target is not None
        controlled = control and len(control.greeks) == len(self.task.greeks) and not refining
        least = FIRST_SAMPLES if controlled else fewest_samples(run.experiment) * (1 + refining)
        return run.first_size(self.task.quote.tolerance, least)

    def _steps_beside(self, control: AnchorControl) -> int | None:
        """Steps a year: an anchor's, if measuring its bias made them finer than ours."""
        steps: int | None = self.task.named["steps_per_year"]
        measured = control.anchor.steps_per_year if control.anchor.measured else None
        return measured if measured and steps and self.task.quote.chooses_grid and measured > steps else steps

    def _does_most(self, control: AnchorControl | None) -> bool:
        if control is None or control.distance >= _NEAR:
            return False
        return control.anchor.std_error < (self.task.quote.tolerance.error(control.anchor.price) or 0.0)

    def _cold_samples(self, done: GridRun[Simulation], tolerances: Mapping[int, Tolerance]) -> float:
        target = self.task.quote.tolerance.less(done.errors().bias).error(done.run.fit().value)
        return cold_samples(
            done.run, tolerances, self.callers_target / target if self.callers_target and target else 1.0
        )

    def _written(self, done: GridRun[Simulation], cold: float, measured_at: str | None) -> SimulatedQuote:
        """A cold quote takes so many samples."""
        task, quote, run, fit = self.task, self.task.quote, done.run, done.run.fit()
        again = partial(self._written, done, cold, measured_at)
        policy, rows = task.case.policy, policy_rows(run)
        biases = biases_of(policy, rows)
        errors = done.errors().plus(**dict(biases))
        simulation, target = run.experiment, quote.tolerance.less(errors.bias).error(fit.value)
        biased = biases.total > 0 and done.converged and errors.total > (quote.tolerance.whole(fit.value) or math.inf)
        plan, control = simulation.plan, simulation.control
        unit = self.callers_target or target or fit.std_error
        stored = measured_greeks(done, unit and math.sqrt(run.samples / cold) / unit, fresh=bool(self.callers_target))
        shares = _shares(stored, task.greek_targets)
        estimators = simulation.estimators
        greeks, details = task.reported(stored, estimators), [done.estimate(each) for each in simulation.detail_places]
        notices = list(grid_notices(task.case, plan, fit, done))
        sound = all(each.code == "not_converged" for each in notices)
        notices += [GREEKS_MISSED] * (done.converged and shares[0] > 1)
        notices += [bias_notice(biases)] * biased
        notices += fallback_notice(task.case, quote.method, greeks.estimators) if greeks else []
        figures: dict[str, Any] = {
            "price": fit.value,
            "error_parts": errors,
            "confidence_interval": fit.interval_for(errors.total),
            "paths": run.paths,
            "converged": done.converged and shares[0] <= 1 and not biased,
            "anchor": control and anchor_used(control.anchor, fit.beta, fit.correlation, "control"),
            **simulation.details.fields(details, task.clock),
        }
        resolved = {"resimulation": "mirrored" if control.mirrored else "aligned"} if control else {}
        result = quote.result(self.seed, greeks, resolved, plan, notices, **figures)
        if plan.moment_matching != "none" or not fit.reliable:  # a bias, or a doubtful error bar, would be passed on
            return SimulatedQuote(Finished(result, greeks=stored), run, *shares, rows, again)
        anchor: dict[str, Any] = {
            "std_error": errors.noise,
            "stream": simulation.key,
            "steps_per_year": plan.steps_per_year,
            "biases": errors.biases,
            "measured": done.bounds_steps,
            "measured_at": measured_at,
        }
        accounts = {
            "refined": self.callers_target is not None,
            "target": self.callers_target or target,
            "work": self.lost_work + simulation.work(run.samples),
            "cold_work": simulation.set_up + cold * simulation.cold_cost + (policy.fitting_work if policy else 0.0),
            "least_work": simulation.set_up + FIRST_SAMPLES * simulation.cold_cost,
        }
        if sound and task.is_free:
            anchor["details"] = [(each.value, each.std_error) for each in details]
            anchor["recipe"] = Recipe(
                plan=plan,
                samples=round(cold),
                estimators=estimators,
                shares=list(simulation.wanted.shares.items()),
                narrowing=simulation.wanted.narrowing,
                warnings=quote.surface_warnings,
            )
            if control and (known := control.anchor.recipe) and control.greeks.keys() == known.estimators.keys():
                # Beside a control, a run says little of what a cold quote takes.
                loosening = (control.anchor.accounts.target or 1.0) / (accounts["target"] or 1.0)
                if abs(loosening - 1) < _SAME_TARGET:
                    anchor["recipe"] = anchor["recipe"].model_copy(
                        update={"samples": known.samples, "shares": known.shares}
                    )
                    accounts["cold_work"] = control.anchor.accounts.cold_work
        finished = quote.finished(result, accounts, greeks=stored, **anchor)
        return SimulatedQuote(finished, run, *shares, rows, again)


def _helps(run: Run[Simulation], tolerances: Mapping[int, Tolerance]) -> bool:
    """Whether the anchor's case takes off more than it adds to the cost, given that a first round is done."""
    fit, share = run.fit(), run.experiment.cold_cost / run.experiment.cost
    if tolerances[0].paths is not None:
        return run.met(tolerances) or fit.own_variance < share * fit.unaided_variance
    return run.met(tolerances) or run.shortfall(tolerances) - 1 < share * run.unaided_shortfall(tolerances)


def _shares(greeks: Mapping[Greek, Sequence[StoredGreek]], targets: Mapping[Greek, float]) -> tuple[float, float]:
    shares = [
        (each.errors.total / most, each.errors.approximation / most)
        for greek, most in targets.items()
        for each in greeks[greek]
    ]
    errors, stencils = zip((0.0, 0.0), *shares, strict=True)
    return max(errors), max(stencils)
