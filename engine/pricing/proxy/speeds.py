"""How each gamma changes with its own spot, from the points that a quote's own Greeks were taken at.

Those have many times a proxy's paths, and that term's noise is what ends a proxy's use first.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from requote.engine.anchors.derivatives import PRICE, Derivative, Key
from requote.engine.greeks.differences import Differences
from requote.engine.greeks.risks import Axis
from requote.engine.numerics.arrays import TINY, Row
from requote.engine.pricing.simulation import Simulation
from requote.engine.statistics.run import Run

_FIFTH = 1.5
"""A fifth derivative, in scales, is taken to be so many times the second and the third together."""


class Speed(NamedTuple):
    """A third derivative by one spot, from five points that are a `step` apart."""

    value: float
    noise: float
    step: float


def speeds_of(run: Run[Simulation]) -> list[Speed]:
    """One for each asset, if its delta is a checked difference of five points; otherwise none."""
    simulation = run.experiment
    deltas = simulation.bulk.sensitivities[0].estimators.get("delta")
    if not isinstance(deltas, Differences) or deltas.name != "smoothed" or simulation.control:
        return []
    stencil = deltas.rule(Axis("spot"))
    if (factors := stencil.third_derivative) is None:
        return []
    fits = map(run.fit, simulation.checks["delta"][0][1])
    by_asset = zip(fits, factors.tolist(), stencil.steps.tolist(), strict=True)
    return [Speed(factor * fit.value, abs(factor) * fit.std_error, step) for fit, factor, step in by_asset]


def pooled(measured: Mapping[Key, Derivative], speeds: list[Speed], scales: Row) -> dict[Key, Derivative]:
    """Each spot's third derivative, as the best mean of the proxy's own and the quote's."""
    found: dict[Key, Derivative] = {}
    for spot, (speed, scale) in enumerate(zip(speeds, scales.tolist(), strict=False)):
        own, gamma = measured[key := (PRICE, (spot,) * 3)], measured[PRICE, (spot,) * 2]
        value, noise, wide = speed.value * scale**3, speed.noise * scale**3, (speed.step / scale) ** 2 / 4
        wider = _FIFTH * math.hypot(value, gamma.value) * max(wide - own.next_orders[0], 0.0)
        weight = own.noise**2 / (own.noise**2 + noise**2 + wider**2 + TINY)
        left = math.hypot((1 - weight) * own.noise, weight * noise)
        found[key] = replace(
            own,
            value=own.value + weight * (value - own.value),
            loadings=own.loadings * left / (own.noise + TINY),
            next_orders=(own.next_orders[0] + weight * (wide - own.next_orders[0]), own.next_orders[1]),
        )
    return found
