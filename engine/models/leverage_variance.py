"""One asset's variance on a lattice: where each step of its scheme takes each node. No surface has a part in it."""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from requote.engine.models.heston import VarianceScheme
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Row
from requote.engine.numerics.caches import cached_by_size

_REACH = 4.4
"""The nodes span so many deviations of the variance's root."""
_NARROWEST = 1e-5
"""The least such deviation, as a share of the root."""
_EVEN_BELOW = 0.05
"""Nodes are evenly spaced below this share of the mean variance, and geometrically above."""
_WIDE = 2.9
"""A step that adds so many times the variance so far is too wide for a rule of a few points."""
_WHOLE = -100
"""It marks such a step among the points that the steps add."""
_SLIGHT, _SPARED, _LEAST_POINTS = 0.0107, 2, 4
"""A step that adds under this share of it needs so many fewer points for the variance, but at least so many."""
_FIRST_POINTS, _WIDE_POINTS, _WIDE_SPOT_POINTS = 40, 20, 9
"""The usual points for the variance in the first step and in a later wide one, and for the spot in either."""
_MOST_FIRST_POINTS, _MOST_WIDE_POINTS, _MOST_GAUSS = 400, 100, 16
_POINTS_FOR_GROWTH = 3.9
"""A rule gains so many points for each unit of the step's deviation over that so far."""
_USUAL_ACROSS, _USUAL_DIMENSION, _MOST_FINER = 0.7, 0.2, 3.0
"""The least √(1 − ρ²) and the least dimension that the plainest `Fineness` serves; and how far each is followed."""
_FAR_NORMAL, _FAR_EXPONENTIAL = 5.5, 15.0


class Fineness(NamedTuple):
    """How closely a law is carried."""

    nodes: int
    places: int
    """Those of the variance, and of the coordinate."""
    variance_points: int
    spot_points: int
    """The least points of the rules for the variance's normal and for the spot's own."""

    @classmethod
    def of(cls, rho: float, dimension: float) -> "Fineness":
        """`dimension` is the variance's as a Bessel process, 4κθ/ε².

        A strong correlation gives the law a narrow ridge, and a variance that lingers at zero leaves it a surface's
        every bump. The powers were fitted on an index surface, to misses of about 10⁻⁴.
        """
        ridge = min(max(_USUAL_ACROSS / np.sqrt(1 - rho**2), 1.0), _MOST_FINER)
        bumps = min(max((_USUAL_DIMENSION / dimension) ** 0.65, 1.0), _MOST_FINER)
        return cls(
            nodes=2 * round(10 * ridge**0.75 * bumps**0.3),
            places=16 * round(6 * max(bumps, ridge**0.5)),
            variance_points=round(6 * (ridge * bumps) ** 0.5),
            spot_points=round(3 * bumps**0.4),
        )

    @property
    def finer(self) -> "Fineness":
        """What it finds of a law is mostly our error, as its own is far smaller."""
        return Fineness(self.nodes * 7 // 5, self.places * 4 // 3, self.variance_points + 2, self.spot_points + 1)

    @property
    def rougher(self) -> "Fineness":
        """It takes a fifth of the readings. Its errors are much the same in markets nearby, and spare differences."""
        return Fineness(self.nodes * 3 // 5, self.places // 2, self.variance_points - 2, self.spot_points)

    @property
    def work(self) -> int:
        """The readings of a law that a step takes."""
        return self.nodes * self.places * self.variance_points * self.spot_points


class Transition(NamedTuple):
    """One step. The first three are (node at its start, point of the rule for the variance's normal)."""

    weights: Grid
    ends: Grid
    moves: Cube
    """([mean, deviation], node, point): given the point, Heston's log return is normal."""
    rule: Grid
    """([normal, weight], point), for that law. A wide step has no points, and takes the law whole."""
    nodes: Row
    """The variances at its end."""
    curvatures: Grid
    """The matrix that gives a cubic spline's second derivatives at those nodes from its values."""
    means: Row
    variances: Row
    """These two are the return's, from each node at its start."""
    surprises: Cube
    """([size, weight], node, point): the return less its mean, by both rules at once."""


class Lattice(NamedTuple):
    """All the steps of one asset's variance."""

    axes: Grid
    """(step, [offset, first, scale]): at its end, node k has log(variance + offset) = first + k / scale."""
    steps: list[Transition]


@dataclass(frozen=True)
class _Order:
    """Two orders with one digest share a lattice."""

    digest: bytes
    fineness: Fineness
    points: tuple[int, ...]
    """What each step adds to the rules, or `_WHOLE` for a wide one."""
    scheme: VarianceScheme = field(compare=False)


def lattice(scheme: VarianceScheme, growths: Row, fineness: Fineness) -> Lattice:
    """`growths` are what each step adds to the variance so far, as a share of it."""
    points = np.where(growths < _SLIGHT, -_SPARED, _POINTS_FOR_GROWTH * np.sqrt(np.minimum(growths, _WIDE)))
    points = np.where(growths > _WIDE, _WHOLE, points).astype(int)
    return _lattice(_Order(scheme.digest, fineness, tuple(points.tolist()), scheme))


@cached_by_size(megabytes=64)
def _lattice(order: _Order) -> Lattice:
    scheme, (count, _, variance_points, spot_points) = order.scheme, order.fineness
    means, spreads = scheme.means_and_spreads()
    reach = _REACH * np.maximum(spreads, _NARROWEST * np.sqrt(means))
    offsets = _EVEN_BELOW * means
    first, last = (np.log(np.maximum(np.sqrt(means) + side * reach, 0.0) ** 2 + offsets) for side in (-1, 1))
    nodes = np.maximum(np.exp(np.linspace(first, last, count, axis=1)) - offsets[:, None], 0.0)
    # The nearer the correlation is to ±1, the less the spot's own noise blurs the points of a wide step.
    sharpness = variance_points / 6 * max(abs(scheme.rho) / np.sqrt(1 - scheme.rho**2), 1.0)
    steps, starts = [], np.array([scheme.initial])
    for step, (more, ends, curvatures) in enumerate(zip(order.points, nodes, _curvatures(nodes), strict=True)):
        if more == _WHOLE:
            usual, most = (_WIDE_POINTS, _MOST_WIDE_POINTS) if step else (_FIRST_POINTS, _MOST_FIRST_POINTS)
            points, rule = int(min(sharpness * usual, most)), np.empty((2, 0))
        else:
            points, rule = max(variance_points + more, _LEAST_POINTS), _normal_rule(spot_points + max(more, 0))
        normals, weights = _variance_rule(scheme.chances_above_zero(step, starts), points)
        reached, moves = scheme.step(step, starts, normals)
        returns = _surprises(weights, moves, rule if rule.size else _normal_rule(_WIDE_SPOT_POINTS))
        steps.append(Transition(weights, reached, moves, rule, np.ascontiguousarray(ends), curvatures, *returns))
        starts = ends
    return Lattice(np.column_stack([offsets, first, (count - 1) / (last - first)]), steps)


def _variance_rule(chances: Row, points: int) -> tuple[Grid, Grid]:
    """Normals and their weights, as (node, point). Where the next variance may be zero, one point stands for that."""
    (plain, plain_weights), (sizes, size_weights) = _normal_rule(points), _exponential_rule(points - 1)
    chances = chances[:, None]
    normals = -special.ndtri(np.hstack([(1 + chances) / 2, chances * np.exp(-sizes)]))
    weights = np.hstack([1 - chances, chances * size_weights])
    return np.where(chances < 1, normals, plain), np.where(chances < 1, weights, plain_weights)


@cache
def _normal_rule(points: int) -> Grid:
    """Gauss's rule, or for many points the trapezoid rule, which wastes none on the far tails."""
    if points <= _MOST_GAUSS:
        normals, weights = np.polynomial.hermite_e.hermegauss(points)
    else:
        normals = np.linspace(-_FAR_NORMAL, _FAR_NORMAL, points)
        weights = np.exp(-(normals**2) / 2)
    return np.array([normals, weights / weights.sum()])


@cache
def _exponential_rule(points: int) -> Grid:
    """Likewise. Many points are Gauss and Legendre's, in the root of the size."""
    if points < _MOST_GAUSS:
        sizes, weights = np.polynomial.laguerre.laggauss(points)
    else:
        places, weights = np.polynomial.legendre.leggauss(points)
        sizes = _FAR_EXPONENTIAL * ((places + 1) / 2) ** 2
        weights = weights * np.sqrt(sizes) * np.exp(-sizes)
    return np.array([sizes, weights / weights.sum()])


def _surprises(weights: Grid, moves: Cube, rule: Grid) -> tuple[Row, Row, Cube]:
    """A transition's `means`, `variances` and `surprises`, with this rule for the spot's own normal."""
    means = (weights * moves[0]).sum(1)
    sizes = (moves[0] - means[:, None])[:, :, None] + moves[1, :, :, None] * rule[0]
    surprises = np.array([sizes, weights[:, :, None] * rule[1]]).reshape(2, means.size, -1)
    return means, (surprises[0] ** 2 * surprises[1]).sum(1) + SMALL, surprises


def _curvatures(nodes: Grid) -> Cube:
    """For each row of nodes, that of the spline whose third derivative doesn't jump at the nodes beside its ends."""
    gaps, inner = np.diff(nodes), np.arange(1, nodes.shape[1] - 1)
    below, above = gaps[:, :-1], gaps[:, 1:]
    bends, values = np.zeros((2, *nodes.shape, nodes.shape[1]))
    for side, (bend, value) in enumerate(
        [(below / 6, 1 / below), ((below + above) / 3, -1 / below - 1 / above), (above / 6, 1 / above)], -1
    ):
        bends[:, inner, inner + side], values[:, inner, inner + side] = bend, value
    bends[:, 0, :3] = np.column_stack([gaps[:, 1], -gaps[:, 0] - gaps[:, 1], gaps[:, 0]])
    bends[:, -1, -3:] = np.column_stack([gaps[:, -1], -gaps[:, -2] - gaps[:, -1], gaps[:, -2]])
    return np.linalg.solve(bends, values).astype(np.float64)
