"""Paths through one asset's tabulated steps."""

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_tables import NORMALS, POWERS, ending
from requote.engine.numerics.arrays import SMALL, Array, Bits, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import exp, lanes, log

_EDGE = 5.0
"""From a score beyond this, a level takes in proportion the step that it would take from this one."""
_GUESSES = 512
_LINE = 8
"""The numbers in a line of the cache."""
_ROOT_THREE = 3**0.5
_ONE, _TWO, _THREE = map(np.uint32, (1, 2, 3))
"""An unsigned index needs no test for its sign."""
_FARTHEST_NORMAL, _SECANTS = 7.0, 6


@inline
def _log_at(law: Row, score: float) -> float:
    place = (score + REACH) * (law.size / (2 * REACH)) - 0.5
    node = min(max(int(place), 0), law.size - 2)
    level: float = law[node] + (place - node) * (law[node + 1] - law[node])
    return level


@inline
def _score_of(law: Row, level: float, node: int) -> float:
    """The inverse of `_log_at`, by a search from this node."""
    while node > 0 and law[node] > level:
        node -= 1
    while node < law.size - 2 and law[node + 1] < level:
        node += 1
    share: float = (level - law[node]) / max(law[node + 1] - law[node], 1e-12)
    return (node + 0.5 + share) * (2 * REACH / law.size) - REACH


@inline
def fetch(table: Row) -> float:
    """Read in order, a table comes from memory ahead of need. Few paths reach its first and last fifths."""
    total = 0.0
    for index in range(table.size // 5, table.size - table.size // 5, _LINE):
        total += table[index]
    return total


@part_of_kernel
def to_logs(law: Row, scores: Row, logs: Row, nodes: Bits) -> None:
    for path in lanes(scores.size):
        place = (scores[path] + REACH) * (law.size / (2 * REACH)) - 0.5
        node = np.int32(min(max(place, 0.0), law.size - 2.0))
        nodes[path], logs[path] = node, place - node
    for path in range(scores.size):  # This loop is scalar, as gathers are slower.
        low = law[nodes[path]]
        logs[path] = low + logs[path] * (law[nodes[path] + _ONE] - low)


@part_of_kernel
def _to_scores(law: Row, logs: Row, scores: Row) -> None:
    """Each search begins at a guess, from a table that is densest around the median."""
    size, guesses, node = law.size, np.empty(_GUESSES + 2), 0
    middle, width = law[size // 2], law[5 * size // 8] - law[3 * size // 8] + SMALL
    for index in range(_GUESSES + 2):
        even = min(max(2 * index / _GUESSES - 1, -0.999), 0.999)
        level = middle + width * even / (1 - abs(even))
        while node < size - 2 and law[node + 1] < level:
            node += 1
        guesses[index] = node + min(max((level - law[node]) / (law[node + 1] - law[node] + SMALL), 0.0), 0.999)
    for path in lanes(logs.size):
        scores[path] = (1 + (logs[path] - middle) / (width + abs(logs[path] - middle))) * (_GUESSES / 2)
    for path in range(logs.size):
        index = min(max(int(scores[path]), 0), _GUESSES)
        guess = guesses[index] + (scores[path] - index) * (guesses[index + 1] - guesses[index])
        scores[path] = _score_of(law, logs[path], min(max(int(guess), 0), size - 2))


@part_of_kernel
def advance(
    table: Row, rows: int, columns: int, scores: Row, normals: Row, drag: float, work: Grid, nodes: Bits
) -> None:
    """`ending`, for each path in place."""
    shares, ways, above = work[0], work[1], table[columns:]
    for path in lanes(scores.size):
        place = min(max((scores[path] + REACH) * (rows / (2 * REACH)) - 0.5, 0.0), rows - 1.000001)
        nodes[path], shares[path] = np.int32(place) * np.int32(columns), place - np.int32(place)
    if columns == POWERS:
        for path in range(scores.size):
            at, z = nodes[path], normals[path] - drag
            low = table[at] + z * (table[at + _ONE] + z * (table[at + _TWO] + z * table[at + _THREE]))
            high = above[at] + z * (above[at + _ONE] + z * (above[at + _TWO] + z * above[at + _THREE]))
            scores[path] = low + shares[path] * (high - low)
        return
    for path in lanes(scores.size):
        way = (normals[path] - drag + NORMALS) * ((columns - 1) / (2 * NORMALS))
        column = np.int32(min(max(way, 0.0), columns - 2.0))
        nodes[path], ways[path] = nodes[path] + np.uint32(column), way - column
    for path in range(scores.size):
        at = nodes[path]
        low = table[at] + ways[path] * (table[at + _ONE] - table[at])
        high = above[at] + ways[path] * (above[at + _ONE] - above[at])
        scores[path] = low + shares[path] * (high - low)


@kernel
def walk(
    laws: Grid,
    tables: Row,
    shapes: Indices,
    terms: Grid,
    normals: Cube,
    asset: int,
    rows: Indices,
    spots: Cube,
    details: Array,
) -> None:
    """One asset's `spots` at some rows, from those in the first.

    The first three are tables. `terms` is (step, [the forward's random part and its floor at the step's start, that
    part's growth, cash, what a quanto takes from the normal, the growth's log beyond `carry`]). `details` is (detail,
    step, asset, path): if it has any, the random part's log return and the score at its start are left there.
    """
    paths, next_row = spots.shape[2], 1
    scores, logs, beyond = np.zeros(paths), np.zeros(paths), np.empty(paths)
    work, nodes = np.empty((2, paths)), np.empty(paths, np.uint32)
    for step in range(rows[-1]):
        before, after, (first, count, columns) = laws[step], laws[step + 1], shapes[step]
        random, floor, growth = terms[step, 0], terms[step, 1], terms[step, 2]
        fresh, outlying = before[-1] == before[0], 0
        if not step:
            start = spots[0, asset]
            for path in lanes(paths):
                logs[path] = log(max(start[path] - floor, 0.0) / random + SMALL)
            if not fresh:
                _to_scores(before, logs, scores)
        for path in range(paths):
            outlying += abs(logs[path]) > 1e-14 if fresh else abs(scores[path]) > _EDGE
        for path in range(paths if outlying else 0):
            held = min(max(scores[path], -_EDGE), _EDGE)
            beyond[path] = logs[path] if fresh else 0.0
            if held != scores[path]:
                beyond[path], scores[path] = _log_at(before, scores[path]) - _log_at(before, held), held
        if len(details):
            moves, kept = details[0, step, asset], details[1, step, asset]
            for path in range(paths):
                moves[path], kept[path] = -logs[path], scores[path]
        table = tables[first : first + count * columns]
        work[0, 0] = fetch(table) + (fetch(after) if step + 1 == rows[next_row] and after.size < 8 * paths else 0.0)
        advance(table, count, columns, scores, normals[step, asset], terms[step, 4], work, nodes)
        for path in range(paths if outlying else 0):
            if beyond[path]:
                near = min(max(int((scores[path] + REACH) * (after.size / (2 * REACH))), 0), after.size - 2)
                scores[path] = _score_of(after, _log_at(after, scores[path]) + beyond[path], near)
        if step + 1 == rows[next_row]:
            to_logs(after, scores, logs, nodes)
            ends, left = spots[next_row, asset], max(floor * growth - terms[step, 3], 0.0)
            for path in lanes(paths):
                ends[path] = random * growth * exp(logs[path]) + left
            next_row += 1
        if len(details):  # Every step then ends in a row.
            moves = details[0, step, asset]
            for path in range(paths):
                moves[path] += logs[path]


@kernel
def retrace(laws: Grid, tables: Row, shapes: Indices, terms: Grid, spots: Cube, asset: int, normals: Cube) -> None:
    """The inverse of `walk` from today: one asset's normals, from its spots at every row."""
    paths = spots.shape[2]
    scores, targets, logs, ends, slopes = np.zeros((5, paths))
    work, nodes, tried = np.empty((2, paths)), np.empty(paths, np.uint32), np.empty(paths)
    for step in range(len(shapes)):
        (first, count, columns), normal, spot = shapes[step], normals[step, asset], spots[step + 1, asset]
        table, growth = tables[first : first + count * columns], terms[step, 2]
        left, random = max(terms[step, 1] * growth - terms[step, 3], 0.0), terms[step, 0] * growth
        for path in lanes(paths):
            logs[path] = log(max(spot[path] - left, 0.0) / random + SMALL)
        _to_scores(laws[step + 1], logs, targets)
        for attempt in range(_SECANTS):  # The score is nearly linear in the normal, so secants soon find it.
            for path in range(paths):
                logs[path], ends[path] = ends[path], scores[path]
            advance(table, count, columns, ends, normal, terms[step, 4], work, nodes)
            for path in range(paths):
                way = normal[path] - tried[path]
                if attempt and abs(way) > 1e-9 and (ends[path] - logs[path]) * way > 0:
                    slopes[path] = (ends[path] - logs[path]) / way
                move = (
                    min(max((targets[path] - ends[path]) / slopes[path], -2.0), 2.0)
                    if attempt and slopes[path]
                    else 0.1
                )
                tried[path], normal[path] = (
                    normal[path],
                    min(max(normal[path] + move, -_FARTHEST_NORMAL), _FARTHEST_NORMAL),
                )
        for path in range(paths):
            scores[path], slopes[path] = targets[path], 0.0


@kernel
def shape_of(table: Grid, after: Row, rule: Grid, drag: float, shape: Grid) -> None:
    """(start, [b, c, g]): a step's log is about b·z + c·z² beside a constant, and a quanto multiplies its mean by g."""
    for row in range(len(shape)):
        score = (row + 0.5) * (2 * REACH / len(shape)) - REACH
        low, middle = _log_at(after, ending(table, score, -_ROOT_THREE)), _log_at(after, ending(table, score, 0.0))
        high, plain, dragged = _log_at(after, ending(table, score, _ROOT_THREE)), SMALL, SMALL
        for point in range(rule.shape[1] if drag else 0):
            normal = rule[0, point]
            level = rule[1, point] * exp(_log_at(after, ending(table, score, normal)) - middle)
            plain, dragged = plain + level, dragged + level * exp(-drag * (normal + drag / 2))
        shape[row, 0], shape[row, 1] = (high - low) / (2 * _ROOT_THREE), (high - 2 * middle + low) / 6
        shape[row, 2] = dragged / plain


@kernel
def describe(shapes: Cube, terms: Grid, normals: Cube, asset: int, starts: Cube, details: Array) -> None:
    """From what `walk` left to the whole spot's moves, variances, leverage and, if there is a row for it, surplus."""
    shares, growths, rows = np.empty(normals.shape[2]), np.empty(normals.shape[2]), shapes.shape[1]
    for step in range(len(terms)):
        floor, excess, shape = terms[step, 1], terms[step, 5], shapes[step]
        moves, sizes, bends = details[0, step, asset], details[1, step, asset], details[2, step, asset]
        start, normal = starts[step, asset], normals[step, asset]
        for path in range(shares.size):
            place = (sizes[path] + REACH) * (rows / (2 * REACH)) - 0.5
            row = min(max(int(place), 0), rows - 2)
            sizes[path] = shape[row, 0] + (place - row) * (shape[row + 1, 0] - shape[row, 0])
            bends[path] = shape[row, 1] + (place - row) * (shape[row + 1, 1] - shape[row, 1])
            growths[path] = shape[row, 2] + (place - row) * (shape[row + 1, 2] - shape[row, 2])
        for path in range(shares.size):  # These are the random part's, of the spot.
            shares[path] = max(1 - floor / max(start[path], SMALL), SMALL)
        if floor:
            for path in range(shares.size):
                moves[path] = log(1 + shares[path] * (exp(moves[path]) - 1) + SMALL)
        if len(details) > 3:
            surplus = details[3, step, asset]
            for path in range(shares.size):
                surplus[path] = excess + log(1 + shares[path] * (growths[path] - 1))
        for path in range(shares.size):
            share, deviation = shares[path], sizes[path] + bends[path] * normal[path]
            moves[path] += excess
            sizes[path] = share * deviation * share * deviation
            # A step's bend is half of how far its deviation moves with its normal.
            bends[path] = share * (2 * bends[path] + deviation * deviation * (1 - share)) / (sizes[path] + SMALL)
