"""One early-exercise quote, from a request and the trade's stored policy to a price between two bounds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from engine.anchors.anchor import Anchor
from engine.cases.requests import QuoteRequest
from engine.cases.trade import Trade
from engine.exercise import exact, stored
from engine.exercise.boundary import Boundary
from engine.exercise.bounds import ExerciseBounds
from engine.exercise.bumps import Markets, size_bumps
from engine.exercise.case import ExerciseCase
from engine.exercise.choices import Choices, applicable_controls, applicable_methods, choose, refined
from engine.exercise.dual import duality_gap
from engine.exercise.fitting import fit, training_paths
from engine.exercise.greeks import estimate_greeks
from engine.exercise.lower import Following
from engine.exercise.notices import bias_notice, exercise_notices
from engine.exercise.partitions import PARTITIONS, fit_partitions
from engine.exercise.policy import Policy
from engine.exercise.regressors import Regressors
from engine.exercise.tree import Tree
from engine.greeks.exact import certain_greeks
from engine.numerics.rounds import Program, Progress, time_is_left
from engine.pricing.answer import BaseQuote, Finished
from engine.pricing.notices import simulation_notices
from engine.sampling.splitmix import stream
from engine.spec.errors import invalid
from engine.spec.results import Bounds, Estimate, QuoteResult
from engine.statistics.run import Run, default_error

_FIRST_PATHS = 4096
_PATHS_FOR_GREEKS = 32_768
_GREEKS_NANOSECONDS = 3e9
_POLICY_DOUBT = 6.0
"""Over the root of the training paths, this is the error of a fitted value near the boundary, in a path's noise: about
one path in 36 bears on it."""
_MORE_TRAINING = 4
_WORTHWHILE = 0.8
"""Refining goes on while it leaves less than this share of the biases."""


@dataclass
class _Work:
    """What the simulations on one layout found."""

    choices: Choices
    bounds: ExerciseBounds
    markets: Markets | None = None
    policy: dict[str, Any] | None = None
    reused: bool = False
    own_estimate: float | None = None
    """A partition method's, from the paths that chose its policy."""


class ExerciseQuote(BaseQuote):
    """A Bermudan or an American."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        super().__init__(request, trade)
        self.greeks, self._immediate = list(dict.fromkeys(request.greeks)), exact.immediate_value(trade)
        if "vega_by_expiry" in self.greeks:
            raise invalid("greeks", "There is no vega_by_expiry for early exercise. Ask for vega.")
        # An at-the-money price stands in for the price that a relative error refers to.
        rough = max(self._immediate or 0.0, 0.05 * trade.size)
        self._target = self.goal.error(rough) or default_error(trade.size)
        self.choices = choose(request, trade, self._target)

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[QuoteResult]]:
        case = self.choices.case
        if case is None or not case.pricing.random:
            return Finished(self._exact(case, seed))
        if self.choices.branches:
            tree = Tree(case, self.choices.plan, stream(seed, "tree"), self.choices.branches)
            work = _Work(self.choices, ExerciseBounds(case, Run(tree, block=tree.block), self._immediate))
        else:
            work = yield from self._refined(seed, anchors)
        run = work.bounds.run
        if self.greeks and self.goal.paths is None and not work.bounds.surely_exercised:
            affordable = _GREEKS_NANOSECONDS / run.experiment.cost
            yield from run.grow(max(int(min(_PATHS_FOR_GREEKS, affordable)), run.samples))
        converged = yield from work.bounds.converge(self.goal, last=True)
        result = self._simulated(work, seed, converged)
        return (
            self.finished(result, stream=stream(seed, "lower"), policy=work.policy) if work.policy else Finished(result)
        )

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
        met = yield from work.bounds.converge(self.goal)
        while not met and not work.bounds.run.out_of_time:
            biases = work.bounds.biases
            grid, policy, steps = (bias > max(biases) / 2 for bias in biases)
            finer = refined(self.request, self.trade, work.choices, grid, steps) if grid or steps else None
            if not (finer or policy) or not (yield from time_is_left()):
                break
            effort *= _MORE_TRAINING if policy else 1
            better = yield from self._bounded(finer or work.choices, effort, seed, anchors if finer else ())
            met = yield from better.bounds.converge(self.goal)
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
        paths = training_paths(policy, default_error(self.trade.size) / self._target, effort)
        recalled = stored.recall(policy, anchors, key, paths) if keeps else None
        if recalled is None:
            keeps &= yield from fit(policy, paths, stream(seed, "fit"))
        if name in PARTITIONS:
            policy.partitions = yield from fit_partitions(case, name, stream(seed, name))
        boundary = Boundary.of(policy) if self.greeks or self._immediate else None
        markets = Markets(case, size_bumps(case, self.greeks, boundary, self.request.method.bump))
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
        bounds = ExerciseBounds(case, run, self._immediate, gap, boundary, measured=choices.layout.checked)
        work = _Work(choices, bounds, markets, reused=recalled is not None)
        work.own_estimate = policy.partitions[0].estimate if policy.partitions else None
        if keeps and key:
            work.policy = recalled[0].policy if recalled else stored.pack(policy, paths, gap.value + 2 * gap.std_error)
        return work

    def _simulated(self, work: _Work, seed: int, converged: bool) -> QuoteResult:
        found, choices, run, price = work.bounds, work.choices, work.bounds.run, work.bounds.price
        bounds = Bounds(lower=found.lower, upper=found.upper, exercise_dates=found.case.dates.count)
        greeks = exact.immediate_greeks(self.trade, self.greeks)
        if greeks and work.markets and not found.surely_exercised:
            greeks = estimate_greeks(found, work.markets.bumps, greeks)
        biased = not converged and not run.out_of_time
        target = self.goal.error(price.value) or max(self._target, price.std_error)
        notices = [
            *([bias_notice(found.biases)] if biased else []),
            *simulation_notices(found.case.pricing, choices.plan, run.fit(), converged or biased),
            *exercise_notices(choices, bounds, target, work.own_estimate, work.reused),
        ]
        figures = {"price": price.value, "std_error": price.std_error, "confidence_interval": found.interval}
        figures |= {"bounds": bounds, "paths": run.paths, "converged": converged}
        return self.result(seed, greeks, choices.resolved, choices.plan, notices, **figures)

    def _exact(self, case: ExerciseCase | None, seed: int) -> QuoteResult:
        price, greeks = self._immediate or 0.0, exact.immediate_greeks(self.trade, self.greeks)
        if case and not (later := exact.certain_value(case)) <= price:
            slopes = certain_greeks(case.pricing, self.greeks, lambda shift: exact.certain_value(case.shifted(shift)))
            price, greeks = later, slopes if self.greeks else None
        result = self.exact_result(price, seed, greeks, self.choices.resolved, plan=self.choices.plan)
        bound, dates = Estimate(value=price, std_error=0.0), case.dates.count if case else 0
        return result.model_copy(update={"bounds": Bounds(lower=bound, upper=bound, exercise_dates=dates)})
