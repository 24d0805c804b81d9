"""From a run's values of holding on, and the value of exercising today, to a price, its whole error and its bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from requote.engine.exercise.boundary import Boundary
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.lower import FINE, LEFTOVER, PRICE, value_output
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import Program
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import beyond_noise
from requote.engine.statistics.run import Goal, Run

_SURE = 4.0
"""Standard errors by which a choice must win to be beyond doubt."""
_GAP_SHARE = 0.5
"""The policy's loss lies between none and the duality gap, which has an upward bias of its own."""
_REPORTED_NOISE, _DECISIVE_NOISE = 0.5, 2.0
"""Standard errors taken off a measured bias: few for the error bar, as noise may hide one, and more to act on it."""
_ROOM = 0.9
"""Biases above this share of the target leave the paths too little of it."""


class Biases(NamedTuple):
    """The sizes of the errors in a price that more paths don't reduce."""

    grid: float = 0.0
    policy: float = 0.0
    steps: float = 0.0

    @property
    def total(self) -> float:
        return math.hypot(*self)


@dataclass(frozen=True)
class ExerciseBounds:
    """What a run says so far of the price, and of the bounds on it."""

    case: ExerciseCase
    run: Run[Any]
    """Of a `Following` or a `Tree`."""
    immediate: float | None
    """What exercise pays today, if it is allowed."""
    gap: Estimate = field(default_factory=lambda: Estimate(value=0.0, std_error=0.0))
    """From the run's upper output to the upper bound."""
    boundary: Boundary | None = None
    measured: bool = False
    """The biases are measured, and are part of the error."""

    def converge(self, goal: Goal, alongside: Callable[[], Program[None]], last: bool = False) -> Program[bool]:
        """Add paths until the whole error meets the goal. False if time runs out, or the biases are too large.

        Unless this is the `last` layout to be tried, it stops as soon as that is clear. `alongside` runs before
        each doubling, which may use up the time.
        """
        run = self.run
        if goal.paths is not None or not run.samples:
            met = yield from run.converge({PRICE: goal})
            if goal.paths is not None:
                return met
        while not self.surely_exercised:
            target = goal.error(self.price.value) or 0.0
            enough = goal.shortfall(run.fit(PRICE)) <= 1
            if enough and self.price.std_error <= target:
                break
            hopeless = target > 0 and self._biases(_DECISIVE_NOISE).total > _ROOM * target
            if run.out_of_time or (hopeless and (enough or not last)):
                return False
            yield from alongside()
            yield from run.grow(2 * run.samples)
        return True

    @property
    def holding(self) -> Estimate:
        """The extrapolated value of not exercising today, with its whole error."""
        later = self.run.fit(PRICE)
        return Estimate(value=later.value, std_error=self._whole(later.std_error))

    @property
    def price(self) -> Estimate:
        """What is extrapolated is each grid's better of holding on and exercising today."""
        if self.surely_exercised:
            return Estimate(value=self.immediate or 0.0, std_error=0.0)
        later, weights = self.run.fit(PRICE), self.case.dates.extrapolation
        value, error = later.value + float(weights @ self._early_gains), later.std_error
        exercised = self._early_gains > 0
        if exercised[0]:
            value, error = self.immediate or 0.0, self.run.fit(FINE).std_error
        elif exercised[1:2].any():
            error = max(error, weights[0] * self.run.fit(FINE).std_error)
        return Estimate(value=max(value, self.immediate or value), std_error=self._whole(error))

    @property
    def surely_exercised(self) -> bool:
        """Exercise today is best, beyond doubt."""
        if not self.immediate or self.upper.std_error or self.upper.value > self.immediate:
            return False
        return self.case.right.times is not None or not self.measured or not self.boundary or self.boundary.well_inside

    @property
    def least_holding(self) -> float:
        """While exercise today pays less than this, the price is `holding`."""
        return min(float(self._by_grid[: max(self.case.dates.extrapolated, 2)].min()), self.run.fit(PRICE).value)

    @property
    def biases(self) -> Biases:
        return self._biases(_REPORTED_NOISE)

    @property
    def unresolved(self) -> float:
        """What an American may be worth beyond every grid, when the spot is between their boundaries and the true one.

        It is about what waiting for the first date forgoes. The next grid's first date is four times as far.
        """
        if not self._early_gains[1:2].any():
            return 0.0
        return float(abs(self._by_grid[0] - self._by_grid[1])) / 3

    @property
    def lower(self) -> Estimate:
        return self._or_now(self.run.fit(self.run.experiment.lower).estimate)

    @property
    def upper(self) -> Estimate:
        high = self.run.fit(self.run.experiment.upper)
        error = math.hypot(high.std_error, self.gap.std_error)
        return self._or_now(Estimate(value=high.value + self.gap.value, std_error=error))

    @property
    def interval(self) -> tuple[float, float]:
        """It spans both bounds' 95% intervals. An American's top rises by what extrapolation adds."""
        fine, price, upper = self.run.fit(FINE), self.price, self.upper
        quantile = (fine.interval[1] - fine.value) / fine.std_error if fine.std_error else 0.0
        added = max(price.value - self._or_now(fine.estimate).value, 0.0)
        low = min(each.value - quantile * each.std_error for each in (self.lower, price))
        return low, max(upper.value + added, price.value) + quantile * max(upper.std_error, price.std_error)

    @property
    def _by_grid(self) -> Row:
        return np.array([self.run.fit(FINE + grid).value for grid in range(self.case.dates.grids)])

    @property
    def _early_gains(self) -> Row:
        """What exercise today adds on each grid."""
        return np.maximum(self.immediate - self._by_grid, 0.0) if self.immediate else np.zeros(self.case.dates.grids)

    def _biases(self, noise: float) -> Biases:
        """Each is what stands out from so many standard errors of its measurement."""
        if not self.measured:
            return Biases()
        leftover, steps = self.run.fit(LEFTOVER), self.run.fit(self.run.experiment.step_bias)
        left = leftover.value + float(self.case.dates.leftover @ self._early_gains)
        grid = math.hypot(beyond_noise(left, noise * leftover.std_error), self.unresolved)
        policy = _GAP_SHARE * math.hypot(self.gap.value, self.gap.std_error)
        # The bias is of first order in the step at worst, and then it is what doubling the step adds.
        return Biases(grid, policy, beyond_noise(steps.value, noise * steps.std_error))

    def _whole(self, sampling_error: float) -> float:
        if not self.measured:
            return sampling_error
        rare_exercise = min(value_output(self.case, 0).scale, self.case.forgone) / self.run.paths / 4
        return math.hypot(sampling_error, self.biases.total, rare_exercise)

    def _or_now(self, later: Estimate) -> Estimate:
        """The better of holding on and exercising today. Only a clear win for exercise has no error."""
        if self.immediate is None or later.value > self.immediate:
            return later
        clear = later.value + _SURE * later.std_error < self.immediate
        return Estimate(value=self.immediate, std_error=0.0 if clear else later.std_error)
