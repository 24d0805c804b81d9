"""The warnings that a simulated price may carry."""

from collections.abc import Iterator

from engine.plan import Plan
from engine.results import Notice
from engine.statistics.estimate import Fit
from engine.statistics.run import DEFAULT_ERROR
from engine.world import World, approximates_extremes, default_steps, jump_crowding

_WIDE_SPREAD = 2.5
"""Beyond this log standard deviation, a lognormal's variance lies in paths rarer than one in a million."""


def simulation_notices(world: World, plan: Plan, fit: Fit, converged: bool) -> Iterator[Notice]:
    if not converged:
        yield Notice(code="not_converged", message="max_seconds ran out before the target was reached.")
    if not fit.reliable:
        message = (
            "A handful of paths carry the variance, so the error bar is rough. Try importance sampling or more paths."
        )
        yield Notice(code="few_paying_paths", message=message)
    elif world.spread > _WIDE_SPREAD and not plan.importance_sampling and not world.contract.per_unit:
        message = (
            "The total variance is so large that rare paths may carry the price, and the error bar may be too small."
        )
        yield Notice(code="heavy_tails", message=message)
    if plan.moment_matching != "none":
        message = (
            "Moment matching has a small bias, which is no part of std_error. This price is not kept as an anchor."
        )
        yield Notice(code="biased_method", message=message)
    yield from grid_notices(world, plan.steps_per_year, fit.std_error)


def grid_notices(world: World, steps_per_year: int | None, std_error: float) -> Iterator[Notice]:
    trade = world.trade
    approximate, usual = approximates_extremes(trade), default_steps(trade)
    if approximate:
        message = (
            "With several assets, jumps or stochastic volatility the level between two steps is only nearly a Brownian "
            "bridge, so continuous monitoring is approximate. More steps_per_year reduce the bias."
        )
        yield Notice(code="approximate_monitoring", message=message)
    if usual is not None:
        used = max(steps_per_year or 0, 1 / world.dynamics.lengths.max())
        targets, order = (max(0.5, 800 * jump_crowding(trade) / usual), 1.0) if approximate else (0.5, 1.5)
        if approximate and world.contract.level.side * getattr(world.contract, "side", 0) < 0:
            targets, order = 30, 0.5  # all the assets must cross at once, and no one bridge stands for that corner
        likely = targets * DEFAULT_ERROR * trade.size * (usual / used) ** order
        if std_error < likely:
            message = (
                f"The error, {std_error:.2g}, is below what the time steps' bias may be (about {likely:.1g}), "
                "which is no part of it. Raise method.steps_per_year to check."
            )
            yield Notice(code="time_step_bias", message=message)
