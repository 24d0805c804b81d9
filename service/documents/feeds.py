"""From the bytes of a market, a tick, a live book or a change to one, to what the store is given."""

from typing import Any

from pydantic_core import from_json, to_json

from requote.engine import jobs
from requote.engine.books.lines import label_of
from requote.engine.books.request import BookRequest
from requote.engine.live import ticks
from requote.engine.live.references import as_book, within
from requote.engine.live.requests import NOT_LIVE, BookChange, MarketName
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import invalid
from requote.service.documents import decoding
from requote.service.documents.submissions import canonical
from requote.worker.feeds import NewBook
from requote.worker.markets import LATEST, Key, Known, NewVersion
from requote.worker.pieces import Packer


def market(name: str, known: Known, body: bytes) -> NewVersion:
    return NewVersion.of(ticks.opened(name, known.versions[name, LATEST].latest + 1, decoding.decode(body)))


def tick(name: str, known: Known, body: bytes) -> NewVersion:
    return NewVersion.of(ticks.ticked(known.market((name, LATEST)), decoding.decode(body)))


def market_text(key: Key, known: Known, _: bytes) -> bytes:
    stored = known.market(key)
    whole = {"market": stored.whole(stored.indices), "history": {"fixings": stored.fixings()}}
    return to_json({"name": key[0], "version": stored.version, **whole})


def book(known: Known, body: bytes) -> NewBook:
    return _checked(decoding.decode(body), known)


def changed_book(before: bytes, known: Known, body: bytes) -> NewBook:
    change, data = validate(BookChange, decoding.decode(body)), from_json(before)
    positions, given = {label_of(each, ""): each for each in data["positions"]}, dict[str | int, Any]()
    for index, position in enumerate(change.positions):
        if (label := label_of(position, f"positions[{index}]")) in given:
            raise invalid(f"positions[{index}].id", f"{shown(label)} is the id of an earlier one too.")
        given[label] = position
    for index, label in enumerate(change.remove):
        if label in given or label not in positions:
            reason = "is in positions too" if label in given else "is not in the book"
            raise invalid(f"remove[{index}]", f"{shown(label)} {reason}.")
    removed = set(change.remove)
    kept = [each for label, each in (positions | given).items() if label not in removed]
    if not kept:
        raise invalid("remove", "It would leave no position. Delete the book instead.")
    return _checked(data | {"positions": kept}, known)


def _checked(data: object, known: Known) -> NewBook:
    if not isinstance(data, dict):
        raise invalid("", 'A live book is an object: {"market": {"stored": NAME}, "positions": [...]}.')
    for field in (each for each in NOT_LIVE if data.get(each)):
        raise invalid(field, "A live book has none. POST /v1/books values them on the same stored market.")
    if not isinstance(data.get("market"), dict) or "stored" not in data["market"]:
        raise invalid("market", 'A live book follows a stored market: send {"stored": NAME}.')
    with within("market"):
        name = validate(MarketName, data["market"]).stored
    request, packer = jobs.parse("book", as_book(data, known.market((name, LATEST)))), Packer()
    assert isinstance(request, BookRequest)
    return NewBook(name, len(request.positions), packer.pack(canonical(data)), packer.pieces)
