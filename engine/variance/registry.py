"""The techniques by name: which apply to a trade, which `auto` should try, and the 422 for one that doesn't apply."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, get_args

from requote.engine.cases.case import PricingCase
from requote.engine.sampling.matching import ON_PRICES
from requote.engine.spec.errors import FieldError
from requote.engine.spec.method import Conditioning, ControlName, MomentMatching
from requote.engine.spec.plan import Plan
from requote.engine.variance import moment_matching
from requote.engine.variance.base import Choice, Conditioner, Control, Promise
from requote.engine.variance.common_factor import CommonFactor
from requote.engine.variance.conditioning import BarrierCombined, BarrierHit, BarrierStep, VolatilityPath
from requote.engine.variance.controls.call_spreads import CallSpreads
from requote.engine.variance.controls.cosine_series import CosineSeries
from requote.engine.variance.controls.hedges import DeltaHedge, GammaHedge, VegaHedge
from requote.engine.variance.controls.simple import DrawMoments, Underlying
from requote.engine.variance.controls.twins import ConstantVolatility, EuropeanTwin, GeometricTwin
from requote.engine.variance.importance import tilt_suggestions
from requote.engine.variance.leading_factor import LeadingFactor

CONTROLS: dict[ControlName, type[Control]] = {
    "underlying": Underlying,
    "european": EuropeanTwin,
    "moments": DrawMoments,
    "geometric_asian": GeometricTwin,
    "call_spreads": CallSpreads,
    "cosine_series": CosineSeries,
    "delta_hedge": DeltaHedge,
    "gamma_hedge": GammaHedge,
    "vega_hedge": VegaHedge,
    "constant_volatility": ConstantVolatility,
}
CONDITIONERS: dict[Conditioning, type[Conditioner]] = {
    "volatility_path": VolatilityPath,
    "barrier_hit": BarrierHit,
    "barrier_step": BarrierStep,
    "barrier_combined": BarrierCombined,
    "leading_factor": LeadingFactor,
    "common_factor": CommonFactor,
}


def _conditioning_refusal(name: Conditioning, case: PricingCase) -> str | None:
    """A control reads the model's own paths, so it keeps its mean whatever is fixed. A conditional mean doesn't."""
    if name == "none":
        return None
    return "some assets are fixed ahead" if case.contract.fixed_ahead else CONDITIONERS[name].refusal(case)


_FIELDS: dict[str, tuple[Iterable[str], Callable[[Any, PricingCase], str | None]]] = {
    "controls": (CONTROLS, lambda name, case: CONTROLS[name].refusal(case)),
    "conditioning": (get_args(Conditioning), _conditioning_refusal),
    "moment_matching": (get_args(MomentMatching), moment_matching.refusal),
}


def suggestions(case: PricingCase) -> list[Choice]:
    """The main ways to cut variance, the likeliest first. Some may not apply."""
    found = tilt_suggestions(case)
    if case.market.assets:  # a random rate always gains from its tilt
        techniques = (*CONDITIONERS.values(), *CONTROLS.values())
        found += [(Promise.PLAIN, {}), *(each for technique in techniques for each in technique.suggestions(case))]
    return [choice for _, choice in sorted(found, key=lambda each: each[0])]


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
    if plan.moment_matching in ON_PRICES and (plan.controls or plan.importance_sampling or plan.conditioning != "none"):
        yield FieldError(
            "method.moment_matching",
            f"{plan.moment_matching} changes the law of the prices, which controls, conditioning and importance "
            "sampling rely on. With those, these apply: none, normals_mean, normals_variance, covariance.",
        )


def restricted(plan: Plan, case: PricingCase) -> Plan:
    """The plan without what doesn't apply to this case."""
    return replace(
        plan,
        controls=tuple(name for name in plan.controls if not CONTROLS[name].refusal(case)),
        conditioning="none" if _conditioning_refusal(plan.conditioning, case) else plan.conditioning,
        moment_matching="none" if moment_matching.refusal(plan.moment_matching, case) else plan.moment_matching,
    )
