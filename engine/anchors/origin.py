"""An anchor's own trade, and where a later quote of it lies on the anchor's proxy.

A date that has passed since is no event if its outcome was never in doubt, as when a barrier or a call was out of
reach. The price then goes on smoothly, less what has been paid. A dividend since then is added back to the spot.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from requote.engine.anchors.anchor import Anchor, trade_key
from requote.engine.anchors.directions import Directions
from requote.engine.anchors.proxy import Place
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.caches import cached_by_size
from requote.engine.products.base import all_times
from requote.engine.products.identity import digest_of
from requote.engine.spec.base import validate
from requote.engine.spec.market import AssetTerms, Fixing
from requote.engine.spec.texts import read_json
from requote.engine.spec.times import SAME_TIME, Clock, Time

_OUT_OF_REACH = 5.0
"""Deviations. An outcome that is the same so far either way was not in doubt."""
REACH = 0.8
"""In scales. Nothing is known of a market that is further."""
_ANY_ASSET = AssetTerms(spot=1.0, volatility=0.0)


class Passage(NamedTuple):
    """From an anchor to a later quote."""

    place: Place
    payments: int
    """So many of the anchor's have been made."""
    growth: float
    """That of money in between."""
    today: Trade
    """The later quote's, as the anchor's directions read it."""


class Origin:
    """What is needed of an anchor's request to place a later one."""

    def __init__(self, request: QuoteRequest, trade: Trade) -> None:
        self._request, self.trade, self.directions = request, trade, Directions(trade)
        self._contracts: dict[tuple[int, int], bytes | None] = {(0, 0): digest_of(trade.contract)}
        """The digest of what the contract surely becomes, by how many dates and payments have passed."""

    def passage_to(self, today: Trade, as_of: Time | None, scales: Row) -> Passage | None:
        """None if the contract has met an event, or the market is out of reach."""
        earlier, now, contract = self.trade.market, today.market.now, self.trade.contract
        passed = int((contract.times <= now + SAME_TIME).sum()), sum(time < now for time in contract.payments)
        if today.market.buckets and digest_of(today.market.buckets) != digest_of(earlier.buckets):
            return None
        if passed not in self._contracts:
            self._contracts[passed] = self._sure_contract(as_of, now, *passed)
        if self._contracts[passed] != digest_of(today.contract) or not (market := self._with_dividends(today.market)):
            return None
        today = today if market is today.market else replace(today, market=market)
        move = self.directions.move_to(today)
        if move is None or move.amounts.size != scales.size:
            return None
        place = Place(move.amounts / scales, float(np.linalg.norm(move.unexplained / scales)))
        growth = 1 / float(self.trade.discounts(np.array([max(now, earlier.now)]))[0])
        within_reach = math.hypot(*place.at, place.unexplained) <= REACH
        return Passage(place, passed[1], growth, today) if within_reach else None

    def _with_dividends(self, today: Market) -> Market | None:
        """As if those that have been paid were still to come. None if that would be another price."""
        earlier, contract = self.trade.market, self.trade.contract
        paid = [each for each in earlier.dividends if each[0] <= today.now]
        if not paid:
            return today
        if contract.exercise or any(at in today.surfaces and today.surfaces[at].follows_spot for _, at, _ in paid):
            return None
        places = {each[:2]: place for place, each in enumerate(earlier.dividends)}
        dividends = sorted([*paid, *today.dividends], key=lambda each: places.get(each[:2], math.inf))
        return replace(today, spots=today.spots + _drops(earlier, today.now), dividends=dividends)

    def _sure_contract(self, as_of: Time | None, now: float, dates: int, payments: int) -> bytes | None:
        """It must be the same whether the fixings were far above or below the spots, all together or one by one."""
        trade, market = self.trade, self.trade.market
        # A party may have ended it on one of those dates, and a jump may have decided a payment.
        if trade.contract.exercise or (payments and dates and trade.model.jump_rate):
            return None
        times = all_times(trade.timeline)
        times = np.unique(times[(times > market.now) & (times <= now + SAME_TIME)])
        reaches = _OUT_OF_REACH * np.sqrt(market.variance(times)) + _drops(market, now) / market.spots
        sides = np.unique(np.vstack([np.ones(market.assets), np.eye(market.assets)]), axis=0)
        try:
            found = {self._after(as_of, now, times, np.exp(reaches * side)) for side in (*sides, *-sides)}
        except ValueError:
            return None
        return found.pop() if len(found) == 1 else None

    def _after(self, as_of: Time | None, now: float, times: Row, growths: Grid) -> bytes:
        """The digest of the contract after these fixings. One at the anchor's own time has its spots."""
        request, market = self._request, self.trade.market
        given = [each.time for each in request.history.fixings]
        clock, fixings = Clock.of(request.market, given), list(zip(times.tolist(), growths * market.spots, strict=True))
        if not any(clock.years(each, "history") == clock.now for each in given):
            fixings.append((clock.now, market.spots))
        added = [validate(Fixing, {"time": clock.write(time), "spots": spots.tolist()}) for time, spots in fixings]
        history = request.history.model_copy(update={"fixings": [*request.history.fixings, *added]})
        later = request.model_copy(update={"market": request.market.model_copy(update={"as_of": as_of})})
        return digest_of(resolve(later, history, replace(market, now=now), vetted=True).contract)


def _drops(market: Market, until: float) -> Row:
    """The cash that each asset pays up to a time."""
    paid = np.array([each for each in market.dividends if each[0] <= until]).reshape(-1, 3)
    return np.bincount(paid[:, 1].astype(np.int64), paid[:, 2], market.assets).astype(np.float64)


def origin_of(anchor: Anchor) -> Origin | None:
    return _origin(anchor.inputs, frozenset(anchor.greeks), anchor.id)


@cached_by_size(megabytes=64)
def _origin(inputs: str, greeks: frozenset[str], key: str) -> Origin | None:
    if not (found := resolved(inputs, greeks, key)):
        return None
    request, trade = found
    # Its market is in the trade, and its quotes would be most of the cache's weight.
    return Origin(
        request.model_copy(update={"market": request.market.model_copy(update={"assets": [_ANY_ASSET]})}), trade
    )


def resolved(inputs: str, greeks: frozenset[str], key: str) -> tuple[QuoteRequest, Trade] | None:
    """An anchor's. None too when a calendar's update has made the inputs another trade than the one that was priced."""
    try:
        request = validate(QuoteRequest, read_json(inputs)).model_copy(update={"greeks": greeks})
        return (request, resolve(request, request.history)) if trade_key(request) == key else None
    except ValueError:
        return None
