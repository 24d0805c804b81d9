"""Greeks from one sweep backwards through each path.

Each first derivative is then a sum along the path, of the sweep times what a tiny move does to each step. A derivative
by a spot and by something else is a difference of those.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.differences import Moved
from requote.engine.greeks.estimator import Estimator, Kept, Redraw, Traits, shared
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.greeks.payoffs import Payoff
from requote.engine.greeks.risks import KINDS, Axis, by_pair, derivatives, figure_order, passes
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.seeds import Watched, by_own_spots
from requote.engine.greeks.stencils import Point, StencilRule, weighed, weighted_points
from requote.engine.models.sweeps import Seeds, Sweep
from requote.engine.numerics.arrays import Array, Cube, Grid, Indices, Row
from requote.engine.spec.method import Greek

_NUDGE = 1e-6
"""In scales."""
_ROUNDING = 1e-9
"""Relative: what slopes that cancel leave. It must not pass for a path that tells something."""
_SLOPES = 3.0
"""A payoff's slopes cost about so many of its values."""
_KEPT_SEEDS = 2**19
"""The most numbers that are kept for one point of a block."""
_SPOT = Axis("spot")


class Direction(NamedTuple):
    """What a tiny move along one axis does to a case."""

    change: Any
    per_unit: Grid
    """(figure, 1): from an effect of the change to a derivative in today's money."""
    discounting: Row
    """The derivative of the log of each payment's discount."""

    @classmethod
    def of(cls, case: PricingCase, axis: Axis, scales: Scales) -> "Direction":
        by = _NUDGE * scales.of(axis)
        nudged = case.shifted(axis.move(case.risk_factors, -by if axis.kind == "time" else by))
        if axis.kind == "time":  # It goes back, where it meets no date. So small a step is rounded.
            by = np.array([nudged.market.now - case.market.now])
        change = case.dynamics.change_to(nudged.dynamics, case.contract.continuous)
        return cls(change, case.discounted_notional / by[:, None], (nudged.discounts / case.discounts - 1) / by[0])


def _sweep_work(case: PricingCase, payoff: Payoff) -> tuple[float, float, float]:
    """Modelled nanoseconds a path: of the payoff's slopes, of the sweep, and of one effect on all the steps."""
    assert case.dynamics.sweep_cost
    sweep, effect = (each * case.dynamics.carry.size for each in case.dynamics.sweep_cost)
    return _SLOPES * payoff.cost + 2.0 * case.rows.size * case.market.assets, sweep, effect


def _swept(block: PathBlock, seeds: Seeds) -> Sweep:
    return block.case.dynamics.sweep(block.paths, by_own_spots(seeds, block.case, block.paths))


class Adjoint:
    """First derivatives. Where the payoff doesn't jump they are Broadie and Glasserman's pathwise ones."""

    def __init__(self, case: PricingCase, greek: Greek, kept: Kept, payoff: Payoff, scales: Scales) -> None:
        self.name, self.checks = "adjoint" if payoff.checks else "pathwise", payoff.checks
        self.traits = Traits(swept=greek != "theta", wide=bool(payoff.checks))  # Theta has a mirror to sweep too.
        self._case, self._greek, self._kept, self._payoff, self._scales = case, greek, kept, payoff, scales
        self._axes, self._order = [axis for (axis,) in derivatives(greek, case)], figure_order(greek, case)
        slopes, sweep, effect = _sweep_work(case, payoff)
        self._passes = 0 if greek == "correlation" else passes(greek, case)
        pairs = 0.6 * case.times.size * len(self._axes) * (greek == "correlation")
        self.work: dict[Hashable, float] = {payoff.key: slopes + sweep, greek: self._passes * effect + pairs}
        self.builds: dict[Hashable, float] = {greek: self._passes + 0.1 * len(self._axes) * bool(self._passes)}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        return shared(block, (self._payoff.key, self._greek), partial(self._rows, block))  # A gamma may take them too.

    def _rows(self, block: PathBlock) -> Cube:
        case, payoff = self._case, self._payoff
        sweep = shared(block, (payoff.key, Sweep), lambda: _swept(block, Watched.of(payoff, block).seeds(payoff, case)))
        if self._greek == "correlation":
            rows = case.discounted_notional * case.dynamics.by_correlation(sweep, block.shocks)
        else:
            rows = np.concatenate([self._along(axis, block, sweep) for axis in self._axes], axis=1)
        if self._greek == "theta" and case.dynamics.jumps:
            rows[:, 0] += jump_decay(block, self._payoff)
        return block.weighted(rows[:, self._order])

    def _along(self, axis: Axis, block: PathBlock, sweep: Sweep) -> Cube:
        case = self._case
        build = partial(Direction.of, case, axis, self._scales)
        direction = self._kept.get(case.dynamics, axis, build, case.dynamics, len(self._axes) ** 0.5)
        rows: Cube = sweep.effect(direction.change) * direction.per_unit
        if axis.of_each:
            rows *= np.abs(rows) >= _ROUNDING * case.discounted_size / self._scales.broad(axis)[:, None]
            return rows
        total: Cube = rows.sum(1, keepdims=True)
        total[0, 0] += direction.discounting @ block.present_values
        return total


class CheckedParts:
    """Vega's parts, where they may not add up. What their sum lacks of vega itself bounds what each may miss."""

    def __init__(self, parts: Estimator, total: Estimator, owners: Indices) -> None:
        self._parts, self._total, self._owners = parts, total, owners
        self.name, self.traits, self.checks = parts.name, parts.traits, (*parts.checks, "approximation")
        self.work, self.builds = {**parts.work, **total.work}, {**parts.builds, **total.builds}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        parts, lacking = self._parts.rows(block, redraw), self._total.rows(block, redraw)[0]
        lacking = lacking - np.add.reduceat(parts[0], np.flatnonzero(np.diff(self._owners, prepend=-1)))
        return np.concatenate([parts, lacking[None, self._owners]])


class AdjointDifferences:
    """`cross_gamma` and `vanna`: wide differences, by each spot in turn, of the others' deltas and of its vega."""

    name, traits = "adjoint", Traits(wide=True)

    def __init__(
        self, case: PricingCase, greek: Greek, kept: Kept, payoff: Payoff, scales: Scales, rule: StencilRule
    ) -> None:
        self.checks = ("approximation", *payoff.checks)
        self._case, self._kept, self._payoff, self._scales = case, kept, payoff, scales
        self._axis, self._points = Axis(KINDS[greek][1]), list(weighted_points((_SPOT,), rule, checked=True))
        (slopes, sweep, effect), assets, count = _sweep_work(case, payoff), case.market.assets, len(self._points)
        walks = count * (case.dynamics.carry.size * (1 + case.dynamics.cost) + assets * slopes)
        sweeps = assets if self._axis == _SPOT else count
        self.work: dict[Hashable, float] = {greek: walks + sweeps * (sweep + effect)}
        self.builds: dict[Hashable, float] = {point: 1 for point, _ in self._points} | {greek: sweeps / assets}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        assets, rows = range(self._case.market.assets), np.zeros(1)
        if self._axis == _SPOT:
            return block.weighted(by_pair(np.stack([self._deltas(block, asset) for asset in assets], axis=1)))
        for point, weights in self._points:
            parts = [each.copy() for each in self._seeds(block, point, 0)]
            for asset in assets[1:]:  # Each asset keeps its own part of the slopes that its own move gives.
                for own, found in zip(parts, self._seeds(block, point, asset), strict=True):
                    own[:, :, asset] = found[:, :, asset]
            rows = rows + weighed(self._effects(self._at(point, block)[0], parts), weights[:, :, None])
        return block.weighted(rows)

    def _deltas(self, block: PathBlock, asset: int) -> Cube:
        """The difference of all the deltas by one spot. The other assets' paths stay, so one sweep does."""
        sums = list[Array]()
        for point, weights in self._points:
            parts = [weighed(each, weights[:, asset, None, None, None]) for each in self._seeds(block, point, asset)]
            sums = list(map(np.add, sums, parts)) if sums else parts
        return self._effects(block, sums)

    def _seeds(self, block: PathBlock, point: Point, asset: int) -> list[Array]:
        """The arrays of the `Seeds` when one asset has moved. Both Greeks need them, so small ones are kept."""
        case, usual, moved = self._case, self._at((), block)[1], self._at(point, block)[1]

        def build() -> list[Array]:
            seeds = usual.with_asset(case, moved, asset).seeds(self._payoff, case)
            return [seeds.spots, *(seeds.bridges or ())]

        small = case.market.assets * usual.spots.size <= _KEPT_SEEDS
        return shared(block, (self._payoff.key, point, asset), build) if small else build()

    def _effects(self, block: PathBlock, arrays: list[Array]) -> Cube:
        case, build = block.case, partial(Direction.of, block.case, self._axis, self._scales)
        direction = self._kept.get(case.dynamics, self._axis, build, case.dynamics, len(self._points))
        seeds = Seeds(case.rows, arrays[0], (arrays[1], arrays[2]) if arrays[1:] else None)
        return _swept(block, seeds).effect(direction.change) * direction.per_unit

    def _at(self, point: Point, block: PathBlock) -> tuple[PathBlock, Watched]:
        case, build = self._case, partial(Moved.to, point, self._case)
        moved = partial(self._kept.get, case, point, build, case.dynamics, len(self._points))
        other = shared(block, (Moved, point), lambda: moved().block(block)) if point else block
        return other, Watched.of(self._payoff, other)
