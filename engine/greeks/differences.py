"""Finite differences: the plain ones that a caller names, and wide ones of fourth order.

On common draws a wide, high-order difference is the derivative of the payoff smoothed by a kernel. Its variance stays
finite where the payoff jumps, and its bias falls with the fourth power of the width.
"""

from dataclasses import dataclass

import numpy as np

from engine.arrays import Grid, Row
from engine.greeks.base import PER_ASSET, Redraw, bumped, one_at_a_time, stencil, weighted
from engine.greeks.scales import parameter_scales
from engine.spec.method import Greek
from engine.valuation import Scenario
from engine.world import World

_DAY = 1 / 365


@dataclass(frozen=True)
class Stencil:
    """Where to value a world, and how to weigh the values."""

    greek: Greek
    offsets: tuple[int, ...]
    steps: Row
    """One for each asset, or one in all."""

    def points(self, world: World) -> list[tuple[Row, World]]:
        order = 2 if self.greek == "gamma" else 1
        weights = stencil(np.array(self.offsets, np.float64), order)
        return [
            (weight / self.steps**order, bumped(world, self.greek, offset * self.steps) if offset else world)
            for offset, weight in zip(self.offsets, weights, strict=True)
            if weight
        ]


def _one_sided(world: World, greek: Greek, steps: Row, reach: int) -> int:
    """The direction to go when `reach` steps the other way would cross a limit; 0 when both are open."""
    if greek == "theta":  # forwards lies the next fixing
        return -int(reach * steps[0] >= world.dynamics.lengths[0] / 2)
    if greek == "vega":
        return int(
            any(curve.values.min() < reach * step for curve, step in zip(world.market.volatilities, steps, strict=True))
        )
    contract = world.contract
    if greek == "rho" or not contract.continuous or not contract.edges():
        return 0
    room = float(contract.level.at(world.market.spots)) - contract.edges()[0]
    if abs(room) > reach * (contract.level.weights * steps).max():
        return 0
    return int(np.sign(room)) or -getattr(contract, "side", 0)


def wide_stencil(world: World, greek: Greek, width: float) -> Stencil:
    """Five points, `width` scales apart; closer when they lie to one side, which has the larger error."""
    steps = width * parameter_scales(world, greek)
    side = _one_sided(world, greek, steps, 2)
    return Stencil(greek, (0, 1, 2, 3, 4), 0.6 * side * steps) if side else Stencil(greek, (-2, -1, 0, 1, 2), steps)


def plain_stencil(world: World, greek: Greek, central: bool, width: float, spot_bump: float | None = None) -> Stencil:
    steps = width * parameter_scales(world, greek)
    if greek == "theta":
        steps = np.minimum(steps, min(_DAY, world.dynamics.lengths[0] / 2.5))
    elif spot_bump and greek in ("delta", "gamma"):
        steps = np.full(steps.size, spot_bump)
    if not central:
        return Stencil(greek, (0, 1, 2) if greek == "gamma" else (0, 1), steps)
    side = _one_sided(world, greek, steps, 1)
    return Stencil(greek, (0, 1, 2), side * steps) if side else Stencil(greek, (-1, 0, 1), steps)


class Differences:
    def __init__(self, world: World, name: str, stencil: Stencil, bias: float = 0.0, common_draws: bool = True) -> None:
        self.name, self.bias = name, bias
        self._greek, self._common, self._points = stencil.greek, common_draws, stencil.points(world)
        each = world.dynamics.carry.size * (world.dynamics.cost + 2 + 3 * (not common_draws)) + 10 * stencil.steps.size
        self.cost = len(self._points) * each * (1 + 2 * world.market.assets * world.contract.continuous)

    def rows(self, scenario: Scenario, redraw: Redraw) -> Grid:
        total: Grid = np.zeros(1)
        for index, (weights, world) in enumerate(self._points):
            own = scenario if self._common or world is scenario.world else redraw(index)
            values = self._values(own, world)
            if self._common:  # the weights sum to zero, so this changes nothing but the rounding
                values = values - own.payoffs
            total = total + weights[:, None] * weighted(own, values)
        return total

    def _values(self, scenario: Scenario, world: World) -> Grid:
        if world is scenario.world:
            return scenario.payoffs[None]
        if self._greek == "theta":  # a step of another length has other jumps
            return world.payoffs(scenario.draws)[None]
        paths = world.dynamics.evolve(scenario.shocks)
        return one_at_a_time(scenario, paths) if self._greek in PER_ASSET else world.value(world.observe(paths))[None]
