"""What `accuracy` asks of each of a hedge's figures."""

from collections.abc import Mapping
from dataclasses import dataclass

from engine.statistics.estimate import Fit
from engine.statistics.run import E, Goal, Run

_CHANCE_PER_MONEY = 10
"""A path's payoff is about a tenth of the trade's size, so the default then needs about as many paths as a cost."""
_RARE_ERROR = 0.05
_NEGLIGIBLE_CHANCE = 1e-5


@dataclass(frozen=True)
class ChanceGoal(Goal):
    """An absolute error that tightens for a rare event, to 5% of its probability."""

    def whole(self, value: float) -> float | None:
        if self.std_error is None:
            return super().whole(value)
        return min(self.std_error, max(_RARE_ERROR * value, _NEGLIGIBLE_CHANCE))


def chance_goal(money: Goal, size: float) -> Goal:
    """The goal of the default probability, given that of the costs."""
    return money if money.std_error is None else ChanceGoal(_CHANCE_PER_MONEY * money.std_error / size)


class JointRun(Run[E]):
    """A run whose goals are all of equal rank."""

    def shortfall(self, goals: Mapping[int, Goal]) -> float:
        if goals[0].paths is not None:
            return super().shortfall(goals)
        return max(goal.shortfall(self.fit(output)) for output, goal in goals.items())

    def fits(self) -> list[Fit]:
        return [self.fit(output) for output in range(len(self.experiment.outputs))]
