"""The warnings that an early-exercise price may carry."""

from collections.abc import Iterator, Sequence

from requote.engine.exercise.bounds import Biases
from requote.engine.exercise.choices import Choices
from requote.engine.spec.method import Greek
from requote.engine.spec.results import Bounds, Notice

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

POLICY_REUSED = Notice(
    code="policy_reused",
    message="The exercise policy was stored by an earlier quote of this trade. The bounds hold for any policy.",
)


def bias_notice(biases: Biases) -> Notice:
    """For a run that had the time, but whose biases alone keep it from the target."""
    causes = {
        "the exercise grid": biases.grid,
        "the exercise policy": biases.policy,
        "the model's time steps": biases.steps,
    }
    cause = max(causes, key=causes.__getitem__)
    message = (
        f"The target was not reached: the bias of {cause}, about {causes[cause]:.2g}, is part of std_error, and more "
        "paths don't reduce it. Ask for a larger error, or leave method.steps_per_year out if you named it."
    )
    return Notice(code="not_converged", message=message)


def greeks_notice(missed: Sequence[Greek], out_of_time: bool) -> Notice:
    cause = "max_seconds ran out" if out_of_time else "more paths don't reduce the biases that are part of its error"
    return Notice(code="not_converged", message=f"The target for {' and '.join(missed)} was not reached: {cause}.")


def exercise_notices(choices: Choices, bounds: Bounds, error: float, own_estimate: float | None) -> Iterator[Notice]:
    """`error` is the standard error that the caller is prepared for."""
    assert choices.case is not None
    counted = "no part" if choices.name in _BIASES else "part"
    if choices.name in _BIASES:
        yield Notice(code="biased_method", message=_BIASES[choices.name].format(own=own_estimate))
    if choices.case.right.times is None:
        today = ", and today" if choices.case.right.today else ""
        message = (
            f"The bounds belong to a grid of {bounds.exercise_dates} exercise dates{today}. The price is "
            "extrapolated over grids to exercise at any time, so it may lie above both bounds. What extrapolation "
            f"leaves is {counted} of std_error."
        )
        yield Notice(code="exercise_grid", message=message)
    gap = bounds.upper.value - bounds.lower.value
    if gap > 2 * error:
        message = f"The bounds are {gap:.2g} apart. The price may be off by as much, which is {counted} of std_error."
        yield Notice(code="wide_bounds", message=message)
