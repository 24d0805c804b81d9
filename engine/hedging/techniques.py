"""Which techniques a partial hedge can use, and which `auto` picks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import default_steps
from requote.engine.hedging.terms import EventBounds
from requote.engine.spec.errors import FieldError
from requote.engine.spec.method import Construction, Method
from requote.engine.spec.plan import Plan, crude_plan, named_choices


def has_formula(case: PricingCase, bounds: EventBounds) -> bool:
    return bool(case.dynamics.lognormal and case.one_plain_asset and (case.market.flat or not bounds.on_path))


def _applicable(case: PricingCase, bounds: EventBounds) -> dict[str, list[Any]]:
    random = bool(case.dynamics.volatility)
    return {
        "controls": ["constant_volatility"] * random,
        "conditioning": ["none", "volatility_path"][: 1 + (random and case.one_plain_asset and not bounds.on_path)],
        "moment_matching": ["none"],
        "resimulation": ["auto", "off"],
        "greeks": ["auto"],
    }


def objections(method: Method, case: PricingCase, bounds: EventBounds) -> Iterator[FieldError]:
    for field, names in _applicable(case, bounds).items():
        value = getattr(method, field) or []
        for name in value if isinstance(value, list) else [value]:
            if name not in names:
                message = f"{name} doesn't apply to this partial hedge. These do: {', '.join(names) or 'none'}."
                yield FieldError(f"method.{field}", message)
    for field in ("bump", "common_random_numbers", "early_exercise", "branches"):
        if getattr(method, field) is not None:
            yield FieldError(f"method.{field}", "It doesn't apply to a partial hedge.")
    if method.closed_form and case.random and not has_formula(case, bounds):
        yield FieldError(
            "method.closed_form",
            "There is one under black_scholes without cash dividends; a bound on the extreme or on its time needs flat "
            "curves too.",
        )


def choose_plan(method: Method, case: PricingCase, bounds: EventBounds) -> Plan:
    """Under `auto` importance sampling is on, until it turns out that default is not rare."""
    named, applicable = (
        {"steps_per_year": default_steps(case.trade), **named_choices(method)},
        _applicable(case, bounds),
    )
    if method.preset == "crude":
        return crude_plan(named)
    construction: Construction = "incremental" if method.sampler == "pseudo" else "bridge"
    guess = Plan("sobol", construction, importance_sampling=True, controls=tuple(applicable["controls"]))
    return replace(guess, **{"conditioning": applicable["conditioning"][-1], **named})
