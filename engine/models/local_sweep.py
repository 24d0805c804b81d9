"""The adjoint of tabulated steps. A move changes the tables, and a path reads that change where it read them."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_steps import StepTables
from requote.engine.models.local_tables import NORMALS, POWERS, ending
from requote.engine.models.local_walk import advance, fetch, to_logs
from requote.engine.models.mixing import multiply
from requote.engine.models.paths import Paths
from requote.engine.models.sweeps import ReturnChange, ReturnSweep, Seeds
from requote.engine.numerics.arrays import SMALL, Array, Bits, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import lanes, normal_density

_ONE, _TWO, _THREE = map(np.uint32, (1, 2, 3))
_NUDGE = 1e-7
_PROBES, _LIKELY = 512, 3.5
"""The scores at which `stretching` looks, and the furthest that counts."""
_UNWATCHED: Array = np.empty((0, 0, 0, 0))
_Rows = tuple[Row, Row, Row]


class AssetSteps(NamedTuple):
    """One asset's, as `local_walk` takes them."""

    tables: StepTables
    terms: Grid
    shapes: Cube
    """Empty unless a payoff watches between the steps."""


class AssetChange(NamedTuple):
    """What a move adds to one asset's steps. The first two are in single precision, and only for the `steps`."""

    laws: Grid
    """At each step's end."""
    tables: Row
    steps: range
    spot: float
    forwards: Grid
    """(step, [at its end, the log of the forward's random part and its floor; what a quanto takes from the normal])."""
    nudged: tuple[Row, Cube]
    """The floors at the steps' starts, and the shapes, after the move."""

    @classmethod
    def between(cls, usual: AssetSteps, nudged: AssetSteps, steps: range, spot: float) -> "AssetChange":
        one, other = usual.tables, nudged.tables
        starts = np.append(one.shapes[:, 0], one.tables.size)
        ends, flat = slice(steps.start + 1, steps.stop + 1), slice(starts[steps.start], starts[steps.stop])
        laws, tables = other.laws[ends] - one.laws[ends], other.tables[flat] - one.tables[flat]
        forwards = _forwards(nudged.terms) - _forwards(usual.terms)
        after = nudged.terms[:, 1].copy(), nudged.shapes
        return cls(laws.astype(np.float32), tables.astype(np.float32), steps, spot, forwards, after)


class LocalChange(NamedTuple):
    """What a move does to each asset with a surface, to the others, and to the correlations of some steps."""

    assets: Mapping[int, AssetChange]
    plain: ReturnChange
    mixed: slice
    remixing: Cube


def _forwards(terms: Grid) -> Grid:
    random, floor, growth, cash, drag, _ = terms.T
    return np.column_stack([np.log(random * growth), np.maximum(floor * growth - cash, 0.0), drag])


class LocalSweep:
    """Each asset with a surface is swept in its scores, and any other in its returns."""

    def __init__(self, paths: Paths, seeds: Seeds, assets: Mapping[int, AssetSteps], plain: ReturnSweep | None) -> None:
        self._assets, self._plain, self._normals, self._rows = assets, plain, paths.shocks.normals, seeds.rows
        self._watched = seeds.bridges or (_UNWATCHED, _UNWATCHED)
        self._seen, self._seeds = paths.at(seeds.rows), seeds.spots
        payoffs, (steps, count, size) = len(seeds.spots), self._normals.shape
        self._scores, self._ends = aligned_empty(count, steps + 1, size), aligned_empty(count, payoffs, steps, size)
        self.normals: Array = aligned_empty(payoffs, steps, count, size) if plain is None else plain.normals
        if seeds.bridges:
            self._seeds = self._seeds.copy()
        for asset, ((laws, tables, sizes, _), terms, shapes) in assets.items():
            given = self._normals, asset, self._rows, self._seen, self._seeds, *self._watched
            _sweep(laws, tables, sizes, terms, shapes, *given, self._scores[asset], self._ends[asset], self.normals)

    @cached_property
    def _added(self) -> Cube:
        return aligned_empty(*self._normals.shape)

    def effect(self, change: LocalChange) -> Cube:
        payoffs, _, assets, paths = self._seeds.shape
        effects = np.zeros((payoffs, assets, paths)) if self._plain is None else self._plain.effect(change.plain)
        for asset, own in change.assets.items():
            (tables, terms, shapes), scores = self._assets[asset], self._scores[asset]
            total = np.ascontiguousarray(self._seeds[:, 0, asset] * own.spot)
            swept = self._normals, asset, self._rows, self._seen, self._seeds, scores, self._ends[asset], self.normals
            _add_effects(own.laws, own.tables, own.steps.start, own.forwards, tables.shapes, terms, *swept, total)
            if shapes.size:
                bridges = terms[:, 1].copy(), shapes, *own.nudged, self._normals, asset, self._seen, scores
                _add_bridge_effects(*bridges, *self._watched, total)
            effects[:, asset] = total
        if len(change.remixing):
            multiply(change.remixing, self._normals[change.mixed], 0, self._added[change.mixed])
            _add_products(self.normals, self._added, change.mixed.start, change.mixed.stop, effects)
        return effects


@kernel
def stretching(tables: Row, sizes: Indices, rule: Grid) -> float:
    """The most, over the steps, of the mean square by which later ones stretch a tiny move of the score.

    Where a surface leaves next to no density, paths on either side part ways, and those that linger between them
    stretch a move at every step. `rule` is a `quadrature`.
    """
    width, most = 2 * REACH / _PROBES, 1.0
    later, own = np.ones(_PROBES), np.empty(_PROBES)
    for step in range(len(sizes) - 1, 0, -1):
        first, rows, columns = sizes[step]
        table, mean = tables[first : first + rows * columns].reshape(rows, columns), 0.0
        for probe in range(_PROBES):
            score, total = (probe + 0.25) * width - REACH, 0.0
            for point in range(rule.shape[1] if abs(score) < _LIKELY else 0):
                end = ending(table, score, rule[0, point])
                slope = (ending(table, score + _NUDGE, rule[0, point]) - end) / _NUDGE
                total += rule[1, point] * slope * slope * later[min(max(int((end + REACH) / width), 0), _PROBES - 1)]
            own[probe] = max(total, 1.0)
            mean += own[probe] * normal_density(score) * width
        later, own, most = own, later, max(most, mean)
    return most


@part_of_kernel
def _advance_with_slopes(
    table: Row, rows: int, columns: int, starts: Row, normals: Row, drag: float, out: _Rows, work: Grid, nodes: Bits
) -> None:
    """As `advance`. `out` gets the scores at the end, and their slopes by those at the start and by the normals."""
    shares, ways, above, per_score = work[0], work[1], table[columns:], rows / (2 * REACH)
    (ends, by_start, by_normal), per_normal = out, (columns - 1) / (2 * NORMALS)
    for path in lanes(starts.size):
        place = min(max((starts[path] + REACH) * per_score - 0.5, 0.0), rows - 1.000001)
        nodes[path], shares[path] = np.int32(place) * np.int32(columns), place - np.int32(place)
    if columns == POWERS:
        for path in range(starts.size):
            at, z, share = nodes[path], normals[path] - drag, shares[path]
            level, first = above[at] - table[at], above[at + _ONE] - table[at + _ONE]
            second, third = above[at + _TWO] - table[at + _TWO], above[at + _THREE] - table[at + _THREE]
            by_start[path] = per_score * (level + z * (first + z * (second + z * third)))
            first, second = table[at + _ONE] + share * first, table[at + _TWO] + share * second
            third = table[at + _THREE] + share * third
            ends[path] = table[at] + share * level + z * (first + z * (second + z * third))
            by_normal[path] = first + z * (2 * second + 3 * z * third)
        return
    for path in lanes(starts.size):
        way = (normals[path] - drag + NORMALS) * per_normal
        column = np.int32(min(max(way, 0.0), columns - 2.0))
        nodes[path], ways[path] = nodes[path] + np.uint32(column), way - column
    for path in range(starts.size):
        at = nodes[path]
        low_rise, high_rise = table[at + _ONE] - table[at], above[at + _ONE] - above[at]
        low, high = table[at] + ways[path] * low_rise, above[at] + ways[path] * high_rise
        ends[path], by_start[path] = low + shares[path] * (high - low), per_score * (high - low)
        by_normal[path] = per_normal * (low_rise + shares[path] * (high_rise - low_rise))


@inline
def _bridge(shape: Grid, floor: float, start: float, score: float, normal: float) -> tuple[float, float]:
    """One path's variance and leverage in a step, as `describe` has them."""
    place = (score + REACH) * (len(shape) / (2 * REACH)) - 0.5
    row = min(max(int(place), 0), len(shape) - 2)
    size = shape[row, 0] + (place - row) * (shape[row + 1, 0] - shape[row, 0])
    bend = shape[row, 1] + (place - row) * (shape[row + 1, 1] - shape[row, 1])
    share, deviation = max(1 - floor / max(start, SMALL), SMALL), size + bend * normal
    variance = (share * deviation) ** 2
    return variance, share * (2 * bend + deviation * deviation * (1 - share)) / (variance + SMALL)


@inline
def _worth(after: tuple[float, float], before: tuple[float, float], by_variance: float, by_leverage: float) -> float:
    return by_variance * (after[0] - before[0]) + by_leverage * (after[1] - before[1])


@kernel
def _sweep(
    laws: Grid,
    tables: Row,
    sizes: Indices,
    terms: Grid,
    shapes: Cube,
    normals: Cube,
    asset: int,
    rows: Indices,
    seen: Cube,
    seeds: Array,
    by_variance: Array,
    by_leverage: Array,
    scores: Grid,
    by_end: Cube,
    by_normal: Array,
) -> None:
    """Fill in the last three: the scores, as (1 + step, path), and the derivatives by each step's end and normal.

    What a bridge owes to the spot at its start is added to the `seeds`.
    """
    payoffs, steps, paths = by_end.shape
    work, nodes = np.empty((2, paths)), np.empty(paths, np.uint32)
    for path in range(paths):
        scores[0, path] = 0.0
    for step in range(steps):  # The first payoff's rows hold each step's own slopes, until it is swept.
        (first, count, columns), out = sizes[step], (scores[step + 1], by_end[0, step], by_normal[0, step, asset])
        table, normal = tables[first : first + count * columns], normals[step, asset]
        work[0, 0] = fetch(table)
        _advance_with_slopes(table, count, columns, scores[step], normal, terms[step, 4], out, work, nodes)
    carried, by_score, row = np.zeros((payoffs, paths)), work[0], rows.size - 1
    for step in range(steps - 1, -1, -1):
        is_seen = rows[row] == step + 1
        if is_seen:
            law, ends, spot = laws[step + 1], scores[step + 1], seen[row, asset]
            per_score, left = law.size / (2 * REACH), max(terms[step, 1] * terms[step, 2] - terms[step, 3], 0.0)
            for path in lanes(paths):
                nodes[path] = np.int32(min(max((ends[path] + REACH) * per_score - 0.5, 0.0), law.size - 2.0))
            for path in range(paths):
                by_score[path] = (law[nodes[path] + _ONE] - law[nodes[path]]) * per_score * (spot[path] - left)
        by_start, by_draw = by_end[0, step], by_normal[0, step, asset]
        for payoff in range(payoffs - 1, -1, -1):
            own, seed = carried[payoff], seeds[payoff, row, asset]
            kept, drawn = by_end[payoff, step], by_normal[payoff, step, asset]
            for path in range(paths if is_seen else 0):
                own[path] += seed[path] * by_score[path]
            for path in range(paths if payoff else 0):
                drawn[path], kept[path] = by_draw[path], by_start[path]
            for path in range(paths):
                drawn[path] *= own[path]
                kept[path], own[path] = own[path], own[path] * kept[path]
            for path in range(paths if len(shapes) else 0):
                weights = by_variance[payoff, step, asset, path], by_leverage[payoff, step, asset, path]
                if weights[0]:
                    shape, floor, start = shapes[step], terms[step, 1], seen[step, asset, path]
                    score, z = scores[step, path], normals[step, asset, path]
                    usual = _bridge(shape, floor, start, score, z)
                    own[path] += _worth(_bridge(shape, floor, start, score + _NUDGE, z), usual, *weights) / _NUDGE
                    drawn[path] += _worth(_bridge(shape, floor, start, score, z + _NUDGE), usual, *weights) / _NUDGE
                    higher = _bridge(shape, floor, start * (1 + _NUDGE), score, z)
                    seeds[payoff, step, asset, path] += _worth(higher, usual, *weights) / (_NUDGE * start + SMALL)
        row -= is_seen


@kernel
def _add_effects(
    laws: Grid,
    tables: Row,
    first_step: int,
    forwards: Grid,
    sizes: Indices,
    terms: Grid,
    normals: Cube,
    asset: int,
    rows: Indices,
    seen: Cube,
    seeds: Array,
    scores: Grid,
    by_end: Cube,
    by_normal: Array,
    effects: Grid,
) -> None:
    """The first four are an `AssetChange`'s. A step is linear in its table, so its change is a step too."""
    payoffs, paths = effects.shape
    moved, work, nodes, row = np.empty(paths), np.empty((2, paths)), np.empty(paths, np.uint32), 1
    for step in range(len(sizes)):
        (growth, floor, drag), retaken = forwards[step], first_step <= step < first_step + len(laws)
        if retaken and step:
            first, count, columns = sizes[step]
            table, starts = tables[first - sizes[first_step, 0] :][: count * columns], scores[step]
            for path in range(paths):
                moved[path] = starts[path]
            work[0, 0] = fetch(table)
            advance(table, count, columns, moved, normals[step, asset], terms[step, 4], work, nodes)
            for payoff in range(payoffs):
                total, adjoint = effects[payoff], by_end[payoff, step]
                for path in range(paths):
                    total[path] += adjoint[path] * moved[path]
        for payoff in range(payoffs if drag else 0):
            total, adjoint = effects[payoff], by_normal[payoff, step, asset]
            for path in range(paths):
                total[path] -= adjoint[path] * drag
        if rows[row] == step + 1 and (retaken or growth or floor):
            if retaken:
                to_logs(laws[step - first_step], scores[step + 1], moved, nodes)
            spot, left = seen[row, asset], max(terms[step, 1] * terms[step, 2] - terms[step, 3], 0.0)
            for path in range(paths):
                moved[path] = (spot[path] - left) * (growth + (moved[path] if retaken else 0.0)) + floor
            for payoff in range(payoffs):
                total, seed = effects[payoff], seeds[payoff, row, asset]
                for path in range(paths):
                    total[path] += seed[path] * moved[path]
        row = min(row + (rows[row] == step + 1), rows.size - 1)


@kernel
def _add_bridge_effects(
    floors: Row,
    shapes: Cube,
    new_floors: Row,
    new_shapes: Cube,
    normals: Cube,
    asset: int,
    spots: Cube,
    scores: Grid,
    by_variance: Array,
    by_leverage: Array,
    effects: Grid,
) -> None:
    """A payoff depends on one bridge of each path, so few have a weight."""
    for payoff in range(len(effects)):
        for step in range(floors.size):
            for path in range(effects.shape[1]):
                weight = by_variance[payoff, step, asset, path]
                if weight:
                    start, score, normal = spots[step, asset, path], scores[step, path], normals[step, asset, path]
                    usual = _bridge(shapes[step], floors[step], start, score, normal)
                    moved = _bridge(new_shapes[step], new_floors[step], start, score, normal)
                    effects[payoff, path] += _worth(moved, usual, weight, by_leverage[payoff, step, asset, path])


@kernel
def _add_products(adjoints: Array, added: Cube, first: int, last: int, effects: Cube) -> None:
    """Over the steps from the first up to the last."""
    for payoff in range(len(effects)):
        for step in range(first, last):
            for asset in range(effects.shape[1]):
                total, adjoint, move = effects[payoff, asset], adjoints[payoff, step, asset], added[step, asset]
                for path in range(total.size):
                    total[path] += adjoint[path] * move[path]
