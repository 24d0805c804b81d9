"""What every estimator of a Greek is, and the bumps that they share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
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
    bias: float
    """A bound on its bias, as a share of the Greek."""

    def rows(self, scenario: Scenario, redraw: Redraw) -> Grid:
        """(asset or 1, path): samples whose mean is the Greek."""


def weighted(scenario: Scenario, rows: Grid) -> Grid:
    return rows if scenario.weights is None else rows * scenario.weights


def bumped(world: World, greek: Greek, by: Row) -> World:
    """The world with a Greek's parameter shifted, for all the assets at once. Past fixings and the grid stay as they are."""
    if greek == "vega":
        return world.moved(world.market.bumped(volatility=by))
    if greek == "rho":
        return world.moved(world.market.bumped(rate=by[0]))
    return world.moved(world.market.bumped(time=by[0]) if greek == "theta" else world.market.bumped(spot=by))


class Slopes:
    """The derivatives of a lognormal world's coefficients by the parameter of vega, rho or theta."""

    def __init__(self, world: World, greek: Greek) -> None:
        step = -1e-4 * world.dynamics.lengths[0] if greek == "theta" else 1e-6
        worlds = [world, *(bumped(world, greek, np.array([multiple * step])) for multiple in (1, 2))]
        offsets = [each.market.now - world.market.now for each in worlds] if greek == "theta" else [0, step, 2 * step]
        weights = stencil(np.array(offsets) / step, 1) / step
        dynamics = [each.dynamics for each in worlds if isinstance(each.dynamics, Lognormal)]
        self.drift: Grid = np.tensordot(weights, [each.drift - dynamics[0].drift for each in dynamics], 1)
        self.scale: Grid = np.tensordot(weights, [each.scale - dynamics[0].scale for each in dynamics], 1)
        self.discounting = float(weights @ [each.worth / world.worth - 1 for each in worlds])


def stencil(offsets: Row, order: int) -> Row:
    """The weights that give a derivative of this order from values at these offsets."""
    moments = np.zeros(offsets.size)
    moments[order] = order
    weights: Row = np.linalg.solve(np.vander(offsets, increasing=True).T, moments)
    return np.where(np.abs(weights) < 1e-12, 0.0, weights)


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


class Scales:
    """How far each parameter can move before the price stops looking like a low polynomial in it."""

    def __init__(self, world: World) -> None:
        self._world = world
        dynamics, contract = world.dynamics, world.contract
        typical = dynamics.typical_variances
        # Jumps don't smooth a price, since a path may have none.
        self._variances = (
            np.maximum(dynamics.variances, 0.01 * typical) if isinstance(dynamics, Lognormal) else typical / 2
        )
        self._years = float(dynamics.lengths.sum())
        self.level = float(contract.level.at(world.market.spots))
        until = 1 + int(np.searchsorted(world.times, contract.smooth_until() - 1e-9))
        self._share = 0.25 if contract.continuous else float(dynamics.lengths[:until].sum()) / self._years
        self._deviations: Row = np.sqrt(
            self._variances.sum(0) / 4 if contract.continuous else self._variances[:until].sum(0)
        )
        if not contract.continuous and (edges := contract.edges()):
            far = min(
                (abs(edges[0] - self.level) / 4) ** 2 / (self._spread(np.sqrt(self._variances.sum(0))) ** 2 + 1e-300),
                0.5,
            )
            if far > self._share:
                self._share, self._deviations = far, np.sqrt(far * self._variances.sum(0))

    def of(self, greek: Greek) -> Row:
        """One for each asset, or one in all for rho and theta."""
        volatilities: Row = np.sqrt(self._variances.sum(0) / self._years)
        if greek == "vega":
            today = np.array([curve.values.min() for curve in self._world.market.volatilities])
            return np.maximum(today, 0.01) / 2
        if greek == "rho":
            return np.array([min(max(volatilities.max(), 1e-3) / np.sqrt(self._years) / 2, 0.5 / self._years)])
        return np.array([self._share * self._years / 3]) if greek == "theta" else self._spots

    @cached_property
    def _spots(self) -> Row:
        market, level = self._world.market, self._world.contract.level
        if level.linear:
            relative = self._spread(self._deviations) / np.maximum(np.abs(self._world.holdings), 1e-300)
        else:  # the lead passes between two assets on the scale of their ratio
            closest = (market.correlation - 2 * np.eye(market.assets)).max(1)
            relative = self._deviations * np.sqrt(np.clip(2 - 2 * closest, 0.02, 1.0))
        return market.spots * np.clip(relative, 1e-4, 0.4)

    def _spread(self, deviations: Row) -> float:
        """The level's standard deviation, in money."""
        risks = self._world.holdings * deviations
        return float(np.sqrt(max(risks @ self._world.market.correlation @ risks, 0.0)))
