"""Paths through one asset's fitted leverage.

Between steps a path is carried as its *place*, from 0 to 1 on the last step's axis. Its place and its variance give the
coordinate at which the next step starts, Heston's return moves that, and the new place gives its level.
"""

import numpy as np

from requote.engine.numerics.arrays import SMALL, Array, Bits, Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, kernel, part_of_kernel
from requote.engine.numerics.vectormath import exp, lanes, log, rough_log

_ONE, _TWO, _THREE = map(np.uint32, (1, 2, 3))
"""An unsigned index needs no test for its sign."""
_FARTHEST = 3.0
"""The most that one step takes a log level beyond its table."""


@inline
def _lagrange(way: float) -> tuple[float, float, float, float]:
    """The weights of four evenly spaced values, so far from the second towards the third."""
    inner, outer = way * (way - 1) * (1 / 6), (way + 1) * (way - 2) * 0.5
    return inner * (2 - way), outer * (way - 1), -outer * way, inner * (way + 1)


@inline
def _cubic(values: Row, at: np.uint32, weights: tuple[float, float, float, float]) -> float:
    low: float = weights[0] * values[at] + weights[1] * values[at + _ONE]
    high: float = weights[2] * values[at + _TWO] + weights[3] * values[at + _THREE]
    return low + high


@part_of_kernel
def _find_starts(table: Grid, axis: Row, places: Row, volatilities: Row, starts: Row, work: Grid, cells: Bits) -> None:
    """By cubics in the table (node of the variance, place). The `axis` is the variance's."""
    rows, columns = table.shape
    ways, rises, values, width = work[0], work[1], table.reshape(-1), np.uint32(columns)
    offset, first, scale = axis[0], axis[1], axis[2]
    for path in lanes(places.size):
        node = min(max((rough_log(volatilities[path] ** 2 + offset) - first) * scale, 0.0), rows - 1.0)
        row = np.int32(min(max(node - 1, 0.0), rows - 4.0))
        rises[path], cells[path] = node - 1 - row, row * np.int32(columns)
    for path in lanes(places.size):
        place = places[path] * (columns - 1) - 1
        column = np.int32(min(max(place, 0.0), columns - 4.0))
        ways[path], cells[path] = place - column, cells[path] + np.uint32(column)
    for path in range(places.size):  # This loop is scalar, as gathers are slower.
        along, across, at = _lagrange(ways[path]), _lagrange(rises[path]), cells[path]
        low = across[0] * _cubic(values, at, along) + across[1] * _cubic(values, at + width, along)
        high = across[2] * _cubic(values, at + _TWO * width, along)
        starts[path] = low + high + across[3] * _cubic(values, at + _THREE * width, along)


@kernel
def starts_at(table: Grid, axis: Row, variances: Row, count: int) -> Grid:
    """(variance, place): where paths would start from so many even places, kept in rising order."""
    starts, places, volatilities = np.empty((variances.size, count)), np.empty(count), np.empty(count)
    work, cells = np.empty((2, count)), np.empty(count, np.uint32)
    for node in range(variances.size):
        for index in range(count):
            places[index], volatilities[index] = index / (count - 1), np.sqrt(variances[node])
        _find_starts(table, axis, places, volatilities, starts[node], work, cells)
        for index in range(1, count):
            starts[node, index] = max(starts[node, index], starts[node, index - 1])
    return starts


@kernel
def refined(values: Row, count: int) -> Row:
    """Values at even places, read at so many by cubics."""
    found = np.empty(count)
    for index in range(count):
        place = index * (values.size - 1) / (count - 1) - 1
        cell = np.uint32(min(max(place, 0.0), values.size - 4.0))
        found[index] = _cubic(values, cell, _lagrange(place - cell))
    return found


@part_of_kernel
def _find_places(axis: Row, coordinates: Row, places: Row) -> None:
    """They may lie beyond 0 and 1."""
    centre, per_width, first, per_span = axis[0], 1 / axis[1], axis[2], 1 / axis[3]
    for path in lanes(places.size):
        way = (coordinates[path] - centre) * per_width
        size = rough_log(abs(way) + np.sqrt(1 + way * way))
        places[path] = ((size if way > 0 else -size) - first) * per_span


@inline
def _log_at(table: Row, place: float) -> float:
    """By straight lines, which go on beyond the table for some way."""
    way = place * (table.size - 1)
    cell = np.uint32(min(max(way, 0.0), table.size - 2.0))
    found: float = table[cell] + min(max((way - cell) * (table[cell + _ONE] - table[cell]), -_FARTHEST), _FARTHEST)
    return found


@inline
def _place_of(table: Row, level: float) -> tuple[float, float]:
    """The inverse of `_log_at` within the table, and how far the log level lies beyond it."""
    low, high, held = 0, table.size - 1, min(max(level, table[0]), table[-1])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[middle] <= held else (low, middle)
    return (low + (held - table[low]) / (table[high] - table[low] + SMALL)) / (table.size - 1), level - held


@part_of_kernel
def _find_logs(table: Row, places: Row, logs: Row, cells: Bits) -> None:
    """`_log_at`, for each path."""
    for path in lanes(places.size):
        way = places[path] * (table.size - 1)
        cell = np.int32(min(max(way, 0.0), table.size - 2.0))
        cells[path], logs[path] = cell, way - cell
    for path in range(places.size):
        low = table[cells[path]]
        logs[path] = low + min(max(logs[path] * (table[cells[path] + _ONE] - low), -_FARTHEST), _FARTHEST)


@part_of_kernel
def _shape(
    axis: Row, table: Row, middles: Row, variances: Row, slopes: Row, bends: Row, work: Grid, cells: Bits
) -> None:
    """The leverage around these coordinates, and the slope of its log against the log level."""
    places, low, middle, high = work[0], work[1], work[2], work[3]
    for side in range(3):
        logs = work[1 + side]
        for path in range(places.size):
            logs[path] = middles[path] + (side - 1) * np.sqrt(variances[path])
        _find_places(axis, logs, places)
        _find_logs(table, places, logs, cells)
    for path in range(places.size):
        slopes[path] = (high[path] - low[path]) / (2 * np.sqrt(variances[path]) + SMALL)
    for path in range(places.size):
        bends[path] = 4 * (high[path] - 2 * middle[path] + low[path]) / ((high[path] - low[path]) ** 2 + SMALL)


@kernel
def walk(
    tables: Cube,
    variance_axes: Grid,
    axes: Grid,
    logs: Grid,
    terms: Grid,
    moves: Cube,
    volatilities: Cube,
    variances: Cube,
    asset: int,
    rows: Indices,
    spots: Cube,
    details: Array,
) -> None:
    """One asset's `spots` at some rows, from those in the first.

    The first four are a `Leverage`'s, and the three cubes Heston's. `terms` is (step, [the forward's random part and
    its floor at the step's start, that part's growth, cash, what a quanto takes for each unit of volatility]).
    `details` is (detail, step, asset, path). If it has any, the second gets the random part's log at a step's end
    without a quanto's drag, and the last two what `_shape` gives.
    """
    paths, next_row = spots.shape[2], 1
    # Rows that were unpacked from one array would not be known to be contiguous, and their loops would be scalar.
    places, beyond, starts, ends = np.empty(paths), np.empty(paths), np.empty(paths), np.empty(paths)
    levels, work, cells = np.empty(paths), np.empty((4, paths)), np.empty(paths, np.uint32)
    today = logs[0, 0] == logs[0, -1]
    for path in lanes(paths):
        beyond[path] = log(max(spots[0, asset, path] - terms[0, 1], 0.0) / terms[0, 0] + SMALL)
    for path in range(paths):
        if today:  # From other spots than today's, the first step is taken in proportion.
            places[path], beyond[path] = 0.0, beyond[path] * (abs(beyond[path]) > 1e-14)
        else:
            places[path], beyond[path] = _place_of(logs[0], beyond[path])
    for step in range(rows[-1]):
        early, late, move = volatilities[step, asset], volatilities[step + 1, asset], moves[step, asset]
        table, axis, drag = logs[step + 1], axes[step], terms[step, 4] / 2
        _find_starts(tables[step], variance_axes[step], places, early, starts, work, cells)
        for path in range(paths):
            ends[path] = starts[path] + move[path]
        if len(details):
            for path in range(paths):
                starts[path] += move[path] / 2
            slopes, bends = details[2, step, asset], details[3, step, asset]
            _shape(axis, table, starts, variances[step, asset], slopes, bends, work, cells)
        if len(details) and drag:
            undragged = details[1, step, asset]
            _find_places(axis, ends, places)
            _find_logs(table, places, undragged, cells)
            for path in range(paths):
                undragged[path] += beyond[path]
        for path in range(paths if drag else 0):
            ends[path] -= drag * (early[path] + late[path])
        _find_places(axis, ends, places)
        seen, outlying = step + 1 == rows[next_row], 0
        if seen:
            _find_logs(table, places, levels, cells)
            for path in range(paths):
                levels[path] += beyond[path]
        for path in range(paths):
            outlying += (beyond[path] != 0) | (abs(places[path] - 0.5) > 0.5)
        for path in range(paths if outlying else 0):  # A level beyond the table moves in proportion to its end.
            if beyond[path] != 0 or abs(places[path] - 0.5) > 0.5:
                places[path], beyond[path] = _place_of(table, _log_at(table, places[path]) + beyond[path])
        if seen:
            spot, random = spots[next_row, asset], terms[step, 0] * terms[step, 2]
            left = max(terms[step, 1] * terms[step, 2] - terms[step, 3], 0.0)
            for path in lanes(paths):
                spot[path] = random * exp(levels[path]) + left
            next_row += 1


@kernel
def describe(terms: Grid, carry: Row, leans: Row, variances: Cube, asset: int, spots: Cube, details: Array) -> None:
    """From what `walk` left to the whole spot's moves, surplus, variances and leverage.

    `leans` are each step's covariance of the return with the root of its variance, over that root.
    """
    shares = np.empty(spots.shape[2])
    for step in range(len(terms)):
        random, floor, growth = terms[step, 0], terms[step, 1], terms[step, 2]
        moves, surplus = details[0, step, asset], details[1, step, asset]
        sizes, bends = details[2, step, asset], details[3, step, asset]
        start, variance, excess = spots[step, asset], variances[step, asset], np.log(growth) - carry[step]
        end, cash = spots[step + 1, asset], min(terms[step, 3], floor * growth)
        for path in lanes(shares.size):
            moves[path] = log((end[path] + cash + SMALL) / (start[path] + SMALL)) - carry[step]
        for path in range(shares.size):
            shares[path], surplus[path] = surplus[path], excess
        for path in lanes(shares.size if terms[step, 4] else 0):
            surplus[path] = log((end[path] + cash + SMALL) / (random * exp(shares[path]) + floor + SMALL)) - carry[step]
        for path in range(shares.size):  # These are the random part's, of the spot.
            shares[path] = max(1 - floor / max(start[path], SMALL), SMALL)
        for path in range(shares.size):
            own = bends[path] + leans[step] / (variance[path] * sizes[path] + SMALL)
            bends[path] = (own + 1 - shares[path]) / shares[path]
        for path in range(shares.size):
            sizes[path] = (shares[path] * sizes[path]) ** 2 * variance[path]
