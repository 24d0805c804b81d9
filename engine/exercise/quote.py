"""One early-exercise quote, from a request and the trade's stored policy to a price between two bounds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.case import PricingCase
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.exercise import exact, stored
from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.bounds import ExerciseBounds
from requote.engine.exercise.bumps import Bump, Markets, in_price, size_bumps, widths_for
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.choices import Choices, applicable_controls, applicable_methods, choose, refined
from requote.engine.exercise.dual import duality_gap
from requote.engine.exercise.fitting import fit, fit_responses, fitting_cost, training_paths
from requote.engine.exercise.greeks import GreekRun, missed
from requote.engine.exercise.lower import Following
from requote.engine.exercise.notices import POLICY_REUSED, bias_notice, exercise_notices, greeks_notice
from requote.engine.exercise.partitions import PARTITIONS, fit_partitions
from requote.engine.exercise.policy import Policy
from requote.engine.exercise.regressors import Regressors
from requote.engine.exercise.ticks import Figures, Quoted, Step, Tick
from requote.engine.exercise.tree import Tree
from requote.engine.greeks.base import report, with_expiries
from requote.engine.greeks.exact import certain_greeks
from requote.engine.numerics.rounds import Program, Progress, time_is_left
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.pricing.notices import simulation_notices
from requote.engine.pricing.task import anchor_used
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Bounds, Estimate, Greeks, QuoteResult
from requote.engine.spec.times import Clock, written
from requote.engine.statistics.run import Goal, Run, default_error

_FIRST_PATHS = 4096
_POLICY_DOUBT = 6.0
"""Over the root of the training paths, this is the error of a fitted value near the boundary, in a path's noise: about
one path in 36 bears on it."""
_MORE_TRAINING = 4
_WORTHWHILE = 0.8
"""Refining goes on while it leaves less than this share of the biases."""
_GREEKS_SHARE = 0.5
"""The share of a Greek's target that the biases of the dates and the policy are sized for."""
_ROOM_FOR_TICKS, _SPARE = 0.8, 0.3
"""A re-quote whose error is above this share of the target doubles its paths, if that takes no more than the second
share of what its stored policy saved. The Greeks' paths follow, and take the rest."""


@dataclass
class _Work:
    """What the simulations on one layout found."""

    choices: Choices
    bounds: ExerciseBounds
    greeks: GreekRun | None = None
    policy: dict[str, Any] | None = None
    recalled: Anchor | None = None
    """The anchor that the policy came from."""
    saved: float = 0.0
    """The modelled nanoseconds that it saved."""
    own_estimate: float | None = None
    """A partition method's, from the paths that chose its policy."""

    def converge(self, goal: Goal, last: bool = False) -> Program[bool]:
        return (yield from self.bounds.converge(goal, self._keep_up, last))

    def _keep_up(self) -> Program[None]:
        if self.greeks:
            yield from self.greeks.keep_up()


class ExerciseQuote(BaseQuote):
    """A Bermudan or an American."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        super().__init__(request, trade)
        self.greeks, self._immediate = list(dict.fromkeys(request.greeks)), exact.immediate_value(trade)
        # An at-the-money price stands in for the price that a relative error refers to.
        rough = max(self._immediate or 0.0, 0.05 * trade.size)
        self._target = self.goal.error(rough) or default_error(trade.size)
        self.choices, self._greek_targets = choose(request, trade, self._target), request.accuracy.greeks or {}
        case = self.choices.case
        self._greek_errors = in_price(case, self._greek_targets) if case and case.pricing.random else {}
        self._for_greeks = _GREEKS_SHARE * min(self._greek_errors.values(), default=math.inf)
        """An error in the price, which sizes the dates, the policy and the dual if it is below the price's own."""
        if self._for_greeks < self._target:
            self.choices = choose(request, trade, self._for_greeks)

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        case = self.choices.case
        if case is None or not case.pricing.random:
            return Finished(self._exact(case, seed))
        tick = Tick(self.request, self.trade, self.choices, self.goal)
        if step := (yield from tick.step(anchors, self.key, seed)):
            return Finished(self._stepped(step, seed), step.anchor if step.anchor_changed else None)
        if self.choices.branches:
            tree = Tree(case, self.choices.plan, stream(seed, "tree"), self.choices.branches)
            work = _Work(self.choices, ExerciseBounds(case, Run(tree, block=tree.block), self._immediate))
        else:
            work = yield from self._refined(seed, anchors)
        yield from self._make_room(work)
        converged = yield from work.converge(self.goal, last=True)
        if work.greeks:
            yield from work.greeks.converge(self._greek_targets)
        figures = self._figures(work)
        result = self._simulated(work, figures, seed, converged)
        if not work.policy:
            return Finished(result)
        policy = work.policy
        if result.converged and self.goal.paths is None and not (work.greeks and work.greeks.run.out_of_time):
            policy = tick.stored_with(policy, self._quoted(work, figures, tick))
        return self.finished(result, stream=stream(seed, "lower"), policy=policy)

    def techniques(self) -> Iterator[dict[str, Any]]:
        """Each alone, then each method at its best."""
        case = self.choices.case
        if case is not None and case.pricing.random:
            yield from (
                {"preset": "crude", "antithetic": True},
                {"preset": "crude", "sampler": "sobol", "construction": "bridge"},
            )
            yield from ({"preset": "crude", "controls": [name]} for name in applicable_controls("regression", case))
            yield from ({"early_exercise": name} for name in applicable_methods(self.request, self.trade))

    def _refined(self, seed: int, anchors: Sequence[Anchor]) -> Program[_Work]:
        """Price on finer dates, finer steps or a better policy, until their biases leave room for the goal."""
        effort = 1
        work = yield from self._bounded(self.choices, effort, seed, anchors)
        self.notice_if_it_never_pays(work.bounds.case.pricing, work.bounds.price.value)
        met = yield from work.converge(self.goal)
        while not met and not work.bounds.run.out_of_time:
            biases = work.bounds.biases
            grid, policy, steps = (bias > max(biases) / 2 for bias in biases)
            finer = refined(self.request, self.trade, work.choices, grid, steps) if grid or steps else None
            if not (finer or policy) or not (yield from time_is_left()):
                break
            effort *= _MORE_TRAINING if policy else 1
            better = yield from self._bounded(finer or work.choices, effort, seed, anchors if finer else ())
            met = yield from better.converge(self.goal)
            if better.bounds.run.out_of_time:
                return min(work, better, key=lambda each: each.bounds.price.std_error)
            if not met and better.bounds.biases.total > _WORTHWHILE * biases.total:
                return min(work, better, key=lambda each: each.bounds.biases.total)
            work = better
        return work

    def _bounded(self, choices: Choices, effort: int, seed: int, anchors: Sequence[Anchor]) -> Program[_Work]:
        """A policy, the first paths of its lower bound, and its duality gap."""
        case, name, key = choices.case, choices.name, self.key
        assert case is not None and choices.layout is not None
        policy, keeps = Policy(Regressors(case)), name == "regression"
        paths = training_paths(policy, default_error(self.trade.size) / min(self._target, self._for_greeks), effort)
        recalled = stored.recall(policy, anchors, key, paths) if keeps else None
        if recalled is None:
            keeps &= yield from fit(policy, paths, stream(seed, "fit"))
        if name in PARTITIONS:
            policy.partitions = yield from fit_partitions(case, name, stream(seed, name))
        boundary = Boundary.of(policy) if self.greeks or self._immediate else None
        if "gamma" in self.greeks:
            yield from fit_responses(policy, paths, stream(seed, "responses"))
        bumps = size_bumps(case, self.greeks, boundary, self.request.method.bump, widths_for(case, self._greek_errors))

        def run_of(bumps: Sequence[Bump], paired: bool) -> Run[Following]:
            doubt = _POLICY_DOUBT / math.sqrt(paths)
            following = Following(policy, choices.plan, stream(seed, "lower"), Markets(case, bumps), doubt, paired)
            return Run(following, block=following.block)

        apart = bool(bumps) and self.goal.paths is None  # the Greeks then take as many paths as they need
        run = run_of(() if apart else bumps, choices.layout.paired)
        yield from run.grow(run.first_size(self.goal, _FIRST_PATHS))
        progress = Progress(max(run.fit().value, self._immediate or 0.0), run.fit().std_error, run.paths)
        target = min(self.goal.error(progress.price) or self._target, self._for_greeks)
        gap, dual_cost = yield from duality_gap(policy, stream(seed, "upper"), target, progress, effort)
        # A stored policy that does clearly worse than it first did is fitted again.
        if recalled and gap.value - 2 * gap.std_error > 1.5 * recalled.gap + target / 2:
            return (yield from self._bounded(choices, effort, seed, ()))
        bounds = ExerciseBounds(case, run, self._immediate, gap, boundary, measured=choices.layout.checked)
        fit_cost = fitting_cost(policy, paths)
        work = _Work(
            choices, bounds, GreekRun(bounds, bumps, run_of(bumps, False) if apart else run, fit_cost + dual_cost)
        )
        if recalled:
            work.recalled, work.saved = recalled.anchor, fit_cost
        work.own_estimate = policy.partitions[0].estimate if policy.partitions else None
        if keeps and key:
            work.policy = recalled.packed if recalled else stored.pack(policy, paths, gap.value + 2 * gap.std_error)
        return work

    def _make_room(self, work: _Work) -> Program[None]:
        run = work.bounds.run
        if work.recalled and run.samples * run.experiment.cost <= _SPARE * work.saved:
            price = work.bounds.price
            if price.std_error > _ROOM_FOR_TICKS * (self.goal.error(price.value) or math.inf):
                yield from run.grow(2 * run.samples)

    def _figures(self, work: _Work) -> Figures:
        found, price = work.bounds, work.bounds.price
        bounds = Bounds(lower=found.lower, upper=found.upper, exercise_dates=found.case.dates.count)
        target = self.goal.error(price.value) or max(self._target, price.std_error)
        notices = [
            *simulation_notices(found.case.pricing, work.choices.plan, found.run.fit(), True),
            *exercise_notices(work.choices, bounds, target, work.own_estimate),
        ]
        greeks = work.greeks.estimates() if work.greeks and not found.surely_exercised else {}
        return Figures(price=price, interval=found.interval, bounds=bounds, greeks=greeks, notices=notices)

    def _quoted(self, work: _Work, figures: Figures, tick: Tick) -> Quoted:
        found = work.bounds
        assert work.greeks and work.choices.layout
        return Quoted(
            figures=figures,
            place=tick.place.tolist(),
            as_of=written(self.request.market.as_of or 0.0),
            layout=work.choices.layout,
            least_holding=None if self._immediate and found.least_holding <= self._immediate else found.least_holding,
            exercised=found.surely_exercised,
            bias=found.biases.total,
            cost=work.greeks.cost,
        )

    def _simulated(self, work: _Work, figures: Figures, seed: int, converged: bool) -> QuoteResult:
        found, notices = work.bounds, []
        if not converged:
            late = simulation_notices(found.case.pricing, work.choices.plan, found.run.fit(), False)
            notices.append(next(late) if found.run.out_of_time else bias_notice(found.biases))
        if work.greeks and (short := missed(figures.greeks, self._greek_targets)):
            notices.append(greeks_notice(short, work.greeks.run.out_of_time))
        reused = [POLICY_REUSED] if work.recalled else []
        figures = figures.model_copy(update={"notices": [*notices, *figures.notices, *reused]})
        used = work.recalled and anchor_used(work.recalled, 0.0, 0.0, "policy")
        return self._written(
            figures, work.choices.plan, seed, converged=not notices, anchor=used, paths=found.run.paths
        )

    def _stepped(self, step: Step, seed: int) -> QuoteResult:
        figures, plan = step.figures, replace(self.choices.plan, steps_per_year=step.quoted.layout.steps_per_year)
        if step.quoted.exercised and self._immediate:
            now = Estimate(value=self._immediate, std_error=0.0)
            bounds = figures.bounds.model_copy(update={"lower": now, "upper": now})
            figures = figures.model_copy(update={"price": now, "interval": (now.value, now.value), "bounds": bounds})
        used = anchor_used(step.anchor, 1.0, 1.0, "expansion")
        return self._written(figures, plan, seed, converged=True, anchor=used, paths=0)

    def _written(self, figures: Figures, plan: Plan, seed: int, **fields: Any) -> QuoteResult:
        """Figures without Greeks are those of exercise now."""
        values = figures.greeks
        estimators = dict.fromkeys(values, "central")
        if len(values.get("vega_by_expiry", ())) > self.trade.market.assets:
            estimators["vega_by_expiry"] = "frozen_exercise"
        greeks = report(values, estimators) if values else exact.immediate_greeks(self.trade, self.greeks)
        greeks = self._with_expiries(greeks, values.get("vega_by_expiry", []))
        fields |= {"price": figures.price.value, "std_error": figures.price.std_error}
        fields |= {"confidence_interval": figures.interval, "bounds": figures.bounds}
        return self.result(seed, greeks, self.choices.resolved, plan, figures.notices, **fields)

    def _with_expiries(self, greeks: Greeks | None, vegas: Sequence[Estimate] = ()) -> Greeks | None:
        if not greeks or "vega_by_expiry" not in self.greeks:
            return greeks
        case = self.choices.case.pricing if self.choices.case else PricingCase(self.trade, np.empty(0))
        return with_expiries(greeks, vegas, case, Clock.of(self.request.market))

    def _exact(self, case: ExerciseCase | None, seed: int) -> QuoteResult:
        price, greeks = self._immediate or 0.0, exact.immediate_greeks(self.trade, self.greeks)
        if case and not (later := exact.certain_value(case)) <= price:
            slopes = certain_greeks(case.pricing, self.greeks, lambda shift: exact.certain_value(case.shifted(shift)))
            price, greeks = later, slopes if self.greeks else None
        result = self.exact_result(
            price, seed, self._with_expiries(greeks), self.choices.resolved, plan=self.choices.plan
        )
        bound, dates = Estimate(value=price, std_error=0.0), case.dates.count if case else 0
        return result.model_copy(update={"bounds": Bounds(lower=bound, upper=bound, exercise_dates=dates)})
