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
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row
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


class Resolution(NamedTuple):
    """How fine an asset's tables are."""

    cells: int
    """The rows of a short step, and twice those of a long one."""
    coarseness: int = 1
    """It reads the surface at one in so many of the `MONEYNESS`, and its laws have fewer scores by the square."""

    @property
    def moneyness(self) -> Row:
        return np.ascontiguousarray(MONEYNESS[:: self.coarseness])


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


class SurfaceRows(NamedTuple):
    """A `Smile.table`, and where it was read."""

    moneyness: Row
    times: Row
    variances: Grid
    slopes: Grid

    def laws(self, times: Row, count: int) -> Grid:
        return laws_at(times, count, *self)


class _Layout(NamedTuple):
    """What decides the kind of each step and its stretches. No move of a spot or a volatility changes it."""

    cells: int
    """The rows of a short step, and twice those of a long one."""
    spreads: Row
    growths: Row
    """How far each step but the first takes the log of the variance, and the log of the time."""


class Tabulation(NamedTuple):
    """An asset's steps, with all that is needed to take some of them again."""

    steps: StepTables
    nodes: Row
    """They begin with now."""
    rows: SurfaceRows
    layout: _Layout
    drifts: Cube
    """(step, [excess, shifts], cell): as `relabel` leaves them after each step."""

    def after_nudge(self, smile: Smile, nodes: Row) -> tuple["Tabulation", range]:
        """On the same layout, so that it differs smoothly from this one. Only the steps returned are taken again."""
        rows = SurfaceRows(self.rows.moneyness, *smile.table(self.rows.moneyness, nodes))
        changed, steps = np.arange(rows.times.size), range(0)
        if np.array_equal(rows.times, self.rows.times):
            changed = changed[((rows.variances != self.rows.variances) | (rows.slopes != self.rows.slopes)).any(1)]
        if changed.size:
            before, after = rows.times[np.clip(changed[[0, -1]] + [-1, 1], 0, rows.times.size - 1)]
            steps = range(np.searchsorted(nodes[1:], before, "right"), np.searchsorted(nodes[:-1], after))
        if not steps:
            return self._replace(nodes=nodes, rows=rows), steps
        copied = self.steps._replace(laws=self.steps.laws.copy(), tables=self.steps.tables.copy())
        return _filled(Tabulation(copied, nodes, rows, self.layout, self.drifts.copy()), steps), steps

    def motions(self, steps: range) -> dict[int, Motion]:
        """By step, for the long ones among these. A short step's normal is its Brownian motion's own."""
        nodes, cells, found = self.nodes.copy(), self.layout.cells, {}
        nodes[0] += _NEGLECTED * (nodes[1] - nodes[0])
        for step in (each for each in steps if self.steps.shapes[each, 2] != POWERS):
            count = self.layout.growths[step - 1] / _MOTION_STRETCH if step else -math.log(_NEGLECTED) / _FIRST_STRETCH
            times = _stretch_ends(self.nodes[0], nodes[step], nodes[step + 1], self.rows.times, count)
            laws = self.rows.laws(times, cells)
            times[0] = self.nodes[step]
            found[step] = Motion.of(times, conductances(laws, cells), self.steps.table(step))
        return found


@dataclass(frozen=True)
class _Order:
    """Two orders with one digest share their tables."""

    digest: bytes
    resolution: Resolution
    smile: Smile = field(compare=False)
    nodes: Row = field(compare=False)


def tabulated(smile: Smile, nodes: Row, resolution: Resolution) -> Tabulation:
    return _tabulate(_Order(smile.digest(nodes), resolution, smile, nodes))


def motions(smile: Smile, nodes: Row, resolution: Resolution) -> dict[int, Motion]:
    return _motions(_Order(smile.digest(nodes), resolution, smile, nodes))


def long_steps(steps: int, cells: int) -> int:
    """About how many of them are."""
    return min(steps, round((cells / (4 * REACH * _LEAST_CELLS)) ** 2))


def numbers_in(steps: int, cells: int) -> int:
    """About those that an asset's `StepTables` hold."""
    long = long_steps(steps, cells)
    return steps * _law_size(steps, cells) + long * cells // 2 * _COLUMNS + (steps - long) * cells * POWERS


def _law_size(steps: int, cells: int) -> int:
    return _FINEST_LAW if steps <= _FEW_STEPS else cells * (4 if steps <= 4 * _FEW_STEPS else 2)


@cached_by_size(megabytes=192)
def _tabulate(order: _Order) -> Tabulation:
    smile, nodes, (cells, coarseness), count = order.smile, order.nodes, order.resolution, order.nodes.size - 1
    spreads = np.diff(np.log(smile.marked_variances(nodes[1:]) + SMALL))
    layout = _Layout(cells, spreads, np.diff(np.log(nodes[1:] - nodes[0])))
    long = _in_cells(spreads, cells) > _LEAST_CELLS**2
    sizes = np.vstack([_FIRST_TABLE.shape, np.where(long[:, None], (cells // 2, _COLUMNS), (cells, POWERS))])
    ends = sizes.prod(1).cumsum()
    shapes = np.column_stack([np.append(0, ends[:-1]), sizes])
    scores = max(_law_size(count, cells) // coarseness**2, 2 * cells)
    blank = StepTables(np.zeros((nodes.size, scores)), np.zeros(ends[-1]), shapes, 0.0)
    blank.table(0)[:] = _FIRST_TABLE
    rows = SurfaceRows(order.resolution.moneyness, *smile.table(order.resolution.moneyness, nodes))
    return _filled(Tabulation(blank, nodes, rows, layout, np.zeros((count, 2, cells))), range(count))


def _in_cells(spreads: Row, cells: int) -> Row:
    """The usual variance of a step, in the rows of a long one."""
    return spreads * (cells / (4 * REACH)) ** 2


def _filled(given: Tabulation, among: range) -> Tabulation:
    """These steps are worked out from its rows, in its own arrays."""
    steps, _, _, (cells, spreads, growths), drifts = given
    size, first, error = steps.laws.shape[1], max(among.start, 1), 0.0
    sweeps = np.ceil(_SWEEPS * np.log1p(np.maximum(_in_cells(spreads, cells), 0.0) / 2))
    later = range(first, among.stop)
    times, firsts = _stretches(given, later, (growths[first - 1 : among.stop - 1] / _TABLE_STRETCH).tolist())
    laws = given.rows.laws(times, size)
    if not among.start:
        steps.laws[1] = laws[0]
    for step, (begin, end) in zip(later, pairwise(firsts), strict=True):
        passed, table = laws[begin : end + 1], steps.table(step)
        steps.laws[step + 1] = passed[-1]
        drifts[step] = drifts[step - 1]
        excess, shifts = drifts[step]
        if table.shape[1] == POWERS:
            short_step(conductances(passed, cells), table)
            table[:, 0] += shifts  # Left to add up over many steps, the excess would outgrow a relabelling.
        else:
            long_step(conductances(passed, len(table)), int(sweeps[step - 1]), table)
        carry_excess(table, quadrature(table.shape[1]), excess, float(spreads[step - 1] < _FORGETS))
        error = max(error, relabel(steps.laws[step + 1], excess, shifts))
    return given._replace(steps=steps._replace(error=error))


@cached_by_size(megabytes=16)
def _motions(order: _Order) -> dict[int, Motion]:
    return _tabulate(order).motions(range(order.nodes.size - 1))


def _stretches(given: Tabulation, steps: range, counts: list[float]) -> tuple[Row, list[int]]:
    """The `_stretch_ends` of steps that follow one another, and where each step's start and the last one's end are."""
    nodes, times, firsts = given.nodes.tolist(), [given.nodes[steps.start]], [0]
    for step, count in zip(steps, counts, strict=True):
        times += _stretch_ends(nodes[0], nodes[step], nodes[step + 1], given.rows.times, count)[1:].tolist()
        firsts.append(len(times) - 1)
    return np.array(times), firsts


def _stretch_ends(now: float, start: float, end: float, pillars: Row, least: float) -> Row:
    """A step's ends, and the times between at which its law is read. At `least` so many are even in the log of time."""
    first, last = pillars.searchsorted((start + SAME_TIME, end - SAME_TIME))
    growth, count = (end - now) / (start - now), math.ceil(least)
    even = (now + (start - now) * growth ** (index / count) for index in range(1, count))
    return np.array(sorted({start, *even, *pillars[first:last].tolist(), end}))
