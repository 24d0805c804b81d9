"""All of one asset's steps under its surface, tabulated once for a grid of times."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from requote.engine.market.surface import Smile
from requote.engine.models.local_drift import carry_excess, quadrature, relabel
from requote.engine.models.local_laws import MONEYNESS, REACH, laws_at
from requote.engine.models.local_motions import Motion
from requote.engine.models.local_tables import NORMALS, POWERS, conductances, long_step, short_step
from requote.engine.numerics.arrays import SMALL, Cube, Grid, Indices, Row
from requote.engine.numerics.caches import cached_by_size
from requote.engine.numerics.kernel import kernel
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
_AT_ONCE = 32
"""A kernel can't be paused, so it tabulates no more steps than this."""


class Resolution(NamedTuple):
    """How fine an asset's tables are."""

    cells: int
    """The rows of a short step, and twice those of a long one."""
    coarseness: int = 1
    """It reads the surface at one in so many of the `MONEYNESS`, and its laws have fewer scores by the square.

    The stretches of a step's motion are so many times as long.
    """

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

    resolution: Resolution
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
        long, (cells, coarseness) = (
            [each for each in steps if self.steps.shapes[each, 2] != POWERS],
            self.layout.resolution,
        )
        nodes, found = self.nodes.copy(), {}
        nodes[0] += _NEGLECTED * (nodes[1] - nodes[0])
        counts = np.append(-math.log(_NEGLECTED) / _FIRST_STRETCH, self.layout.growths / _MOTION_STRETCH) / coarseness
        for step in long:
            times, _ = _stretches(self.nodes[0], nodes[step : step + 2], self.rows.times, counts[step : step + 1])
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
    layout = _Layout(order.resolution, spreads, np.diff(np.log(nodes[1:] - nodes[0])))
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
    steps, nodes, rows, ((cells, _), spreads, growths), drifts = given
    sweeps = np.ceil(_SWEEPS * np.log1p(np.maximum(_in_cells(spreads, cells), 0.0) / 2)).astype(np.int64)
    (laws, tables, shapes, _), error, remembers = steps, 0.0, (spreads < _FORGETS).astype(np.float64)
    if not among.start:
        laws[1] = rows.laws(nodes[1:2].copy(), laws.shape[1])[0]
    for first in range(max(among.start, 1), among.stop, _AT_ONCE):
        end = min(first + _AT_ONCE, among.stop)
        least = growths[first - 1 : end - 1] / _TABLE_STRETCH
        times, ends = _stretches(nodes[0], nodes[first : end + 1], rows.times, least)
        passed, rules = rows.laws(times, laws.shape[1]), (quadrature(_COLUMNS), quadrature(POWERS))
        error = max(error, _fill_steps(passed, ends, first, sweeps, remembers, *rules, laws, tables, shapes, drifts))
    return given._replace(steps=steps._replace(error=error))


@kernel
def _fill_steps(
    passed: Grid,
    ends: Indices,
    first: int,
    sweeps: Indices,
    remembers: Row,
    long_rule: Grid,
    short_rule: Grid,
    laws: Grid,
    tables: Row,
    shapes: Indices,
    drifts: Cube,
) -> float:
    """Fill in some steps of the last four, from the `first`. Returns the most that `relabel` had to mend.

    Those steps pass through some laws, and have their `ends` among them. The next two begin with the second step.
    """
    error = 0.0
    for step in range(first, first + ends.size - 1):
        (place, rows, columns), own = shapes[step], passed[ends[step - first] : ends[step - first + 1] + 1]
        table, excess, shifts = (
            tables[place : place + rows * columns].reshape(rows, columns),
            drifts[step, 0],
            drifts[step, 1],
        )
        for score in range(laws.shape[1]):
            laws[step + 1, score] = own[-1, score]
        for cell in range(excess.size):
            excess[cell] = drifts[step - 1, 0, cell]
        if columns == POWERS:
            short_step(conductances(own, rows), table)
            for row in range(rows):  # Left to add up over many steps, the excess would outgrow a relabelling.
                table[row, 0] += drifts[step - 1, 1, row]
        else:
            long_step(conductances(own, rows), sweeps[step - 1], table)
        carry_excess(table, short_rule if columns == POWERS else long_rule, excess, remembers[step - 1])
        error = max(error, relabel(laws[step + 1], excess, shifts))
    return error


@cached_by_size(megabytes=16)
def _motions(order: _Order) -> dict[int, Motion]:
    return _tabulate(order).motions(range(order.nodes.size - 1))


@kernel
def _stretches(now: float, nodes: Row, pillars: Row, least: Row) -> tuple[Row, Indices]:
    """The times at which some steps' laws are read, and where their `nodes` are among those.

    Each step has its pillars, and at `least` so many stretches that are even in the log of time.
    """
    times, ends = np.empty(nodes.size + pillars.size + int(least.sum())), np.zeros(nodes.size, np.int64)
    times[0], found, pillar = nodes[0], 1, 0
    for step in range(least.size):
        start, end, count = nodes[step], nodes[step + 1], max(math.ceil(least[step]), 1)
        for index in range(1, count + 1):
            even = end if index == count else now + (start - now) * ((end - now) / (start - now)) ** (index / count)
            while pillar < pillars.size and pillars[pillar] < min(even, end - SAME_TIME):
                if pillars[pillar] >= start + SAME_TIME and pillars[pillar] > times[found - 1]:
                    times[found], found = pillars[pillar], found + 1
                pillar += 1
            times[found], found = even, found + 1
        ends[step + 1] = found - 1
    return times[:found], ends
