"""The next version of a stored market, from a whole one or from a tick. A tick is checked only where it can do harm."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from requote.engine.books.history import SharedHistory
from requote.engine.books.market import SharedMarket
from requote.engine.books.request import BookHistory, BookMarket, BookRequest
from requote.engine.live.requests import MarketRequest, MarketTick
from requote.engine.live.stored import Json, Outline, StoredMarket, has_surface, without_surface
from requote.engine.market.marking import last_expiry
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.market import AssetTerms
from requote.engine.spec.times import SAME_TIME, Clock

_SAFE_DIVIDENDS = 0.5
"""Dividends that sum to less than this share of the spot can't be worth more than it."""
_NEVER = 1e9
_ASSET_FIELD, _FIXING_FIELD = re.compile(r"^market\.assets\[(\d+)\]"), re.compile(r"^history\.fixings\[(\d+)\]")


def opened(name: str, version: int, data: object) -> Outline:
    """From a `MarketRequest`."""
    bare = isinstance(data, dict) and "market" not in data
    if isinstance(data, dict) and bare:
        market = {field: value for field, value in data.items() if field != "history"}
        data = {"market": market, "history": data.get("history", {})}
    try:
        request = validate(MarketRequest, data)
        until = _check(request.market)
        fixings = _merged(request.history, request.market, [asset.name for asset in request.market.assets])
    except InvalidRequest as error:
        fields = (replace(each, field=each.field.removeprefix("market." * bare)) for each in error.errors)
        raise InvalidRequest(fields) from None
    market = _plain(request.market)
    market["assets"] = [_marked(asset, market) for asset in market["assets"]]
    return Outline(name=name, version=version, market=market, fixings=fixings, until=until)


def ticked(stored: StoredMarket, data: object) -> Outline:
    """From a `MarketTick`."""
    tick, before = _plain(validate(MarketTick, data)), stored.outline
    moves, added = tick.pop("assets", {}), tick.pop("fixings", [])
    currencies = tick.pop("currencies", {})
    market: Json = before["market"] | tick | {"assets": list(before["market"]["assets"])}
    for code, fields in currencies.items():
        if code not in market.get("currencies", {}):
            raise invalid(f"currencies.{code}", f"The market {shown(before['name'])} has no such other currency.")
        market["currencies"] = market["currencies"] | {code: market["currencies"][code] | fields}
    for name, fields in moves.items():
        index = stored.index(name, f"assets.{name[:80]}")
        market["assets"][index] = _marked(market["assets"][index] | fields, market)
    after = Outline(name=before["name"], version=stored.version + 1, market=market, fixings=[], until=before["until"])
    then, now = (_clock(each) for each in (before["market"], market))
    in_good_time = then.now <= now.now < before["until"] - SAME_TIME and (then.dated, then.close) == (
        now.dated,
        now.close,
    )
    if in_good_time and "correlation" not in tick:
        doubted = list(_doubted(market["assets"], moves)) or [without_surface(market["assets"][0])]
        part = StoredMarket({**after, "market": market | {"assets": doubted, "correlation": 0.0}}, stored.fetch)
        checked = part.whole(stored.indices)
    else:
        needed = {asset["name"] for asset in _doubted(market["assets"], moves) if has_surface(asset)}
        checked = StoredMarket(after, stored.fetch).whole(needed if in_good_time else stored.indices)
    earlier = stored.fixings() if added or not in_good_time else []
    try:
        terms = validate(MarketRequest, {"market": checked, "history": {"fixings": earlier + added}})
        until = _check(terms.market)
        fixings = _merged(terms.history, terms.market, list(stored.indices))
    except InvalidRequest as error:
        names = [asset["name"] for asset in checked["assets"]]
        raise InvalidRequest(_in_tick(each, names, len(earlier)) for each in error.errors) from None
    after["fixings"] = fixings if added else before["fixings"]
    after["until"] = min(until, before["until"]) if in_good_time else until
    return after


def _plain(terms: BookMarket | MarketTick | BookHistory) -> Json:
    return terms.model_dump(mode="json", exclude_unset=True, exclude_none=True)


def _clock(market: Json) -> Clock:
    return Clock.of(validate(MarketTick, {field: market.get(field) for field in ("as_of", "close")}))


def _marked(asset: Json, market: Json) -> Json:
    if not has_surface(asset):
        return asset
    return asset | {"volatility": {"spot": asset["spot"], "as_of": market.get("as_of", 0.0)} | asset["volatility"]}


def _doubted(assets: Sequence[Json], moves: Json) -> Iterator[Json]:
    """Those that have more than a number that is new, each with its surface if that may no longer hold."""
    for asset in (each for each in assets if each["name"] in moves):
        fields, dividends = moves[asset["name"]], asset.get("dividends", ())
        paid = sum((each.get("amount") or 0.0) / asset["spot"] + (each.get("fraction") or 0.0) for each in dividends)
        if paid > _SAFE_DIVIDENDS or isinstance(fields.get("volatility"), dict):
            yield asset
        elif not all(isinstance(value, float) for value in fields.values()):
            yield without_surface(asset)


def _check(market: BookMarket) -> float:
    """As a book would. It returns the earliest end of an asset's curve or surface."""
    clock = SharedMarket(BookRequest.model_construct(market=market, positions=[])).clock
    return min(_NEVER, *(_end(asset, clock) for asset in market.assets))


def _end(asset: AssetTerms, clock: Clock) -> float:
    curves = asset.volatility, asset.dividend_yield, asset.quanto and asset.quanto.rate
    ends = [clock.years(curve[-1].time, "") for curve in curves if isinstance(curve, list)]
    return min(last_expiry(asset.volatility, clock, ""), *ends, math.inf)


def _merged(history: BookHistory, market: BookMarket, names: Sequence[str]) -> Any:
    fixings = [{"time": time, "spots": spots} for time, spots in SharedHistory(history, market, names).fixings]
    return _plain(validate(BookHistory, {"fixings": fixings}))["fixings"]


def _in_tick(error: FieldError, names: Sequence[str], earlier: int) -> FieldError:
    """A fault in a fixing that was stored before is one of the new time."""
    field = _ASSET_FIELD.sub(lambda found: f"assets.{names[int(found[1])]}", error.field)
    if found := _FIXING_FIELD.match(field):
        index = int(found[1]) - earlier
        field = f"fixings[{index}]{field[found.end() :]}" if index >= 0 else "as_of"
    return FieldError(field.removeprefix("market.").removeprefix("history."), error.message)
