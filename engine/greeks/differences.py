"""Finite differences: the plain ones that a caller names, and wide ones of high order.

On common draws a wide, high-order difference is the derivative of the payoff smoothed by a kernel. Its variance stays
finite where the payoff jumps. What it would lose without its outermost points is measured, and bounds its bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from requote.engine.cases.case import DOUBT, LEFTOVER, VALUE, PathBlock, PricingCase
from requote.engine.greeks.base import PER_ASSET, Redraw, bump_cost, kept, one_at_a_time, swap_cost
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.stencils import difference_weights
from requote.engine.spec.method import Greek
from requote.engine.variance.base import Conditioner

_DAY = 1 / 365
_NAMED = ("central", "forward")
_ONE_SIDED = 0.6
"""Points that lie to one side have the larger error, and so stand closer by this factor."""
_MOST_SQUEEZED = 1 / 6
"""Points on both sides that stand this much closer than they might are still less noisy than those."""
_ROUNDING = 1e-13
"""Of a payoff. A difference that is smaller is none, so that it can't pass for a path that tells something."""
_FROZEN_WALK = 0.3
"""The share of a policy's cost that is left when the times of exercise are known."""
_NEXT_TERM = 12.0
"""What five points leave of a derivative is one or two widths squared of what three do. This allows for a scale that
is three times too large."""


@dataclass(frozen=True)
class Stencil:
    """Where to value a case, and how to weigh the values."""

    greek: Greek
    offsets: tuple[int, ...]
    steps: Row
    """One for each asset, or one in all."""
    expiries: slice | None = None
    """As in a move of the `RiskFactors`."""
    doubt: float = 1.0
    """The share of what its outermost points add that its own bias may be."""

    @property
    def order(self) -> int:
        return 2 if self.greek == "gamma" else 1

    def weights(self, reach: float = np.inf) -> Grid:
        """(point, asset), from the points within so many steps."""
        offsets = np.array(self.offsets, np.float64)
        weights, near = np.zeros(offsets.size), np.abs(offsets) <= reach
        weights[near] = difference_weights(offsets[near], self.order)
        return weights[:, None] / self.steps**self.order

    def case_at(self, case: PricingCase, offset: int) -> PricingCase:
        return case.shifted(case.risk_factors.along(self.greek, offset * self.steps, self.expiries)) if offset else case


def _placed(scales: Scales, greek: Greek, steps: Row, reach: int, one_sided_reach: int, closer: float) -> Stencil:
    """Points on both sides if they can be fitted in; else on the side with more room, and no further than that goes."""
    below, above = scales.room(greek)
    fitted = np.minimum(steps, 0.95 * np.minimum(below, above) / reach)
    if (fitted >= (_MOST_SQUEEZED if reach > 1 else 1.0) * steps).all():
        return Stencil(greek, tuple(range(-reach, reach + 1)), fitted)
    side, room = (1, above) if (above / steps).min() > (below / steps).min() else (-1, below)
    steps = np.minimum(closer * steps, np.where(room > 0, room / (one_sided_reach + 1), np.inf))
    return Stencil(greek, tuple(range(one_sided_reach + 1)), side * steps)


def wide_stencil(scales: Scales, greek: Greek, width: float, reach: int = 3) -> Stencil:
    """Points `width` scales apart."""
    stencil = _placed(scales, greek, width * scales.of(greek), reach, 4, _ONE_SIDED)
    return replace(stencil, doubt=min(_NEXT_TERM * width**2, 1.0)) if stencil.offsets[0] == -2 else stencil


def plain_stencil(scales: Scales, greek: Greek, central: bool, width: float, spot_bump: float | None = None) -> Stencil:
    steps = width * scales.of(greek)
    if greek == "theta":
        steps = np.minimum(steps, min(_DAY, 0.8 * scales.room(greek)[1][0] or _DAY))
    elif spot_bump and greek in ("delta", "gamma"):
        steps = np.full(steps.size, spot_bump)
    if central:
        return _placed(scales, greek, steps, 1, 2, 1.0)
    return Stencil(greek, (0, 1, 2) if greek == "gamma" else (0, 1), steps)


class Differences:
    """A stencil's sum along each path. When it is `checked`, rows for what its outermost points add follow."""

    def __init__(
        self, case: PricingCase, name: str, stencil: Stencil, checked: bool = False, common_draws: bool = True
    ) -> None:
        self.name, self.checked = name, int(checked)
        self._stencil, self._common = stencil, common_draws
        self._on_spots = stencil.greek in ("delta", "gamma")
        self._parameter = f"{name} {'spot' if self._on_spots else stencil.greek} {stencil.expiries}"
        weights = stencil.weights()
        inner = stencil.weights(max(stencil.offsets) - 1) if checked else weights
        self._case_at = kept(case, partial(stencil.case_at, case))
        self._points = [
            (offset, np.array([own, stencil.doubt * (own - other)][: 1 + checked]))
            for offset, own, other in zip(stencil.offsets, weights, inner, strict=True)
            if own.any()
        ]
        self._rounding: Grid = _ROUNDING * np.abs(weights).sum(0)[:, None]
        self._rescales = self._on_spots and case.dynamics.proportional
        each = bump_cost(case, stencil.greek) + swap_cost(case) + 3 * case.dynamics.carry.size * (not common_draws)
        self._holds_jumps = stencil.greek == "theta" and bool(case.dynamics.jumps) and name not in _NAMED
        """The paths then keep their counts of jumps, and `jump_decay` is added."""
        self.cost = (len(self._points) + self._holds_jumps) * each
        self.bumps = 0 if self._rescales else len(self._points)
        self.spared_cost = self.cost if name == "smoothed" and stencil.greek in PER_ASSET else 0.0

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        return block.on_chosen(partial(self._rows, redraw)) if self.spared_cost else self._rows(redraw, block)

    def _rows(self, redraw: Redraw, block: PathBlock) -> Grid:
        total: Grid = np.zeros(1)
        for index, (offset, weights) in enumerate(self._points):
            own = block if self._common or not offset else redraw(index)
            values = self._shared_values(own, offset)
            # On common draws the weights sum to zero, so taking off the centre changes nothing but the rounding.
            values = values - self._shared_values(own, 0) if self._common else own.weighted(values)
            total = total + weights[:, :, None] * values
        if self._common:
            noise = self._rounding * (np.abs(self._shared_values(block, 0)) + block.case.discounted_size)
            total = np.where(np.abs(total) > noise, total, 0.0)
            if self._holds_jumps:
                self._add_jump_decay(block, total)
            total = block.weighted(total)
        return total.reshape(-1, total.shape[-1])

    def _add_jump_decay(self, block: PathBlock, total: Grid) -> None:
        total[0] += jump_decay(block)

    def _under(self, block: PathBlock, case: PricingCase) -> PathBlock:
        other = block.under(case)
        if self._holds_jumps:
            other.shocks = block.shocks
        return other

    def _shared_values(self, block: PathBlock, offset: int) -> Grid:
        """Delta and gamma may have the same points, and all have the centre."""
        key = f"{self._parameter} {(offset * self._stencil.steps).tobytes().hex()}" if offset else self.name
        if key not in block.shared:
            block.shared[key] = self._values(block, offset)
        values: Grid = block.shared[key]
        return values

    def _values(self, block: PathBlock, offset: int) -> Grid:
        if not offset:
            return block.payoffs[None]
        if self._rescales:
            spots = block.case.market.spots + offset * self._stencil.steps
            return one_at_a_time(block, block.case.dynamics.restarted(block.paths, spots))
        other = self._under(block, self._case_at(offset))
        return one_at_a_time(block, other.paths) if self._stencil.greek in PER_ASSET else other.payoffs[None]


class ConditionedDifferences(Differences):
    """The same of a payoff's conditional mean, which is smoother. Each asset's bump is a case of its own."""

    def __init__(self, conditioner: Conditioner, stencil: Stencil, checked: bool) -> None:
        case = conditioner.case
        super().__init__(case, "conditioned", stencil, checked)
        alone = [replace(stencil, steps=steps) for steps in np.diag(stencil.steps)]

        def build(offset: int) -> list[Conditioner]:
            return [type(conditioner)(each.case_at(case, offset)) for each in alone] if offset else [conditioner]

        self._conditioners = kept(case, build)
        each = case.dynamics.carry.size * case.dynamics.cost + conditioner.cost
        self.bumps = len(self._points) * len(alone) // (2 if self._on_spots else 1)  # delta and gamma share theirs
        self.cost = (self.bumps + self._holds_jumps * case.market.assets) * each
        # A share of the points is no net, which costs a smooth value more than it saves.
        self.spared_cost = self.cost if conditioner.kinked and checked and stencil.greek in PER_ASSET else 0.0

    def _values(self, block: PathBlock, offset: int) -> Grid:
        conditioners = self._conditioners(offset)
        return np.array([each.rows(self._under(block, each.case) if offset else block)[0] for each in conditioners])

    def _add_jump_decay(self, block: PathBlock, total: Grid) -> None:
        total[0] += jump_decay(block, lambda each: self._conditioners(0)[0].rows(each)[0])


class PolicyDifferences(Differences):
    """The same under a fixed policy. After the stencil's check come the differences of the policy's two biases.

    The best policy doesn't depend on today's spots or time, and gains nothing at first order from following any other
    parameter (the envelope theorem). Nor does the best time of exercise, so a vega by expiry holds that as it is.
    """

    def __init__(self, case: PricingCase, stencil: Stencil) -> None:
        super().__init__(case, "smoothed", stencil, checked=stencil.expiries is None)
        self._frozen = stencil.expiries is not None
        self.name, self.checked = "frozen_exercise" if self._frozen else "central", 3
        self._points = [(offset, np.array([own[0], (own[1:]).sum(0), own[0], own[0]])) for offset, own in self._points]
        alone = [replace(stencil, steps=steps) for steps in np.diag(stencil.steps)]
        self._cases = kept(case, lambda offset: [each.case_at(case, offset) for each in alone])
        walks = sum(offset != 0 for offset, _ in self._points) * len(alone) * (_FROZEN_WALK if self._frozen else 1)
        # Gamma has the points of delta, which is nearly always wanted with it.
        self.cost = self.spared_cost = walks * case.contract.cost * (0.1 if stencil.greek == "gamma" else 1.0)

    def _values(self, block: PathBlock, offset: int) -> Grid:
        case = block.case
        if not offset:
            return self._followed(block, block)[:, None]
        if self._rescales:
            starts = case.market.spots + offset * np.diag(self._stencil.steps)
            others = (block.with_paths(case.dynamics.restarted(block.paths, spots)) for spots in starts)
        else:
            others = (self._under(block, each) for each in self._cases(offset))
        return np.stack([self._followed(other, block) for other in others], axis=1)

    def _followed(self, block: PathBlock, centre: PathBlock) -> Grid:
        assert block.case.policy
        rows = block.case.policy.follow(block, centre) if self._frozen else block.followed
        return rows[[VALUE, VALUE, LEFTOVER, DOUBT]]

    def _add_jump_decay(self, block: PathBlock, total: Grid) -> None:
        total[[0, 2, 3], 0] += jump_decay(block, lambda each: each.followed[[VALUE, LEFTOVER, DOUBT]])


def expiry_stencils(scales: Scales, width: float, reach: int) -> list[Stencil]:
    """One for the assets' first expiries, one for their second, and so on."""
    stencils, offsets = [], tuple(range(-reach, reach + 1))
    for index in range(max(each.size for each in scales.by_expiry)):
        steps = width * np.array([each[min(index, each.size - 1)] for each in scales.by_expiry])
        stencils.append(Stencil("vega", offsets, steps, slice(index, index + 1)))
    return stencils


class ExpiryDifferences:
    """Vega by expiry, at the cost of a vega for each."""

    def __init__(self, case: PricingCase, name: str, parts: Sequence[Differences]) -> None:
        self.name, self.checked, self._parts = name, parts[0].checked, parts
        self._has = np.arange(len(parts)) < np.array([[each.size] for each in case.expiries])
        self.cost = sum(part.cost for part in self._parts)

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        parts = np.stack([part.rows(block, redraw) for part in self._parts], axis=1)
        rows: Grid = parts[np.tile(self._has, (1 + self.checked, 1))]
        return rows
