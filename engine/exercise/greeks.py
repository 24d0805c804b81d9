"""Which estimator serves which Greek under a policy.

Wide differences of the hedged value are the quietest, and take four walks of the policy for each figure. A Greek with
many figures takes one sweep with the dates of exercise frozen.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from requote.engine.cases.case import VALUE, PathBlock, PricingCase
from requote.engine.cases.trade import with_flat_surfaces
from requote.engine.exercise.choices import is_swept
from requote.engine.exercise.contract import FittedContract, FittedOption
from requote.engine.exercise.frozen import CHECKS, FrozenSweep, Slopes, sweep_work
from requote.engine.exercise.volga import Refits, Refitted
from requote.engine.greeks.choice import Chooser
from requote.engine.greeks.differences import Differences, Moved
from requote.engine.greeks.estimator import Estimator, Redraw, Traits
from requote.engine.greeks.payoffs import Followed
from requote.engine.greeks.risks import KINDS, Axis, by_pair, derivatives, figure_order, passes
from requote.engine.greeks.scales import Scales
from requote.engine.greeks.stencils import Point, Stencil, weighed, weighted_points, wide_stencil
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.stencils import difference_weights
from requote.engine.spec.method import Greek

_WIDTHS = {"spot": (2 / 3, 0.15), "volatility": (0.1, 0.1), "time": (1, 0.04), "correlation": (0.15, 0.15)}
"""The most that a difference's step is: in scales, and in broad ones. The hedge leaves small jumps on many paths."""
_RATE_WIDTHS = (0.3, 0.05)
_SPOT_DOUBT = 0.4
"""The most that a spot's `Stencil.doubt` is, since the exercise boundary is two scales away."""
_UNEVEN_BIAS = 2.0
"""A figure may have so many times its share of the bias of their sum."""


def estimator_for(refits: Refits | None, chooser: Chooser, greek: Greek, sweeps: bool) -> Estimator:
    """The model `sweeps` along the Greek's risk factors, or not."""
    case, contract, kept = chooser.case, chooser.case.policy, chooser.wanted.kept
    assert isinstance(contract, FittedContract)
    if greek == "volga":
        refits = refits or Refits.unfitted(contract)
        return Differences(case, greek, kept, "central", Refitted(case, refits), refits.stencil)
    sweeps |= greek == "vega_by_bucket" and case.dynamics.sweep_cost is not None
    if is_swept(greek, case, contract.policy.case.right) and sweeps:
        assert isinstance(contract, FittedOption)
        return FrozenDeltas(chooser, contract) if greek == "cross_gamma" else Frozen(chooser, contract, greek)
    return Differences(case, greek, kept, "central", Followed(case), partial(_stencil, chooser))


def _width(chooser: Chooser, axis: Axis) -> float:
    near, broad = _WIDTHS.get("volatility" if axis.kind == "bucket" else axis.kind, _RATE_WIDTHS)
    whole = axis if axis.kind == "correlation" else axis._replace(asset=None)
    return float(min(near, broad * (chooser.scales.broad(whole) / Scales(chooser.case).of(whole)).min()))


def _stencil(chooser: Chooser, axis: Axis) -> Stencil:
    stencil = wide_stencil(chooser.scales, _width(chooser, axis), 2, axis)
    if axis.kind != "spot":
        return stencil
    if bump := chooser.wanted.method.bump:
        return replace(stencil, steps=np.minimum(bump, axis.among(chooser.case.market.spots) / 2), doubt=1.0)
    return replace(stencil, doubt=min(stencil.doubt, _SPOT_DOUBT))


class Frozen:
    """First derivatives from one sweep. A frozen date of exercise is biased in proportion to the policy's error.

    So its last check is what the figures' sum lacks of a wide difference along all of them at once, shared out by size.
    """

    name, checks, traits = "frozen_exercise", (*CHECKS, "policy"), Traits()

    def __init__(self, chooser: Chooser, contract: FittedOption, greek: Greek) -> None:
        case, self._kept = chooser.case, chooser.wanted.kept
        self._case, self._contract, self._greek, self._scales = case, contract, greek, chooser.scales
        self._axes, self._order = [axis for (axis,) in derivatives(greek, case)], figure_order(greek, case)
        self._swept = case
        """The buckets bend a twin with flat surfaces, whose paths on the same draws are as good as the same."""
        if greek == "vega_by_bucket" and (bendable := with_flat_surfaces(case.trade)) is not case.trade:
            self._swept = self._kept.get(case, greek, partial(PricingCase, bendable, case.times), case.dynamics, 1)
        self._kind = "volatility" if greek == "vega_by_bucket" else KINDS[greek][0]
        self._points = _parallel_points(chooser, self._kind)
        effects = passes(greek, case)
        walk = case.contract.cost + case.dynamics.carry.size * (1 + case.dynamics.cost)
        self.work = sweep_work(self._swept, effects) | {(Frozen, self._kind): len(self._points) * walk}
        self.builds: dict[Hashable, float] = {greek: effects, (Frozen, self._kind): len(self._points)}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        swept = block if self._swept is self._case else self._swept.on(block.draws)
        if (key := (Slopes, swept.case.dynamics.known_growth)) not in block.shared:
            block.shared[key] = Slopes.of(self._contract, block, key[1])
        sweep = FrozenSweep(block.shared[key], swept, self._scales, self._kept, len(self._axes) ** 0.5)
        if self._greek == "correlation":
            rows = sweep.by_correlation()
        else:
            rows = np.concatenate(list(map(sweep.along, self._axes)), axis=1)[:, self._order]
        sizes = np.abs(rows[0]).mean(1)
        shares = np.minimum(_UNEVEN_BIAS * sizes / (sizes.sum() + TINY), 1.0)
        return np.concatenate([rows, np.outer(shares, self._total(block) - rows[0].sum(0))[None]])

    def _total(self, block: PathBlock) -> Row:
        if (key := (Frozen, self._kind)) not in block.shared:
            values = (weight * block.under(self._moved(by)).followed[VALUE] for by, weight in self._points)
            block.shared[key] = sum(values)
        total: Row = block.shared[key]
        return total

    def _moved(self, by: float) -> PricingCase:
        case = self._case
        build = partial(case.shifted, case.risk_factors.move(None, **{self._kind: by}))
        return self._kept.get(case, (Frozen, self._kind, by), build, case.dynamics, len(self._points)) if by else case


def _parallel_points(chooser: Chooser, kind: str) -> list[tuple[float, float]]:
    """The moves and the weights of a difference by all the risk factors of one kind together."""
    if kind == "correlation":
        correlation = chooser.case.market.correlation
        room = 1 / np.abs(np.linalg.eigvals(np.linalg.solve(correlation, 1 - np.eye(len(correlation))))).max()
        stencil = Stencil((-2, -1, 0, 1, 2), np.array([_WIDTHS[kind][0] * min(room, 0.5)]))
    else:
        stencil = _stencil(chooser, Axis(kind))
    offsets, step = np.array(stencil.offsets, np.float64), min(stencil.steps.tolist(), key=abs)
    points = zip(offsets.tolist(), difference_weights(offsets, 1).tolist(), strict=True)
    return [(offset * step, weight / step) for offset, weight in points if weight]


class FrozenDeltas:
    """`cross_gamma` as wide differences, by each spot in turn, of all the frozen deltas."""

    name, checks, traits = "frozen_exercise", ("approximation", *CHECKS), Traits()

    def __init__(self, chooser: Chooser, contract: FittedOption) -> None:
        self._case, self._contract, self._scales = chooser.case, contract, chooser.scales
        self._kept, axes = chooser.wanted.kept, Axis("spot").apart(chooser.case.market.assets)
        self._sums = [list(weighted_points((axis,), partial(_stencil, chooser), checked=True)) for axis in axes]
        self._count = sum(map(len, self._sums))
        self.work: dict[Hashable, float] = {FrozenDeltas: self._count * sum(sweep_work(self._case, 1).values())}
        self.builds: dict[Hashable, float] = {FrozenDeltas: 2 * self._count}

    def rows(self, block: PathBlock, redraw: Redraw) -> Cube:
        by_spot = np.stack([sum(self._weighed(block, *each) for each in points) for points in self._sums], axis=1)
        return by_pair(by_spot)

    def _weighed(self, block: PathBlock, point: Point, weights: Grid) -> Cube:
        """The deltas at one point, as they count in the difference and in each check."""
        case, kept = self._case, self._kept
        if point:
            block = kept.get(case, point, partial(Moved.to, point, case), case.dynamics, self._count).block(block)
        slopes = Slopes.of(self._contract, block, case.dynamics.known_growth)
        deltas = FrozenSweep(slopes, block, self._scales, kept, self._count).along(Axis("spot"))
        return weighed(deltas, weights[:, :, None])
