"""Requests that name a stored market, written out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from requote.engine.books.history import SharedHistory, check_undated
from requote.engine.books.request import BookHistory
from requote.engine.cases.requests import QuoteRequest
from requote.engine.live.requests import MarketReference
from requote.engine.live.stored import Json, StoredMarket
from requote.engine.spec.base import MAX_ASSETS, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid


@contextmanager
def within(field: str) -> Iterator[None]:
    """The errors that are raised in the block are of this field's members."""
    try:
        yield
    except InvalidRequest as error:
        raise InvalidRequest(FieldError(f"{field}.{each.field}", each.message) for each in error.errors) from None


def reference_in(data: object) -> MarketReference | None:
    """That of a request, or of a comparison's quote."""
    match data:
        case {"quote": quote}:
            with within("quote"):
                return reference_in(quote)
        case {"market": {"stored": _} as market}:
            with within("market"):
                return validate(MarketReference, market)
    return None


def written_out(kind: str, data: Any, find: Callable[[MarketReference], StoredMarket]) -> tuple[Any, int | None]:
    """The request with the market that it names, if it names one; and that one's version."""
    reference = reference_in(data)
    if kind == "book" and names_earlier_market(data):
        data = data | {"since": _earlier(data, reference, find)}
    if not reference:
        return data, None
    if "quote" in data:
        with within("quote"):
            quote, version = written_out("quote", data["quote"], find)
        return data | {"quote": quote}, version
    stored = find(reference)
    if kind == "book":
        if reference.assets is not None:
            raise invalid("market.assets", "A book takes the whole market. Its positions name their assets.")
        return as_book(data, stored), stored.version
    names = list(stored.indices) if reference.assets is None else reference.assets
    if len(names) > MAX_ASSETS:
        raise invalid("market.assets", f"The market has {len(names):,}. Name those of the trade, in its order.")
    if len(set(names)) < len(names):
        raise invalid("market.assets", "A name is repeated. Give each once, and its units in product.weights.")
    market = stored.on([stored.index(name, f"market.assets[{at}]") for at, name in enumerate(names)])
    if kind == "calibration":
        market = _to_fit(market)
    data = data | {"market": market}
    return _with_fixings(data, stored, names) if kind == "quote" else data, stored.version


def _to_fit(market: Json) -> Json:
    """As a calibration takes it: with no volatility, and in its asset's own currency."""
    unfitted = ("volatility", "quanto", "currency", "fx_correlation")
    quoted = {field: market[field] for field in market if field != "currencies"}
    quoted["assets"] = [{field: each[field] for field in each if field not in unfitted} for each in market["assets"]]
    code = market["assets"][0].get("currency") if market["assets"] else None
    if own := (market.get("currencies") or {}).get(code):
        quoted |= {"currency": code, "rate": own["rate"]}
    return quoted


def names_earlier_market(data: object) -> bool:
    """Whether a book's `since` is a stored market, or a version of its own."""
    since = data.get("since") if isinstance(data, dict) else None
    return type(since) is int or (isinstance(since, dict) and not since.keys().isdisjoint(("stored", "version")))


def _earlier(book: Json, today: MarketReference | None, find: Callable[[MarketReference], StoredMarket]) -> Json:
    since = book["since"] if isinstance(book["since"], dict) else {"version": book["since"]}
    named = ({"stored": today.stored} if today else {}) | {field: since[field] for field in since if field != "model"}
    try:
        market = find(validate(MarketReference, named)).whole(held_by(book))
    except InvalidRequest as error:
        fields = (FieldError(f"since.{each.field.removeprefix('market.')}", each.message) for each in error.errors)
        raise InvalidRequest(fields) from None
    return market | {field: since[field] for field in since if field == "model"}


def held_by(book: Json) -> set[str]:
    """The assets that its positions name. Whatever is malformed is left for the book to refuse."""
    positions = book["positions"] if isinstance(book.get("positions"), list) else []
    lists = [each["assets"] for each in positions if isinstance(each, dict) and isinstance(each.get("assets"), list)]
    return {name for names in lists for name in names if isinstance(name, str)}


def as_book(book: Json, stored: StoredMarket) -> Json:
    """The market's fixings follow its own."""
    history = book.get("history", {})
    if isinstance(history, dict) and isinstance(own := history.get("fixings", []), list):
        history = history | {"fixings": own + stored.fixings()}
    return book | {"market": stored.whole(held_by(book)), "history": history}


def _with_fixings(quote: Json, stored: StoredMarket, names: list[str]) -> Json:
    """It takes the market's as a book's position would, unless it has its own."""
    history = quote.get("history", {})
    if not (names and stored.outline["fixings"] and isinstance(history, dict)) or "fixings" in history:
        return quote
    request, wanted = validate(QuoteRequest, quote), set(names)
    fixings = [
        each | {"spots": {name: spot for name, spot in each["spots"].items() if name in wanted or spot is None}}
        for each in stored.fixings()
    ]
    shared = SharedHistory(validate(BookHistory, {"fixings": fixings}), request.market, stored.indices)
    taken, older = shared.observed_by(request.product, names)
    quote = quote | {"market": request.market, "history": history | {"fixings": taken}}
    if older:
        check_undated(validate(QuoteRequest, quote), older)
    return quote
