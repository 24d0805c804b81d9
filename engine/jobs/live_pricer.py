"""A live book in this process, with its records and anchors in memory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic_core import from_json

from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.books.quoting import PinnedAnchors
from requote.engine.jobs.kinds import quote_of
from requote.engine.live.book import Holdings, KeptRecords, Moment
from requote.engine.live.job import LiveJob
from requote.engine.live.quoting import Order
from requote.engine.live.records import RECORD, Record
from requote.engine.live.stored import Json, Outline, StoredMarket
from requote.engine.live.templates import filled
from requote.engine.live.ticks import opened, ticked
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.rounds import drive
from requote.engine.spec.books import Valuation


class _Records:
    def __init__(self) -> None:
        self._stored: dict[str, bytes] = {}
        self._written: list[str] = []
        self.sheets: dict[int, tuple[bytes, Row]] = {}

    def changed(self, since: int) -> tuple[int, Sequence[str]]:
        return len(self._written), self._written[since:]

    def read(self, keys: Sequence[str]) -> Iterable[Record | None]:
        return (RECORD.read(self._stored[key]) if key in self._stored else None for key in keys)

    def write(self, records: Mapping[str, Record]) -> None:
        self._stored |= {key: RECORD.write(record) for key, record in records.items()}
        self._written += records

    def forget(self, keys: Sequence[str]) -> None:
        for key in keys:
            self._stored.pop(key, None)

    def show(self, sheets: Mapping[int, tuple[bytes, Row]]) -> None:
        self.sheets |= sheets


class LivePricer:
    """It takes the bodies of the routes for a stored market and a live book, for the warm-up and for studies."""

    def __init__(self, market: Json, book: Json, seed: int = 0) -> None:
        self._book, self._seed, self._kept, self._records = book, seed, KeptRecords(), _Records()
        self._anchors, self._orders = dict[str, list[Anchor]](), list[Order]()
        self._move(opened("", 1, market))
        self._holdings = Holdings(book, self.market, seed)

    def tick(self, tick: Json) -> None:
        self._move(ticked(self.market, tick))
        if not self._holdings.suits(self.market):
            self._holdings = Holdings(self._book, self.market, self._seed)

    def value(self, positions: bool = True) -> Valuation:
        job = self._job()
        valuation, self._orders = drive(job.valuation(1), job.max_seconds(upkeep=False))
        if not positions:
            return valuation
        texts = (filled(*self._records.sheets[number]) for number in range(len(self._holdings.layouts)))
        found: Any = from_json(b"[%b]" % b",".join(texts))
        return Valuation.model_validate(dict(valuation) | {"positions": found})

    def upkeep(self) -> int:
        """Do what the last valuation ordered, before the next tick. Returns for how many lines."""
        job, orders, self._orders = self._job(), self._orders, []
        if orders:
            drive(job.upkeep(orders), job.max_seconds(upkeep=True))
        return len(orders)

    def _move(self, outline: Outline) -> None:
        self.market = StoredMarket(outline, lambda _: {})

    def _job(self) -> LiveJob:
        moment = Moment(self._holdings, self.market)
        return LiveJob(moment, self._kept, self._records, PinnedAnchors(dict(self._anchors), self._keep), quote_of)

    def _keep(self, anchors: Sequence[Anchor]) -> None:
        for anchor in anchors:
            self._anchors[anchor.id] = keep(self._anchors.get(anchor.id, []), anchor)
