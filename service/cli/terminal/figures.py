"""Numbers and methods as people read them."""

import math

from engine.spec.method import Method

_EXACT_DIGITS = 8
_MOST_DECIMALS = 12


def to_error(value: float, std_error: float) -> str:
    """`value` down to its error's second digit; an exact one to eight digits."""
    scale, digits = (std_error, 2) if std_error else (abs(value), _EXACT_DIGITS)
    if not scale:
        return "0"
    decimals = max(digits - 1 - math.floor(math.log10(scale)), 0)
    if decimals > _MOST_DECIMALS:
        return f"{value:.{_EXACT_DIGITS if abs(value) > std_error else 2}g}"
    return f"{value:z,.{decimals}f}"


def duration(seconds: float) -> str:
    return f"{seconds:,.2f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms"


def ratio(value: float | None) -> str:
    return "-" if value is None else f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def techniques(method: Method) -> str:
    """What is switched on, in the words of the request's `method`."""
    if method.closed_form:
        return "closed form"
    parts = [
        method.early_exercise,
        method.sampler != "pseudo" and method.sampler,
        method.construction != "incremental" and method.construction,
        method.antithetic and "antithetic",
        method.importance_sampling and "importance sampling",
        method.moment_matching not in (None, "none") and f"{method.moment_matching} matching",
        *(f"{control} control" for control in method.controls or []),
        method.conditioning not in (None, "none") and f"{method.conditioning} conditioning",
    ]
    named = ", ".join(part for part in parts if part) or "crude"
    return f"auto: {named}" if method.preset == "auto" else named
