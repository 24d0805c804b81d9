"""The Greeks that a simulation is to give, and what all its cases must agree on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from requote.engine.cases.case import PricingCase
from requote.engine.greeks.estimator import Kept
from requote.engine.spec.method import Greek, Method

MAIN = ("delta", "gamma", "vega")
_WORTH_THINNING, _MORE_BIAS, _SLIGHT_BIAS = 0.7, 6.0, 3e-4
"""A coarser grid serves with under this share of the steps, and under so many times the bias or so little."""
_LEAST_WATCHED = 8
"""The steps that it must leave to a barrier that is watched between them."""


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
    """They take a coarser grid than the price does."""
    chaotic: bool | None = None
    """As their model's. Cases whose Greeks are added up must agree on these two."""

    def settled(self, case: PricingCase) -> "Wanted":
        """With those that are open decided for this case.

        Under a surface a Greek can bear more of the steps' bias than a price can, and long steps are far quieter.
        """
        if not self.greeks or self.chaotic is not None:
            return self
        thinned = self.thinned is None and self.method.steps_per_year is None and _bears_thinning(case)
        return replace(self, thinned=thinned, chaotic=(case.thinned if thinned else case).dynamics.chaotic)


def _bears_thinning(case: PricingCase) -> bool:
    if not (case.dynamics.smiles and case.usual_step) or case.policy or case.has_corner:
        return False
    if case.contract.continuous and case.market.buckets:  # A long step's bridge can't follow a tent's kinks.
        return False
    if not _LEAST_WATCHED * case.probed <= case.thinned_steps.size < _WORTH_THINNING * case.times.size:
        return False
    return case.thinned.computed_bias.steps < max(_MORE_BIAS * case.computed_bias.steps, _SLIGHT_BIAS)
