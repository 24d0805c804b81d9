"""The run that gives the Greeks: how many paths it takes, and each Greek with its measured biases in its error."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from requote.engine.exercise.bounds import ExerciseBounds
from requote.engine.exercise.bumps import Bump
from requote.engine.exercise.exact import immediate_slopes
from requote.engine.exercise.lower import GREEK_OUTPUTS, Following, value_output
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.rounds import Program
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Goal, Run

Estimates = dict[Greek, list[Estimate]]

_USUAL_SAMPLES, _USUAL_NANOSECONDS = 32_768, 3e9
"""The Greeks take no more than these, unless the price takes more samples."""
_PRICES_WORTH, _FEW_ASSETS = 2.1, 3
"""Nor do they cost more than so many prices. With more assets than this, that grows in proportion."""
_SAMPLE_STEP = 2048
"""Their samples are a multiple of this, so that blocks are long."""
_AIM, _CROWDED, _SETTLED = 0.9, 0.8, 0.4
"""Shares of a Greek's target: the error aimed at, which leaves room for ticks; the biases that put that out of reach;
and the sampling error at which the paths then stop."""
_DECISIVE_NOISE = 2.0
"""Standard errors by which a bias must stand out before it stops the paths."""
_TAIL_DEVIATIONS = 2.0
"""A path that the run has not met lies far out, where a bump moves it this many times as much as a typical one."""
_LEAST_RATE = 0.002
"""The exercise boundary moves with the rate on the scale of the carry that waiting forgoes, down to this."""


class _Measured(NamedTuple):
    estimate: Estimate
    floor: float
    """The part of its error that more paths would surely leave."""


@dataclass(frozen=True)
class GreekRun:
    """The Greeks beside some bounds."""

    bounds: ExerciseBounds
    bumps: Sequence[Bump]
    run: Run[Following]
    """The bounds' own, when the caller names the paths."""
    setup_cost: float
    """The modelled nanoseconds of the policy and the dual."""

    @property
    def cost(self) -> float:
        """Those, and all the paths'."""
        return self._price_cost + (0.0 if self._idle else self.run.samples * self.run.experiment.whole_cost)

    def keep_up(self) -> Program[None]:
        """Take the paths that the price's cost so far affords."""
        if self._idle:
            return
        run, budget = self.run, _PRICES_WORTH * max(self.bounds.case.assets / _FEW_ASSETS, 1) * self._price_cost
        usual = max(min(_USUAL_SAMPLES, _USUAL_NANOSECONDS / run.experiment.cost), self.bounds.run.samples)
        wanted = max(int(min(usual, budget / run.experiment.whole_cost)) // _SAMPLE_STEP, 1) * _SAMPLE_STEP
        if not run.samples:
            yield from run.grow(run.first_size(Goal(), wanted))
        if wanted > run.samples:
            yield from run.grow(wanted)

    def converge(self, targets: Mapping[Greek, float]) -> Program[None]:
        """Add paths until each target is met or is out of reach, or time is up."""
        yield from self.keep_up()
        while targets and not self._idle and not self.run.out_of_time and not all(self._settled(targets)):
            yield from self.run.grow(2 * self.run.samples)

    def estimates(self) -> Estimates:
        values: Estimates = {}
        for index, bump in enumerate(self.bumps):
            values.setdefault(bump.greek, []).append(self._measured(index).estimate)
        return values

    @property
    def _idle(self) -> bool:
        return self.run is self.bounds.run or self.bounds.surely_exercised

    @property
    def _price_cost(self) -> float:
        return float(self.setup_cost + self.bounds.run.samples * self.bounds.run.experiment.whole_cost)

    def _settled(self, targets: Mapping[Greek, float]) -> Iterator[bool]:
        for index, bump in enumerate(self.bumps):
            if target := targets.get(bump.greek):
                estimate, floor = self._measured(index)
                reducible = beyond_noise(estimate.std_error, floor)
                crowded = floor > _CROWDED * target and reducible <= _SETTLED * max(target, floor)
                yield crowded or estimate.std_error <= _AIM * target

    def _measured(self, index: int) -> _Measured:
        bump, first = self.bumps[index], self.run.experiment.first_greek + GREEK_OUTPUTS * index
        greek, *checks = (self.run.fit(first + output) for output in range(GREEK_OUTPUTS))
        value, doubt = self._either_side(bump, greek.value)
        inherited = math.hypot(doubt, *self._inherited_errors(bump))
        # What one more path, of a kind that the run has not met, could add.
        unseen = _TAIL_DEVIATIONS * value_output(self.bounds.case, 0).scale / self.run.paths
        sampling = math.hypot(greek.std_error, unseen / (bump.reach * bump.size ** (bump.order - 1)))
        error = math.hypot(sampling, inherited, *(beyond_noise(each.value, each.std_error) for each in checks))
        floor = math.hypot(inherited, *(beyond_noise(each.value, _DECISIVE_NOISE * each.std_error) for each in checks))
        return _Measured(Estimate(value=value, std_error=error), floor)

    def _inherited_errors(self, bump: Bump) -> Iterator[float]:
        """Errors that are measured on the price, each over the move in which it changes."""
        bounds, case = self.bounds, self.bounds.case
        biases, trade = bounds.biases, case.pricing.trade
        yield biases.steps / bump.reach**bump.order
        boundary_reach = bump.reach
        if bump.greek == "rho":
            boundary_reach = min(bump.reach, max(2 * case.forgone / (trade.size * trade.years), _LEAST_RATE))
        yield biases.policy / boundary_reach**bump.order
        if bounds.unresolved and bounds.boundary:
            # That value comes and goes as the boundary moves by the first step's deviation.
            share = bounds.boundary.deviations[1].max() / case.deviations.max()
            yield bounds.unresolved / (share * boundary_reach) ** bump.order

    def _either_side(self, bump: Bump, held: float) -> tuple[float, float]:
        """A Bermudan's Greeks jump where exercise today becomes best, and the run may not tell which side it is on.

        This is the mean of the two sides, and their deviation.
        """
        bounds = self.bounds
        if not bounds.immediate or bounds.case.right.times is None:
            return held, 0.0
        lead = (bounds.holding.value - bounds.immediate) / (bounds.holding.std_error + TINY)
        exercised = immediate_slopes(bounds.case.pricing.trade)[bump.asset] if bump.greek == "delta" else 0.0
        chance, jump = math.erfc(lead / math.sqrt(2)) / 2, exercised - held
        return held + chance * jump, math.sqrt(chance * (1 - chance)) * abs(jump)


def missed(estimates: Estimates, targets: Mapping[Greek, float]) -> list[Greek]:
    """The Greeks whose errors are above their targets."""
    return [greek for greek, target in targets.items() if any(e.std_error > target for e in estimates.get(greek, ()))]
