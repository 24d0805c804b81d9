"""What a simulation or a proxy must reach, and what a cold quote would have taken to reach it."""

import math
from collections.abc import Mapping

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
