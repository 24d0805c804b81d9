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
from engine.valuation import PathBlock
from engine.case import PricingCase

PER_ASSET = ("delta", "gamma", "vega")

Redraw = Callable[[int], PathBlock]
"""The same block on an independent stream, for each number."""


class Estimator(Protocol):
    name: str
    cost: float
    """Modelled nanoseconds a path."""
    checked: bool
    """Its rows are followed by as many more, whose means bound its bias."""

    def rows(self, scenario: PathBlock, redraw: Redraw) -> Grid:
        """(asset or 1, path): samples whose mean is the Greek."""


def weighted(scenario: PathBlock, rows: Grid) -> Grid:
    return rows if scenario.weights is None else rows * scenario.weights


def bumped(case: PricingCase, greek: Greek, by: Row) -> PricingCase:
    """The world with a Greek's parameter shifted, for all the assets at once. Past fixings and the grid stay put."""
    if greek == "vega":
        return case.moved(case.market.bumped(volatility=by))
    if greek == "rho":
        return case.moved(case.market.bumped(rate=by[0]))
    return case.aged(by[0]) if greek == "theta" else case.moved(case.market.bumped(spot=by))


class Slopes:
    """The derivatives of a lognormal world's coefficients by the parameter of vega, rho or theta."""

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        step = -1e-4 * case.dynamics.lengths[0] if greek == "theta" else 1e-6
        cases = [case, *(bumped(case, greek, np.array([multiple * step])) for multiple in (1, 2))]
        offsets = [each.market.now - case.market.now for each in cases] if greek == "theta" else [0, step, 2 * step]
        weights = stencil(np.array(offsets) / step, 1) / step
        dynamics = [each.dynamics for each in cases if isinstance(each.dynamics, Lognormal)]
        self.drift = np.einsum("w,wsa->sa", weights, [each.drift - dynamics[0].drift for each in dynamics])
        self.scale = np.einsum("w,wsa->sa", weights, [each.scale - dynamics[0].scale for each in dynamics])
        self.discounting = float(weights @ [each.discounted_notional / case.discounted_notional - 1 for each in cases])


def stencil(offsets: Row, order: int) -> Row:
    """The weights that give a derivative of this order from values at these offsets."""
    moments = np.zeros(offsets.size)
    moments[order] = order
    weights = np.linalg.solve(np.vander(offsets, increasing=True).T, moments).astype(np.float64)
    weights[np.abs(weights) < 1e-12] = 0.0
    return weights


def one_at_a_time(scenario: PathBlock, other: Paths) -> Grid:
    """(asset, path): the discounted payoff when that asset alone follows its path in `other`."""
    case = scenario.case
    if case.market.assets == 1:
        return case.value(case.observe(other))[None]
    return np.array([case.value(seen) for seen in _substitutions(scenario, other)])


def _substitutions(scenario: PathBlock, other: Paths) -> Iterator[Observed]:
    case, paths, seen = scenario.case, scenario.paths, scenario.seen
    level = case.contract.level
    if case.contract.continuous:  # the level's variance depends on every asset
        for asset in range(case.market.assets):
            own = (np.arange(case.market.assets) == asset)[:, None]
            spots, variances = np.where(own, other.spots, paths.spots), np.where(own, other.variances, paths.variances)
            yield case.observe(replace(paths, spots=spots, variances=variances))
        return
    if "others" not in scenario.shared:
        values = paths.spots[case.rows] * level.weights[:, None]
        if level.linear:
            scenario.shared["others"] = seen.levels[:, None] - values
        else:
            runner_up = level.side * np.partition(level.side * values, -2, axis=1)[:, -2]
            scenario.shared["others"] = np.where(
                values == seen.levels[:, None], runner_up[:, None], seen.levels[:, None]
            )
    join = {0: np.add, 1: np.maximum, -1: np.minimum}[level.side]
    for asset, weight in enumerate(level.weights):
        yield replace(seen, levels=join(scenario.shared["others"][:, asset], weight * other.spots[case.rows, asset]))
