"""A method with every choice made."""

from dataclasses import dataclass, fields
from typing import Any

from engine.spec.method import Conditioning, Construction, ControlName, Method, MomentMatching, SamplerName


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

    def reported(self, method: Method, **resolved: Any) -> Method:
        """The caller's method with these choices, and those in `resolved`, filled in."""
        return method.model_copy(update={**vars(self), "controls": list(self.controls), **resolved})


def named_choices(method: Method) -> dict[str, Any]:
    """The fields of a `Plan` that the caller named."""
    named = {field.name: value for field in fields(Plan) if (value := getattr(method, field.name)) is not None}
    if "controls" in named:
        named["controls"] = tuple(dict.fromkeys(named["controls"]))
    return named
