"""The routes of stored markets and live books."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Annotated, Any
from weakref import WeakValueDictionary

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.sse import EventSourceResponse, format_sse_event
from pydantic import AfterValidator

from requote.engine.spec.base import MAX_INTEGER
from requote.engine.spec.books import Valuation
from requote.engine.spec.errors import invalid
from requote.service.api.openapi import problems
from requote.service.api.problems import refusal_document
from requote.service.api.routes import KEEP_ALIVE_SECONDS, STREAM, STREAM_HEADERS
from requote.service.api.sessions import Session, admit, read_body
from requote.service.documents import feeds, schemas
from requote.worker.feeds import BookSummary, Wanted, no_such
from requote.worker.link import Refused
from requote.worker.markets import LATEST, Known, NewVersion
from requote.worker.valuations import StoredValuation

router = APIRouter(prefix="/v1", responses=problems(401, 403, 404, 422, 503))


def _printable(name: str) -> str:
    if not name.isprintable() or name in (".", ".."):
        raise ValueError("A name is printable text, and not only one or two dots.")
    return name


Name = Annotated[
    str, Path(max_length=200, description="Any text of your own, with no slash."), AfterValidator(_printable)
]
IfMatch = Annotated[
    str | None, Header(alias="If-Match", max_length=200, description="Do it only if this is still the latest version.")
]
Positions = Annotated[bool, Query(description="Whether a valuation has its positions.")]

_WRITE = problems(412, 413, 415)
_MARKETS: dict[str, Any] = {"tags": ["markets"]}
_BOOKS: dict[str, Any] = {"tags": ["live books"]}
_VERSION = re.compile(r'\s*(?:W/)?"?([0-9]{1,16})"?\s*')
_MOST_TRIES = 50
"""A write is made again if another process's has come first."""
_LOCKS: WeakValueDictionary[tuple[str, str, str], asyncio.Lock] = WeakValueDictionary()


@router.get("/markets", **_MARKETS)
async def list_markets(request: Request) -> schemas.MarketList:
    """List the stored markets."""
    session = admit(request)
    latest = await session.feeds.markets(session.caller)
    return schemas.MarketList(markets=[schemas.MarketVersion(name=name, version=at) for name, at in latest.items()])


@router.put("/markets/{name}", response_model=schemas.MarketVersion, responses=_WRITE, **_MARKETS)
async def store_market(request: Request, name: Name, if_match: IfMatch = None) -> Response:
    """Store a market and its history, as the next version of any that has this name."""
    return await _write_market(request, name, feeds.market, if_match)


@router.patch("/markets/{name}", response_model=schemas.MarketVersion, responses=_WRITE, **_MARKETS)
async def tick_market(request: Request, name: Name, if_match: IfMatch = None) -> Response:
    """Send what has moved. All of it applies, or none."""
    return await _write_market(request, name, feeds.tick, if_match)


@router.get("/markets/{name}", response_model=schemas.StoredMarket, **_MARKETS)
async def read_market(
    request: Request,
    name: Name,
    version: Annotated[int | None, Query(ge=1, le=MAX_INTEGER, description="By default the latest.")] = None,
) -> Response:
    """Read a version of a market, while it is kept."""
    session, key = admit(request), (name, version or LATEST)
    (found,) = await session.feeds.versions(session.caller, [key], lend=True)
    if not found.latest:
        raise no_such("market", name)
    if not found.digest:
        raise Refused("not-found", f"Version {version:,} is not kept. The latest is {found.latest:,}.")
    text = await session.check(partial(feeds.market_text, key), b"", Known({key: found}))
    return _versioned(text, version or found.latest)


@router.delete("/markets/{name}", status_code=204, responses=problems(409), **_MARKETS)
async def delete_market(request: Request, name: Name) -> None:
    """Delete a market that no live book follows. Jobs keep the versions that they used, for their replays."""
    session = admit(request)
    await session.feeds.delete_market(session.caller, name)


@router.get("/live-books", **_BOOKS)
async def list_live_books(request: Request) -> schemas.LiveBookList:
    """List the live books."""
    session = admit(request)
    return schemas.LiveBookList(live_books=list(map(_live_book, await session.feeds.books(session.caller))))


@router.put("/live-books/{name}", responses=problems(413, 415), **_BOOKS)
async def store_live_book(request: Request, name: Name) -> schemas.LiveBook:
    """Store a book on a stored market. From now on it is valued whenever the market moves."""
    session, body = admit(request), await read_body(request)
    for _ in range(_MOST_TRIES):
        if stored := await session.feeds.store_book(session.caller, name, await session.check(feeds.book, body)):
            return _live_book(stored)
    raise _crowded()


@router.patch("/live-books/{name}", responses=_WRITE, **_BOOKS)
async def change_live_book(request: Request, name: Name, if_match: IfMatch = None) -> schemas.LiveBook:
    """Add, replace or remove positions."""
    session, body = admit(request), await read_body(request)
    async with _lock(session, "book", name):
        for _ in range(_MOST_TRIES):
            version, document, text = await session.feeds.book(session.caller, name)
            _check_version(if_match, version)
            new = await session.check(partial(feeds.changed_book, text), body) if text else None
            if new and (stored := await session.feeds.store_book(session.caller, name, new, document)):
                return _live_book(stored)
    raise _crowded()


@router.get(
    "/live-books/{name}",
    response_model=Valuation,
    responses={202: {"model": schemas.LiveBook, "description": "It has no such valuation yet."}},
    **_BOOKS,
)
async def read_valuation(
    request: Request,
    name: Name,
    version: Annotated[int, Query(ge=0, le=MAX_INTEGER, description="The least version of the market.")] = 0,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for such a valuation.")] = 0,
    book_version: Annotated[
        int | None, Query(ge=1, le=MAX_INTEGER, description="The least version of the book; by default its latest.")
    ] = None,
    positions: Positions = True,
    after: Annotated[str, Query(max_length=200, description="The `serial` of one that is not wanted again.")] = "",
) -> Response:
    """The latest valuation of the book as it now stands."""
    session = admit(request)
    wanted = Wanted(version, book_version or MAX_INTEGER, after, positions)
    found = await session.feeds.valuation(session.caller, name, wanted, wait)
    if isinstance(found, BookSummary):
        return Response(_live_book(found).model_dump_json(), 202, media_type="application/json")
    return Response(await _json(found), media_type="application/json")


@router.get("/live-books/{name}/events", **STREAM, **_BOOKS)
async def watch_live_book(
    request: Request,
    name: Name,
    positions: Positions = True,
    seen: Annotated[
        str, Header(alias="Last-Event-ID", max_length=200, description="That of the last valuation received.")
    ] = "",
) -> Response:
    """Server-sent events: a `valuation` for the latest one, and for each that follows. A slow reader skips some."""
    session, wanted = admit(request), Wanted(not_serial=seen, positions=positions)
    first = await session.feeds.valuation(session.caller, name, wanted, 0)
    return EventSourceResponse(_events(request, name, wanted, first), headers=STREAM_HEADERS)


@router.delete("/live-books/{name}", status_code=204, **_BOOKS)
async def delete_live_book(request: Request, name: Name) -> None:
    """Stop valuing a book, and delete it. Its trades keep their anchors."""
    session = admit(request)
    await session.feeds.delete_book(session.caller, name)


async def _write_market(
    request: Request, name: str, prepare: Callable[[str, Known, bytes], NewVersion], if_match: str | None
) -> Response:
    session, body, key = admit(request), await read_body(request), (name, LATEST)
    async with _lock(session, "market", name):
        for _ in range(_MOST_TRIES):
            (before,) = await session.feeds.versions(session.caller, [key], lend=False)
            if prepare is feeds.tick and not before.latest:
                raise no_such("market", name)
            _check_version(if_match, before.latest)
            new = await session.check(partial(prepare, name), body, Known({key: before}))
            if await session.feeds.store_market(session.caller, name, before, new):
                return _versioned(schemas.MarketVersion(name=name, version=new.number).model_dump_json(), new.number)
    raise _crowded()


def _lock(session: Session, thing: str, name: str) -> asyncio.Lock:
    """This process makes its writes to one thing in the order in which they came."""
    return _LOCKS.setdefault((session.caller, thing, name), asyncio.Lock())


def _check_version(if_match: str | None, latest: int) -> None:
    if if_match is None or (if_match.strip() == "*" and latest):
        return
    if not (found := _VERSION.fullmatch(if_match)) and if_match.strip() != "*":
        raise invalid("If-Match", 'It takes one version, such as 7 or "7".')
    if not found or int(found[1]) != latest:
        raise Refused("version-conflict", f"Nothing was changed: the latest version is {latest}, unlike If-Match.")


def _crowded() -> Refused:
    return Refused("store-unavailable", "Nothing was changed, because other writes kept coming first. Send it again.")


def _versioned(text: str | bytes, version: int) -> Response:
    return Response(text, headers={"ETag": f'"{version}"'}, media_type="application/json")


def _live_book(summary: BookSummary) -> schemas.LiveBook:
    return schemas.LiveBook(**summary._asdict())


async def _json(valuation: StoredValuation) -> bytes:
    return await asyncio.to_thread(valuation.json) if valuation.sheets else valuation.json()


async def _events(
    request: Request, name: str, wanted: Wanted, found: StoredValuation | BookSummary
) -> AsyncIterator[bytes]:
    """The next is read only once the last has been sent, so none waits for a slow reader."""
    while True:
        if isinstance(found, BookSummary):
            wanted = wanted._replace(book_version=min(wanted.book_version, found.version))
            yield format_sse_event(comment="no new valuation")
        else:
            wanted = wanted._replace(book_version=found.book_version, not_serial=found.serial)
            yield b"event: valuation\nid: %b\ndata: %b\n\n" % (found.serial.encode(), await _json(found))
        try:
            if (following := await _next_valuation(request, name, wanted)) is None:
                return
        except Refused as refused:
            yield format_sse_event(event="problem", data_str=refusal_document(refused).decode())
            return
        found = following


async def _next_valuation(request: Request, name: str, wanted: Wanted) -> StoredValuation | BookSummary | None:
    """None once this process is stopping. A stream outlives an outage of the store, but not its API key."""
    while not request.app.state.link.closing:
        try:
            session = admit(request)
            found = await session.feeds.valuation(session.caller, name, wanted, KEEP_ALIVE_SECONDS)
            admit(request)
            return found
        except Refused as refused:
            if refused.code not in ("store-unavailable", "keys-unreadable"):
                raise
            await asyncio.sleep(0.5)
    return None
