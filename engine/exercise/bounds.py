"""From the value of holding on, and that of exercising today, to a price between two bounds."""

import math
from collections.abc import Iterator, Sequence
from typing import Self

from pydantic import BaseModel, ConfigDict

from requote.engine.anchors.anchor import Anchor
from requote.engine.cases.case import EXCESSES
from requote.engine.exercise.case import ExerciseCase
from requote.engine.spec.results import Bounds, Estimate, Notice, QuoteResult

_SURE = 4.0
"""Standard errors by which a choice must win to be beyond doubt."""
_POLICYS_LIFE = 0.02
"""An American's dates move with the time, so its policy serves ticks for only this share of its life."""

_FRESH = "The price is the value of its policy on fresh paths, which is biased low."
_BIASES = {
    "bundling": (
        "Bundling decides and values on the same paths, so its own estimate, {own:.6g}, tends to be biased high. "
        + _FRESH
    ),
    "state_aggregation": (
        "State aggregation sees only the payoff. Where more than that matters its own estimate, {own:.6g}, is biased "
        "low however many paths it has. " + _FRESH
    ),
    "random_tree": "The price is midway between the tree's low and high estimators, and may be biased either way.",
}


class Bracket(BaseModel):
    """Where the bounds lie beside the value of holding on. A tick leaves these distances as they are."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    party: int
    until: float
    """The last time to which a tick may carry it."""
    dates: int
    """The exercise dates of the finest grid."""
    excesses: list[float]
    """What each grid gives the party beyond the extrapolated value, the finest first."""
    below: Estimate = Estimate(value=0.0, std_error=0.0)
    above: Estimate
    """From the finest grid's value to the party's lower bound, and to its upper one, with the errors that they add."""

    @classmethod
    def of(cls, case: ExerciseCase, rows: Sequence[Estimate], above: Estimate) -> Self:
        party, (now, end) = case.right.party, case.times[[0, -1]]
        until = now + _POLICYS_LIFE * (end - now) if case.right.times is None else end
        excesses = [party * each.value for each in rows[EXCESSES:]]
        return cls(party=party, until=until, dates=case.dates.count, excesses=excesses, above=above)

    @classmethod
    def kept_by(cls, anchor: Anchor) -> Self | None:
        try:
            return cls.model_validate((anchor.policy or {}).get("bracket"))
        except ValueError:
            return None

    def ends(self, holding: Estimate, immediate: float | None) -> list[Estimate]:
        """The party's lower bound and its upper one, in its own sign. `holding` has the error of its paths."""
        ends = []
        for side in (self.below, self.above):
            value = self.party * holding.value + self.excesses[0] + side.value
            error = math.hypot(holding.std_error, side.std_error)
            if immediate is not None and (lead := self.party * immediate - value) >= 0:
                value, error = self.party * immediate, error * (lead <= _SURE * error)
            ends.append(Estimate(value=value, std_error=error))
        return ends

    def surely_exercised(self, holding: Estimate, immediate: float | None) -> bool:
        """Whether exercise today beats the finest grid's upper bound beyond doubt."""
        upper = self.ends(holding, immediate)[1]
        return immediate is not None and upper.value == self.party * immediate and not upper.std_error

    def surely_held(self, holding: Estimate, immediate: float | None) -> bool:
        """Whether holding on is the better choice beyond doubt, on every grid."""
        least = min(0.0, *self.excesses) - _SURE * holding.std_error
        return immediate is None or self.party * (holding.value - immediate) + least > 0

    def around(self, result: QuoteResult, holding: Estimate, immediate: float | None, price: float) -> QuoteResult:
        """The result of holding on, at this price and with its bounds."""
        error = result.std_error
        quantile = (result.confidence_interval[1] - result.price) / error if error else 0.0
        bounds, interval = self.bounds(holding, immediate, Estimate(value=price, std_error=error), quantile)
        return result.model_copy(update={"price": price, "confidence_interval": interval, "bounds": bounds})

    def bounds(
        self, holding: Estimate, immediate: float | None, price: Estimate, quantile: float
    ) -> tuple[Bounds, tuple[float, ...]]:
        """And an interval that spans both bounds' own. An American's top rises by what extrapolation adds."""
        (low, high), party = self.ends(holding, immediate), self.party
        own, error = party * price.value, price.std_error
        finest = max(party * holding.value + self.excesses[0], -math.inf if immediate is None else party * immediate)
        bottom = min(low.value - quantile * low.std_error, own - quantile * error)
        top = max(high.value + max(own - finest, 0.0), own) + quantile * max(high.std_error, error)
        lower, upper = [Estimate(value=party * each.value, std_error=each.std_error) for each in (low, high)][::party]
        return Bounds(lower=lower, upper=upper, exercise_dates=self.dates), (party * bottom, party * top)[::party]


def exercise_notices(result: QuoteResult, american: bool, error: float, own_estimate: float | None) -> Iterator[Notice]:
    """`error` is the standard error that the caller is prepared for."""
    bounds, name = result.bounds, result.method.early_exercise
    assert bounds and name
    counted = "no part" if name in _BIASES else "part"
    if name in _BIASES:
        yield Notice(code="biased_method", message=_BIASES[name].format(own=own_estimate))
    if american:
        message = (
            f"The bounds belong to a grid of {bounds.exercise_dates} exercise dates after today. The price is "
            "extrapolated over grids to exercise at any time, so it may lie beyond both bounds. What extrapolation "
            f"leaves is {counted} of std_error."
        )
        yield Notice(code="exercise_grid", message=message)
    gap = bounds.upper.value - bounds.lower.value
    if gap > 2 * error:
        message = f"The bounds are {gap:.2g} apart. The price may be off by as much, which is {counted} of std_error."
        yield Notice(code="wide_bounds", message=message)
