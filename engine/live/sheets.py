"""Some of a live book's positions, with their records laid end to end, so that one tick is a few passes over arrays."""

import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from requote.engine.anchors.proxy import Figures
from requote.engine.anchors.refinement import WORN
from requote.engine.books.lines import Entry, Line
from requote.engine.books.sums import ANCHOR, APPROXIMATION, PARTS, Summands
from requote.engine.live.readings import Readings
from requote.engine.live.records import Reach, Record
from requote.engine.live.templates import FALSE, TRUE, Column
from requote.engine.numerics.arrays import Flags, Grid, Indices, Row
from requote.engine.numerics.codec import Codec
from requote.engine.spec.results import Estimate
from requote.engine.statistics.estimate import interval
from requote.engine.statistics.run import REPLICATES

_QUANTILE = interval(0.0, 1.0, REPLICATES - 1)[1]


STANDING = np.dtype(
    [
        *((name, np.int64) for name in ("line", "kind", "attempts")),
        *((name, np.float64) for name in ("error", "remainder", "target", "work")),
        *((name, np.bool_) for name in ("converged", "worn", "provisional", "failed")),
    ]
)
"""How a line stands in one market. The error, remainder and target of its price are as in the total."""
Standings = NDArray[np.void]


class Tally(NamedTuple):
    """What some sheets tell of a valuation."""

    unfinished: Indices
    """Those that tell nothing else, because they have `lacking` lines that may yet be quoted."""
    lacking: Indices
    """The lines whose records don't hold."""
    standings: Standings = np.empty(0, STANDING)
    summands: Summands = Summands.joined([])

    @classmethod
    def joined(cls, each: Sequence["Tally"]) -> "Tally":
        *arrays, summands = zip(*each, strict=True)
        unfinished, lacking, standings = map(np.concatenate, arrays)
        return cls(unfinished, lacking, standings, Summands.joined(summands))


def _write(tally: Tally) -> bytes:
    """It passes through the store at each tick, so errors are short numbers, and a line's sources are written once."""
    file, (figures, values, errors, sources) = io.BytesIO(), tally.summands
    firsts = np.flatnonzero(figures == 0)
    for array in (*tally[:-1], figures.astype(np.int32), values, errors.astype(np.float32), sources[firsts]):
        np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _read(data: bytes) -> Tally:
    file = io.BytesIO(data)
    unfinished, lacking, standings, figures, values, errors, sources = (np.load(file) for _ in range(7))
    summands = Summands(
        figures.astype(np.int64), values, errors.astype(np.float64), sources[(figures == 0).cumsum() - 1]
    )
    return Tally(unfinished, lacking, standings, summands)


TALLY = Codec(_write, _read, dense=True)


class Layout(NamedTuple):
    """A sheet's positions, and its lines."""

    entries: Sequence[Entry]
    lines: Sequence[Line]
    numbers: Indices
    """Each line's among the book's."""
    counted: Flags
    """A line with positions on several sheets is counted on the first."""
    figures: Sequence[Indices]
    """The total's `figures_of` each."""


class Sheet:
    """It serves for as long as its records do."""

    def __init__(self, layout: Layout, records: Sequence[Record]) -> None:
        self._layout, self.records = layout, records
        sizes, rooms = ([getattr(each, name).size for each in records] for name in ("offsets", "rooms"))
        self._firsts, self._first_rooms = (np.cumsum([0, *each])[:-1] for each in (sizes, rooms))
        self._offsets, self._rooms = _joined(records, "offsets"), _joined(records, "rooms")
        self._errors = _joined(records, "errors").reshape(-1, len(PARTS))
        self._fixed_variances = (self._errors**2).sum(1)
        self._groups = _joined(records, "groups", np.int64) + np.repeat(self._first_rooms, sizes)
        self._rates = np.repeat([each.rate for each in records], sizes)
        self._since = np.repeat([each.reach.ruler.since if each.reach else 0.0 for each in records], sizes)
        self._quantities = np.array([line.quantity for line in layout.lines])
        self._currencies = np.array([line.currency for line in layout.lines], np.int64)
        self._converged = np.array([each.converged for each in records], bool)
        self._slacks, self._versions = np.array([(each.slack, each.version) for each in records]).reshape(-1, 2).T
        self._standings = standings = np.zeros(len(records), STANDING)
        standings["line"], standings["kind"] = layout.numbers, [each.sources[0] for each in records]
        for name in ("attempts", "work", "provisional", "failed"):
            standings[name] = [getattr(each, name) for each in records]
        standings["target"] = [each.target for each in records]
        reaches = zip(self._firsts, (each.reach for each in records), strict=True)
        self._rights = [(first, reach) for first, reach in reaches if reach and reach.right]
        self._lay_out_sums()
        self._lay_out_text()

    def _lay_out_sums(self) -> None:
        layout, counts = self._layout, [each.summed.size for each in self.records]
        summed, owners = _joined(self.records, "summed", np.int64), np.repeat(np.arange(len(counts)), counts)
        figures = [own[:count] for own, count in zip(layout.figures, counts, strict=True)]
        kept = (summed >= 0) & layout.counted[owners]
        self._owners, self._summed = owners[kept], (summed + self._firsts[owners])[kept]
        self._figures = np.concatenate([np.empty(0, np.int64), *figures])[kept]
        self._sources = np.array([each.sources for each in self.records], np.int64).reshape(-1, 4)[self._owners]

    def _lay_out_text(self) -> None:
        places, texts, shown = {line: at for at, line in enumerate(self._layout.lines)}, [], []
        for entry in self._layout.entries:
            label, quantity = to_json(entry.id), to_json(entry.quantity)
            if not isinstance(entry.line, Line):
                texts.append(_FAILED % (label, quantity, entry.line.model_dump_json().encode()))
            elif (record := self.records[places[entry.line]]).failed:
                texts.append(_FAILED % (label, quantity, record.text))
            else:
                texts.append(_SUCCEEDED % (label, quantity, label, record.text))
                shown.append(places[entry.line])
        self.text = b",".join(texts)
        """The members of `positions`, as a template."""
        holes = [self.records[at].holes for at in shown]
        firsts = np.repeat(self._firsts[shown], [each.size for each in holes])
        self._holes = np.concatenate([np.empty(0, np.int64), *holes]) + len(Column) * firsts

    def at(self, figures: Sequence[Grid], readings: Readings, version: int) -> tuple[Standings, Summands, Row]:
        """From each record's `figures`. The last are the numbers that fill its text."""
        values, noise, remainder = np.hstack([np.empty((len(Figures._fields), 0)), *figures])[:3]
        variances, firsts, layout = noise**2 + remainder**2, self._firsts, self._layout
        needs = np.bincount(self._groups, variances, self._rooms.size) / self._rooms
        shortfalls = np.where(self._converged, np.maximum.reduceat(needs, self._first_rooms), np.inf)
        table = np.empty((values.size, len(Column)))
        table[:, Column.VALUE] = values + self._offsets * np.exp(self._rates * (readings.now - self._since))
        table[:, Column.ERROR] = np.sqrt(variances + self._fixed_variances)
        prices, errors = table[firsts, Column.VALUE], table[firsts, Column.ERROR]
        table[firsts, Column.NOISE] = noise[firsts]
        table[firsts, Column.APPROXIMATION] = np.hypot(remainder[firsts], self._errors[firsts, APPROXIMATION])
        table[firsts, Column.CONVERGED] = np.where(shortfalls <= 1, TRUE, FALSE)
        table[firsts, Column.LOW], table[firsts, Column.HIGH] = prices - _QUANTILE * errors, prices + _QUANTILE * errors
        for first, reach in self._rights:
            _write_bounds(table[first], reach, variances[first] ** 0.5, readings)

        weights = self._quantities * readings.fx[self._currencies]
        parts, quantities = self._errors[self._summed], weights[self._owners]
        parts[:, ANCHOR] = np.hypot(parts[:, ANCHOR], noise[self._summed])
        parts[:, APPROXIMATION] = np.hypot(parts[:, APPROXIMATION], remainder[self._summed])
        amounts = quantities * table[self._summed, Column.VALUE]
        standings = self._standings.copy()
        standings["error"], standings["remainder"] = np.abs(weights) * errors, weights * remainder[firsts]
        standings["target"] *= np.abs(weights)
        standings["converged"], standings["worn"] = shortfalls <= 1, shortfalls > WORN * self._slacks
        standings["attempts"] *= self._versions == version
        summands = Summands(self._figures, amounts, quantities[:, None] * parts, self._sources)
        return standings[layout.counted], summands, table.ravel()[self._holes]


def _write_bounds(row: Row, reach: Reach, path_error: float, readings: Readings) -> None:
    assert reach.right
    price = Estimate(value=row[Column.VALUE], std_error=row[Column.ERROR])
    holding = Estimate(value=price.value, std_error=path_error)
    bounds, ends = reach.right.bracket.bounds(holding, reach.immediate(readings), price, _QUANTILE)
    row[Column.LOW :] = *ends, *vars(bounds.lower).values(), *vars(bounds.upper).values()


_FAILED = b'{"id":%b,"quantity":%b,"status":"failed","result":null,"error":%b}'
_SUCCEEDED = b'{"id":%b,"quantity":%b,"status":"succeeded","result":{"id":%b,%b},"error":null}'


def _joined(records: Sequence[Record], name: str, kind: type = np.float64) -> Row:
    return np.concatenate([np.empty(0, kind), *(getattr(each, name) for each in records)])
