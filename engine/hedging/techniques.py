"""Which techniques a partial hedge can use, and which `auto` picks."""

from collections.abc import Iterator
from dataclasses import replace

from engine.errors import FieldError
from engine.hedging.measures import Measures
from engine.hedging.terms import Bounds
from engine.models.black_scholes import Lognormal
from engine.plan import Plan, named_choices
from engine.spec.method import Conditioning, ControlName, Method


def has_formula(measures: Measures, bounds: Bounds) -> bool:
    case = measures.case
    lognormal = type(case.dynamics) is Lognormal and not measures.cash.any()
    return lognormal and (case.market.flat or not bounds.on_path)


def wants_formula(method: Method) -> bool:
    """A caller who names a technique of simulation wants to see it at work."""
    if method.closed_form is not None:
        return method.closed_form
    named = replace(Plan(**named_choices(method)), steps_per_year=None)
    return method.preset == "auto" and named == Plan() and method.sampler is None


def _controls(measures: Measures) -> list[ControlName]:
    return ["constant_volatility"] if measures.volatility else []


def _conditionings(measures: Measures, bounds: Bounds) -> list[Conditioning]:
    lognormal_given_volatility = measures.volatility and not bounds.on_path and not measures.cash.any()
    return ["none", "volatility_path"] if lognormal_given_volatility else ["none"]


def objections(method: Method, measures: Measures, bounds: Bounds) -> Iterator[FieldError]:
    allowed: dict[str, list[str]] = {
        "controls": [*_controls(measures)],
        "conditioning": [*_conditionings(measures, bounds)],
        "moment_matching": ["none"],
        "resimulation": ["auto", "off"],
        "greeks": ["auto"],
    }
    for field, names in allowed.items():
        value = getattr(method, field) or []
        for name in value if isinstance(value, list) else [value]:
            if name not in names:
                message = f"{name} doesn't apply to this partial hedge. These do: {', '.join(names) or 'none'}."
                yield FieldError(f"method.{field}", message)
    for field in ("bump", "common_random_numbers", "early_exercise", "branches"):
        if getattr(method, field) is not None:
            yield FieldError(f"method.{field}", "It doesn't apply to a partial hedge.")
    if method.closed_form and measures.case.random and not has_formula(measures, bounds):
        yield FieldError(
            "method.closed_form",
            "There is one under black_scholes without cash dividends; a bound on the extreme or on its time needs flat "
            "curves too.",
        )


def choose_plan(method: Method, measures: Measures, bounds: Bounds, steps_per_year: int | None) -> Plan:
    """Under `auto` importance sampling is on, until it turns out that default is not rare."""
    named = {**named_choices(method), "steps_per_year": steps_per_year}
    if method.preset == "crude":
        return replace(Plan(construction="bridge" if method.sampler == "stratified" else "incremental"), **named)
    guess = Plan(
        sampler="sobol",
        construction="incremental" if method.sampler == "pseudo" else "bridge",
        importance_sampling=True,
        controls=tuple(_controls(measures)),
        conditioning=_conditionings(measures, bounds)[-1],
    )
    return replace(guess, **named)
