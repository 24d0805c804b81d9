"""The Greeks that a simulation is to give, and what all its cases must agree on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from requote.engine.cases.case import PricingCase
from requote.engine.cases.lighter import Lightening
from requote.engine.greeks.estimator import Kept
from requote.engine.spec.method import Greek, Method

MAIN = ("delta", "gamma", "vega")


class Group(NamedTuple):
    """Greeks that share work, and so take the same paths."""

    main: bool
    bumped: str | None
    """The kind of risk factor, unless they are from one sweep."""
    by_bucket: bool = False
    """Buckets have a blur, and so a sweep, of their own."""


@dataclass(frozen=True)
class Wanted:
    """The Greeks of a simulation, and how they are to be estimated."""

    greeks: Sequence[Greek] = ()
    method: Method = field(default_factory=Method)
    narrowing: float = 1.0
    """The scales of the bumps and the blurs are multiplied by this."""
    shares: Mapping[Group, float] = field(default_factory=dict)
    """Of a long run's paths, for those that don't take all."""
    kept: Kept = field(default_factory=Kept)
    rough: bool = False
    """They are a small correction, or a bias, for which a wide difference needs only its inner points."""
    thinned: bool | None = None
    """False if they must keep to the price's grid and tables."""
    may_coarsen: bool = False
    """The target is loose enough for coarser tables than the price's."""
    lightening: Lightening = field(default_factory=Lightening)
    chaotic: bool | None = None
    """As their model's. Cases whose Greeks are added up must agree on these two."""

    def settled(self, case: PricingCase) -> "Wanted":
        """With their `lightening` and whether they are `chaotic` decided for this case."""
        if not self.greeks or self.chaotic is not None:
            return self
        free = self.thinned is None and self.method.steps_per_year is None
        in_parts = "vega_by_expiry" in self.greeks or "vega_by_bucket" in self.greeks
        lightening = Lightening.for_greeks(case, self.may_coarsen, in_parts) if free else Lightening()
        return replace(self, lightening=lightening, chaotic=lightening.of(case).dynamics.chaotic)
