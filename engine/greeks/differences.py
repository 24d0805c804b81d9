"""Finite differences of a payoff along each path: the plain ones that a caller names, and wide ones of high order."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.estimator import Kept, Redraw, Traits, shared
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.greeks.payoffs import Payoff
from requote.engine.greeks.risks import derivatives, figure_order
from requote.engine.greeks.stencils import Point, StencilRule, move_to, weighed, weighted_points
from requote.engine.models.paths import Shocks
from requote.engine.numerics.arrays import Cube, Grid
from requote.engine.spec.method import Greek

NAMED = ("central", "forward")
WALKED = "walked"
"""Under this key a block may share its paths at each point with that of another contract."""
_ROUNDING = 1e-13
"""Of a payoff. A difference that is smaller is none, so that it can't pass for a path that tells something."""


class Moved(NamedTuple):
    """A case at one point."""

    case: PricingCase
    shocks: Callable[[Shocks], Shocks] | None
    """From the centre's, where every asset has moved for a figure of its own."""

    @classmethod
    def to(cls, point: Point, centre: PricingCase) -> "Moved":
        case = centre.shifted(move_to(point, centre))
        return cls(case, centre.dynamics.shocks_for_each(case.dynamics) if point[0][0].of_each else None)

    def block(self, centre: PathBlock) -> PathBlock:
        block = centre.under(self.case)
        if self.shocks:
            block.shocks = self.shocks(centre.shocks)
        return block


class Differences:
    """When it is `checked`, its first check is what its outermost points add."""

    def __init__(
        self,
        case: PricingCase,
        greek: Greek,
        kept: Kept,
        name: str,
        payoff: Payoff,
        rule: StencilRule,
        checked: bool = True,
        common_draws: bool = True,
        traits: Traits | None = None,
    ) -> None:
        self.name, self.traits, self.checks = name, traits or Traits(), ("approximation",) * checked + payoff.checks
        self._case, self._kept, self._payoff, self._common, self.rule = case, kept, payoff, common_draws, rule
        found, self._order, dynamics = derivatives(greek, case), figure_order(greek, case), case.dynamics
        if not payoff.swaps:
            apart = ([axis.apart(case.market.assets) for axis in each] for each in found)
            found = [alone for axes in apart for alone in zip(*axes, strict=True)]
        self._sums = [list(weighted_points(each, rule, checked)) for each in found]
        self._holds_jumps = greek == "theta" and bool(dynamics.jumps) and name not in NAMED
        """The paths then keep their counts of jumps, and `jump_decay` is added."""
        self.work, self.builds = dict[Hashable, float](), dict[Hashable, float]()
        for point in {point for points in self._sums for point, _ in points if point}:
            restarts = self._restarts(point)
            walk = 1 + (bool(dynamics.volatility) if restarts else dynamics.cost) + 3 * (not common_draws)
            value = payoff.swap_cost if point[0][0].of_each else payoff.cost
            self.work[point], self.builds[point] = walk * dynamics.carry.size + value, float(not restarts)

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        found = []
        for points in self._sums:
            total = np.zeros((1 + len(self.checks), points[0][1].shape[1], block.draws.shape[2]))
            for index, (point, weights) in enumerate(points):
                own = block if self._common or not point else redraw(index)
                values = self._shared_values(own, point)
                total += weighed(values if self._common else own.weighted(values), weights[:, :, None])
            sizes = sum(np.abs(weights[0, :, None]) for _, weights in points)
            total[np.abs(total) <= _ROUNDING * sizes * (np.abs(values[0]) + block.case.discounted_size)] = 0.0
            found.append(total)
        rows = np.concatenate(found, axis=1)[:, self._order]
        if self._holds_jumps:
            rows[[0, *range(len(rows) - len(self._payoff.checks), len(rows))], 0] += jump_decay(block, self._payoff)
        return block.weighted(rows) if self._common else rows

    def _restarts(self, point: Point) -> bool:
        on_spots = all(axis.kind == "spot" for axis, _ in point)
        return on_spots and self._payoff.restarts and self._case.dynamics.proportional

    def _shared_values(self, block: PathBlock, point: Point) -> Cube:
        """(row, figure, path). Several Greeks may have one point."""
        return shared(block, (self._payoff.key, point), partial(self._values, block, point))

    def _values(self, block: PathBlock, point: Point) -> Cube:
        case, payoff = self._case, self._payoff
        if not point:
            return payoff.on(case)(block)[:, None]
        if self._restarts(point):
            spots = case.market.spots + move_to(point, case)[: case.market.assets]
            other, values_of = block.with_paths(case.dynamics.restarted(block.paths, spots)), payoff.on(case)
        else:
            build, builds = partial(self._at, point), sum(self.builds.values())
            moved, values_of = self._kept.get(case, (payoff.key, point), build, case.dynamics, builds)
            other = moved.block(block)
            if self._holds_jumps:
                other.shocks = block.shocks
            if WALKED in block.shared:
                other.paths = block.shared[WALKED].setdefault(point, other.paths)
        return payoff.for_each(block, other.paths) if point[0][0].of_each else values_of(other)[:, None]

    def _at(self, point: Point) -> tuple[Moved, Callable[[PathBlock], Grid]]:
        moved = Moved.to(point, self._case)
        return moved, self._payoff.on(moved.case)
