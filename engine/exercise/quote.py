"""One early-exercise quote, from a request and the trade's stored policy to a price between two bounds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from engine.anchors import Anchor, inputs_of, trade_key
from engine.errors import PricingError
from engine.exercise import exact, stored
from engine.exercise.boundary import Boundary
from engine.exercise.bumps import Markets, size_bumps
from engine.exercise.choices import Choices, applicable_controls, applicable_methods, choose, refined
from engine.exercise.course import Course
from engine.exercise.dual import duality_gap
from engine.exercise.fitting import fit, training_paths
from engine.exercise.greeks import estimate_greeks
from engine.exercise.lens import Lens
from engine.exercise.lower import Following
from engine.exercise.notices import bias_notice, exercise_notices
from engine.exercise.partitions import PARTITIONS, fit_partitions
from engine.exercise.policy import Policy
from engine.exercise.tree import Tree
from engine.exercise.verdict import Verdict
from engine.finished import Finished
from engine.notices import NEVER_PAYS, simulation_notices
from engine.requests import QuoteRequest
from engine.results import Bounds, Estimate, Greeks, Notice, QuoteResult
from engine.rounds import Program, Progress, Round
from engine.samplers.splitmix import stream
from engine.spec.times import written
from engine.statistics.run import Goal, Run, default_error
from engine.techniques.pilot import Pilot
from engine.trade import Trade

_FIRST_PATHS = 4096
_PATHS_FOR_GREEKS = 32_768
_GREEKS_NANOSECONDS = 3e9
_POLICY_DOUBT = 6.0
"""Over the root of the training paths, this is the error of a fitted value near the boundary, in a path's noise: about
one path in 36 bears on it."""
_NOTHING = 1e-100
"""A price under this share of the trade's size is what a European value's tail leaves of zero."""
_MORE_TRAINING = 4
_WORTHWHILE = 0.8
"""Refining goes on while it leaves less than this share of the biases."""


@dataclass
class _Work:
    """What the simulations on one layout found."""

    choices: Choices
    verdict: Verdict
    markets: Markets | None = None
    policy: dict[str, Any] | None = None
    reused: bool = False
    own_estimate: float | None = None
    """A partition method's, from the paths that chose its policy."""


def _time_is_left() -> Program[bool]:
    """A layout's first rounds run even when time is up, so this one is asked before another layout is begun."""
    return (yield Round(1, lambda _: np.zeros(1), np.concatenate)) is not None


class ExerciseQuote:
    """Building one checks everything about the request, and compiles nothing."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        self.request, self.trade = request, trade
        self.greeks = list(dict.fromkeys(request.greeks))
        self.goal = Goal.of(request.accuracy, trade.size)
        self._immediate = exact.immediate_value(trade)
        # An at-the-money price stands in for the price that a relative error refers to.
        rough = max(self._immediate or 0.0, 0.05 * trade.size)
        self._target = self.goal.error(rough) or default_error(trade.size)
        self._warnings = list(trade.warnings)
        self.choices = choose(request, trade, self._target)

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        course = self.choices.course
        if course is None or not course.world.random:
            return Finished(self._exact(course, seed))
        if self.choices.branches:
            tree = Tree(course, self.choices.plan, stream(seed, "tree"), self.choices.branches)
            work = _Work(self.choices, Verdict(course, Run(tree, block=tree.block), self._immediate))
        else:
            work = yield from self._refined(seed, anchors)
        run = work.verdict.run
        if self.greeks and self.goal.paths is None and not work.verdict.surely_exercised:
            affordable = _GREEKS_NANOSECONDS / run.experiment.cost
            yield from run.grow(max(int(min(_PATHS_FOR_GREEKS, affordable)), run.samples))
        converged = yield from work.verdict.converge(self.goal, last=True)
        result = self._simulated(work, seed, converged)
        return Finished(result, self._anchor(result, work))

    def methods_that_apply(self) -> Iterator[dict[str, Any]]:
        """For a comparison: each technique alone, then each method at its best."""
        course = self.choices.course
        if course is not None and course.world.random:
            yield from (
                {"preset": "crude", "antithetic": True},
                {"preset": "crude", "sampler": "sobol", "construction": "bridge"},
            )
            yield from ({"preset": "crude", "controls": [name]} for name in applicable_controls("regression", course))
            yield from ({"early_exercise": name} for name in applicable_methods(self.request, self.trade))

    def _refined(self, seed: int, anchors: Sequence[Anchor]) -> Program[_Work]:
        """Price on finer dates, finer steps or a better policy, until their biases leave room for the goal."""
        effort = 1
        work = yield from self._bounded(self.choices, effort, seed, anchors)
        if self._never_pays(work):
            self.goal = Goal(default_error(self.trade.size))
            self._warnings.append(NEVER_PAYS)
        met = yield from work.verdict.converge(self.goal)
        while not met and not work.verdict.run.out_of_time:
            biases = work.verdict.biases
            grid, policy, steps = (bias > max(biases) / 2 for bias in biases)
            finer = refined(self.request, self.trade, work.choices, grid, steps) if grid or steps else None
            if not (finer or policy) or not (yield from _time_is_left()):
                break
            effort *= _MORE_TRAINING if policy else 1
            better = yield from self._bounded(finer or work.choices, effort, seed, anchors if finer else ())
            met = yield from better.verdict.converge(self.goal)
            if better.verdict.run.out_of_time:
                return min(work, better, key=lambda each: each.verdict.price.std_error)
            if not met and better.verdict.biases.total > _WORTHWHILE * biases.total:
                return min(work, better, key=lambda each: each.verdict.biases.total)
            work = better
        return work

    def _never_pays(self, work: _Work) -> bool:
        """Whether a relative target is out of reach, as neither the run nor a search of the tails finds a payoff."""
        if self.goal.relative_error is None or work.verdict.price.value > _NOTHING * self.trade.size:
            return False
        return not Pilot(work.verdict.course.world).routes()

    def _bounded(self, choices: Choices, effort: int, seed: int, anchors: Sequence[Anchor]) -> Program[_Work]:
        """A policy, the first paths of its lower bound, and its duality gap."""
        course, name, key = choices.course, choices.name, trade_key(self.request)
        assert course is not None and choices.layout is not None
        policy, keeps = Policy(Lens(course)), name == "regression"
        paths = training_paths(policy, default_error(self.trade.size) / self._target, effort)
        recalled = stored.recall(policy, anchors, key, paths) if keeps else None
        if recalled is None:
            keeps &= yield from fit(policy, paths, stream(seed, "fit"))
        if name in PARTITIONS:
            policy.partitions = yield from fit_partitions(course, name, stream(seed, name))
        boundary = Boundary.of(policy) if self.greeks or self._immediate else None
        markets = Markets(course, size_bumps(course, self.greeks, boundary, self.request.method.bump))
        doubt = _POLICY_DOUBT / math.sqrt(paths)
        following = Following(policy, choices.plan, stream(seed, "lower"), markets, doubt, choices.layout.paired)
        run = Run(following, block=following.block)
        yield from run.grow(run.first_size(self.goal, _FIRST_PATHS))
        progress = Progress(max(run.fit().value, self._immediate or 0.0), run.fit().std_error, run.paths)
        target = self.goal.error(progress.price) or self._target
        gap = yield from duality_gap(policy, stream(seed, "upper"), target, progress, effort)
        # A stored policy that does clearly worse than it first did is fitted again.
        if recalled and gap.value - 2 * gap.std_error > 1.5 * recalled[1] + target / 2:
            return (yield from self._bounded(choices, effort, seed, ()))
        verdict = Verdict(course, run, self._immediate, gap, boundary, measured=choices.layout.checked)
        work = _Work(choices, verdict, markets, reused=recalled is not None)
        work.own_estimate = policy.partitions[0].estimate if policy.partitions else None
        if keeps and key:
            work.policy = recalled[0].policy if recalled else stored.pack(policy, paths, gap.value + 2 * gap.std_error)
        return work

    def _simulated(self, work: _Work, seed: int, converged: bool) -> QuoteResult:
        verdict, choices = work.verdict, work.choices
        run, price = verdict.run, verdict.price
        bounds = Bounds(lower=verdict.lower, upper=verdict.upper, exercise_dates=verdict.course.dates.count)
        greeks = exact.immediate_greeks(self.trade, self.greeks)
        if greeks and work.markets and not verdict.surely_exercised:
            greeks = estimate_greeks(verdict, work.markets.bumps, greeks)
        biased = not converged and not run.out_of_time
        notices = simulation_notices(verdict.course.world, choices.plan, run.fit(), converged or biased)
        target = self.goal.error(price.value) or max(self._target, price.std_error)
        warnings = [
            *([bias_notice(verdict.biases)] if biased else []),
            *notices,
            *exercise_notices(choices, bounds, target, work.own_estimate, work.reused),
        ]
        figures = {"price": price.value, "std_error": price.std_error, "confidence_interval": verdict.interval}
        figures |= {"bounds": bounds, "paths": run.paths, "converged": converged}
        return self._result(choices, seed, greeks, warnings, **figures)

    def _exact(self, course: Course | None, seed: int) -> QuoteResult:
        later = exact.certain_value(course) if course else 0.0
        if not math.isfinite(later):
            raise PricingError("The price overflowed: the market's parameters are too extreme for this horizon.")
        if course and later > (self._immediate or 0.0):
            price, greeks = later, exact.certain_greeks(course, self.greeks)
        else:
            price, greeks = self._immediate or 0.0, exact.immediate_greeks(self.trade, self.greeks)
        bound = Estimate(value=price, std_error=0.0)
        bounds = Bounds(lower=bound, upper=bound, exercise_dates=course.dates.count if course else 0)
        figures = {"price": price, "std_error": 0.0, "confidence_interval": (price, price), "bounds": bounds}
        return self._result(self.choices, seed, greeks, [], **figures, paths=0, converged=True)

    def _result(
        self, choices: Choices, seed: int, greeks: Greeks | None, warnings: list[Notice], **figures: Any
    ) -> QuoteResult:
        method = self.request.method
        resolved: dict[str, Any] = {"early_exercise": choices.name, "branches": choices.branches}
        if greeks and "central" in greeks.estimators.values():
            resolved |= {"greeks": "central", "common_random_numbers": True}
        method = choices.plan.reported(method, seed=seed, closed_form=False, resimulation=method.coupling, **resolved)
        warnings = [*self._warnings, *warnings]
        return QuoteResult(**figures, seed=seed, method=method, greeks=greeks, warnings=warnings)

    def _anchor(self, result: QuoteResult, work: _Work) -> Anchor | None:
        key = trade_key(self.request)
        if key is None or work.policy is None:
            return None
        return Anchor(
            id=key,
            inputs=inputs_of(self.request),
            as_of=written(self.request.market.as_of or 0.0),
            stream=stream(result.seed, "lower"),
            policy=work.policy,
            **result.model_dump(include={"price", "std_error", "seed", "paths"}),
        )
