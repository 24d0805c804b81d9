"""What every estimator of a Greek is, and the bumps that they share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from engine.arrays import Grid, Row
from engine.models.base import Paths
from engine.models.black_scholes import Lognormal
from engine.products.base import Observed
from engine.spec.method import Greek
from engine.valuation import Scenario
from engine.world import World

PER_ASSET = ("delta", "gamma", "vega")

Redraw = Callable[[int], Scenario]
"""The same block on an independent stream, for each number."""


class Estimator(Protocol):
    name: str
    cost: float
    """Modelled nanoseconds a path."""
    checked: bool
    """Its rows are followed by as many more, whose means bound its bias."""

    def rows(self, scenario: Scenario, redraw: Redraw) -> Grid:
        """(asset or 1, path): samples whose mean is the Greek."""


def weighted(scenario: Scenario, rows: Grid) -> Grid:
    return rows if scenario.weights is None else rows * scenario.weights


def bumped(world: World, greek: Greek, by: Row) -> World:
    """The world with a Greek's parameter shifted, for all the assets at once. Past fixings and the grid stay put."""
    if greek == "vega":
        return world.moved(world.market.bumped(volatility=by))
    if greek == "rho":
        return world.moved(world.market.bumped(rate=by[0]))
    return world.aged(by[0]) if greek == "theta" else world.moved(world.market.bumped(spot=by))


class Slopes:
    """The derivatives of a lognormal world's coefficients by the parameter of vega, rho or theta."""

    def __init__(self, world: World, greek: Greek) -> None:
        step = -1e-4 * world.dynamics.lengths[0] if greek == "theta" else 1e-6
        worlds = [world, *(bumped(world, greek, np.array([multiple * step])) for multiple in (1, 2))]
        offsets = [each.market.now - world.market.now for each in worlds] if greek == "theta" else [0, step, 2 * step]
        weights = stencil(np.array(offsets) / step, 1) / step
        dynamics = [each.dynamics for each in worlds if isinstance(each.dynamics, Lognormal)]
        self.drift = np.einsum("w,wsa->sa", weights, [each.drift - dynamics[0].drift for each in dynamics])
        self.scale = np.einsum("w,wsa->sa", weights, [each.scale - dynamics[0].scale for each in dynamics])
        self.discounting = float(weights @ [each.worth / world.worth - 1 for each in worlds])


def stencil(offsets: Row, order: int) -> Row:
    """The weights that give a derivative of this order from values at these offsets."""
    moments = np.zeros(offsets.size)
    moments[order] = order
    weights = np.linalg.solve(np.vander(offsets, increasing=True).T, moments).astype(np.float64)
    weights[np.abs(weights) < 1e-12] = 0.0
    return weights


def one_at_a_time(scenario: Scenario, other: Paths) -> Grid:
    """(asset, path): the discounted payoff when that asset alone follows its path in `other`."""
    world = scenario.world
    if world.market.assets == 1:
        return world.value(world.observe(other))[None]
    return np.array([world.value(seen) for seen in _substitutions(scenario, other)])


def _substitutions(scenario: Scenario, other: Paths) -> Iterator[Observed]:
    world, paths, seen = scenario.world, scenario.paths, scenario.seen
    level = world.contract.level
    if world.contract.continuous:  # the level's variance depends on every asset
        for asset in range(world.market.assets):
            own = (np.arange(world.market.assets) == asset)[:, None]
            spots, variances = np.where(own, other.spots, paths.spots), np.where(own, other.variances, paths.variances)
            yield world.observe(replace(paths, spots=spots, variances=variances))
        return
    if "others" not in scenario.shared:
        values = paths.spots[world.rows] * level.weights[:, None]
        if level.linear:
            scenario.shared["others"] = seen.levels[:, None] - values
        else:
            runner_up = level.side * np.partition(level.side * values, -2, axis=1)[:, -2]
            scenario.shared["others"] = np.where(
                values == seen.levels[:, None], runner_up[:, None], seen.levels[:, None]
            )
    join = {0: np.add, 1: np.maximum, -1: np.minimum}[level.side]
    for asset, weight in enumerate(level.weights):
        yield replace(seen, levels=join(scenario.shared["others"][:, asset], weight * other.spots[world.rows, asset]))
