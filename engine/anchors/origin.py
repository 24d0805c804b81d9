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
from requote.engine.market.market import Dividends, Market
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
    shares: Row
    """What the proportional dividends since then have left of each spot."""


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
        return Passage(place, passed[1], growth, today, _paid(earlier, now).shares) if within_reach else None

    def _with_dividends(self, today: Market) -> Market | None:
        """As if those that have been paid were still to come. None if that would be another price."""
        earlier, right = self.trade.market, self.trade.contract.exercise
        if min(earlier.ex_times, default=math.inf) > today.now:
            return today
        if (right and right.times is None) or today.buckets:  # It could have been exercised; the tents have moved.
            return None
        cash, shares = _paid(earlier, today.now)
        spots, surfaces = today.spots / shares + cash, dict(today.surfaces)
        for asset, surface in today.surfaces.items():
            if surface.follows_spot:  # It has dropped with the spot, and is read as if it had been marked so.
                surfaces[asset] = replace(surface, spot=surface.spot * spots[asset] / today.spots[asset])
        dividends = _rejoined(earlier.dividends, today.dividends, today.now)
        fractions = _rejoined(earlier.fractions, today.fractions, today.now)
        return replace(today, spots=spots, surfaces=surfaces, dividends=dividends, fractions=fractions)

    def _sure_contract(self, as_of: Time | None, now: float, dates: int, payments: int) -> bytes | None:
        """It must be the same whether the fixings were far above or below the spots, all together or one by one."""
        trade, market = self.trade, self.trade.market
        # A party may have ended it on one of those dates, and a jump may have decided a payment.
        if trade.contract.exercise or (payments and dates and trade.model.jump_rate):
            return None
        times = all_times(trade.timeline)
        times = np.unique(times[(times > market.now) & (times <= now + SAME_TIME)])
        cash, shares = _paid(market, now)
        reaches = _OUT_OF_REACH * np.sqrt(market.variance(times)) + cash / market.spots - np.log(shares)
        sides = np.unique(np.vstack([np.ones(market.assets), np.eye(market.assets)]), axis=0)
        try:
            found = {self._after(as_of, now, times, np.exp(reaches * side)) for side in (*sides, *-sides)}
        except ValueError:
            return None
        return found.pop() if len(found) == 1 else None

    def _after(self, as_of: Time | None, now: float, times: Row, growths: Grid) -> bytes:
        """The digest of the contract after these fixings. One at the anchor's own time has its spots."""
        request, market = self._request, self.trade.market
        given = request.history.final_times
        clock, fixings = Clock.of(request.market, given), list(zip(times.tolist(), growths * market.spots, strict=True))
        if not any(clock.years(each, "history") == clock.now for each in given):
            fixings.append((clock.now, market.spots))
        added = [validate(Fixing, {"time": clock.write(time), "spots": spots.tolist()}) for time, spots in fixings]
        history = request.history.model_copy(update={"fixings": [*request.history.fixings, *added]})
        later = request.model_copy(update={"market": request.market.model_copy(update={"as_of": as_of})})
        return digest_of(resolve(later, history, replace(market, now=now), vetted=True).contract)


class _Paid(NamedTuple):
    """Some dividends took each spot to its share of what this cash leaves."""

    cash: Row
    shares: Row


def _paid(market: Market, until: float) -> _Paid:
    paid = _Paid(np.zeros(market.assets), np.ones(market.assets))
    for time, asset, fraction in market.fractions:
        paid.shares[asset] *= 1 - fraction * (time <= until)
    for time, asset, amount in (each for each in market.dividends if each[0] <= until):
        before = [1 - fraction for when, whose, fraction in market.fractions if whose == asset and when <= time]
        paid.cash[asset] += amount / math.prod(before)
    return paid


def _rejoined(earlier: Dividends, to_come: Dividends, now: float) -> Dividends:
    """With those that have been paid, and in the earlier order."""
    places = {each[:2]: place for place, each in enumerate(earlier)}
    paid = [each for each in earlier if each[0] <= now]
    return sorted([*paid, *to_come], key=lambda each: places.get(each[:2], math.inf))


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
