"""A run taken to its tolerances on a grid that is fine enough, with a bound on the bias that is left.

Under a surface the model computes that bias. Elsewhere, and for a barrier between the steps, a `Probe` measures it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from requote.engine.cases.case import THINNING, PricingCase
from requote.engine.cases.probe import ALLOWED, CERTAIN, FIRST_SAMPLES, STAGE, SUSPECT, Pair, Probe, bias_scale, finer
from requote.engine.numerics.rounds import Program, time_is_left
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Experiment, Run, Tolerance, default_error

_TOLERATED = 0.62
"""A grid is kept while its bias is under this share of the target, as a finer one would throw its paths away."""
_INHERITED = 0.7
"""The same for a bias measured by an earlier quote, with some slack since targets move with the market."""
_LEAVES_HALF = 0.75**0.5
"""Beyond this share, paths that reach half the target can't make up for it."""
_BUDGET, _NAMED_BUDGET = 0.4, 0.08
"""A probe's, as a share of the price's own work: when the grid is ours to choose, and when it isn't."""
_LATE_SAMPLES, _LATE_NANOSECONDS = 64, 3e7
"""The probe that a first estimate gets when that has taken all the time, and the most that its finer side may cost."""
_LONG_NANOSECONDS, _LONG_STAGE = 2e9, 2.0
"""A decision looks no further ahead than so much work, or so many times that so far. A noisy probe could otherwise take
nearly all the time of a quote that is cut short."""
_ROOT_OF_THE_STEP = (THINNING - 1) / (THINNING**0.5 - 1)
"""How much more bias a difference means if it falls as that. A corner's does, until the grid is fine."""
_LEAST_REFINEMENT = 1.3
"""Of a grid whose bias is computed, since each one that is tried must be tabulated."""

E = TypeVar("E", bound=Experiment)


def _in_scale(run: Run[E], in_price: float) -> list[float]:
    """What an amount of the price is in each output's own scale."""
    outputs = run.experiment.outputs
    return [in_price * output.scale / (outputs[0].scale or math.inf) for output in outputs]


def _computed(run: Run[E], case: PricingCase) -> list[ErrorParts]:
    """Each output's bias from the model's tables, and from its steps."""
    pairs = zip(*(_in_scale(run, share * run.fit().deviation) for share in case.computed_bias), strict=True)
    errors = case.dynamics.computed_errors if case.random else None
    in_tails = _in_scale(run, errors.tails * run.experiment.outputs[0].scale if errors else 0.0)
    return [
        ErrorParts(approximation=math.hypot(by_tables, by_tails), time_steps=by_steps)
        for (by_tables, by_steps), by_tails in zip(pairs, in_tails, strict=True)
    ]


def fine_enough(case: PricingCase, target: float) -> tuple[PricingCase, int] | None:
    """As `finer`, until the computed bias is tolerated. It may fall as fast as the square of the step.

    The target is a share of the payoff's deviation.
    """
    found = None
    while (excess := case.computed_bias.steps / (ALLOWED * target or math.inf)) > _TOLERATED / ALLOWED:
        steps = max(math.sqrt(excess), _LEAST_REFINEMENT) / bias_scale(case)
        if (tried := finer(case, steps * case.trade.years / case.times.size)) is None:
            break
        found, case = tried, tried[0]
    return found


def _plus_steps(bias_bounds: list[ErrorParts], biases: list[float]) -> list[ErrorParts]:
    return [each.plus(time_steps=bias) for each, bias in zip(bias_bounds, biases, strict=True)]


@dataclass(frozen=True)
class GridRun(Generic[E]):
    """A finished run, and what is known of its grid's bias."""

    run: Run[E]
    converged: bool
    bias_bounds: list[ErrorParts] | None = None
    """For each output, what its error must allow for. None where steps are exact, named or unmeasured."""
    named_bias: float = 0.0
    """The first output's bias on a grid that the caller named, if one was found. No error allows for it."""
    unmeasured: bool = False
    """Time ran out before the bias was measured."""
    too_coarse: bool = False
    """The bias is too large for the target, and a finer grid too large to run."""
    misses_corner: bool = False
    """The bias could not be told from two grids, and a finer one was too large or too late."""
    tables_only: bool = False
    """The caller named steps that only a probe can judge, so the bounds leave their bias out."""

    @property
    def bounds_steps(self) -> bool:
        return self.bias_bounds is not None and not self.tables_only

    def errors(self, output: int = 0, bias_share: float = 1.0) -> ErrorParts:
        fit, bounds = self.run.fit(output), self.bias_bounds[output] if self.bias_bounds else ErrorParts()
        allowed = ErrorParts(**{name: bias_share * bound for name, bound in bounds})
        return allowed.plus(sampling=math.sqrt(fit.own_variance), anchor=math.sqrt(fit.anchor_variance))

    def checked_against(self, later: Run[E]) -> "GridRun[E]":
        """Far from its limit a bias may hardly change from one grid to the next, and then a finer run shows more."""
        if later is self.run or not later.samples or self.bias_bounds is None:
            return self
        bias_bounds = []
        for output, bias_bound in enumerate(self.bias_bounds[: len(later.experiment.outputs)]):
            own, other = self.run.fit(output), later.fit(output)
            gap = abs(own.value - other.value)
            shown = gap * (gap > SUSPECT * math.hypot(own.std_error, other.std_error))
            bias_bounds.append(bias_bound.plus(time_steps=beyond_noise(shown, bias_bound.total)))
        return replace(self, bias_bounds=bias_bounds)

    def estimate(self, output: int) -> Estimate:
        return Estimate(value=self.run.fit(output).value, std_error=self.errors(output).total)


@dataclass(frozen=True)
class GridSearch(Generic[E]):
    """Runs to the tolerances on a grid that is fine enough for them."""

    tolerances: Mapping[int, Tolerance]
    pair: Pair
    restart: Callable[[PricingCase, int], Run[E]]
    """A run that is not essential, in a finer case with so many steps a year."""
    grid_target: float | None = None
    """The error that the grid must suit, when the first tolerance is for the paths alone."""

    def _on_named_grid(self, run: Run[E], case: PricingCase) -> Program[GridRun[E]]:
        """The steps' bias is only looked for, to warn of it. That of a model's tables is allowed for."""
        tables = [ErrorParts(approximation=each.approximation) for each in _computed(run, case)]
        if tables[0].approximation:
            done = replace((yield from self._finish(run, tables)), tables_only=True)
        else:
            done = GridRun(run, (yield from run.converge(self.tolerances)))
        if not (yield from time_is_left()):
            return done
        probe, error = Probe(case, self.pair), run.fit().std_error
        yield from probe.sharpen(case, {0: error}, _NAMED_BUDGET * run.samples * run.experiment.cost)
        bias, doubt = probe.bias(0, case) if probe.run.samples else (0.0, 0.0)
        return replace(done, named_bias=bias if bias > max(CERTAIN * doubt, error) else 0.0)

    def _on_computed_grid(self, run: Run[E], case: PricingCase, named: bool) -> Program[GridRun[E]]:
        """Its bias is known beforehand, if it has any, so the steps are shortened at once."""
        if not any(case.computed_bias):
            return GridRun(run, (yield from run.converge(self.tolerances)))
        targets = self._targets(run, case, max(run.shortfall(self.tolerances), 1.0))
        deviations = _in_scale(run, run.fit().deviation)
        tightest = min(targets[each] / deviations[each] if deviations[each] else math.inf for each in self._binding)
        if not (named or run.out_of_time) and (found := fine_enough(case, tightest)):
            other = self.restart(*found)
            yield from other.grow(other.first_size(self.tolerances[0]))
            run.out_of_time = other.out_of_time
            case, run = (found[0], other) if other.samples else (case, run)
        bias_bounds = _computed(run, case)
        if named:
            done = yield from self._finish(run, [ErrorParts(approximation=each.approximation) for each in bias_bounds])
            steps = bias_bounds[0].time_steps
            return replace(done, named_bias=steps if steps > done.errors().total else 0.0)
        done = yield from self._finish(run, bias_bounds)
        too_coarse = done.converged and self._is_hopeless(bias_bounds, self._targets(run, case, 1.0))
        return replace(done, converged=done.converged and not too_coarse, too_coarse=too_coarse)

    def _excess(self, bias_bounds: list[ErrorParts], targets: list[float]) -> float:
        """The most times that the bias of the steps holds its share of a target."""
        return max(bias_bounds[each].time_steps / (ALLOWED * targets[each] or math.inf) for each in self._binding)

    def _is_hopeless(self, bias_bounds: list[ErrorParts], targets: list[float]) -> bool:
        too_large = (bias_bounds[each].total > _LEAVES_HALF * targets[each] > 0 for each in self._binding)
        return any(too_large) and self.tolerances[0].paths is None

    def on_measured_grid(self, run: Run[E], bias_bounds: list[ErrorParts]) -> Program[GridRun[E]] | None:
        """With bounds from an earlier quote. None when they are too large for this one."""
        target = self.grid_target or self.tolerances[0].whole(run.fit().value) or math.inf
        return self._finish(run, bias_bounds) if bias_bounds[0].total <= _INHERITED * target else None

    def converge(self, run: Run[E], case: PricingCase, named: bool) -> Program[GridRun[E]]:
        """`run` has had its first round. If time runs out, the best of the grids that were tried is the answer."""
        if not case.probed:
            return (yield from self._on_computed_grid(run, case, named))
        if named:
            return (yield from self._on_named_grid(run, case))
        tried = [GridRun(run, False, unmeasured=True)]
        if run.late and _LATE_SAMPLES * run.experiment.cost > _LATE_NANOSECONDS:
            return tried[0]
        probe = Probe(case, self.pair)
        if run.late:
            yield from probe.run.insist(_LATE_SAMPLES)
        elif run.out_of_time:  # the pilots took it, and the smallest probe's doubt would swamp a long run's error
            affordable = min(_BUDGET * run.samples, _LATE_NANOSECONDS / probe.run.experiment.cost)
            yield from probe.run.insist(probe.run.first_size(Tolerance(), max(int(affordable), FIRST_SAMPLES)))
        while True:
            stage = max(min(_LONG_NANOSECONDS / (run.samples * run.experiment.cost), STAGE), _LONG_STAGE)
            growth = min(max(run.shortfall(self.tolerances), 1.0), stage)
            targets = self._targets(run, case, growth)
            binding = {output: targets[output] for output in self._binding}
            yield from probe.sharpen(case, binding, _BUDGET * growth * run.samples * run.experiment.cost)
            if not probe.run.samples:
                break
            computed = _computed(run, case)
            biases = self._probed(probe, run, case, targets)
            bias_bounds = _plus_steps(computed, biases)
            excess = self._excess(bias_bounds, targets)
            tolerances = self._tolerances_beside(bias_bounds)
            # A run that is cut short has had no chance to refine on suspicion, so all of the probe's doubt counts.
            slowness = _ROOT_OF_THE_STEP if case.has_corner else 1.0
            doubts = [max(slowness * math.hypot(*probe.bias(at, case)), bias) for at, bias in enumerate(biases)]
            tried = [each for each in tried if each.run is not run and not each.misses_corner]
            tried.append(GridRun(run, False, _plus_steps(computed, doubts), misses_corner=case.misses_corner))
            if run.out_of_time or probe.run.out_of_time:
                break
            refinement = THINNING if case.misses_corner else min(max(excess, 2.0), THINNING)
            if (excess > _TOLERATED / ALLOWED or case.misses_corner) and (found := finer(case, refinement)):
                # A probe that had only doubt still serves, and has less of it on the finer grid.
                if case.misses_corner:
                    probe = Probe(found[0], self.pair)
                elif any(probe.finds_bias(output, case) for output in binding):
                    probe = Probe(found[0], self.pair, probe)
                case, run = found[0], self.restart(*found)
                yield from run.grow(run.first_size(self.tolerances[0]))
                if not run.samples:
                    break
            elif run.met(tolerances):
                too_coarse = self._is_hopeless(bias_bounds, targets)
                return GridRun(
                    run, not too_coarse, bias_bounds, too_coarse=too_coarse, misses_corner=case.misses_corner
                )
            else:
                most = run.samples * 2 ** math.ceil(math.log2(stage)) if stage < STAGE else math.inf
                yield from run.grow(int(min(run.next_size(tolerances), most)))
        return min((each.checked_against(run) for each in tried), key=lambda each: each.errors().total)

    def _probed(self, probe: Probe, run: Run[E], case: PricingCase, targets: list[float]) -> list[float]:
        """Each output's bias, which is at least the price's in its own scale.

        The probe is not sharpened for an output with no target, so its doubt there would swamp the paths' error.
        """
        biases, leasts = [], _in_scale(run, probe.bound(0, case))
        for output, usual in enumerate(_in_scale(run, ALLOWED * targets[0])):
            bias, error = probe.bias(output, case)
            most = math.inf if output in self._binding else max(usual, beyond_noise(bias, SUSPECT * error))
            biases.append(max(leasts[output], min(probe.bound(output, case), most)))
        return biases

    def _finish(self, run: Run[E], bias_bounds: list[ErrorParts]) -> Program[GridRun[E]]:
        return GridRun(run, (yield from run.converge(self._tolerances_beside(bias_bounds))), bias_bounds)

    def _tolerances_beside(self, bias_bounds: list[ErrorParts]) -> Mapping[int, Tolerance]:
        if self.grid_target:
            return self.tolerances
        return {output: tolerance.less(bias_bounds[output].total) for output, tolerance in self.tolerances.items()}

    @property
    def _binding(self) -> list[int]:
        return [output for output, tolerance in self.tolerances.items() if not tolerance.advisory]

    def _targets(self, run: Run[E], case: PricingCase, growth: float) -> list[float]:
        """The error that each output is heading for. One with no target takes the first's, in its own scale."""
        outputs, targets = run.experiment.outputs, list[float]()
        for index, output in enumerate(outputs):
            fit = run.fit(index)
            target = self.tolerances[index].whole(fit.value) if index in self._binding else None
            if target is None or target == math.inf:
                first = targets[0] if index else default_error(case.trade.size)
                target = first * output.scale / (outputs[0].scale or math.inf)
            targets.append(max(target, fit.std_error / math.sqrt(growth), (index == 0 and self.grid_target) or 0.0))
        return targets
