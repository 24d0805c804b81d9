"""What a request for an early-exercise price resolves to, and the 422 for what doesn't apply. It compiles nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from requote.engine.cases.grid import default_steps, time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade
from requote.engine.exercise.bumps import count_markets
from requote.engine.exercise.case import ExerciseCase
from requote.engine.exercise.dates import Layout, lay_out
from requote.engine.exercise.exact import immediate_value
from requote.engine.exercise.tree import nodes
from requote.engine.numerics.arrays import power_of_two
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.engine.spec.method import ControlName, EarlyExercise, Method
from requote.engine.spec.plan import Plan, crude_plan, named_choices
from requote.engine.statistics.run import default_error

MAX_DATES = 2_000
MAX_DRAWS = 32_768
"""For one path."""
MAX_BUMPED_DATES = 20_000
"""Dates times the markets that the Greeks need."""
MAX_NODES = 1_000_000
MAX_TREE_DRAWS = 4_000_000

_TREE_DATES = 4
_CERTAIN_DATES = 1024
_BRANCHES = (8, 50)
_USUAL_LEAVES = 10_000
_MOST_REFINED_DATES = 512
"""The dual's cost grows with the square of the dates, and the policy's loss with their number."""


@dataclass(frozen=True)
class Choices:
    """A method, its techniques, and the dates to run it on."""

    name: EarlyExercise
    plan: Plan
    case: ExerciseCase | None
    """None when no date is left."""
    branches: int | None = None
    layout: Layout | None = None

    @property
    def resolved(self) -> dict[str, Any]:
        return {"early_exercise": self.name, "branches": self.branches}


def choose(request: QuoteRequest, trade: Trade, target: float | None) -> Choices:
    """`target` is the error asked for, if it is known before the price is."""
    method, name = request.method, request.method.early_exercise or "regression"
    named = named_choices(method)
    _check_techniques(request, named)
    if not trade.years:
        return Choices(name, Plan(), None)
    steps = named.setdefault("steps_per_year", default_steps(trade))
    layout = _layout(method, trade, steps, target)
    case = _case(trade, layout)
    if not case.pricing.random:
        return Choices(name, Plan(steps_per_year=steps), case)
    _check_size(request, case, steps)
    if reason := _refusal(name, case, method):
        field = "branches" if method.branches else "early_exercise"
        others = ", ".join(applicable_methods(request, trade))
        raise invalid(f"method.{field}", f"{name} doesn't apply here: {reason}. These do: {others}.")
    controls = applicable_controls(name, case)
    for control in named.get("controls", ()):
        if control not in controls:
            others = f"These do: {', '.join(controls)}" if controls else "None does"
            raise invalid("method.controls", f"{control} doesn't apply to {name} for this trade. {others}.")
    plan = crude_plan(named)
    if method.preset == "auto":
        plan = Plan("sobol", "bridge", antithetic=name == "random_tree", controls=tuple(controls))
    plan = replace(plan, **named)
    if "delta_hedge" in plan.controls and "european" not in plan.controls:
        case.european = None  # the hedge must then cover the whole payoff
    branches = _branches(case, method) if name == "random_tree" else None
    if branches and plan.antithetic and (branches % 2 or branches < 4):
        if method.antithetic:
            raise invalid("method.branches", f"Antithetic branches need an even number from 4 up, not {branches}.")
        plan = replace(plan, antithetic=False)
    return Choices(name, plan, case, branches, layout)


def refined(request: QuoteRequest, trade: Trade, choices: Choices, dates: bool, steps: bool) -> Choices | None:
    """With twice the exercise `dates`, the model's `steps`, or both. None if that is beyond the limits."""
    assert choices.layout is not None and choices.case is not None
    layout, before = replace(choices.layout, count=(1 + dates) * choices.layout.count), choices.case
    if steps:  # an American's dates may already be closer than its steps a year
        density = max(layout.steps_per_year or 0, power_of_two(before.pricing.times.size / trade.years) // 2)
        layout = replace(layout, steps_per_year=2 * density)
    if request.method.steps_per_year or layout.count > _MOST_REFINED_DATES:
        return None
    try:
        finer = laid_out(trade, choices, layout)
        assert finer.case is not None
        _check_size(request, finer.case, layout.steps_per_year)
    except InvalidRequest:
        return None
    return finer


def laid_out(trade: Trade, choices: Choices, layout: Layout) -> Choices:
    """The same techniques on another layout, or in another market."""
    case = _case(trade, layout)
    if choices.case and choices.case.european is None:
        case.european = None
    plan = replace(choices.plan, steps_per_year=layout.steps_per_year)
    return replace(choices, plan=plan, case=case, layout=layout)


def applicable_methods(request: QuoteRequest, trade: Trade) -> list[EarlyExercise]:
    names = []
    for name in get_args(EarlyExercise):
        method = request.method.model_copy(update={"early_exercise": name, "branches": None})
        steps = method.steps_per_year or default_steps(trade)
        case = _case(trade, _layout(method, trade, steps, None))
        if not _refusal(name, case, method) and (name == "regression" or not request.greeks):
            names.append(name)
    return names


def applicable_controls(name: EarlyExercise, case: ExerciseCase) -> list[ControlName]:
    european: list[ControlName] = ["european"] if case.european else []
    return european if name == "random_tree" else [*european, "delta_hedge"]


def _is_american(trade: Trade) -> bool:
    return trade.contract.exercise is not None and trade.contract.exercise.times is None


def _layout(method: Method, trade: Trade, steps: int | None, target: float | None) -> Layout:
    """The first to try. Only the regression measures its biases, and goes on to finer ones."""
    if method.steps_per_year:
        waiting = max(trade.contract.exercise.start - trade.market.now, 0.0) if trade.contract.exercise else 0.0
        count = max(2 * round(method.steps_per_year * (trade.years - waiting) / 2), 2)
    elif method.early_exercise == "random_tree":
        count = _TREE_DATES
    else:
        count = _american_dates(trade, target)
    if _is_american(trade) and count > MAX_DATES:
        raise invalid("method.steps_per_year", f"That makes {count:,} exercise dates; the limit is {MAX_DATES:,}.")
    graded = method.steps_per_year is None and method.early_exercise != "random_tree"
    checked = method.early_exercise in (None, "regression")
    return Layout(count, graded, steps, checked, paired=checked and default_steps(trade) is not None)


def _case(trade: Trade, layout: Layout) -> ExerciseCase:
    pricing, dates = lay_out(trade, layout)
    if not pricing.random and _is_american(trade):
        pricing, dates = lay_out(trade, Layout(_CERTAIN_DATES, False, layout.steps_per_year))
    return ExerciseCase(pricing, dates)


def _american_dates(trade: Trade, target: float | None) -> int:
    """Enough, as a rule, that what extrapolation leaves is well under the error asked for.

    A grid's shortfall is a share of the interest and dividends that one step's delay forgoes, and what extrapolation
    leaves of it falls as the step to the power 1.5.
    """
    market, right, end = trade.market, trade.contract.exercise, np.array(trade.contract.payments)
    assert right
    interest = market.rate.integral(market.now, end)[0]
    yields = np.abs(interest - market.carry(end)).max()
    forgone = max(abs(interest * right.strike) * trade.product.notional, yields * trade.size)
    wanted = (0.15 * forgone / (target or default_error(trade.size))) ** (2 / 3)
    fewest = 64 if immediate_value(trade) else 32  # the boundary may be near, where extrapolation helps least
    return min(power_of_two(max(wanted, fewest)), 128 if market.assets == 1 and len(trade.model.draws) == 1 else 64)


def _check_techniques(request: QuoteRequest, named: dict[str, Any]) -> None:
    method = request.method
    for field, plain in (("importance_sampling", False), ("moment_matching", "none"), ("conditioning", "none")):
        if named.get(field, plain) != plain:
            raise _unfit(field, str(named[field]).lower(), str(plain).lower())
    if method.closed_form:
        raise _unfit("closed_form", "true", "false")
    if method.greeks not in (None, "auto", "central"):
        raise invalid("method.greeks", f"{method.greeks} doesn't apply to early exercise. These do: auto, central.")
    if method.common_random_numbers is False:
        raise _unfit("common_random_numbers", "false", "true")
    if method.bump is not None and method.greeks != "central":
        raise invalid("method.bump", "It applies only when method.greeks is central.")
    spots = [asset.spot for asset in request.market.assets]
    if method.bump is not None and not 1e-6 * max(spots) <= method.bump < min(spots):
        raise invalid(
            "method.bump", f"{method.bump:g} must be less than every spot, and more than a millionth of each."
        )
    if method.branches is not None and method.early_exercise != "random_tree":
        raise invalid("method.branches", "It applies only when method.early_exercise is random_tree.")
    if request.greeks and method.early_exercise not in (None, "regression"):
        message = (
            f"{method.early_exercise} gives no policy near enough to the best one for Greeks. This does: regression."
        )
        raise invalid("greeks", message)


def _unfit(field: str, value: str, plain: str) -> Exception:
    return invalid(
        f"method.{field}",
        f"{value} doesn't apply to early exercise. This does: {plain}. "
        "The techniques that apply are early_exercise, sampler, construction, antithetic and controls.",
    )


def _check_size(request: QuoteRequest, case: ExerciseCase, steps_per_year: int | None) -> None:
    dates, steps = case.dates.last, time_grid(case.pricing.trade, steps_per_year).size
    draws = steps * case.pricing.factors
    if dates > MAX_DATES:
        message = f"It has {dates:,} exercise, fixing and dividend dates to come; the limit is {MAX_DATES:,}."
        raise invalid("product", message)
    if draws > MAX_DRAWS:
        field = "method.steps_per_year" if steps > dates else "product"
        raise invalid(field, f"A path takes {draws:,} draws; with early exercise the limit is {MAX_DRAWS:,}.")
    markets = count_markets(request.greeks, case.pricing)
    if markets * dates > MAX_BUMPED_DATES:
        size = f"{markets:,} markets of {dates:,} dates each; the limit on the product is {MAX_BUMPED_DATES:,}"
        raise invalid("greeks", f"They need {size}. Ask for fewer at a time.")


def _branches(case: ExerciseCase, method: Method) -> int:
    forks = max(case.dates.count - 1, 1)
    return method.branches or int(np.clip(2 * round(_USUAL_LEAVES ** (1 / forks) / 2), *_BRANCHES))


def _refusal(name: EarlyExercise, case: ExerciseCase, method: Method) -> str | None:
    if name == "bundling" and (case.assets > 1 or case.averaged):
        return "it sorts paths by one number, so it needs one asset and no average"
    if name != "random_tree":
        return None
    branches = _branches(case, method)
    longest = np.diff(case.dates.steps[case.dates.exercisable[0]], prepend=0).max()
    size, limit = nodes(case, branches), min(MAX_NODES, MAX_TREE_DRAWS // int(longest * case.pricing.factors))
    if size <= limit:
        return None
    shown = f"{size:,}" if size < 10**15 else f"about 10^{math.log10(size):.0f}"
    dates = case.dates.count
    return f"{branches} branches and {dates} exercise dates make a tree of {shown} nodes, and the limit is {limit:,}"
