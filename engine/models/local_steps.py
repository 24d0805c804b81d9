"""All of one asset's steps under its surface, tabulated once for a grid of times."""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from requote.engine.market.surface import Smile
from requote.engine.models.local_drift import carry_excess, quadrature, relabel
from requote.engine.models.local_laws import MONEYNESS, REACH, laws_at
from requote.engine.models.local_motions import Motion
from requote.engine.models.local_tables import NORMALS, POWERS, conductances, long_step, short_step
from requote.engine.numerics.arrays import SMALL, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_size
from requote.engine.spec.times import SAME_TIME

_COLUMNS = 41
_FIRST_TABLE: Grid = np.tile(np.linspace(-NORMALS, NORMALS, _COLUMNS), (32, 1))
"""From today's spot the normal is the score."""
_LEAST_CELLS = 1.55
"""A step is long if its usual deviation spans so many of a long step's rows."""
_TABLE_STRETCH, _FIRST_STRETCH, _MOTION_STRETCH = 0.1, 0.1, 0.03
"""In the log of time: how far apart laws may be for a step's table, the first step's motion, and a later one's."""
_SWEEPS = 5.0
"""Of the chain, for each unit of the log of its variance."""
_FORGETS = 1.4
"""After a step with so much of the log of variance, the start hardly matters. Its error is then too small to find."""
_NEGLECTED = 0.002
"""The share of the time to a step's end before which its motion is not looked at."""
_FEW_STEPS, _FINEST_LAW = 16, 4096
"""So few steps can afford laws with so many scores."""


class StepTables(NamedTuple):
    """What a walk reads."""

    laws: Grid
    """(1 + step, score). Today's is all zero."""
    tables: Row
    """Each step's, flattened, one after another."""
    shapes: Indices
    """(step, [where its table begins, its rows, its columns])."""
    error: float
    """The most that `relabel` had to mend."""

    def table(self, step: int) -> Grid:
        first, rows, columns = self.shapes[step]
        return self.tables[first : first + rows * columns].reshape(rows, columns)

    def part(self, first: int, last: int) -> "StepTables":
        return self._replace(laws=self.laws[first : last + 1], shapes=self.shapes[first:last])


@dataclass(frozen=True)
class _Order:
    """Two orders with one digest share their tables."""

    digest: bytes
    cells: int
    smile: Smile = field(compare=False)
    nodes: Row = field(compare=False)


def tabulated(smile: Smile, nodes: Row, cells: int) -> StepTables:
    """`nodes` begin with now. `cells` are the rows of a short step, and twice those of a long one."""
    return _tabulate(_Order(smile.digest(nodes), cells, smile, nodes))


def motions(smile: Smile, nodes: Row, cells: int) -> dict[int, Motion]:
    """By step, for the long ones. A short step's normal is its Brownian motion's own."""
    return _motions(_Order(smile.digest(nodes), cells, smile, nodes))


def numbers_in(steps: int, cells: int) -> int:
    """About those that an asset's `StepTables` hold."""
    long = min(steps, round((cells / (4 * REACH * _LEAST_CELLS)) ** 2))
    return steps * _law_size(steps, cells) + long * cells // 2 * _COLUMNS + (steps - long) * cells * POWERS


def _law_size(steps: int, cells: int) -> int:
    return _FINEST_LAW if steps <= _FEW_STEPS else cells * (4 if steps <= 4 * _FEW_STEPS else 2)


@cached_by_size(megabytes=192)
def _tabulate(order: _Order) -> StepTables:
    smile, nodes, cells = order.smile, order.nodes, order.cells
    pillars, variances, slopes, _ = smile.table(MONEYNESS, float(nodes[-1]))
    size = _law_size(nodes.size - 1, cells)
    # No bump of a spot or a volatility moves these, so none changes the kind of a step.
    spreads = np.diff(np.log(smile.marked_variances(nodes[1:]) + SMALL)).tolist()
    laws, tables = np.zeros((nodes.size, size)), [_FIRST_TABLE]
    laws[1] = before = laws_at(nodes[1:2], size, MONEYNESS, pillars, variances, slopes)[0]
    excess, shifts, error = np.zeros(cells), np.zeros(cells), 0.0
    for step, ((start, end), spread) in enumerate(zip(pairwise(nodes[1:].tolist()), spreads, strict=True), 2):
        times = _stretch_ends(smile.now, start, end, pillars, _TABLE_STRETCH)
        passed = np.vstack([before, laws_at(times, size, MONEYNESS, pillars, variances, slopes)])
        laws[step] = before = passed[-1]
        spread_in_cells = spread * (cells / (4 * REACH)) ** 2
        if spread_in_cells > _LEAST_CELLS**2:
            table = np.empty((cells // 2, _COLUMNS))
            long_step(conductances(passed, len(table)), math.ceil(_SWEEPS * math.log1p(spread_in_cells / 2)), table)
        else:
            table = np.empty((cells, POWERS))
            short_step(conductances(passed, cells), table)
            table[:, 0] += shifts  # Left to add up over many steps, the excess would outgrow a relabelling.
        carry_excess(table, quadrature(table.shape[1]), excess, float(spread < _FORGETS))
        error = max(error, relabel(laws[step], excess, shifts))
        tables.append(table)
    shapes = np.array([(0, *table.shape) for table in tables])
    shapes[1:, 0] = np.cumsum(shapes[:-1, 1] * shapes[:-1, 2])
    return StepTables(laws, np.concatenate([table.ravel() for table in tables]), shapes, error)


@cached_by_size(megabytes=16)
def _motions(order: _Order) -> dict[int, Motion]:
    smile, nodes, steps, found = order.smile, order.nodes.tolist(), _tabulate(order), {}
    pillars, variances, slopes, _ = smile.table(MONEYNESS, nodes[-1])
    for step in np.flatnonzero(steps.shapes[:, 2] != POWERS).tolist():
        start = max(nodes[step], smile.now + _NEGLECTED * (nodes[step + 1] - smile.now))
        longest = _MOTION_STRETCH if step else _FIRST_STRETCH
        times = np.append(start, _stretch_ends(smile.now, start, nodes[step + 1], pillars, longest))
        laws = laws_at(times, order.cells, MONEYNESS, pillars, variances, slopes)
        times[0] = nodes[step]
        found[step] = Motion.of(times, conductances(laws, order.cells), steps.table(step))
    return found


def _stretch_ends(now: float, start: float, end: float, pillars: Row, longest: float) -> Row:
    """The times within a step at which its law is read, and its end."""
    inside = pillars[np.searchsorted(pillars, start + SAME_TIME) : np.searchsorted(pillars, end - SAME_TIME)]
    times, growth = np.append(inside, end), (end - now) / (start - now)
    count = math.ceil(math.log(growth) / longest)
    return np.union1d(times, now + (start - now) * growth ** (np.arange(1, count) / count)) if count > 1 else times
