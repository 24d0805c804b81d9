"""The bias of a grid of times: found, refined away, and what is left allowed for.

Under a surface the model computes it. Elsewhere, and for a barrier between the steps, a probe measures it on two grids
with the same draws. It falls at least as the step to the power of its model's `order`, which is usually 1. The
difference from a grid with steps four times as long is then at least three times that bias, and a few paths show it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from requote.engine.cases.case import THINNING, PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.sampling.base import Block
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.method import MAX_STEPS_PER_YEAR
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Experiment, Goal, Run, default_error

_ALLOWED = 0.5
"""The share of a target that bias may take. It leaves the paths three quarters of the variance."""
_TOLERATED, _LATE_GROWTH = 0.62, 6.0
"""That share, once the run has less than so many times its work to go, which a finer grid would throw away."""
_INHERITED = 0.7
"""The same for a bias measured by an earlier quote, with some slack since targets move with the market."""
_LEAVES_HALF = 0.75**0.5
"""Beyond this share, paths that reach half the target can't make up for it."""
_SHARP = 0.25
"""A bias is measured to this share of the target, if the budget allows."""
_SUSPECT, _CERTAIN = 2.0, 3.0
"""Standard errors from zero at which a bias is looked into and allowed for, and at which it is warned of."""
_CONVINCING = 4.0
"""Standard errors to which a suspect is pursued."""
_LEAST_SPENT = 0.1
"""Of the budget. The few paths on which two grids pay differently carry the variance, and a small probe has none."""
_BESIDE = 0.25
"""The share of the budget for outputs that have no target."""
_BUDGET, _NAMED_BUDGET, _OVERDRAFT = 0.4, 0.08, 4.0
"""Of the price's own work: when the grid is ours to choose, when it isn't, and the factor for a suspect."""
_FIRST_SAMPLES = 512
_LATE_SAMPLES, _LATE_NANOSECONDS = 64, 3e7
"""The probe that a first estimate gets when that has taken all the time, and the most that its finer side may cost."""
_ROOT_OF_THE_STEP = (THINNING - 1) / (THINNING**0.5 - 1)
"""How much more bias a difference means if it falls as that. A corner's does, until the grid is fine."""
_CORNER_ORDER = 2 / 3
"""What extrapolation leaves of a corner's bias falls as this power: π over the angle outside a square corner."""
_ROUNDING = 1e-11
_STAGE = 16.0
"""The grid is chosen for the error that the run will have after at most this many times its work so far."""
_LEAST_THINNING = 1.9
_BLUNT, _SAFE_STEP = 0.6, 0.55
"""A probe with an error above this share of the target could miss a bias that matters. Then the steps are halved
anyway, until they are this share of the usual ones."""
_LEAST_REFINEMENT = 1.3
"""Of a grid whose bias is computed, since each one that is tried must be tabulated."""
_MOST_REFINEMENT = 4.0
"""At one go, since a bias often falls with the square of the step."""

E = TypeVar("E", bound=Experiment)


class Difference:
    """What a coarser experiment gives beyond a finer one, on the same draws."""

    def __init__(self, fine: Experiment, coarse: Experiment) -> None:
        self._fine, self._coarse = fine, coarse
        self.source, self.cost, self.widening = fine.source, fine.cost + coarse.cost, fine.widening
        self.outputs = [
            replace(output, plateaus=(0.0, 0.0), rare=(), outlier=0.0, weighted=False) for output in fine.outputs
        ]

    def sample(self, block: Block) -> Grid:
        fine, coarse = self._both(block)
        rows = coarse - fine
        # A control that is the same on both grids leaves only rounding, on which no coefficient may be fitted.
        return np.where(np.abs(rows) > _ROUNDING * np.abs(fine).max(1, keepdims=True), rows, 0.0)

    def _both(self, block: Block) -> tuple[Grid, Grid]:
        return self._fine.sample(block), self._coarse.sample(block)


Pair = Callable[[PricingCase, PricingCase], Difference]
"""That of a finer and a coarser case, with the outputs of the run that they stand for."""


class _Probe:
    """Measures the bias of one case's grid. Where there is no coarser grid, or none to trust, it takes a finer one."""

    def __init__(self, case: PricingCase, pair: Pair, earlier: "_Probe | None" = None) -> None:
        fine = case
        while fine.times.size < _LEAST_THINNING * fine.thinned_steps.size and (finer := _finer(fine, 2)):
            fine = finer[0]
        coarse = fine.thinned()
        self.run = Run(pair(fine, coarse), essential=False)
        own, gap = _bias_scale(case), _bias_scale(coarse) - _bias_scale(fine)
        self._share = own / gap if gap else 0.0
        """Of the difference that is the case's bias."""
        self._scale, self._foreseen = own, 0.0
        """The least that a coarser grid's probe says of the price's bias here. A corner's own is often too noisy."""
        if earlier and case.has_corner:
            self._foreseen = beyond_noise(*earlier.bias(0)) * own / earlier._scale

    def bias(self, output: int) -> tuple[float, float]:
        """Its size, and the standard error of that."""
        fit = self.run.fit(output)
        return self._share * abs(fit.value), self._share * fit.std_error

    def allowance(self, output: int, tolerance: float) -> float:
        """A bias that can't be told from zero counts for no more than its share of the tolerance."""
        bias, error = self.bias(output)
        most = math.inf if bias > _SUSPECT * error else _ALLOWED * tolerance
        foreseen = min(self._foreseen, bias + error) if output == 0 else 0.0
        return max(min(math.hypot(bias, error), most), foreseen)

    def sharpen(self, tolerances: Mapping[int, float], binding: list[int], nanoseconds: float) -> Program[None]:
        """Run until each bias is known well enough for its tolerance, or the budget is spent.

        Other work may have used up the time, but without the first round the price's error would not be whole.
        """
        run, budget = self.run, nanoseconds / self.run.experiment.cost
        if not run.samples:
            yield from run.insist(run.first_size(Goal(), _FIRST_SAMPLES))
        while not run.out_of_time:
            wanted = max(run.samples, _LEAST_SPENT * budget)
            for output, tolerance in tolerances.items():
                bias, error = self.bias(output)
                enough, most = max(_SHARP * tolerance, bias / (2 * _CERTAIN)), budget * (output in binding or _BESIDE)
                if output in binding and bias > _SUSPECT * error:  # a finer grid is too dear to take on a suspicion
                    enough, most = min(enough, max(bias, _ALLOWED * tolerance) / _CONVINCING), budget * _OVERDRAFT
                wanted = max(wanted, min(run.samples * (error / enough) ** 2, most) if enough else 0.0)
            if wanted < 1.25 * run.samples:
                return
            yield from run.grow(64 * math.ceil(min(wanted, _STAGE * run.samples) / 64))


def _computed(run: Run[E], case: PricingCase) -> tuple[list[float], list[float]]:
    """Each output's bias from the model's tables, and from its steps: shares of the payoff's deviation, scaled."""
    outputs = run.experiment.outputs
    sizes = [run.fit().deviation * output.scale / (outputs[0].scale or math.inf) for output in outputs]
    bias = case.computed_bias
    steps = [bias.steps * sizes[0], *(bias.steps_of_greeks * size for size in sizes[1:])]
    return [bias.tables * size for size in sizes], steps


def _bias_scale(case: PricingCase) -> float:
    """What its bias is in proportion to: at first order, the step that a random moment is in."""
    lengths, order = case.dynamics.lengths, min(case.dynamics.order, _CORNER_ORDER if case.has_corner else math.inf)
    return float(lengths @ lengths**order / lengths.sum())


def _is_coarse(case: PricingCase) -> bool:
    return case.trade.years / case.times.size > _SAFE_STEP * (case.usual_step or math.inf)


def _finer(case: PricingCase, factor: float) -> tuple[PricingCase, int] | None:
    """The case with at least so many times the steps, and their number a year; None beyond the limits of size."""
    steps = min(math.ceil(factor * case.times.size / case.trade.years - 0.01), MAX_STEPS_PER_YEAR)
    try:
        finer = PricingCase(case.trade, time_grid(case.trade, steps))
    except InvalidRequest:
        return None
    return (finer, steps) if finer.times.size > case.times.size else None


@dataclass(frozen=True)
class GridRun(Generic[E]):
    """A finished run, and what is known of its grid's bias."""

    run: Run[E]
    converged: bool
    allowances: list[float] | None = None
    """For each output, what its error must allow for. None where steps are exact, named or unmeasured."""
    named_bias: float = 0.0
    """The first output's bias on a grid that the caller named, if one was found. No error allows for it."""
    unmeasured: bool = False
    """Time ran out before the bias was measured."""
    too_coarse: bool = False
    """The bias is too large for the target, and a finer grid too large to run."""
    misses_corner: bool = False
    """The bias could not be told from two grids, and a finer one was too large or too late."""

    def allowance(self, output: int = 0) -> float:
        return self.allowances[output] if self.allowances and output < len(self.allowances) else 0.0

    def checked_against(self, finer: Run[E]) -> "GridRun[E]":
        """Far from its limit a bias may hardly change from one grid to the next, and then a finer run shows more."""
        if finer is self.run or not finer.samples or self.allowances is None:
            return self
        allowances = []
        for output, allowance in enumerate(self.allowances):
            own, other = self.run.fit(output), finer.fit(output)
            gap = abs(own.value - other.value)
            allowances.append(max(allowance, gap * (gap > _SUSPECT * math.hypot(own.std_error, other.std_error))))
        return replace(self, allowances=allowances)

    def estimate(self, output: int) -> Estimate:
        return Estimate(value=self.run.fit(output).value, std_error=self.std_error(output))

    def std_error(self, output: int = 0) -> float:
        return math.hypot(self.run.fit(output).std_error, self.allowance(output))


@dataclass(frozen=True)
class GridSearch(Generic[E]):
    """Runs to the goals on a grid that is fine enough for them."""

    goals: Mapping[int, Goal]
    pair: Pair
    restart: Callable[[PricingCase, int], Run[E]]
    """A run that is not essential, in a finer case with so many steps a year."""
    grid_target: float | None = None
    """The error that the grid must suit, when the first goal is for the paths alone."""

    def _on_named_grid(self, run: Run[E], case: PricingCase) -> Program[GridRun[E]]:
        """The bias is only looked for, to warn of it."""
        converged = yield from run.converge(self.goals)
        if not (yield from time_is_left()):
            return GridRun(run, converged)
        probe, error = _Probe(case, self.pair), run.fit().std_error
        yield from probe.sharpen({0: error}, [0], _NAMED_BUDGET * run.samples * run.experiment.cost)
        bias, doubt = probe.bias(0) if probe.run.samples else (0.0, 0.0)
        return GridRun(run, converged, named_bias=bias if bias > max(_CERTAIN * doubt, error) else 0.0)

    def _on_computed_grid(self, run: Run[E], case: PricingCase, named: bool) -> Program[GridRun[E]]:
        """Its bias is known beforehand, if it has any, so the steps are shortened at once."""
        if not any(case.computed_bias):
            return GridRun(run, (yield from run.converge(self.goals)))
        tolerances = self._tolerances(run, case, max(run.shortfall(self.goals), 1.0))
        if not (named or run.out_of_time) and (finer := self._fine_enough(run, case, tolerances)):
            other = self.restart(*finer)
            yield from other.grow(other.first_size(self.goals[0]))
            run.out_of_time = other.out_of_time
            case, run = (finer[0], other) if other.samples else (case, run)
        tables, steps = _computed(run, case)
        allowances = tables if named else list(map(math.hypot, tables, steps))
        done = yield from self._finish(run, allowances)
        if named:
            return replace(done, named_bias=steps[0] if steps[0] > done.std_error() else 0.0)
        too_coarse = done.converged and self._is_hopeless(allowances, self._tolerances(run, case, 1.0))
        return replace(done, converged=done.converged and not too_coarse, too_coarse=too_coarse)

    def _fine_enough(self, run: Run[E], case: PricingCase, tolerances: list[float]) -> tuple[PricingCase, int] | None:
        """As `_finer`, until the computed bias is tolerated. It may fall as fast as the square of the step."""
        found = None
        while (excess := self._excess(_computed(run, case)[1], tolerances)) > _TOLERATED / _ALLOWED:
            steps = max(math.sqrt(excess), _LEAST_REFINEMENT) / _bias_scale(case)
            if (finer := _finer(case, steps * case.trade.years / case.times.size)) is None:
                break
            found, case = finer, finer[0]
        return found

    def _excess(self, biases: list[float], tolerances: list[float]) -> float:
        """The most times that a bias holds its share of a target."""
        return max(biases[output] / (_ALLOWED * tolerances[output] or math.inf) for output in self._binding)

    def _is_hopeless(self, allowances: list[float], tolerances: list[float]) -> bool:
        return self._excess(allowances, tolerances) * _ALLOWED > _LEAVES_HALF and self.goals[0].paths is None

    def on_measured_grid(self, run: Run[E], allowances: list[float]) -> Program[GridRun[E]] | None:
        """With allowances from an earlier quote. None when they are too large for this one."""
        target = self.grid_target or self.goals[0].whole(run.fit().value) or math.inf
        return self._finish(run, allowances) if allowances[0] <= _INHERITED * target else None

    def converge(self, run: Run[E], case: PricingCase, named: bool) -> Program[GridRun[E]]:
        """`run` has had its first round. If time runs out, the best of the grids that were tried is the answer."""
        if not case.probed:
            return (yield from self._on_computed_grid(run, case, named))
        if named:
            return (yield from self._on_named_grid(run, case))
        tried = [GridRun(run, False, unmeasured=True)]
        if run.late and _LATE_SAMPLES * run.experiment.cost > _LATE_NANOSECONDS:
            return tried[0]
        probe = _Probe(case, self.pair)
        if run.late:
            yield from probe.run.insist(_LATE_SAMPLES)
        elif run.out_of_time:  # the pilots took it, and the smallest probe's doubt would swamp a long run's error
            affordable = min(_BUDGET * run.samples, _LATE_NANOSECONDS / probe.run.experiment.cost)
            yield from probe.run.insist(probe.run.first_size(Goal(), max(int(affordable), _FIRST_SAMPLES)))
        while True:
            growth = min(max(run.shortfall(self.goals), 1.0), _STAGE)
            tolerances = self._tolerances(run, case, growth)
            # Outputs with no target decide nothing, so their biases wait until the grid is all but settled.
            wanted = {each: tolerances[each] for each in (range(len(tolerances)) if growth == 1 else self._binding)}
            yield from probe.sharpen(wanted, self._binding, _BUDGET * growth * run.samples * run.experiment.cost)
            if not probe.run.samples:
                break
            tables, steps = _computed(run, case)
            biases = [
                math.hypot(probe.allowance(output, each), steps[output]) for output, each in enumerate(tolerances)
            ]
            allowances, excess = list(map(math.hypot, biases, tables)), self._excess(biases, tolerances)
            goals = self._goals_beside(allowances)
            # A run that is cut short has had no chance to refine on suspicion, so all of the probe's doubt counts.
            slowness = _ROOT_OF_THE_STEP if case.has_corner else 1.0
            doubts = [slowness * math.hypot(*probe.bias(output)) for output in range(len(tolerances))]
            doubts = list(map(math.hypot, doubts, tables, steps))
            tried = [each for each in tried if each.run is not run and not each.misses_corner]
            tried.append(GridRun(run, False, doubts, misses_corner=case.misses_corner))
            if run.out_of_time or probe.run.out_of_time:
                break
            blunt = probe.bias(0)[1] > _BLUNT * tolerances[0] and _is_coarse(case)
            refinement = _MOST_REFINEMENT if case.misses_corner else min(max(excess, 2.0), _MOST_REFINEMENT)
            biased = excess > (_TOLERATED / _ALLOWED if growth < _LATE_GROWTH else 1)
            if (biased or blunt or case.misses_corner) and (finer := _finer(case, refinement)):
                case, run = finer[0], self.restart(*finer)
                yield from run.grow(run.first_size(self.goals[0]))
                if not run.samples:
                    break
                probe = _Probe(case, self.pair, probe)
            elif run.met(goals):
                too_coarse = self._is_hopeless(allowances, tolerances)
                return GridRun(run, not too_coarse, allowances, too_coarse=too_coarse, misses_corner=case.misses_corner)
            else:
                yield from run.grow(run.next_size(goals))
        return min((each.checked_against(run) for each in tried), key=GridRun.std_error)

    def _finish(self, run: Run[E], allowances: list[float]) -> Program[GridRun[E]]:
        return GridRun(run, (yield from run.converge(self._goals_beside(allowances))), allowances)

    def _goals_beside(self, allowances: list[float]) -> Mapping[int, Goal]:
        if self.grid_target:
            return self.goals
        return {output: goal.less(allowances[output]) for output, goal in self.goals.items()}

    @property
    def _binding(self) -> list[int]:
        return [output for output, goal in self.goals.items() if not goal.advisory]

    def _tolerances(self, run: Run[E], case: PricingCase, growth: float) -> list[float]:
        """The error that each output is heading for. One with no target takes the first's, in its own scale."""
        outputs, tolerances = run.experiment.outputs, list[float]()
        for index, output in enumerate(outputs):
            fit = run.fit(index)
            target = self.goals[index].whole(fit.value) if index in self._binding else None
            if target is None or target == math.inf:
                first = tolerances[0] if index else default_error(case.trade.size)
                target = first * output.scale / (outputs[0].scale or math.inf)
            tolerances.append(max(target, fit.std_error / math.sqrt(growth), (index == 0 and self.grid_target) or 0.0))
        return tolerances
