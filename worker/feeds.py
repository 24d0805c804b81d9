"""The API's side of stored markets and live books."""

import hashlib
import secrets
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from requote.engine.spec.base import MAX_INTEGER, shown
from requote.engine.spec.errors import invalid
from requote.worker.formats import draw_seed
from requote.worker.link import Link, Refused, refuse_if_no_room
from requote.worker.markets import Key, NewVersion, Version
from requote.worker.valuations import StoredValuation

MAX_MARKETS = MAX_LIVE_BOOKS = 100
"""For one caller."""
_POSITION_BYTES = 50_000
"""What is set aside for a new position's record and anchors."""


class NewBook(NamedTuple):
    """A live book to be stored."""

    market: str
    positions: int
    document: bytes
    pieces: Mapping[str, bytes]


class BookSummary(NamedTuple):
    name: str
    market: str
    version: int
    positions: int

    @classmethod
    def of(cls, reply: Sequence[bytes]) -> "BookSummary":
        return cls(reply[0].decode(), reply[1].decode(), int(reply[2]), int(reply[3]))


class Wanted(NamedTuple):
    """Which valuation a reader is waiting for."""

    market_version: int = 0
    book_version: int = MAX_INTEGER
    """By default, that which the book has when the wait begins."""
    not_serial: str = ""
    positions: bool = True


def no_such(thing: str, name: str) -> Refused:
    return Refused("not-found", f"There is no {thing} named {shown(name)}. It may belong to another API key.")


def _flat(pieces: Mapping[str, bytes]) -> list[Any]:
    return [each for piece in pieces.items() for each in piece]


class Feeds:
    """A write that names what it replaces does nothing, and says so, if another write has come first."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def markets(self, caller: str) -> dict[str, int]:
        found = await self._link.call("markets", "list", caller)
        return dict(sorted((name.decode(), int(latest)) for name, latest in zip(found[::2], found[1::2], strict=True)))

    async def versions(self, caller: str, keys: Sequence[Key], lend: bool) -> list[Version]:
        """One that is lent stays in the store for long enough to become a job's."""
        found = await self._link.call("markets", "read", caller, int(lend), *(each for key in keys for each in key))
        return [Version(int(latest), digest.decode(), piece) for latest, digest, piece in found]

    async def store_market(self, caller: str, name: str, before: Version, new: NewVersion) -> bool:
        limits = *self._link.room, MAX_MARKETS
        verdict = await self._link.call(
            "markets", "write", caller, *limits, name, before.digest, new.digest, *_flat(new.pieces)
        )
        refuse_if_no_room(verdict)
        if verdict == b"too-many":
            raise invalid("name", f"A caller may have {MAX_MARKETS} markets. Delete one first.")
        return bool(verdict == b"stored")

    async def delete_market(self, caller: str, name: str) -> None:
        if (followers := await self._link.call("markets", "delete", caller, name)) is None:
            raise no_such("market", name)
        if followers:
            names = ", ".join(sorted(shown(each.decode()) for each in followers))
            raise Refused("market-in-use", f"These live books are valued on it: {names}. Delete them first.")

    async def books(self, caller: str) -> list[BookSummary]:
        return sorted(map(BookSummary.of, await self._link.call("live_books", "list", caller)))

    async def book(self, caller: str, name: str) -> tuple[int, bytes, bytes | None]:
        """Its version, its packed document, and its text unless it has been replaced meanwhile."""
        if (found := await self._link.call("live_books", "document", caller, name)) is None:
            raise no_such("live book", name)
        return int(found[0]), found[1], (await self._link.texts(caller, found[1:]))[0]

    async def store_book(self, caller: str, name: str, new: NewBook, before: bytes = b"") -> BookSummary | None:
        most = self._link.settings.max_live_positions
        limits = *self._link.room, MAX_LIVE_BOOKS, most, _POSITION_BYTES
        book = before, secrets.token_hex(12), draw_seed(), new.market, new.positions, new.document
        verdict, *found = await self._link.call("live_books", "write", caller, name, *limits, *book, *_flat(new.pieces))
        refuse_if_no_room(verdict)
        if verdict == b"too-many":
            raise invalid("name", f"A caller may have {MAX_LIVE_BOOKS} live books. Delete one first.")
        if verdict == b"too-large":
            raise invalid("positions", f"A caller's live books may hold {most:,}, and its others have {found[0]:,}.")
        return BookSummary.of(found[0]) if found else None

    async def delete_book(self, caller: str, name: str) -> None:
        if await self._link.call("live_books", "delete", caller, name) is None:
            raise no_such("live book", name)

    async def valuation(self, caller: str, name: str, wanted: Wanted, wait: float) -> StoredValuation | BookSummary:
        """The latest, once it is as wanted; or the book, if none has been within so many seconds."""
        topic = hashlib.sha1(f"{caller}:{name}".encode(), usedforsecurity=False).hexdigest()
        with self._link.news.watch(topic) as news:
            if isinstance(found := await self._read(caller, name, wanted), BookSummary):
                wanted = wanted._replace(book_version=min(wanted.book_version, found.version))
                async for _ in self._link.hearing(news, wait):
                    if not isinstance(found := await self._read(caller, name, wanted), BookSummary):
                        break
        return found

    async def _read(self, caller: str, name: str, wanted: Wanted) -> StoredValuation | BookSummary:
        reply = await self._link.call("live_books", "read", caller, name, *wanted[:-1], int(wanted.positions))
        if reply is None:
            raise no_such("live book", name)
        if len(reply) == 1:
            return BookSummary.of(reply[0])
        serial, market_version, book_version, status, answer, sheets = reply[1]
        return StoredValuation(serial.decode(), int(market_version), int(book_version), status.decode(), answer, sheets)
