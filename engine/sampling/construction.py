"""Rotations of the draws that put most of a path's variance in a sampler's best dimensions.

Each is orthogonal, so independent normals go in and independent normals, one for each step and factor, come out.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from requote.engine.numerics.arrays import Cube, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.numerics.kernel import kernel
from requote.engine.spec.method import Construction

_DENSE_STEPS = 64
_COMPONENTS = 16
"""Beyond `_DENSE_STEPS` only this many principal components are exact, so that the cost stays linear in the steps."""

_MANY_STEPS = 10_000
"""Beyond this a bridge stands in for principal components, which would take seconds, and is too large to remember."""

_MANY_DIMENSIONS, _RANKED = 2**16, 1024
"""Beyond the first number only the best so many are ranked, which is more than any sampler favours."""

_OTHER_FACTORS, _RIVAL_FACTORS = 0.04, 0.4
"""The assumed importance of a factor beside the leading one, for ranking dimensions; and where assets are rivals."""


class Emphasis(NamedTuple):
    """What moves a payoff most. The sampler's best dimensions go that way."""

    loadings: Row | None = None
    """How much each of the first factors moves the level; with None they are left as they are."""
    rivals: bool = False
    """The best or the worst asset decides on the `decisive` steps, so the differences between the assets matter too."""
    decisive: tuple[int, ...] = ()
    """The steps, in order, after which the contract may end. A bridge draws these next after the last."""


class TimeRotation(NamedTuple):
    """One factor's construction."""

    apply: Callable[[Grid], Grid]
    """From (rank, column) to (step, column)."""
    importance: Row
    """The variance that each rank explains, as a share of the first's."""
    cost: float


class Rotation:
    """In time by the named construction; across factors, so that the first is the level's own shock.

    Principal components are dear, so only that first factor gets them, and the others a bridge.
    """

    def __init__(self, construction: Construction, lengths: Row, factors: int, emphasis: Emphasis) -> None:
        self._first = self._others = _time_rotation(construction, lengths, emphasis.decisive)
        if construction == "pca" and factors > 1:
            self._others = _time_rotation("bridge", lengths, emphasis.decisive)
        self._mirror = None if emphasis.loadings is None else _mirror(emphasis.loadings)
        self.cost = (self._first.cost + (factors - 1) * self._others.cost) / factors + 0.3 * (self._mirror is not None)
        """Modelled nanoseconds a draw."""
        importance = np.outer(
            self._others.importance, np.full(factors, _RIVAL_FACTORS if emphasis.rivals else _OTHER_FACTORS)
        )
        importance[:, 0] = self._first.importance
        if importance.size > _MANY_DIMENSIONS:
            importance = np.maximum(importance, np.partition(importance.ravel(), -_RANKED)[-_RANKED])
        self.order: Indices = np.argsort(-importance.ravel(), kind="stable")
        """The rows of the flattened (step, factor) draws, most important first."""

    def apply(self, draws: Cube) -> Cube:
        """May overwrite `draws`."""
        first = None if self._first is self._others else self._first.apply(draws[:, 0].copy())
        draws = self._others.apply(draws.reshape(len(draws), -1)).reshape(draws.shape)
        if first is not None:
            draws[:, 0] = first
        if self._mirror is not None:
            _reflect(self._mirror, draws)
        return draws


def _mirror(direction: Row) -> Row | None:
    """The unit normal of the reflection that takes the first axis to ±direction."""
    norm = np.sqrt(direction @ direction)
    if not norm > 0 or not direction[1:].any():
        return None
    normal = direction / norm
    normal[0] += 1.0 if normal[0] >= 0 else -1.0
    unit: Row = normal / np.sqrt(normal @ normal)
    return unit


@kernel
def _reflect(normal: Row, draws: Cube) -> None:
    along = np.empty(draws.shape[2])
    for step in range(len(draws)):
        for path in range(along.size):
            along[path] = 0.0
        for factor in range(normal.size):
            row, weight = draws[step, factor], 2 * normal[factor]
            for path in range(along.size):
                along[path] += weight * row[path]
        for factor in range(normal.size):
            row, weight = draws[step, factor], normal[factor]
            for path in range(along.size):
                row[path] -= weight * along[path]


def _time_rotation(construction: Construction, lengths: Row, decisive: tuple[int, ...]) -> TimeRotation:
    if construction == "incremental" or lengths.size == 1:
        return TimeRotation(lambda draws: draws, 1 / np.sqrt(np.arange(1.0, lengths.size + 1)), 0.0)
    if lengths.size > _MANY_STEPS:
        return _bridge(lengths.round(12), decisive)
    return _remembered(construction, lengths.round(12).tobytes(), decisive)


@cached_by_count(32)
def _remembered(construction: Construction, packed_lengths: bytes, decisive: tuple[int, ...]) -> TimeRotation:
    lengths = np.frombuffer(packed_lengths)
    return _bridge(lengths, decisive) if construction == "bridge" else _principal_components(lengths)


def _bridge(lengths: Row, decisive: tuple[int, ...]) -> TimeRotation:
    """Each draw splits the normal of a stretch of time into those of its halves. Each lives in its first row."""
    times = np.append(0.0, np.cumsum(lengths))
    rows = np.empty((lengths.size - 1, 3), np.int64)
    firsts = np.array([step + 1 for step in decisive if step + 1 < lengths.size], np.int64)
    _halve_stretches(times, firsts, rows)
    rows = rows[np.lexsort((-rows[:, 2], rows[:, 0]))]  # depth first, so that each split finds its rows in the cache
    left, right = np.diff(times[rows]).T
    shares, importance = left / (left + right), np.ones(lengths.size)
    importance[rows[:, 1]] = left * right / times[-1] ** 2
    importance[firsts] = np.maximum(importance[firsts], 1 / np.arange(2, firsts.size + 2))

    def rotate(draws: Grid) -> Grid:
        _split_stretches(rows, shares, draws)
        return draws

    return TimeRotation(rotate, importance, 0.4)


@kernel
def _halve_stretches(times: Row, firsts: Indices, rows: Indices) -> None:
    """Write the start, middle and end of each stretch of two steps or more, breadth first.

    A stretch that holds any of the `firsts` is split at the earliest.
    """
    rows[0, 0], rows[0, 2], found = 0, times.size - 1, 1
    for split in range(len(rows)):
        start, end = rows[split, 0], rows[split, 2]
        middle, halfway = start + 1, (times[start] + times[end]) / 2 - 1e-9
        while middle < end - 1 and times[middle] < halfway:
            middle += 1
        for first in firsts[::-1]:
            middle = first if start < first < end else middle
        rows[split, 1] = middle
        for first, last in ((start, middle), (middle, end)):
            if last - first > 1:
                rows[found, 0], rows[found, 2] = first, last
                found += 1


@kernel
def _split_stretches(rows: Indices, shares: Row, draws: Grid) -> None:
    for split in range(shares.size):
        whole, detail = draws[rows[split, 0]], draws[rows[split, 1]]
        left, right = np.sqrt(shares[split]), np.sqrt(1 - shares[split])
        for path in range(whole.size):
            total, difference = whole[path], detail[path]
            whole[path] = left * total + right * difference
            detail[path] = right * total - left * difference


def _principal_components(lengths: Row) -> TimeRotation:
    steps, roots = lengths.size, np.sqrt(lengths)
    importance = 1 / (2.0 * np.arange(steps) + 1) ** 2
    if steps <= _DENSE_STEPS:
        later = np.arange(steps, 0.0, -1.0)
        matrix = np.ascontiguousarray(
            np.linalg.eigh(np.outer(roots, roots) * np.minimum.outer(later, later))[1][:, ::-1]
        )
        return TimeRotation(lambda draws: matrix @ draws, importance, 0.5 + 0.04 * steps)
    # The inverse of that matrix is tridiagonal, and its smallest eigenvalues are the components wanted.
    diagonal = np.append(1.0, np.full(steps - 1, 2.0)) / lengths
    vectors = eigh_tridiagonal(diagonal, -1 / (roots[1:] * roots[:-1]), select="i", select_range=(0, _COMPONENTS - 1))[
        1
    ]
    # Their QR factorisation's Q has them as its first columns, and is I − U·T·Uᵀ with U the Householder vectors.
    householder = np.tril(np.linalg.qr(vectors, mode="raw")[0].T, -1) + np.eye(steps, _COMPONENTS)
    products = householder.T @ householder
    scaled = householder @ np.linalg.inv(np.triu(products, 1) + np.diag(products.diagonal() / 2))
    return TimeRotation(lambda draws: draws - scaled @ (householder.T @ draws), importance, 2.5)
