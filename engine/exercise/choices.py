"""What a request for an early-exercise price resolves to, and the 422 for what doesn't apply. It compiles nothing."""

import math
from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import default_steps
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, with_flat_surfaces
from requote.engine.exercise.case import ExerciseCase, OptionCase
from requote.engine.exercise.dates import Layout, drift_share, lay_out
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.tree import nodes
from requote.engine.greeks.risks import KINDS, count_of
from requote.engine.numerics.arrays import power_of_two
from requote.engine.products.terms import ExerciseRight
from requote.engine.spec.errors import InvalidRequest, invalid
from requote.engine.spec.method import ControlName, EarlyExercise, Greek, Method
from requote.engine.spec.plan import Plan, crude_plan, named_choices
from requote.engine.statistics.run import default_error

MAX_DATES = 2_000
MAX_DRAWS = 32_768
"""One path may take so many draws."""
MAX_BUMPED_DATES = 20_000
"""Dates times the markets that the Greeks count as."""
_MARKETS, _SWEPT_MARKETS = {1: 2, 2: 4}, 0.1
"""What each figure of a Greek counts as: by the number of its axes, unless it comes from a sweep."""
_FEW_FIGURES = {"vega_by_bucket": 0, "rho_by_pillar": 2, "correlation": 1, "dividend": 2, "cross_gamma": 3}
"""With more figures than this a sweep serves the Greek better than differences do."""
MAX_NODES = 1_000_000
MAX_TREE_DRAWS = 4_000_000

_LOOSE = 20.0
"""In default errors: a target for which an American needs only half the usual dates."""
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
    case: ExerciseCase
    layout: Layout
    branches: int | None = None


def choose(request: QuoteRequest, trade: Trade, target: float) -> Choices | None:
    """`target` is about the error asked for. None when no date is left."""
    method, name = request.method, request.method.early_exercise or "regression"
    named = named_choices(method)
    _check_techniques(request, named)
    if not trade.years:
        return None
    bent = with_flat_surfaces(trade) if trade.market.buckets else trade  # The buckets' sweep takes the same steps.
    steps = named.setdefault("steps_per_year", default_steps(bent))
    layout = _layout(method, trade, steps, target)
    case = _case(trade, layout)
    if not case.pricing.random:
        return Choices(name, Plan(steps_per_year=steps), case, layout)
    _check_size(request, case)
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
    return Choices(name, plan, case, layout, branches)


def with_more_dates(request: QuoteRequest, trade: Trade, choices: Choices) -> Choices | None:
    """An American's on twice as many; None if the caller named them, or if that is beyond the limits."""
    layout = replace(choices.layout, count=2 * choices.layout.count)
    if request.method.steps_per_year or layout.count > _MOST_REFINED_DATES:
        return None
    try:
        _check_size(request, case := _case(trade, layout))
    except InvalidRequest:
        return None
    if choices.case.european is None:
        case.european = None
    return replace(choices, case=case, layout=layout)


def applicable_methods(request: QuoteRequest, trade: Trade) -> list[EarlyExercise]:
    names = []
    for name in get_args(EarlyExercise):
        method = request.method.model_copy(update={"early_exercise": name, "branches": None})
        steps = method.steps_per_year or default_steps(trade)
        case = _case(trade, _layout(method, trade, steps, math.inf))
        if not _refusal(name, case, method) and (name == "regression" or not request.greeks):
            names.append(name)
    return names


def applicable_controls(name: EarlyExercise, case: ExerciseCase) -> list[ControlName]:
    european: list[ControlName] = ["european"] if case.european else []
    return european if name == "random_tree" else [*european, "delta_hedge"]


def _is_american(trade: Trade) -> bool:
    return trade.contract.exercise is not None and trade.contract.exercise.times is None


def _layout(method: Method, trade: Trade, steps: int | None, target: float) -> Layout:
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
    return Layout(count, graded, steps, checked=method.early_exercise in (None, "regression"))


def _case(trade: Trade, layout: Layout) -> ExerciseCase:
    pricing, dates = lay_out(trade, layout)
    if not pricing.random and _is_american(trade):
        pricing, dates = lay_out(trade, Layout(_CERTAIN_DATES, False, layout.steps_per_year))
    return OptionCase(pricing, dates) if dates.contract.exercise.option else EndableCase(pricing, dates)


def _american_dates(trade: Trade, target: float) -> int:
    """Enough, as a rule, that what extrapolation leaves is well under the error asked for.

    A grid's shortfall is a share of the interest and dividends that one step's delay forgoes, and what extrapolation
    leaves of it falls as the step to the power 1.5.
    """
    market, right, end = trade.market, trade.contract.exercise, np.array(trade.contract.payments[-1:])
    assert right
    interest = market.rate.integral(market.now, end)[0] + trade.product.funding_spread * trade.years
    yields = np.abs(interest - market.carry(end)).max()
    cash = right.option.strike * trade.product.notional if right.option else trade.size
    wanted = (0.15 * max(abs(interest * cash), yields * trade.size) / target) ** (2 / 3)
    # Well into the money the boundary may be near, where extrapolation helps least.
    reach = math.sqrt(market.variance(end).max() * drift_share(market, end[0])) * trade.size
    fewest = 64 if abs(trade.immediate_value or 0.0) > 0.2 * reach else 32
    fewest //= 2 if target > _LOOSE * default_error(trade.size) else 1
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


def _check_size(request: QuoteRequest, case: ExerciseCase) -> None:
    dates, steps = case.dates.last, case.pricing.times.size
    draws = steps * case.pricing.factors
    if dates > MAX_DATES:
        message = f"It has {dates:,} exercise, fixing and dividend dates to come; the limit is {MAX_DATES:,}."
        raise invalid("product", message)
    if draws > MAX_DRAWS:
        field = "method.steps_per_year" if steps > dates else "product"
        raise invalid(field, f"A path takes {draws:,} draws; with early exercise the limit is {MAX_DRAWS:,}.")
    markets = 1 + int(sum(_markets(greek, case) for greek in request.estimated_greeks))
    if markets * dates > MAX_BUMPED_DATES:
        size = f"{markets:,} markets of {dates:,} dates each; the limit on the product is {MAX_BUMPED_DATES:,}"
        raise invalid("greeks", f"They need {size}. Ask for fewer at a time.")


def _markets(greek: Greek, case: ExerciseCase) -> float:
    figures = count_of(greek, case.pricing)
    if not is_swept(greek, case.pricing, case.right):
        return _MARKETS[1 if greek == "gamma" else len(KINDS[greek])] * figures
    return _MARKETS[2] * case.assets if greek == "cross_gamma" else _MARKETS[1] + _SWEPT_MARKETS * figures


def is_swept(greek: Greek, case: PricingCase, right: ExerciseRight) -> bool:
    """Whether it has too many figures for differences. A contract that is no option may jump, so it never has."""
    few = case.market.assets if greek == "vega_by_expiry" else _FEW_FIGURES.get(greek, math.inf)
    return bool(right.option) and count_of(greek, case) > few


def _branches(case: ExerciseCase, method: Method) -> int:
    forks = max(case.dates.count - 1, 1)
    return method.branches or int(np.clip(2 * round(_USUAL_LEAVES ** (1 / forks) / 2), *_BRANCHES))


def _refusal(name: EarlyExercise, case: ExerciseCase, method: Method) -> str | None:
    if name != "regression" and not case.right.option:
        return "it is made for calls and puts"
    if name == "bundling" and (case.assets > 1 or case.contract.state):
        return "it sorts paths by one number, so it needs one asset and no average"
    if name != "random_tree":
        return None
    branches = _branches(case, method)
    longest = np.diff(case.steps[case.dates.exercisable[0]], prepend=0).max()
    size, limit = nodes(case, branches), min(MAX_NODES, MAX_TREE_DRAWS // int(longest * case.pricing.factors))
    if size <= limit:
        return None
    shown = f"{size:,}" if size < 10**15 else f"about 10^{math.log10(size):.0f}"
    dates = case.dates.count
    return f"{branches} branches and {dates} exercise dates make a tree of {shown} nodes, and the limit is {limit:,}"
