"""The functions of a view on which values and hedge ratios are regressed.

They are quadratic B-splines in the depth, closest together near the exercise boundary; coarser ones times powers of the
other coordinates; and the regressors' smooth functions.
"""

from itertools import combinations_with_replacement

import numpy as np

from requote.engine.exercise.regressors import DEPTH, SMOOTH, SMOOTH_ROWS
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, kernel

_FINE = 12
_COARSE = 5
_HEDGED_SMOOTH = 2


class Basis:
    """The functions, for a view with these coordinates beside its depth."""

    def __init__(self, coordinates: Indices) -> None:
        count = coordinates.size
        degree = {1: 4, 2: 3}.get(count, 2)
        powers = [
            each for order in range(1, degree + 1) for each in combinations_with_replacement(range(count), order)
        ] + [(0, 0, 0)] * (count > 2)
        self._coordinates = np.append(DEPTH, coordinates)
        self._products: Indices = np.array(
            [(powers.index(each[:-1]) if each[:-1] else -1, each[-1]) for each in powers], np.int64
        ).reshape(-1, 2)
        """Each power is an earlier one (or 1) times a coordinate."""
        self.size = SMOOTH_ROWS + _FINE + _COARSE * len(powers)
        self.hedged = _HEDGED_SMOOTH + _FINE + _COARSE * count
        """Hedge ratios use only this many of the first functions."""
        self.frame_size = 2 * self._coordinates.size
        self.local: Row = np.ones(self.size)
        """1 for a spline, which a sample may hardly touch; 0 for a smooth function."""
        self.local[:_HEDGED_SMOOTH] = self.local[_HEDGED_SMOOTH - SMOOTH_ROWS :] = 0.0

    def frame(self, figures: Grid, exercised: float) -> Row:
        """Each coordinate's centre, then its scale. Of the sample, about the share `exercised` is."""
        values = figures[self._coordinates, :2048]
        centres, deviations = values.mean(axis=1), values.std(axis=1)
        shares = 0.16, 0.84, 1 - min(max(exercised, 0.02), 0.9)  # The boundary is at that quantile of the depth.
        low, high, centres[0] = np.sort(values[0])[[int(share * values.shape[1]) for share in shares]]
        deviations[0] = min(0.3 * (high - low), 1.0)
        varies = deviations > 1e-9 * np.abs(centres) + TINY
        return np.append(centres, varies / np.where(varies, deviations, 1.0))

    def rows(self, figures: Grid, frame: Row) -> Grid:
        """(function, path)."""
        rows = np.empty((self.size, figures.shape[1]))
        _expand(figures, self._coordinates, frame, self._products, rows)
        return rows


@inline
def _spline(offset: float) -> float:
    outer, inner = max(1.5 - abs(offset), 0.0), max(0.5 - abs(offset), 0.0)
    return 0.5 * (outer * outer - 3 * inner * inner)


@kernel
def _expand(figures: Grid, coordinates: Indices, frame: Row, products: Indices, rows: Grid) -> None:
    count, paths = coordinates.size, rows.shape[1]
    for smooth in range(SMOOTH_ROWS):
        source, row = figures[SMOOTH + smooth], rows[smooth if smooth < _HEDGED_SMOOTH else smooth - SMOOTH_ROWS]
        for path in range(paths):
            row[path] = source[path]
    scaled = np.empty((count, paths))
    for index in range(count):  # each is squeezed into (−1, 1), so that no path far out can do harm
        source, row, centre = figures[coordinates[index]], scaled[index], frame[index]
        scale = frame[count + index] * (0.4 if index else 0.6)
        for path in range(paths):
            score = (source[path] - centre) * scale
            row[path] = score / np.sqrt(1 + score * score)
    depth, first = scaled[0], _HEDGED_SMOOTH + _FINE
    for knot in range(_FINE):
        row = rows[_HEDGED_SMOOTH + knot]
        for path in range(paths):
            row[path] = _spline(0.5 * (_FINE - 2) * (depth[path] + 1) + 0.5 - knot)
    for power in range(len(products)):
        parent, factor = products[power, 0], scaled[1 + products[power, 1]]
        for knot in range(_COARSE):
            row = rows[first + _COARSE * power + knot]
            if parent < 0:
                for path in range(paths):
                    row[path] = 2 * factor[path] * _spline(0.5 * (_COARSE - 2) * (depth[path] + 1) + 0.5 - knot)
            else:
                source = rows[first + _COARSE * parent + knot]
                for path in range(paths):
                    row[path] = 2 * factor[path] * source[path]
