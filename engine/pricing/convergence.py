"""A simulation taken to its tolerances on a grid that is fine enough, and its Greeks with their bias bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from requote.engine.anchors.anchor import StoredGreek
from requote.engine.anchors.control import knows_bias
from requote.engine.cases.case import THINNING, PricingCase
from requote.engine.cases.grid_bias import GridRun, GridSearch
from requote.engine.greeks.risks import TOTALS
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.multilevel import Levels, simulation_of
from requote.engine.pricing.policies import loss_in_greek
from requote.engine.pricing.simulation import NO_GREEKS, Simulation
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.method import Greek, Method
from requote.engine.spec.plan import Plan
from requote.engine.statistics.estimate import Fit, beyond_noise
from requote.engine.statistics.run import Run, Tolerance
from requote.engine.variance.registry import CONTROLS, restricted

_NOISE = 2.0
"""Standard errors of a stencil's check that are put down to chance."""


def converge(
    run: Run[Simulation], tolerances: Mapping[int, Tolerance], method: Method, grid_target: float | None
) -> Program[tuple[GridRun[Simulation], str | None]]:
    """Also returns the inputs at which the grid's bias was measured, if it is known from an earlier quote."""
    simulation = run.experiment
    case, plan, control, greeks = simulation.case, simulation.plan, simulation.control, list(simulation.places)

    def pair(fine: PricingCase, coarse: PricingCase) -> Levels:
        """Of the techniques, a difference gains only from those that act alike on both grids."""
        controls = tuple(name for name in plan.controls if not CONTROLS[name].needs_grid)
        plain = Plan(importance_sampling=plan.importance_sampling, conditioning=plan.conditioning, controls=controls)
        wanted = simulation.settled if fine.contract is case.contract else NO_GREEKS
        return Levels(fine, coarse, restricted(plain, fine), stream(simulation.key, "bias"), None, wanted)

    def restart(finer: PricingCase, steps: int) -> Run[Simulation]:
        stepped = replace(plan, steps_per_year=steps)
        return Run(simulation_of(finer, stepped, simulation.key, None, simulation.wanted), essential=False)

    search, named = GridSearch(tolerances, pair, restart, grid_target), method.steps_per_year is not None
    if (
        control
        and not named
        and case.probed
        and not case.misses_corner
        and control.anchor.steps_per_year == plan.steps_per_year
        and knows_bias(control, case, greeks)
    ):
        # A Greek's approximation is inherited with its differences' check.
        known = [control.anchor.biases, *[ErrorParts()] * (len(simulation.outputs) - 1)]
        for greek, outputs in simulation.places.items():
            for output, stored in zip(outputs, control.greeks[greek], strict=True):
                known[output] = ErrorParts(time_steps=stored.errors.time_steps)
        if program := search.on_measured_grid(run, known):
            return (yield from program), control.anchor.measured_at or control.anchor.inputs
    return (yield from search.converge(run, case, named)), None


def measured_greeks(done: GridRun[Simulation], per_target: float | None, fresh: bool) -> dict[Greek, list[StoredGreek]]:
    """Each with the parts of its error.

    `per_target` turns this run's own errors into a cold quote's, over its target. Unless the run is large and `fresh`,
    the anchor knows those better.
    """
    run, simulation = done.run, done.run.experiment
    earlier = simulation.control.greeks if simulation.control else {}
    greeks: dict[Greek, list[StoredGreek]] = {greek: [] for greek in simulation.places}
    thinning = _thinning_bias(done)
    for greek, outputs in simulation.places.items():
        fits, correlations = list(map(run.fit, outputs)), run.correlations(outputs)
        for asset, (output, fit, share) in enumerate(zip(outputs, fits, _bias_shares(greek, fits), strict=True)):
            ratio = per_target and per_target * math.sqrt(fit.unaided_variance)
            per_price = simulation.outputs[output].scale / simulation.outputs[0].scale
            errors = done.errors(output, share).plus(time_steps=share * thinning * per_price)
            for part, checks in simulation.checks[greek]:
                check = run.fit(checks[asset])
                errors = errors.plus(**{part: beyond_noise(check.value, _NOISE * check.std_error)})
            if greek in earlier:  # The anchor's many paths saw what these few may not.
                stored = earlier[greek][asset]
                for part in ("approximation", "time_steps"):
                    inherited = min(abs(fit.beta), 1.0) * getattr(stored.errors, part)
                    errors = errors.plus(**{part: beyond_noise(inherited, getattr(errors, part))})
                ratio = ratio if fresh else stored.cold_ratio
            if policy := simulation.case.policy:
                errors = errors.plus(policy=loss_in_greek(policy, simulation.case.trade, greek, per_price))
            greeks[greek].append(
                StoredGreek(value=fit.value, errors=errors, cold_ratio=ratio, price_correlation=correlations[asset])
            )
    return greeks


def _bias_shares(greek: Greek, fits: Sequence[Fit]) -> list[float]:
    """Of what a figure in its scale is allowed. The largest of a total's parts has it all, the rest by their sizes."""
    sizes = [abs(fit.value) + _NOISE * fit.std_error for fit in fits]
    largest = max(sizes, default=0.0)
    return [size / largest if greek in TOTALS and largest else 1.0 for size in sizes]


def _thinning_bias(done: GridRun[Simulation]) -> float:
    """What the price would be off by on the Greeks' grid and tables, if those are coarser than its own."""
    simulation = done.run.experiment
    own_grid = simulation.sensitivities[0].case
    if own_grid is simulation.case:
        return 0.0
    computed = done.run.fit().deviation * own_grid.computed_bias.of_price
    return max(computed, THINNING * done.errors().time_steps * own_grid.probed)
