"""The Greeks of a run, each with the biases that were measured beside it in its error."""

import math
from collections.abc import Sequence

from engine.exercise.bumps import Bump
from engine.exercise.lower import GREEK_OUTPUTS
from engine.exercise.verdict import Verdict, beyond_noise
from engine.greeks.base import PER_ASSET
from engine.greeks.report import report
from engine.results import Estimate, Greeks
from engine.spec.method import Greek

_TAIL_DEVIATIONS = 2.0
"""A path that the run has not met lies far out, where a bump moves it this many times as much as a typical one."""


def estimate_greeks(verdict: Verdict, bumps: Sequence[Bump], if_exercised: Greeks) -> Greeks:
    """`if_exercised` are those of exercise today."""
    run, values = verdict.run, dict[Greek, list[Estimate]]()
    for index, bump in enumerate(bumps):
        first = run.experiment.first_greek + GREEK_OUTPUTS * index
        greek, *checks = (run.fit(first + output) for output in range(GREEK_OUTPUTS))
        errors = [greek.std_error, *(beyond_noise(check.value, check.std_error) for check in checks)]
        # These biases are measured on the price, and change with a parameter on the scale that the price does.
        errors.append(math.hypot(verdict.biases.policy, verdict.biases.steps) / bump.reach**bump.order)
        errors.append(_TAIL_DEVIATIONS * verdict.unseen / (bump.reach * bump.size ** (bump.order - 1)))
        value = greek.value
        if verdict.immediate and verdict.course.contract.exercise is not None:
            # A Bermudan's Greeks jump where exercise today becomes best, and the run may not tell which side it is on.
            exercised = getattr(if_exercised, bump.greek)
            exercised = exercised[bump.asset] if bump.greek in PER_ASSET else exercised
            holding = verdict.holding
            lead = (holding.value - verdict.immediate) / holding.std_error
            chance = math.erfc(lead / math.sqrt(2)) / 2
            errors.append(math.sqrt(chance * (1 - chance)) * (exercised.value - value))
            value += chance * (exercised.value - value)
        values.setdefault(bump.greek, []).append(Estimate(value=value, std_error=math.hypot(*errors)))
    return report(values, dict.fromkeys(values, "central"))
