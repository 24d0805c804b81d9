"""A method with every choice made."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from requote.engine.spec.method import Conditioning, Construction, ControlName, Method, MomentMatching, SamplerName


@dataclass(frozen=True)
class Plan:
    """The defaults are crude Monte Carlo."""

    sampler: SamplerName = "pseudo"
    construction: Construction = "incremental"
    antithetic: bool = False
    importance_sampling: bool = False
    moment_matching: MomentMatching = "none"
    controls: tuple[ControlName, ...] = ()
    conditioning: Conditioning = "none"
    steps_per_year: int | None = None
    multilevel: bool = False
    """Most paths take the case's `sparse` dates. A trial decides this, and no caller."""

    def reported(self, method: Method, **resolved: Any) -> Method:
        """The caller's method with these choices, and those in `resolved`, filled in."""
        choices = {name: getattr(self, name) for name in _NAMEABLE}
        return method.model_copy(update={**choices, "controls": list(self.controls), **resolved})


_NAMEABLE = [field.name for field in fields(Plan) if field.name in Method.model_fields]


def named_choices(method: Method) -> dict[str, Any]:
    """The fields of a `Plan` that the caller named."""
    named = {name: value for name in _NAMEABLE if (value := getattr(method, name)) is not None}
    if "controls" in named:
        named["controls"] = tuple(dict.fromkeys(named["controls"]))
    return named


def crude_plan(named: Mapping[str, Any]) -> Plan:
    """Only what was named. Strata in the first step alone would do next to nothing, so they get a bridge."""
    return Plan(**{"construction": "bridge" if named.get("sampler") == "stratified" else "incremental", **named})


def wants_formula(method: Method, anchored: bool = False) -> bool:
    """A caller who names a technique of simulation wants to see it at work."""
    if method.closed_form is not None:
        return method.closed_form
    plain = replace(Plan(**named_choices(method)), steps_per_year=None) == Plan() and method.sampler is None
    insists = method.greeks not in (None, "auto") or (anchored and method.coupling != "auto")
    return method.preset == "auto" and plain and not insists
