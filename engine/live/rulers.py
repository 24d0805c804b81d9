"""Where a position lies on its proxy, straight from a market's `Readings`.

A quote finds that by resolving its trade and asking its anchor's `Directions`. A ruler holds the outcome of all that
for one market, so that for the next only the numbers that have moved must be read.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from requote.engine.anchors.directions import (
    CURVES,
    REFIT,
    ROUGH_QUOTES,
    Family,
    curve_of,
    is_quoted,
    least_squares,
)
from requote.engine.anchors.origin import REACH, Origin, Passage
from requote.engine.anchors.proxy import Place
from requote.engine.cases.risk_factors import DIVIDENDS, MODEL
from requote.engine.cases.trade import Trade
from requote.engine.live.readings import Readings, block_of
from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.codec import IndicesField, RowField
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.spec.times import SAME_TIME

_NUMBERS, _FIXED = 0, -1.0
"""In the place of a curve's power; and the source of a reading that no tick can move."""
_SOURCE, _OFFSET, _DRIFT, _WEIGHT, _FIT = range(5)
_MOMENT = 1e-6
"""Years."""


class _Rule(NamedTuple):
    """That of one family of directions."""

    block: int
    power: int
    table: Grid
    """A column for each reading: its source, offset, drift in time and weight; then a row for each shape of the least
    squares' matrix, and one of the shape's own readings."""
    rest: float
    """The scales of its first shape that a unit of what the shapes leave counts for."""
    spot: int
    refit: float
    """A new fit of a surface adds so much to that, for each scale by which this spot has moved."""
    until: float


@dataclass(frozen=True)
class Ruler:
    """It holds from its own market's time up to `until`, for as long as each spot stays within its `box`."""

    since: float
    until: float
    spot_blocks: IndicesField
    box: RowField
    """Each spot's least, then each one's most."""
    families: IndicesField
    """For each `_Rule` in turn: its block, its power, its counts of readings and of shapes, and its spot."""
    factors: RowField
    """For each: its `rest` and its `refit`."""
    tables: RowField

    @classmethod
    def of(cls, rules: Sequence[_Rule], assets: Sequence[int], box: Grid, since: float, until: float) -> "Ruler":
        counts = [(each.table.shape[1], (len(each.table) - _FIT) // 2) for each in rules]
        families = [(each.block, each.power, *count, each.spot) for each, count in zip(rules, counts, strict=True)]
        return cls(
            since=since,
            until=max(min([until, *(each.until for each in rules)]), since),
            spot_blocks=np.array([block_of("spot", asset) for asset in assets]),
            box=box.ravel(),
            families=np.array(families, np.int64).ravel(),
            factors=np.array([(each.rest, each.refit) for each in rules]).ravel(),
            tables=np.concatenate([np.empty(0), *(each.table.ravel() for each in rules)]),
        )

    def place(self, today: Readings) -> Place | None:
        """None if it doesn't reach that market. The assets must have the shapes that they had."""
        if not self.since <= today.now <= self.until:
            return None
        at, unexplained = _place(today.numbers, today.starts, today.now, self.since, *self._arrays)
        return Place(at, unexplained) if unexplained <= REACH else None

    @cached_property
    def _arrays(self) -> tuple[Any, ...]:
        return self.spot_blocks, self.box, self.families.reshape(-1, 5), self.factors.reshape(-1, 2), self.tables


def rules_for(
    origin: Origin, passage: Passage, scales: Row, assets: Sequence[int], readings: Readings
) -> Iterator[_Rule]:
    """The `passage` is from the origin to the market of these readings."""
    first, today = 0, passage.today
    for family in origin.directions.families:
        own, first = scales[first : first + len(family.shapes)], first + len(family.shapes)
        block, power, columns, kept, until = _columns(family, origin.trade, today, assets, readings)
        shapes = family.readings[:, kept] * columns[_WEIGHT]
        fit, unit = least_squares(shapes)
        table = np.vstack([columns, fit / own[:, None], shapes * own[:, None]])
        if family.kind == "spot":  # It is read as it was before the proportional dividends since.
            share = passage.shares[family.asset]
            table[_OFFSET] = share * table[_OFFSET] - (1 - share) * readings.block(block)
            table[_WEIGHT] /= share
        rest, spot, refit = 1 / (unit * own[:1].prod()), 0, 0.0
        if family.kind == "volatility" and family.asset is not None and is_quoted(origin.trade.market, family.asset):
            rest, spot = ROUGH_QUOTES * rest, family.asset
            refit = ROUGH_QUOTES * REFIT * scales[spot] / origin.trade.market.spots[spot] / own[0]
        yield _Rule(block, power, table, rest, spot, refit, until)


def _columns(
    family: Family, earlier: Trade, today: Trade, assets: Sequence[int], readings: Readings
) -> tuple[int, int, Grid, Indices, float]:
    """Its block and its power; a table's first rows; which readings those are of; and when the first of them lapses."""
    kind, asset, now, reading = family.kind, family.asset, readings.now, family.read(today)
    assert reading
    kept, block = np.flatnonzero(reading.weights), 0
    if not kind.startswith(MODEL):
        block = block_of(
            kind, None if asset is None else assets[asset], readings.currencies.index(today.market.currency)
        )
    if kind in CURVES or (kind == "volatility" and not is_quoted(earlier.market, asset)):
        old, new = (curve_of(each.market, kind, asset) for each in (earlier, today))
        if old.pillars.size or new.pillars.size:
            power, times = 2 if kind == "volatility" else 1, reading.sources[kept]
            offsets = reading.changes[kept] - new.averages(now, times, power)
            drifts = (old.averages(now - _MOMENT, times, power) - old.averages(now, times, power)) / _MOMENT
            until = min(times.min(initial=np.inf), old.pillars[old.pillars > now].min(initial=np.inf))
            return block, power, np.array([times, offsets, drifts, reading.weights[kept]]), kept, until - 2 * SAME_TIME
        kept = kept[:1]
    sources, until = _sources(family, reading.sources, today, assets, readings)[kept], math.inf
    if kind == "volatility" and asset is not None and is_quoted(earlier.market, asset):
        surface = earlier.market.surfaces[asset]
        until = surface.now + surface.marks.years[kept].min() - 2 * SAME_TIME
    numbers = readings.block(block)
    offsets = reading.changes[kept] - [
        numbers[min(int(each), numbers.size - 1)] if each >= 0 else 0 for each in sources
    ]
    return block, _NUMBERS, np.array([sources, offsets, 0 * offsets, reading.weights[kept]]), kept, until


def _sources(family: Family, own: Row, today: Trade, assets: Sequence[int], readings: Readings) -> Row:
    """The places in its block of a family's readings, from those in the trade's own market."""
    if family.kind == "correlation":
        ones, others = np.array(assets)[np.array(np.triu_indices(len(assets), 1))]
        pairs: Row = 1.0 * (ones * readings.assets + others)
        return pairs
    if family.kind in DIVIDENDS and family.asset is not None:
        # A trade has those that were paid since its anchor too, and may lack some that come after its end.
        paid = getattr(today.market, DIVIDENDS[family.kind])
        times = np.array([time for time, asset, _ in paid if asset == family.asset])
        sources = np.full(times.size, _FIXED)
        sources[times > readings.now] = np.flatnonzero(
            readings.ex_dates[family.kind, assets[family.asset]] <= times.max()
        )
        return sources
    if family.kind.startswith(MODEL):
        return np.full(own.size, _FIXED)
    if family.kind == "quanto_drag":
        return own + readings.currencies.index(today.market.currency)
    return own if family.kind == "volatility" and is_quoted(today.market, family.asset) else 0 * own


@kernel
def _place(
    numbers: Row,
    starts: Indices,
    now: float,
    since: float,
    spot_blocks: Indices,
    box: Row,
    families: Indices,
    factors: Grid,
    tables: Row,
) -> tuple[Row, float]:
    """The amount of each direction, and what they leave; which is infinite for a market that is out of reach."""
    directions, longest, first, start, unexplained = 0, 0, 0, 0, 0.0
    for family in range(len(families)):
        directions, longest = directions + families[family, 3], max(longest, families[family, 2])
    at, changes = np.zeros(directions), np.empty(longest)
    for spot in range(spot_blocks.size):
        if not box[spot] <= numbers[starts[spot_blocks[spot]]] <= box[spot_blocks.size + spot]:
            return at, math.inf
    for family in range(len(families)):
        block, power, count, shapes = families[family, 0], families[family, 1], families[family, 2], families[family, 3]
        low, high = starts[block], starts[block + 1]
        for each in range(count):
            source, number = tables[start + _SOURCE * count + each], 0.0
            if power != _NUMBERS:  # The anchor's average to that time drifts faster as the time comes nearer.
                drift = tables[start + _DRIFT * count + each] * (now - since) * (source - since) / (source - now)
                number = _average(numbers, low, (high - low) // 2, now, source, power) + drift
            elif source != _FIXED:
                number = numbers[min(low + int(source), high - 1)]  # One correlation may stand for all.
            number += tables[start + _OFFSET * count + each]
            changes[each] = number * tables[start + _WEIGHT * count + each]
            for shape in range(shapes):
                at[first + shape] += tables[start + (_FIT + shape) * count + each] * changes[each]
        for each in range(count):
            for shape in range(shapes):
                changes[each] -= at[first + shape] * tables[start + (_FIT + shapes + shape) * count + each]
            unexplained += (factors[family, 0] * changes[each]) ** 2
        unexplained += (factors[family, 1] * at[families[family, 4]]) ** 2
        first, start = first + shapes, start + (_FIT + 2 * shapes) * count
    distance = unexplained
    for direction in range(directions):
        distance += at[direction] ** 2
    return at, math.sqrt(unexplained) if distance <= REACH**2 else math.inf


@inline
def _average(numbers: Row, low: int, pillars: int, now: float, time: float, power: int) -> float:
    """As `Curve.averages`, for a block that begins at `low` and whose pillars are all after now."""
    after = 0
    while after < pillars and numbers[low + pillars + after] < time:
        after += 1
    if after == 0 or after == pillars:
        level: float = numbers[low + max(after - 1, 0)]
        return level
    near, far = numbers[low + pillars + after - 1], numbers[low + pillars + after]
    share = (time - near) / (far - near)
    first, second = numbers[low + after - 1], numbers[low + after]
    first, second = (first, second) if power == 1 else (first * first, second * second)
    average: float = ((1 - share) * first * (near - now) + share * second * (far - now)) / (time - now)
    return average if power == 1 else math.sqrt(average)
