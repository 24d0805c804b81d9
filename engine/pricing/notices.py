"""The warnings that a simulated price may carry."""

from collections.abc import Iterator
from typing import Any

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import approximates_extremes
from requote.engine.cases.grid_bias import GridRun
from requote.engine.spec.plan import Plan
from requote.engine.spec.results import Notice
from requote.engine.statistics.estimate import Fit

NEVER_PAYS = Notice(
    code="never_pays",
    message="No path pays, even far into the tails, so no relative error can be reached. It ran to an absolute one.",
)
OUT_OF_TIME = Notice(
    code="not_converged",
    message="max_seconds ran out before the target was reached. A first estimate is made however long it takes.",
)
GREEKS_MISSED = Notice(
    code="not_converged", message="The bias of a Greek's differences, or of the time steps, is above its target."
)

_HEAVY_TAILS = 2.5
"""Beyond this log standard deviation, a lognormal's variance lies in paths rarer than one in a million."""


def simulation_notices(case: PricingCase, plan: Plan, fit: Fit, converged: bool) -> Iterator[Notice]:
    if not converged:
        yield OUT_OF_TIME
    if not fit.reliable:
        message = (
            "A handful of paths carry the variance, so the error bar is rough. Try importance sampling or more paths."
        )
        yield Notice(code="few_paying_paths", message=message)
    elif case.total_volatility > _HEAVY_TAILS and not plan.importance_sampling and not case.contract.per_unit:
        message = (
            "The total variance is so large that rare paths may carry the price, and the error bar may be too small."
        )
        yield Notice(code="heavy_tails", message=message)
    if plan.moment_matching != "none":
        message = (
            "Moment matching has a small bias, which is no part of std_error. This price is not kept as an anchor."
        )
        yield Notice(code="biased_method", message=message)


def grid_notices(case: PricingCase, plan: Plan, fit: Fit, done: GridRun[Any]) -> Iterator[Notice]:
    """Those, and the grid's."""
    yield from simulation_notices(case, plan, fit, done.converged or done.too_coarse)
    if done.too_coarse:
        yield Notice(code="not_converged", message="The time steps' bias is above the target, on the largest grid too.")
    if done.named_bias:
        message = (
            f"The steps that you named have a bias of about {done.named_bias:.2g}, which is no part of std_error. "
            "Leave method.steps_per_year out to have them chosen, and their bias allowed for."
        )
        yield Notice(code="time_step_bias", message=message)
    if done.unmeasured:
        message = "max_seconds ran out before the time steps' bias was measured, so it is no part of std_error."
        yield Notice(code="time_step_bias", message=message)
    if done.misses_corner:
        message = (
            "All the assets must pass the barrier at once, and they start too near it for the shortest steps that "
            "could be run. The steps' bias may be several times std_error."
        )
        yield Notice(code="time_step_bias", message=message)
    if approximates_extremes(case.trade) and not done.bounds_steps:
        message = (
            "With several assets, jumps or stochastic volatility the level between two steps is only nearly a Brownian "
            "bridge, so continuous monitoring is approximate. More steps_per_year reduce the bias."
        )
        yield Notice(code="approximate_monitoring", message=message)
