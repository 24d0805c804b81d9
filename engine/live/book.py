"""A live book as a process keeps it from one valuation to the next: its lines, their records, and its sheets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from operator import is_
from typing import Protocol, cast

import numpy as np

from requote.engine.books.greeks import TotalGreeks
from requote.engine.books.lines import Line, give_seeds, net
from requote.engine.books.market import SharedMarket
from requote.engine.books.request import BookRequest
from requote.engine.books.targets import Targets
from requote.engine.live.readings import Readings
from requote.engine.live.records import Record, fixings_of
from requote.engine.live.references import as_book, held_by
from requote.engine.live.sheets import Layout, Sheet, Tally
from requote.engine.live.stored import Json, StoredMarket
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.caches import bytes_in
from requote.engine.numerics.pauses import may_pause
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import validate
from requote.engine.spec.errors import InvalidRequest
from requote.engine.spec.problems import Problem

SHEET_POSITIONS = 100
"""A sheet is laid out again whenever one of its records changes."""
_SETTINGS = ("model", "history", "greeks", "buckets", "method")
_POSITION_BYTES = 16_000
"""What a process holds for a position beside its record."""


class RecordStore(Protocol):
    """Where a live book's records are kept for all processes, each under its line's key."""

    def changed(self, since: int) -> tuple[int, Sequence[str]]:
        """A number that rises with each write; and the keys of those written after it was `since`."""

    def read(self, keys: Sequence[str]) -> Iterable[Record | None]: ...

    def write(self, records: Mapping[str, Record]) -> None: ...

    def forget(self, keys: Sequence[str]) -> None: ...

    def show(self, sheets: Mapping[int, tuple[bytes, Row]]) -> None:
        """Keep some sheets' templates and their numbers, for the valuation in progress."""


class Holdings:
    """A book's positions on a market with certain assets. Raises `InvalidRequest` as a book does."""

    def __init__(self, data: Json, stored: StoredMarket, seed: int) -> None:
        self.data, self.held, self._outline = data, held_by(data), _outline_of(stored)
        self.request = request = validate(BookRequest, as_book(data, stored))
        market, self.seed = SharedMarket(request), seed if request.seed is None else request.seed
        self.entries, self.lines = net(request, market)
        self.is_sound = all(isinstance(each.line, Line) for each in self.entries)
        give_seeds(self.lines, self.seed)
        self.currencies = np.array([line.currency for line in self.lines], np.int64)
        self.greeks = TotalGreeks(request, market, self.lines)
        self.targets = Targets(request.accuracy, self.greeks)

    def suits(self, stored: StoredMarket) -> bool:
        return _outline_of(stored) == self._outline

    @cached_property
    def keys(self) -> dict[Line, str]:
        """Each is a hash of all that a line's record depends on, the market aside."""
        settings, keys = repr([self.data.get(name) for name in _SETTINGS]), {}
        settings = f"{stream(settings):x}"
        for line in self.lines:
            may_pause()
            accuracy = self.targets.first(replace(line, fx=1.0))
            keys[line] = f"{stream(settings, line.fingerprint, accuracy.model_dump_json() if accuracy else ''):x}"
        return keys

    @cached_property
    def layouts(self) -> list[Layout]:
        numbers, layouts, seen = {line: number for number, line in enumerate(self.lines)}, [], set[Line]()
        for first in range(0, len(self.entries), SHEET_POSITIONS):
            may_pause()
            entries = self.entries[first : first + SHEET_POSITIONS]
            lines = list(dict.fromkeys(each.line for each in entries if isinstance(each.line, Line)))
            own, counted = np.array([numbers[each] for each in lines], int), [each not in seen for each in lines]
            layouts.append(
                Layout(entries, lines, own, np.array(counted, bool), list(map(self.greeks.figures_of, lines)))
            )
            seen.update(lines)
        return layouts


def _outline_of(stored: StoredMarket) -> tuple[object, ...]:
    """What the total's figures and the lines' currencies are numbered by."""
    market = stored.outline["market"]
    currencies = [(code, "spot" in terms) for code, terms in market.get("currencies", {}).items()]
    pillars = len(market["rate"]) if isinstance(market["rate"], list) else 1
    return *stored.indices, pillars, market.get("currency"), *currencies


class Moment:
    """Some holdings in one version of their market."""

    def __init__(self, holdings: Holdings, stored: StoredMarket) -> None:
        self.holdings, self._stored, self.version = holdings, stored, stored.version
        self.history = repr(stored.outline["fixings"])

    @cached_property
    def readings(self) -> Readings:
        return Readings(self._stored, self.holdings.held, self.holdings.request)

    @cached_property
    def market(self) -> SharedMarket:
        """Only quotes need it, and fixings that are new."""
        return SharedMarket(validate(BookRequest, as_book(self.holdings.data, self._stored)))


class KeptRecords:
    """A process's copy of a book's records. It outlives a change of the positions."""

    def __init__(self) -> None:
        self._kept: dict[str, Record | None] = {}
        self._weights: dict[str, int] = {}
        self._histories: dict[str, str] = {}
        """The latest history in which each is known to have its own fixings."""
        self._since = 0
        self._holdings: Holdings | None = None
        self._sheets: dict[int, Sheet] = {}
        self.bytes = 0

    def tally(self, moment: Moment, store: RecordStore, sheets: Sequence[int], last_chance: bool) -> Tally:
        """Value some sheets. At their `last_chance`, a line whose record doesn't hold is shown as not valued."""
        self._catch_up(moment.holdings, store)
        tallies, shown, none = [], {}, np.empty(0, np.int64)
        for number in sheets:
            layout = moment.holdings.layouts[number]
            keys = [moment.holdings.keys[line] for line in layout.lines]
            records = self._read(store, keys)
            figures = [self._figures(moment, *each) for each in zip(layout.lines, keys, records, strict=True)]
            lacking = [at for at, each in enumerate(figures) if each is None]
            if lacking and not last_chance:
                tallies.append(Tally(np.array([number]), layout.numbers[lacking]))
                continue
            for at in lacking:
                late = records[at] = Record.of_problem(moment.version, Problem.not_valued())
                figures[at] = late.figures(moment.readings, moment.version, ())
            sheet = self._sheets.get(number)
            if not sheet or not all(map(is_, sheet.records, records)):
                sheet = self._sheets[number] = Sheet(layout, cast(list[Record], records))
            standings, summands, numbers = sheet.at(cast(list[Grid], figures), moment.readings, moment.version)
            shown[number] = sheet.text, numbers
            tallies.append(Tally(none, layout.numbers[lacking], standings, summands))
        if shown:
            store.show(shown)
        return Tally.joined(tallies)

    def _figures(self, moment: Moment, line: Line, key: str, record: Record | None) -> Grid | None:
        if not record:
            return None
        if (reach := record.reach) and self._histories.get(key, reach.history) != moment.history:
            try:
                if fixings_of(moment.market.quote(line.data, line.assets)) != reach.fixings:
                    return None
            except InvalidRequest:
                return None
            self._histories[key] = moment.history
        return record.figures(moment.readings, moment.version, line.assets)

    def _catch_up(self, holdings: Holdings, store: RecordStore) -> None:
        if holdings is not self._holdings:
            wanted = set(holdings.keys.values())
            store.forget([key for key in store.changed(0)[1] if key not in wanted])
            self._drop(self._kept.keys() - wanted)
            self._sheets, self._holdings = {}, holdings
        self._since, changed = store.changed(self._since)
        self._drop(changed)

    def _read(self, store: RecordStore, keys: Sequence[str]) -> list[Record | None]:
        if missing := [key for key in keys if key not in self._kept]:
            for key, record in zip(missing, store.read(missing), strict=True):
                weight = _POSITION_BYTES + bytes_in((record and record.proxy, record))
                self._kept[key], self._weights[key], self.bytes = record, weight, self.bytes + weight
        return [self._kept[key] for key in keys]

    def _drop(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._kept.pop(key, None)
            self._histories.pop(key, None)
            self.bytes -= self._weights.pop(key, 0)
