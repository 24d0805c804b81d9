"""Where a difference values a case, and how it weighs the values.

On common draws a wide difference of high order is the derivative of the payoff smoothed by a kernel. Its variance stays
finite where the payoff jumps. What it would lose without its outermost points is measured, and bounds its bias.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from operator import getitem

import numpy as np

from requote.engine.cases.case import PricingCase
from requote.engine.greeks.risks import Axis, Derivative
from requote.engine.greeks.scales import Scales
from requote.engine.numerics.arrays import Array, Grid, Row
from requote.engine.numerics.stencils import difference_weights

_DAY = 1 / 365
_ONE_SIDED = 0.6
"""Points that lie to one side have the larger error, and so stand closer by this factor."""
_MOST_SQUEEZED = 1 / 6
"""Points on both sides that stand this much closer than they might are still less noisy than those."""
_NEXT_TERM, _WIDE_TERM = 4.0, 0.3
"""What five points leave of a derivative is about a width squared of what three do. The first allows for a scale that
is twice too large. Wide steps gain less from that, and the second bounds what they were seen to leave."""
_FIVE = (-2, -1, 0, 1, 2)
_SQUARES = {1: (1 / 3, 1 / 4), 2: (-1 / 48, 0.0)}
"""By offset: the weights of a mixed derivative from the corners of two squares, and from those of the inner one."""

Point = tuple[tuple[Axis, tuple[float, ...]], ...]
"""How far each of some axes moves. The centre has none."""


@dataclass(frozen=True)
class Stencil:
    """Along one axis."""

    offsets: tuple[int, ...]
    steps: Row
    """One for each of the axis's figures."""
    doubt: float = 1.0
    """The share of what its outermost points add that its own bias may be."""

    @property
    def third_derivative(self) -> Row | None:
        """For each unit of a first derivative's check, if it has five central points."""
        return -6 / (self.doubt * self.steps**2) if self.offsets == _FIVE else None


StencilRule = Callable[[Axis], Stencil]


def weighted_points(derivative: Derivative, rule: StencilRule, checked: bool) -> Iterator[tuple[Point, Grid]]:
    """Each with its weights, as (row, figure): in the difference, and if it is `checked`, in the bound on its bias."""
    stencils = {axis: rule(axis) for axis in derivative}
    doubt, steps = max(each.doubt for each in stencils.values()), [each.steps for each in stencils.values()]
    size = np.prod([stencils[axis].steps for axis in derivative], axis=0)
    sides = tuple((each.offsets, derivative.count(axis)) for axis, each in stencils.items())
    for offsets, (whole, inner) in _weights(sides, checked).items():
        moves = zip(stencils, offsets, steps, strict=True)
        point = tuple((axis, tuple((offset * step).tolist())) for axis, offset, step in moves if offset)
        yield point, np.outer([whole, doubt * (whole - inner)][: 1 + checked], 1 / size)


def weighed(rows: Array, weights: Array) -> Array:
    """A payoff's rows at one point of a stencil, as they count in the difference and in each check."""
    return np.concatenate([weights * rows[0], weights[0] * rows[1:]])


@cache
def _weights(sides: tuple[tuple[tuple[int, ...], int], ...], checked: bool) -> dict[tuple[int, ...], Row]:
    """By offsets: the weight among all the points, and among the inner ones. A side has its offsets and its order."""
    if sides == ((_FIVE, 1), (_FIVE, 1)):  # The corners of two squares do as well as all sixteen points.
        corners = product(_SQUARES.items(), (-1, 1), (-1, 1))
        return {(one * far, other * far): one * other * np.array(weights) for (far, weights), one, other in corners}
    along = []
    for offsets, order in sides:
        points, weights = np.array(offsets, np.float64), np.zeros((len(offsets), 2))
        near = np.abs(points) <= points.max() - (checked and points.size > 3)
        weights[:, 0], weights[near, 1] = difference_weights(points, order), difference_weights(points[near], order)
        along.append({offset: pair for offset, pair in zip(offsets, weights, strict=True) if pair.any()})
    return {offsets: np.prod(list(map(getitem, along, offsets)), axis=0) for offsets in product(*along)}


def move_to(point: Point, case: PricingCase) -> Row:
    factors = case.risk_factors
    return sum((axis.move(factors, np.array(by)) for axis, by in point), factors.move())


def wide_stencil(scales: Scales, width: Row | float, reach: int, axis: Axis) -> Stencil:
    """Points `width` scales apart."""
    stencil = _placed(scales, axis, width * scales.of(axis), reach, 4, _ONE_SIDED)
    square = float(np.max(width)) ** 2
    doubt = min(_NEXT_TERM * square, _WIDE_TERM * (1 + square))
    return replace(stencil, doubt=doubt) if stencil.offsets == _FIVE else stencil


def plain_stencil(scales: Scales, width: float, forward_points: int, spot_bump: float | None, axis: Axis) -> Stencil:
    """So many points forwards, or with none a central difference."""
    steps = width * scales.of(axis)
    if axis.kind == "time":
        steps = np.minimum(steps, min(_DAY, 0.8 * scales.room(axis)[1][0] or _DAY))
    elif spot_bump and axis.kind == "spot":
        steps = np.full(steps.size, spot_bump)
    forward = Stencil(tuple(range(1 + forward_points)), steps)
    return forward if forward_points else _placed(scales, axis, steps, 1, 2, 1.0)


def _placed(scales: Scales, axis: Axis, steps: Row, reach: int, one_sided_reach: int, closer: float) -> Stencil:
    """Points on both sides if they can be fitted in; else on the side with more room, and no further than that goes."""
    below, above = scales.room(axis)
    fitted = np.minimum(steps, 0.95 * np.minimum(below, above) / reach)
    if (fitted >= (_MOST_SQUEEZED if reach > 1 else 1.0) * steps).all():
        return Stencil(tuple(range(-reach, reach + 1)), fitted)
    side, room = (1, above) if (above / steps).min() > (below / steps).min() else (-1, below)
    steps = np.minimum(closer * steps, np.where(room > 0, room / (one_sided_reach + 1), np.inf))
    return Stencil(tuple(range(one_sided_reach + 1)), side * steps)
