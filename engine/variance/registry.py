"""Which techniques apply to a trade, and the 422 for one that doesn't."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, get_args

from engine.controls.registry import CONTROLS
from engine.errors import FieldError
from engine.plan import Plan
from engine.spec.method import Conditioning, MomentMatching
from engine.techniques import conditioning, moment_matching
from engine.case import PricingCase

_Refusal = Callable[[Any, PricingCase], str | None]

_FIELDS: dict[str, tuple[Iterable[str], _Refusal]] = {
    "controls": (CONTROLS, lambda name, case: CONTROLS[name].refusal(case)),
    "conditioning": (get_args(Conditioning), conditioning.refusal),
    "moment_matching": (get_args(MomentMatching), moment_matching.refusal),
}


def applicable(field: str, case: PricingCase) -> list[Any]:
    """The values of `controls`, `conditioning` or `moment_matching` that apply."""
    names, refusal = _FIELDS[field]
    return [name for name in names if refusal(name, case) is None]


def objections(plan: Plan, case: PricingCase) -> Iterator[FieldError]:
    for field, (_, refusal) in _FIELDS.items():
        for name in plan.controls if field == "controls" else [getattr(plan, field)]:
            if reason := refusal(name, case):
                others = ", ".join(applicable(field, case))
                yield FieldError(f"method.{field}", f"{name} doesn't apply here: {reason}. These do: {others}.")
    yield from conflicts(plan)


def conflicts(plan: Plan) -> Iterator[FieldError]:
    if plan.moment_matching in moment_matching.ON_PRICES and (
        plan.controls or plan.importance_sampling or plan.conditioning != "none"
    ):
        yield FieldError(
            "method.moment_matching",
            f"{plan.moment_matching} changes the law of the prices, which controls, conditioning and importance "
            "sampling rely on. With those, these apply: none, normals_mean, normals_variance, covariance.",
        )


def restricted(plan: Plan, case: PricingCase) -> Plan:
    """The plan without what doesn't apply to this world."""
    return replace(
        plan,
        controls=tuple(name for name in plan.controls if not CONTROLS[name].refusal(case)),
        conditioning="none" if conditioning.refusal(plan.conditioning, case) else plan.conditioning,
        moment_matching="none" if moment_matching.refusal(plan.moment_matching, case) else plan.moment_matching,
    )
