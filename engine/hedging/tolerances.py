"""What `accuracy` asks of each of a hedge's figures."""

from dataclasses import dataclass

from requote.engine.statistics.run import Tolerance

_CHANCE_PER_MONEY = 10
"""A path's payoff is about a tenth of the trade's size, so the default then needs about as many paths as a cost."""
_RARE_ERROR = 0.05
_NEGLIGIBLE_CHANCE = 1e-5


@dataclass(frozen=True)
class ChanceTolerance(Tolerance):
    """An absolute error that tightens for a rare event, to 5% of its probability."""

    def whole(self, value: float) -> float | None:
        if self.std_error is None:
            return super().whole(value)
        return min(self.std_error, max(_RARE_ERROR * value, _NEGLIGIBLE_CHANCE))


def chance_tolerance(money: Tolerance, size: float) -> Tolerance:
    """The tolerance of the default probability, given that of the costs."""
    return money if money.std_error is None else ChanceTolerance(_CHANCE_PER_MONEY * money.std_error / size)
