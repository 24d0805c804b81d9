"""What a simulation or a proxy must reach, and what a cold quote would have taken to reach it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.numerics.arrays import Row
from requote.engine.pricing.policies import samples_for_greeks
from requote.engine.pricing.simulation import Simulation
from requote.engine.spec.method import Greek
from requote.engine.statistics.run import FIRST_SAMPLES, Run, Tolerance

AS_TIGHT = 1.25
"""A re-quote's Greeks may have this many times the errors of a cold quote's, which are themselves good to an eighth."""
STENCIL_SHARE = 0.4
"""Of a Greek's own target, that is kept for the bias of its stencil."""
_MOST_FOR_GREEKS, _SLIGHT_NANOSECONDS = 4 * FIRST_SAMPLES, 1.2e7
"""Greeks are noisier than prices, so they get more first samples while those cost little."""


def fewest_samples(simulation: Simulation) -> int:
    """A cold quote never takes fewer than these."""
    if simulation.case.policy and simulation.places:
        return samples_for_greeks(simulation.case.policy, simulation.sensitivities[0].whole_cost)
    samples = _MOST_FOR_GREEKS if simulation.places and not simulation.conditions_greeks else FIRST_SAMPLES
    while samples > FIRST_SAMPLES and samples * simulation.sensitivities[0].main_cost > _SLIGHT_NANOSECONDS:
        samples //= 2
    return samples


def tolerances_for(
    run: Run[Simulation], price: Tolerance, named: Mapping[Greek, float], refining: bool
) -> dict[int, Tolerance]:
    """A Greek has the caller's target. Without one, a warm quote's must be as tight as a cold quote's."""
    simulation, target, tolerances = run.experiment, price.error(run.fit().value), {0: price}
    for greek, outputs in simulation.places.items():
        stored = simulation.control.greeks.get(greek) if simulation.control else None
        for index, output in enumerate(outputs):
            if greek in named:
                tolerances[output] = Tolerance(named[greek], taken=STENCIL_SHARE * named[greek])
            elif simulation.control and target:
                ratio = (stored and stored[index].cold_ratio) or 0.0
                tolerances[output] = Tolerance((1.0 if refining else AS_TIGHT) * target * ratio, advisory=True)
    return tolerances


def cold_samples(run: Run[Simulation], tolerances: Mapping[int, Tolerance], loosening: float) -> float:
    """Those of a cold quote whose targets are `loosening` times these."""
    shortfall = run.unaided_shortfall(tolerances) / loosening**2
    if not math.isfinite(shortfall) or (not run.experiment.control and loosening == 1 and shortfall <= 1):
        return run.samples
    return max(run.samples * shortfall, fewest_samples(run.experiment))


class ProxyTolerance(NamedTuple):
    """What a quote asks of figures that are carried from an anchor."""

    price: float
    greeks: Sequence[Greek]
    """Each must be as tight as a cold quote's, over all the assets."""
    named: Mapping[Greek, float]
    """And these as tight as the caller says, for each one."""

    def shortfall(self, anchor: Anchor, noise: Row, bias: Row | None = None) -> float:
        """By what factor the variance of a change in its figures must still fall; infinite if that would not do."""
        variances, biases = (noise**2).tolist(), (0 * noise if bias is None else bias**2).tolist()
        target = math.sqrt(max(self.price**2 - anchor.biases.total**2, 0.0))
        needs = [(variances[0], target**2 - anchor.std_error**2 - biases[0])]
        for greek in self.greeks:
            places, stored = anchor.places[greek], anchor.greeks[greek]
            taken = [each.errors.total**2 + biases[place] for place, each in zip(places, stored, strict=True)]
            cold = sum(each.cold_error(target) ** 2 for each in stored)
            needs.append((sum(variances[place] for place in places), AS_TIGHT**2 * cold - sum(taken)))
            if most := self.named.get(greek):
                needs += [(variances[place], most**2 - each) for place, each in zip(places, taken, strict=True)]
        return max(variance / room if room > 0 else math.inf if variance or room else 0.0 for variance, room in needs)

    def has_room(self, anchor: Anchor) -> bool:
        """Whether its own errors leave anything for a change."""
        return self.shortfall(anchor, np.zeros(anchor.figures)) <= 1
