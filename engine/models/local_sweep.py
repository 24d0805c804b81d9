"""The adjoint of tabulated steps. A move changes the tables, and a path reads that change where it read them.

Between two rows that the payoffs see, the steps do the same to a tiny move whatever the payoff. So each payoff is swept
from row to row only, and a move is carried through the steps to the next row once for all of them.

A note that is called, or an asset that is not the worst, leaves most paths without a seed from some row on. So each
asset's paths are put in order of their last seed, and a step takes only those that have one to come.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_steps import StepTables
from requote.engine.models.local_tables import NORMALS, POWERS
from requote.engine.models.local_walk import fetch, to_logs
from requote.engine.models.mixing import multiply
from requote.engine.models.paths import Paths
from requote.engine.models.sweeps import ReturnChange, ReturnSweep, Seeds
from requote.engine.numerics.arrays import SMALL, Array, Bits, Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import Single, lanes

_ONE, _TWO, _THREE = map(np.uint32, (1, 2, 3))
_NUDGE = 1e-7
_UNWATCHED: Array = np.empty((0, 0, 0, 0))
_UNMIXED: Cube = np.empty((0, 0, 0))
_SHARE, _WAY, _BY_START, _BY_NORMAL = range(4)
"""The parts of `_Readings.steps`: how far a path lay between two rows of the table, and between two columns (or its
normal, in a cubic); and the slopes of the score at the step's end."""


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


class _Readings(NamedTuple):
    """Where one asset's paths read its tables, and the slopes that they found."""

    order: Bits
    """The paths, by their last seeds, latest first. The arrays below and the `_Adjoints` have them in this order."""
    counts: Indices
    """For each row: the paths that have a seed at it or later. Only so many are filled in, there and on the way."""
    nodes: Bits
    """(step, path): places in the step's table."""
    steps: Cube
    """(step, part, path), in single precision."""
    scores: Grid
    """(row, path)."""


class _Adjoints(NamedTuple):
    """The payoffs' derivatives by one asset's paths. The first two are (payoff, row, path)."""

    by_score: Cube
    by_log: Cube
    """By the log of the spot's random part, at that row alone."""
    by_bridge: Cube
    """(payoff, step, path): by the normal, through that step's bridge alone. It has no steps unless they watch."""


class LocalSweep:
    """Each asset with a surface is swept in its scores, and any other in its returns."""

    def __init__(self, paths: Paths, seeds: Seeds, assets: Mapping[int, AssetSteps], plain: ReturnSweep | None) -> None:
        self._assets, self._plain, self._normals, self._rows = assets, plain, paths.shocks.normals, seeds.rows
        self._watched = seeds.bridges or (_UNWATCHED, _UNWATCHED)
        self._seen, self._seeds = paths.at(seeds.rows), seeds.spots.copy() if seeds.bridges else seeds.spots
        self._readings, self._adjoints = dict[int, _Readings](), dict[int, _Adjoints]()
        for asset, ((laws, tables, sizes, _), terms, shapes) in assets.items():
            order, counts = _rank(self._seeds, self._watched[0], asset)
            walked = self._normals, asset, self._rows
            nodes, steps, scores, through = _read(tables, sizes, terms, *walked, order, counts)
            self._readings[asset] = _Readings(order, counts, nodes, steps, scores)
            given = *walked, self._seen, self._seeds, *self._watched, order, counts, scores, through
            self._adjoints[asset] = _Adjoints(*_sweep(laws, terms, shapes, *given))

    @cached_property
    def normals(self) -> Array:
        found = aligned_empty(len(self._seeds), *self._normals.shape) if self._plain is None else self._plain.normals
        for asset, read in self._readings.items():
            by_score, _, by_bridge = self._adjoints[asset]
            _by_normals(read.order, read.counts, read.steps, self._rows, by_score, by_bridge, asset, found)
        return found

    def effect(self, change: LocalChange) -> Cube:
        payoffs, _, assets, paths = self._seeds.shape
        effects = np.empty((payoffs, assets, paths)) if self._plain is None else self._plain.effect(change.plain)
        added = _UNMIXED
        if len(change.remixing):
            added = aligned_empty(len(change.remixing), assets, paths)
            multiply(change.remixing, self._normals[change.mixed], 0, added)
            for asset in set(range(assets)) - change.assets.keys():
                effects[:, asset] += np.einsum("ksp,sp->kp", self.normals[:, change.mixed, asset], added[:, asset])
        for asset, own in change.assets.items():
            (tables, terms, shapes), read = self._assets[asset], self._readings[asset]
            moved = own.laws, own.tables, own.steps.start, own.forwards, added, change.mixed.start
            np.multiply(self._seeds[:, 0, asset], own.spot, out=effects[:, asset])
            swept = self._seeds, read[:], self._adjoints[asset][:]  # A kernel takes plain tuples.
            _add_effects(*moved, tables.shapes, asset, self._rows, *swept, effects)
            if shapes.size:
                bridges = terms[:, 1].copy(), shapes, *own.nudged, self._normals, asset, self._seen
                _add_bridge_effects(*bridges, read.order, read.counts, read.scores, *self._watched, effects)
        return effects


@part_of_kernel
def _advance_with_slopes(table: Row, rows: int, columns: int, scores: Row, work: Grid, nodes: Bits, kept: Grid) -> None:
    """As `advance`, with the normals in `work[_WAY]`. It leaves one step of the `_Readings` in the last two."""
    shares, ways, by_start, by_normal = work[_SHARE], work[_WAY], work[_BY_START], work[_BY_NORMAL]
    above = table[columns:]
    per_score, per_normal = rows / (2 * REACH), 1.0 if columns == POWERS else (columns - 1) / (2 * NORMALS)
    for path in lanes(scores.size):
        place = min(max((scores[path] + REACH) * per_score - 0.5, 0.0), rows - 1.000001)
        nodes[path], shares[path] = np.int32(place) * np.int32(columns), place - np.int32(place)
    if columns == POWERS:
        for path in range(scores.size):
            at, z, share = nodes[path], ways[path], shares[path]
            level, first = above[at] - table[at], above[at + _ONE] - table[at + _ONE]
            second, third = above[at + _TWO] - table[at + _TWO], above[at + _THREE] - table[at + _THREE]
            by_start[path] = level + z * (first + z * (second + z * third))
            third = table[at + _THREE] + share * third
            second = table[at + _TWO] + share * second + z * third
            first = table[at + _ONE] + share * first + z * second
            scores[path] = table[at] + share * level + z * first
            by_normal[path] = first + z * (second + z * third)
    else:
        for path in lanes(scores.size):
            way = (ways[path] + NORMALS) * per_normal
            column = np.int32(min(max(way, 0.0), columns - 2.0))
            nodes[path], ways[path] = nodes[path] + np.uint32(column), way - column
        for path in range(scores.size):
            at, way, share = nodes[path], ways[path], shares[path]
            low_rise, high_rise = table[at + _ONE] - table[at], above[at + _ONE] - above[at]
            low, high = table[at] + way * low_rise, above[at] + way * high_rise
            scores[path], by_start[path] = low + share * (high - low), high - low
            by_normal[path] = low_rise + share * (high_rise - low_rise)
    for part, scale in enumerate((1.0, 1.0, per_score, per_normal)):
        single, double = kept[part], work[part]
        for path in range(scores.size):
            single[path] = double[path] * scale


@kernel
def _rank(seeds: Array, by_variance: Array, asset: int) -> tuple[Bits, Indices]:
    """The first two fields of the `_Readings`, by a counting sort."""
    payoffs, rows, _, paths = seeds.shape
    lasts, counts, order = np.zeros(paths, np.int64), np.zeros(rows + 1, np.int64), np.empty(paths, np.uint32)
    for row in range(1, rows):
        for payoff in range(payoffs):
            seed = seeds[payoff, row, asset]
            for path in range(paths):
                lasts[path] = row if seed[path] else lasts[path]
            for path in range(paths if by_variance.size else 0):
                lasts[path] = row if by_variance[payoff, row - 1, asset, path] else lasts[path]
    for path in range(paths):
        counts[lasts[path]] += 1
    for row in range(rows - 1, -1, -1):
        counts[row] += counts[row + 1]
    places = counts[1:].copy()
    for path in range(paths):
        order[places[lasts[path]]] = path
        places[lasts[path]] += 1
    return order, counts


@kernel
def _read(
    tables: Row, sizes: Indices, terms: Grid, normals: Cube, asset: int, rows: Indices, order: Bits, counts: Indices
) -> tuple[Bits, Cube, Grid, Grid]:
    """The rest of the `_Readings`, by walking the paths again; and the slope of each row's score by the one before."""
    steps, most = rows[-1], counts[1]
    nodes, kept = np.empty((steps, most), np.uint32), np.empty((steps, 4, most), Single)
    scores, through = np.empty((rows.size, most)), np.empty((rows.size, most), Single)
    work = np.empty((4, most))
    scores[0] = 0.0
    for row in range(1, rows.size):
        paths, before, product, drawn = counts[row], scores[row - 1], through[row], work[_WAY]
        if not paths:
            break
        own = scores[row, :paths]
        for path in range(paths):
            own[path], product[path] = before[path], 1.0
        for step in range(rows[row - 1], rows[row]):
            (first, count, columns), normal, drag = sizes[step], normals[step, asset], terms[step, 4]
            table, by_start = tables[first : first + count * columns], kept[step, _BY_START]
            drawn[0] = fetch(table)
            for path in range(paths):
                drawn[path] = normal[order[path]] - drag
            _advance_with_slopes(table, count, columns, own, work, nodes[step], kept[step])
            for path in range(paths):
                product[path] *= by_start[path]
    return nodes, kept, scores, through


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
    terms: Grid,
    shapes: Cube,
    normals: Cube,
    asset: int,
    rows: Indices,
    seen: Cube,
    seeds: Array,
    by_variance: Array,
    by_leverage: Array,
    order: Bits,
    counts: Indices,
    scores: Grid,
    through: Grid,
) -> tuple[Cube, Cube, Cube]:
    """The `_Adjoints`. With bridges every step ends in a row, and the `seeds` get what one owes to its first spot."""
    payoffs, most = len(seeds), counts[1]
    by_score, by_log = np.empty((payoffs, rows.size, most), Single), np.empty((payoffs, rows.size, most))
    by_bridge, carried = np.zeros((payoffs, len(shapes), most)), np.zeros((payoffs, most))
    slopes, parts, nodes = np.empty(most), np.empty(most), np.empty(most, np.uint32)
    for row in range(rows.size - 1, 0, -1):
        paths, step, ends, spot, product = counts[row], rows[row] - 1, scores[row], seen[row, asset], through[row]
        law, left = laws[step + 1], max(terms[step, 1] * terms[step, 2] - terms[step, 3], 0.0)
        per_score = law.size / (2 * REACH)
        for place in lanes(paths):
            nodes[place] = np.int32(min(max((ends[place] + REACH) * per_score - 0.5, 0.0), law.size - 2.0))
        for place in range(paths):
            slopes[place] = (law[nodes[place] + _ONE] - law[nodes[place]]) * per_score
            parts[place] = spot[order[place]] - left
        for payoff in range(payoffs):
            own, seed = carried[payoff], seeds[payoff, row, asset]
            direct, kept = by_log[payoff, row], by_score[payoff, row]
            for place in range(paths):
                direct[place] = seed[order[place]] * parts[place]
            for place in range(paths):
                adjoint = own[place] + direct[place] * slopes[place]
                kept[place], own[place] = adjoint, adjoint * product[place]
            for place in range(paths if len(shapes) else 0):
                path = order[place]
                if by_variance[payoff, step, asset, path]:
                    weights = by_variance[payoff, step, asset, path], by_leverage[payoff, step, asset, path]
                    shape, floor, start = shapes[step], terms[step, 1], seen[step, asset, path]
                    score, z = scores[step, place], normals[step, asset, path]
                    usual = _bridge(shape, floor, start, score, z)
                    own[place] += _worth(_bridge(shape, floor, start, score + _NUDGE, z), usual, *weights) / _NUDGE
                    further = _bridge(shape, floor, start, score, z + _NUDGE)
                    by_bridge[payoff, step, place] = _worth(further, usual, *weights) / _NUDGE
                    higher = _bridge(shape, floor, start * (1 + _NUDGE), score, z)
                    seeds[payoff, step, asset, path] += _worth(higher, usual, *weights) / (_NUDGE * start + SMALL)
    return by_score, by_log, by_bridge


@kernel
def _by_normals(
    order: Bits, counts: Indices, steps: Cube, rows: Indices, by_score: Cube, by_bridge: Cube, asset: int, found: Array
) -> None:
    """Fill in one asset's part of `Sweep.normals`."""
    carried = np.empty(counts[1], Single)
    for payoff in range(len(found)):
        for step in range(found.shape[1]):
            found[payoff, step, asset] = 0.0
        for row in range(1, rows.size):
            paths, adjoint = counts[row], by_score[payoff, row]
            for place in range(paths):
                carried[place] = adjoint[place]
            for step in range(rows[row] - 1, rows[row - 1] - 1, -1):
                own, by_start, by_normal = found[payoff, step, asset], steps[step, _BY_START], steps[step, _BY_NORMAL]
                for place in range(paths):
                    own[order[place]] = carried[place] * by_normal[place]
                    carried[place] *= by_start[place]
                for place in range(paths if by_bridge.size else 0):
                    own[order[place]] += by_bridge[payoff, step, place]


@part_of_kernel
def _look_up(table: Row, columns: int, nodes: Bits, step: Grid, found: Row) -> None:
    """What a table holds where the paths read another, in single precision."""
    shares, ways, above = step[_SHARE], step[_WAY], table[columns:]
    if columns == POWERS:
        for path in range(found.size):
            at, z = nodes[path], ways[path]
            low = table[at] + z * (table[at + _ONE] + z * (table[at + _TWO] + z * table[at + _THREE]))
            high = above[at] + z * (above[at + _ONE] + z * (above[at + _TWO] + z * above[at + _THREE]))
            found[path] = low + shares[path] * (high - low)
        return
    for path in range(found.size):
        at, way = nodes[path], ways[path]
        low, high = table[at] + way * (table[at + _ONE] - table[at]), above[at] + way * (above[at + _ONE] - above[at])
        found[path] = low + shares[path] * (high - low)


@kernel
def _add_effects(
    laws: Grid,
    tables: Row,
    first_step: int,
    forwards: Grid,
    added: Cube,
    first_mixed: int,
    sizes: Indices,
    asset: int,
    rows: Indices,
    seeds: Array,
    read: tuple[Bits, Indices, Bits, Cube, Grid],
    adjoints: tuple[Cube, Cube, Cube],
    effects: Cube,
) -> None:
    """The first four are an `AssetChange`'s, and the next is `added` to the normals from a step on.

    A step is linear in its table, so its change is a step too.
    """
    (order, counts, nodes, steps, scores), (by_score, by_log, by_bridge) = read, adjoints
    payoffs, most = len(effects), counts[1]
    moved, by_table = np.empty(most, Single), np.empty(most, Single)
    totals, work, cells = np.zeros((payoffs, most)), np.empty(most), np.empty(most, np.uint32)
    for row in range(1, rows.size):
        paths, moving = counts[row], False
        if not paths:
            break
        for step in range(rows[row - 1], rows[row]):
            retaken, mixed = first_step <= step < first_step + len(laws), first_mixed <= step < first_mixed + len(added)
            drag, by_start, by_normal = forwards[step, 2], steps[step, _BY_START], steps[step, _BY_NORMAL]
            if not (moving or retaken or mixed or drag):
                continue
            if retaken and step:
                first, count, columns = sizes[step]
                table = tables[first - sizes[first_step, 0] :][: count * columns]
                by_table[0] = fetch(table)
                _look_up(table, columns, nodes[step], steps[step], by_table[:paths])
            else:
                by_table[:paths] = 0.0
            for place in range(paths):
                moved[place] = moved[place] * by_start[place] + by_table[place] if moving else by_table[place]
            moving = True
            if mixed or drag:
                for place in range(paths):
                    work[place] = (added[step - first_mixed, asset, order[place]] if mixed else 0.0) - drag
                for place in range(paths):
                    moved[place] += by_normal[place] * Single(work[place])
                for payoff in range(payoffs if by_bridge.size else 0):
                    _add_products(totals[payoff], by_bridge[payoff, step], work, paths)
        for payoff in range(payoffs if moving else 0):
            _add_products(totals[payoff], by_score[payoff, row], moved, paths)
        step = rows[row] - 1
        growth, floor, retaken = forwards[step, 0], forwards[step, 1], first_step <= step < first_step + len(laws)
        if retaken:
            to_logs(laws[step - first_step], scores[row, :paths], work, cells)
        if retaken or growth:
            for place in range(paths):
                work[place] = growth + (work[place] if retaken else 0.0)
            for payoff in range(payoffs):
                _add_products(totals[payoff], by_log[payoff, row], work, paths)
        for payoff in range(payoffs if floor else 0):
            total, seed = effects[payoff, asset], seeds[payoff, row, asset]
            for path in range(total.size):
                total[path] += seed[path] * floor
    for payoff in range(payoffs):
        for place in range(most):
            effects[payoff, asset, order[place]] += totals[payoff, place]


@inline
def _add_products(totals: Row, adjoints: Row, moves: Row, count: int) -> None:
    for place in range(count):
        totals[place] += adjoints[place] * moves[place]


@kernel
def _add_bridge_effects(
    floors: Row,
    shapes: Cube,
    new_floors: Row,
    new_shapes: Cube,
    normals: Cube,
    asset: int,
    spots: Cube,
    order: Bits,
    counts: Indices,
    scores: Grid,
    by_variance: Array,
    by_leverage: Array,
    effects: Cube,
) -> None:
    """A payoff depends on one bridge of each path, so few have a weight."""
    for payoff in range(len(effects)):
        for step in range(floors.size):
            for place in range(counts[step + 1]):
                path = order[place]
                if by_variance[payoff, step, asset, path]:
                    weights = by_variance[payoff, step, asset, path], by_leverage[payoff, step, asset, path]
                    start, score, normal = spots[step, asset, path], scores[step, place], normals[step, asset, path]
                    usual = _bridge(shapes[step], floors[step], start, score, normal)
                    moved = _bridge(new_shapes[step], new_floors[step], start, score, normal)
                    effects[payoff, asset, path] += _worth(moved, usual, *weights)
