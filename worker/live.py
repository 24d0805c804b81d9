"""A live book's jobs in a worker: what the process keeps of the book between them, and their calls to the store."""

import json
import threading
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from requote.engine.jobs.kinds import quote_of
from requote.engine.live.book import Holdings, KeptRecords, Moment
from requote.engine.live.job import LiveJob
from requote.engine.live.quoting import Order
from requote.engine.live.records import RECORD, Record
from requote.engine.live.stored import StoredMarket
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import Program
from requote.engine.pricing.answer import Finished
from requote.engine.spec.results import Report
from requote.engine.spec.texts import read_json
from requote.worker.anchors import JobAnchors
from requote.worker.formats import deflate, inflate
from requote.worker.leases import ENGINE_BUILD, Argument, Inputs
from requote.worker.markets import JobMarkets
from requote.worker.pauses import Void
from requote.worker.pieces import unpack
from requote.worker.valuations import packed_sheet

_ORDERS = TypeAdapter(list[Order])
_BUILD = ENGINE_BUILD.encode()
"""A record begins with it. One from another build is none, and is made again from its trade's anchors."""
_KEYS_AT_ONCE = 1000
_DOCUMENTS = 2
"""Upkeep may still be at the positions as they were before a change."""


@dataclass
class _Kept:
    """What a process has of one live book."""

    records: KeptRecords = field(default_factory=KeptRecords)
    holdings: dict[bytes, Holdings] = field(default_factory=dict)
    """By the book's packed document."""
    parts: Mapping[str, Any] = field(default_factory=dict)
    """Those of the market at the last valuation."""
    texts: dict[int, tuple[bytes, bytes]] = field(default_factory=dict)
    """Each sheet's, and that deflated."""


class _JobRecords:
    """One job's `RecordStore`."""

    def __init__(self, anchors: JobAnchors, kept: _Kept) -> None:
        """The anchors have the lease of the turn in progress."""
        self._anchors, self._kept = anchors, kept

    def changed(self, since: int) -> tuple[int, Sequence[str]]:
        written, keys = self._call("changed", since)
        return int(written), [key.decode() for key in keys]

    def read(self, keys: Sequence[str]) -> Iterable[Record | None]:
        for stored in self._call("read", *keys):
            yield RECORD.read(inflate(stored.removeprefix(_BUILD))) if stored and stored.startswith(_BUILD) else None

    def write(self, records: Mapping[str, Record]) -> None:
        stored = ((key, _BUILD + deflate(RECORD.write(record))) for key, record in records.items())
        self._call("write", *(each for pair in stored for each in pair))

    def forget(self, keys: Sequence[str]) -> None:
        for first in range(0, len(keys), _KEYS_AT_ONCE):
            self._call("forget", *keys[first : first + _KEYS_AT_ONCE])

    def show(self, sheets: Mapping[int, tuple[bytes, Row]]) -> None:
        texts, arguments = self._kept.texts, list[Argument]()
        for number, (text, numbers) in sheets.items():
            if number not in texts or texts[number][0] != text:
                texts[number] = text, deflate(text)
            arguments += number, packed_sheet(texts[number][1], numbers)
        self._call("show", *arguments)

    def order(self, orders: list[Order]) -> None:
        self._call("order", _ORDERS.dump_json(orders, exclude_unset=True))

    def _call(self, *arguments: Argument) -> Any:
        if (reply := self._anchors.lease.records(*arguments)) is None:
            raise Void
        return reply


class LiveBooks:
    """Those that a process keeps, up to a budget. The latest stays whatever its size.

    The heartbeat's thread may call `ids` and `drop` at any time.
    """

    def __init__(self, budget_bytes: int) -> None:
        self._budget_bytes, self._kept, self._lock = budget_bytes, OrderedDict[str, _Kept](), threading.Lock()

    def bytes(self) -> int:
        with self._lock:
            return sum(each.records.bytes for each in self._kept.values())

    def ids(self) -> list[str]:
        with self._lock:
            return list(self._kept)

    def drop(self, ids: Iterable[str]) -> None:
        with self._lock:
            for each in ids:
                self._kept.pop(each, None)

    def start(self, inputs: Inputs, anchors: JobAnchors) -> tuple[Program[Finished[Any]], float]:
        """The program of a valuation or of upkeep, and its `max_seconds`."""
        assert inputs.task and inputs.markets
        book, version, orders = inputs.task.decode().split(" ", 2)
        kept, is_upkeep = self._take(book), anchors.lease.turn.kind == "upkeep"
        markets = JobMarkets(inputs.markets, anchors.lease.fetch, kept.parts)
        stored, records = markets.only, _JobRecords(anchors, kept)
        moment = Moment(_holdings(kept, inputs, stored, anchors), stored)
        job = LiveJob(moment, kept.records, records, anchors, quote_of)

        def upkeep() -> Program[Finished[Any]]:
            yield from job.upkeep(_ORDERS.validate_python(json.loads(orders)))
            return Finished(Report())

        def valuation() -> Program[Finished[Any]]:
            result, due = yield from job.valuation(int(version))
            kept.parts = markets.parts
            if due:
                records.order(due)
            return Finished(result)

        return upkeep() if is_upkeep else valuation(), job.max_seconds(is_upkeep)

    def _take(self, book: str) -> _Kept:
        with self._lock:
            kept = self._kept[book] = self._kept.pop(book) if book in self._kept else _Kept()
        while self.bytes() > self._budget_bytes and (others := self.ids()[:-1]):
            self.drop(others[:1])
        return kept


def _holdings(kept: _Kept, inputs: Inputs, stored: StoredMarket, anchors: JobAnchors) -> Holdings:
    holdings = kept.holdings.get(inputs.request)
    if not (holdings and holdings.suits(stored)):
        (text,) = unpack([inputs.request], anchors.lease.fetch).texts
        if text is None:
            raise RuntimeError("the stored book is damaged")
        holdings = kept.holdings[inputs.request] = Holdings(read_json(text), stored, anchors.lease.turn.seed)
        kept.holdings = dict(list(kept.holdings.items())[-_DOCUMENTS:])
    return holdings
