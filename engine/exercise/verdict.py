"""From a run's values of holding on, and the value of exercising today, to a price and its bounds."""

import math
from dataclasses import dataclass
from typing import Any

from engine.exercise.lower import COARSE, FINE, PRICE
from engine.results import Estimate
from engine.rounds import Program
from engine.statistics.run import Goal, Run


@dataclass(frozen=True)
class Verdict:
    run: Run[Any]
    """Of a `Following` or a `Tree`."""
    immediate: float | None
    """What exercise pays today, if it is allowed."""
    gap: Estimate
    """From the run's upper output to the upper bound."""

    def converge(self, goal: Goal) -> Program[bool]:
        converged = yield from self.run.converge({PRICE: goal})
        if not converged or goal.paths is not None or not self._near_the_boundary:
            return converged
        half = Goal((goal.error(self.run.fit(PRICE).value) or 0.0) / 2)  # the price then moves by twice the fine value
        while (short := half.shortfall(self.run.fit(FINE)) > 1) and not self.run.out_of_time:
            yield from self.run.grow(2 * self.run.samples)
        return not short

    @property
    def price(self) -> Estimate:
        """What is extrapolated is each grid's better of holding on and exercising today."""
        fine, later = self.run.fit(FINE).estimate, self.run.fit(PRICE).estimate
        if self.immediate and self._near_the_boundary:
            return Estimate(value=2 * fine.value - self.immediate, std_error=2 * fine.std_error)
        if self.immediate and fine.value <= self.immediate:
            later = Estimate(value=fine.value, std_error=min(fine.std_error, later.std_error))
        return self._or_now(later)

    @property
    def exercised(self) -> bool:
        """Exercise today is best."""
        return bool(self.immediate and self.price.value == self.immediate)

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
    def _near_the_boundary(self) -> bool:
        """Exercise today is best on the coarse grid, but not on the fine one."""
        return bool(self.immediate and self.run.fit(COARSE).value < self.immediate < self.run.fit(FINE).value)

    def _or_now(self, later: Estimate) -> Estimate:
        """The better of holding on and exercising today. Only a clear win for exercise has no error."""
        if self.immediate is None or later.value > self.immediate:
            return later
        clear = later.value + 4 * later.std_error < self.immediate
        return Estimate(value=self.immediate, std_error=0.0 if clear else later.std_error)
