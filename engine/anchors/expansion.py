"""A polynomial in the market for each of a quote's figures, from runs at points about it on the same draws.

Between two markets a tick apart, a payoff that jumps differs on a few paths by a whole jump, and the variance of the
difference falls only as the tick. Between points far apart it differs on many, and the polynomial scales that down to
the tick: the variance falls as its square. The price of that is what the polynomial leaves out, which is bounded here.

Coordinates count the steps between the points. Each axis has terms of degree 1 to 4, and each pair of axes has x·y and
x·y·(x + y)/2.
"""

import base64
import zlib
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from requote.engine.numerics.arrays import TINY, Cube, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_count

REACH = 2
"""Steps to the outermost points, beyond which nothing is known."""
_POWERS = np.arange(1, 2 * REACH + 1)
_FIFTH = 5.0
"""The slope's error is about 1.6 widths squared of the cubic term, for a price that is smooth on its scale."""
_NOISE = 2.0
"""Standard errors of a term that are put down to chance, when it is taken as a guide to those left out."""
_RECENT = 128
"""Expansions that a process keeps unpacked. The largest take 130 kB."""
_GRAIN, _LEAST_ERROR = 8, 1e-8
"""A term is kept to this many parts of its error, which is at least this share of it."""


@cache
def _pairs(axes: int) -> tuple[Indices, Indices]:
    first, second = np.triu_indices(axes, 1)
    return first, second


def count_points(axes: int) -> int:
    """Beside the centre. There are as many terms."""
    return axes * (2 * REACH + axes - 1)


def points(axes: int) -> Grid:
    """(point, axis). The last lies furthest along the last axis."""
    units, (first, second) = np.eye(axes), _pairs(axes)
    diagonals = units[first] + units[second]
    along = [offset * unit for unit in units for offset in range(-REACH, REACH + 1) if offset]
    return np.vstack([diagonals, -diagonals, along])


def _terms(at: Row) -> Row:
    x, y = (at[each] for each in _pairs(at.size))
    return np.concatenate([(at[:, None] ** _POWERS).ravel(), x * y, x * y * (x + y) / 2])


@cache
def weights(axes: int) -> Grid:
    """(term, point): each coefficient, from how far the points' values lie above the centre's."""
    return np.linalg.inv(np.array([_terms(point) for point in points(axes)])).astype(np.float64)


@cached_by_count(_RECENT)
def _unpack(packed: str, figures: int, axes: int) -> Cube:
    planes = np.frombuffer(zlib.decompress(base64.b64decode(packed)), np.uint8).reshape(4, -1)
    parts, powers = planes.T.copy().view("<i4").reshape(2, figures, count_points(axes))
    errors = 2 ** (powers / _GRAIN)
    return np.array([parts * errors / _GRAIN, errors])


class Change(NamedTuple):
    """Of each figure, from the centre to another market."""

    values: Row
    noise: Row
    bias: Row
    """A bound on what the polynomial leaves out."""


class Slope(NamedTuple):
    """That one figure's derivative along an axis is another figure."""

    figure: int
    axis: int
    slope: int
    at_centre: tuple[float, float]
    """The slope's value and error."""


class Expansion(BaseModel):
    """Of each of an anchor's figures."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    steps: list[float]
    """What a step is along each axis."""
    width: float
    """The most that one is, in the scales on which the price is smooth."""
    price_error: float
    """That of the run at any one point."""
    figures: int
    sloped: list[tuple[int, int]] = []
    """The figures and axes whose slope is the anchor's own, and so has none of the points' bias."""
    packed: str
    """Each term's error as a power of two, and its coefficient in parts of that. Every job keeps a copy for its replay,
    so these are whole numbers, deflated byte plane by byte plane, in base 64."""

    @classmethod
    def of(cls, steps: Row, width: float, price_error: float, terms: Cube) -> "Expansion":
        """`terms` is ([coefficient, its error], figure, term)."""
        coefficients, errors = terms
        powers = np.round(_GRAIN * np.log2(np.maximum(errors, _LEAST_ERROR * np.abs(coefficients)) + TINY))
        parts = np.round(_GRAIN * coefficients / 2 ** (powers / _GRAIN))
        planes = np.array([parts, powers], "<i4").reshape(-1, 1).view(np.uint8).T
        packed = base64.b64encode(zlib.compress(planes.tobytes())).decode()
        return cls(steps=steps.tolist(), width=width, price_error=price_error, figures=len(errors), packed=packed)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        try:
            self._unpacked()
        except zlib.error as damage:
            raise ValueError(str(damage)) from None
        return self

    def _unpacked(self) -> Cube:
        return _unpack(self.packed, self.figures, len(self.steps)).copy()

    def sharpened(self, other: "Expansion") -> "Expansion":
        """With the terms of one that has all its axes but the last, from more paths."""
        axes, terms = len(self.steps), self._unpacked()
        paired = _pairs(axes)[1] < axes - 1
        terms[:, :, np.concatenate([np.repeat(np.arange(axes) < axes - 1, _POWERS.size), paired, paired])] = (
            other._unpacked()
        )
        return self.of(np.array(self.steps), self.width, other.price_error, terms)

    def with_slopes(self, slopes: Iterable[Slope]) -> "Expansion":
        """Where one figure is another's slope, its integral gives terms of that one, which replace any noisier."""
        terms, (first, second), degrees = self._unpacked(), _pairs(len(self.steps)), _POWERS.size
        sloped = []
        for figure, axis, slope, at_centre in slopes:
            along = axis * degrees + np.arange(degrees)
            pairs = np.flatnonzero((first == axis) | (second == axis))
            others = first[pairs] + second[pairs] - axis
            own = np.column_stack([at_centre, terms[:, slope, along[:-1]]]) / _POWERS
            found = self.steps[axis] * np.hstack([own, terms[:, slope, others * degrees]])
            places = np.append(along, len(self.steps) * degrees + pairs)
            better = found[1] < terms[1, figure, places]
            terms[:, figure, places] = np.where(better, found, terms[:, figure, places])
            sloped += [(figure, axis)] * bool(better[0])
        return self.of(np.array(self.steps), self.width, self.price_error, terms).model_copy(update={"sloped": sloped})

    def change(self, move: Row) -> Change | None:
        """It is None for a move that goes beyond the outermost points."""
        at = move / self.steps
        if np.linalg.norm(at) > REACH:
            return None
        (coefficients, errors), terms = self._unpacked(), _terms(at)
        sizes = np.sqrt(np.maximum(coefficients**2 - (_NOISE * errors) ** 2, 0.0))
        return Change(coefficients @ terms, np.sqrt(errors**2 @ terms**2), self._left_out(sizes, np.abs(at)))

    def _left_out(self, sizes: Grid, at: Row) -> Row:
        """Each term that it lacks is judged by those one and two degrees lower, lest one of them happen to vanish."""
        width, (x, y) = self.width, (at[each] for each in _pairs(at.size))
        first, last = _POWERS.size * at.size, _POWERS.size * at.size + x.size
        along, products, odd = sizes[:, :first], sizes[:, first:last], sizes[:, last:]
        square, cube = along[:, 1 :: _POWERS.size], along[:, 2 :: _POWERS.size]
        fifth = np.maximum(cube, width / 3 * square) * (_FIFTH * width**2 * at)
        for figure, axis in self.sloped:
            fifth[figure, axis] *= at[axis]
        mixed = np.maximum(odd, width * products) * (x * y * (x + y + 2 * width) / 2)
        bias: Row = np.sqrt((fifth**2).sum(1) + (mixed**2).sum(1))
        return bias
