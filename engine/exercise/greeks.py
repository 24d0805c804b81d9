"""The Greeks of a run, each with the biases that were measured beside it in its error."""

import math
from collections.abc import Iterator, Sequence

from engine.exercise.bounds import ExerciseBounds
from engine.exercise.bumps import Bump
from engine.exercise.lower import GREEK_OUTPUTS
from engine.greeks.base import PER_ASSET, report
from engine.numerics.arrays import TINY
from engine.spec.method import Greek
from engine.spec.results import Estimate, Greeks
from engine.statistics.estimate import beyond_noise

_TAIL_DEVIATIONS = 2.0
"""A path that the run has not met lies far out, where a bump moves it this many times as much as a typical one."""
_LEAST_RATE = 0.002
"""The exercise boundary moves with the rate on the scale of the carry that waiting forgoes, down to this."""


def estimate_greeks(bounds: ExerciseBounds, bumps: Sequence[Bump], if_exercised: Greeks) -> Greeks:
    """`if_exercised` are those of exercise today."""
    values: dict[Greek, list[Estimate]] = {}
    for index, bump in enumerate(bumps):
        first = bounds.run.experiment.first_greek + GREEK_OUTPUTS * index
        greek, *checks = (bounds.run.fit(first + output) for output in range(GREEK_OUTPUTS))
        measured = (beyond_noise(check.value, check.std_error) for check in checks)
        error = math.hypot(greek.std_error, *measured, *_inherited_errors(bounds, bump))
        estimate = Estimate(value=greek.value, std_error=error)
        if bounds.immediate and bounds.case.right.times is not None:
            exercised = getattr(if_exercised, bump.greek)
            estimate = _either_side(bounds, estimate, exercised[bump.asset] if bump.greek in PER_ASSET else exercised)
        values.setdefault(bump.greek, []).append(estimate)
    return report(values, dict.fromkeys(values, "central"))


def _inherited_errors(bounds: ExerciseBounds, bump: Bump) -> Iterator[float]:
    """Errors that are measured on the price, each over the move in which it changes."""
    case, biases, trade = bounds.case, bounds.biases, bounds.case.pricing.trade
    yield _TAIL_DEVIATIONS * bounds.unseen / (bump.reach * bump.size ** (bump.order - 1))
    yield biases.steps / bump.reach**bump.order
    boundary_reach = bump.reach
    if bump.greek == "rho":
        boundary_reach = min(bump.reach, max(2 * case.forgone / (trade.size * trade.years), _LEAST_RATE))
    yield biases.policy / boundary_reach**bump.order
    if bounds.unresolved and bounds.boundary:
        # That value comes and goes as the boundary moves by the first step's deviation.
        share = bounds.boundary.deviations[1].max() / case.deviations.max()
        yield bounds.unresolved / (share * boundary_reach) ** bump.order


def _either_side(bounds: ExerciseBounds, held: Estimate, exercised: Estimate) -> Estimate:
    """A Bermudan's Greeks jump where exercise today becomes best, and the run may not tell which side it is on."""
    lead = (bounds.holding.value - (bounds.immediate or 0.0)) / (bounds.holding.std_error + TINY)
    chance, jump = math.erfc(lead / math.sqrt(2)) / 2, exercised.value - held.value
    error = math.hypot(held.std_error, math.sqrt(chance * (1 - chance)) * jump)
    return Estimate(value=held.value + chance * jump, std_error=error)
