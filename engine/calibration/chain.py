"""A request's quotes as arrays, with their forwards, less those that can tell nothing. It compiles nothing."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from engine.calibration.parity import parity_forward
from engine.market.market import Curve
from engine.market.reading import resolve_market
from engine.numerics.arrays import Flags, Indices, Row
from engine.numerics.black import black
from engine.spec.calibration import CalibrationRequest
from engine.spec.errors import invalid
from engine.spec.market import MAX_PILLARS, AssetTerms, MarketTerms
from engine.spec.results import Notice
from engine.spec.times import SAME_TIME, Clock

_SAME_EXPIRY = 5 * SAME_TIME
"""The pillars of a curve must be further apart than this."""
_LONGEST_YEARS = 100
_TICKS = (0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 0.0001)
_NEARLY_ALL = 0.9
_LEAST_TICKS = 2.5
"""Exchanges settle worthless options at a tick or two, whatever their strike."""
_LEAST_VALUE = 1e-8
"""Of the forward. Below it, a price is too near the error of whatever computed it."""
VOLATILITIES = (0.001, 4.9)
"""The least and the most that a surface takes."""
_MOST_YIELD = 0.99
"""A market takes no more."""
_MOST_DEVIATIONS = 30.0
"""A surface leaves out what is much further from the money."""
_ENOUGH = 3
"""With this many quotes out of the money on one side of a forward, those in the money add only noise."""
_FARTHEST = 3.0
"""If no strike is within this factor of its forward, strikes and spot are in different units."""


class Chain:
    """Each array has an entry for every quote of the request, NaN where it has no such field."""

    def __init__(self, request: CalibrationRequest) -> None:
        terms, quotes, asset = request.market, request.quotes, request.market.assets[0]
        self.clock = clock = Clock(terms.as_of)
        flat = AssetTerms(spot=asset.spot, volatility=0, dividend_yield=asset.dividend_yield or 0)
        assets = [flat.model_copy(update={"dividends": asset.dividends})]
        self.market = resolve_market(MarketTerms(as_of=terms.as_of, rate=terms.rate, assets=assets), clock)
        self.expiries = _expiries(request, clock)
        self.years = self.expiries - clock.now
        fields = np.array([(q.strike, q.volatility, q.price, q.bid, q.ask) for q in quotes], dtype=float)
        self.strikes, self.volatilities, prices, bids, asks = fields.T
        self.signs = np.array([{"call": 1, "put": -1, None: 0}[quote.option] for quote in quotes])
        self.priced, self.two_way = np.isnan(self.volatilities), ~np.isnan(bids)
        self.reasons: dict[int, str] = {}
        self.used: Flags = np.ones(len(quotes), bool)

        tick = _tick(prices[~np.isnan(prices)])
        self.drop(self.years <= 0, "It has expired.")
        self.drop(bids > asks, "Its bid is above its ask.")
        self.drop(bids == 0, "It has no bid.")
        self.drop((prices == 0) | (self.volatilities < VOLATILITIES[0]), "It is quoted at or next to zero.")
        discounts = self.market.discounts(np.maximum(self.expiries, clock.now))
        self._mids = np.where(self.two_way, (bids + asks) / 2, prices) / discounts
        self._half_spreads = np.where(self.two_way, (asks - bids) / 2, tick / 2) / discounts
        self._drop_repeats()

        self.implied_yield = self._imply_yield() if asset.dividend_yield is None and not asset.dividends else None
        if self.implied_yield:
            self.market = replace(self.market, yields=[self.implied_yield])
        random, self.floors = self.market.forwards(0, np.maximum(self.expiries, clock.now))
        self.forwards: Row = random + self.floors
        if random.min() <= 0:
            raise invalid("market.assets[0].dividends", "They are worth more than the spot.")
        self.moneyness: Row = np.log(self.strikes / self.forwards)
        intrinsic = np.maximum(self.signs * (self.forwards - self.strikes), 0)
        self.values: Row = (self._mids - intrinsic) / self.forwards
        """Of the option that is out of the money at each strike: undiscounted, over the forward."""
        self.margins: Row = self._half_spreads / self.forwards
        """How far each value may be out: half its spread, or half a tick."""
        self._drop_in_the_money(intrinsic > 0)
        self._drop_uninformative(request.model != "local_volatility")
        self.require(1)
        if np.abs(self.moneyness[self.used]).min() > np.log(_FARTHEST):
            raise invalid("market.assets[0].spot", f"No strike is near {asset.spot:g}. Send both in one currency.")

    def drop(self, which: Flags | Indices, reason: str) -> None:
        """A quote keeps the first reason that it is given."""
        places = np.arange(self.used.size)[which]
        self.reasons |= dict.fromkeys(places[self.used[places]].tolist(), reason)
        self.used[places] = False

    def require(self, least: int) -> None:
        if (left := int(self.used.sum())) < least:
            counts = Counter(self.reasons.values()).most_common(3)
            dropped = "".join(f" {count:,} dropped: {reason}" for reason, count in counts)
            raise invalid("quotes", f"{left} can be used, and the fit needs {least} or more.{dropped}")

    def by_expiry(self, among: Flags | None = None) -> list[Indices]:
        """The quotes in use, earliest expiry first, each in order of strike."""
        places = np.flatnonzero(self.used if among is None else self.used & among)
        places = places[np.lexsort((self.strikes[places], self.expiries[places]))]
        return np.split(places, np.flatnonzero(np.diff(self.expiries[places])) + 1) if places.size else []

    def _drop_repeats(self) -> None:
        places = np.flatnonzero(self.used)
        keys = np.stack([self.signs, self.strikes, self.expiries])[:, places]
        order = np.lexsort((self._half_spreads[places], *keys))
        repeats = order[1:][~np.diff(keys[:, order]).any(0)]
        self.drop(places[repeats], "The same option is quoted again, as tightly or more so.")

    def _pairs(self) -> Iterator[tuple[Indices, Indices]]:
        """The calls and the puts that share their strikes, for each expiry that has any."""
        for places in self.by_expiry(self.priced):
            calls, puts = places[self.signs[places] > 0], places[self.signs[places] < 0]
            _, call, put = np.intersect1d(self.strikes[calls], self.strikes[puts], return_indices=True)
            if call.size:
                yield calls[call], puts[put]

    def _imply_yield(self) -> Curve | None:
        pillars, yields = [], []
        for calls, puts in self._pairs():
            spreads = self._half_spreads[calls] + self._half_spreads[puts]
            forward = parity_forward(self.strikes[calls], self._mids[calls] - self._mids[puts], spreads)
            expiry, spot = self.expiries[calls[:1]], self.market.spots[0]
            implied = (self.market.carry(expiry)[0, 0] - np.log(max(forward / spot, 1e-300))) / self.years[calls[0]]
            if abs(implied) < _MOST_YIELD:
                pillars.append(expiry[0])
                yields.append(implied)
            else:
                reason = f"Put-call parity puts its forward at {forward:.6g}, too far from the spot, {spot:g}."
                self.drop(self.expiries == expiry, reason)
        if pillars:
            return Curve(np.array(yields), np.array(pillars))
        if self.priced.any():
            message = "No strike has both a call and a put, so the dividend yield is taken as 0. Send it if it is not."
            self.clock.warnings.append(Notice(code="no_parity", message=message))
        return None

    def _drop_in_the_money(self, inside: Flags) -> None:
        reason = "It is in the money, and the other side is quoted."
        for places in self.by_expiry():
            for side in (places[self.moneyness[places] < 0], places[self.moneyness[places] >= 0]):
                ins, outs = side[inside[side]], side[~inside[side]]
                covered = np.isin(self.strikes[ins], self.strikes[outs]) | (outs.size >= _ENOUGH)
                self.drop(ins[covered], reason)
                self.drop(outs[1:][np.diff(self.strikes[outs]) == 0], "Another quote has its expiry and strike.")

    def _drop_uninformative(self, parametric: bool) -> None:
        def value_at(volatility: Row | float) -> Row:
            """An option out of the money is a put on the larger of forward and strike, struck at the smaller."""
            variances = volatility**2 * np.maximum(self.years, 0)
            puts = black(-1, np.exp(np.abs(self.moneyness)), 1.0, variances)
            return puts * np.exp(np.minimum(self.moneyness, 0))

        self.drop(self.values - self.margins * self.two_way <= 0, "It is quoted at or below its intrinsic value.")
        self.drop(self.values + self.margins >= value_at(VOLATILITIES[1]), "Its price is too high for any volatility.")
        small = "Its price is too small to tell a volatility."
        self.drop(~self.two_way & (self.values < 2 * _LEAST_TICKS * self.margins), small)
        self.drop(self.values < np.maximum(value_at(VOLATILITIES[0]), _LEAST_VALUE), small)
        values = np.where(self.priced, self.values + self.margins, value_at(self.volatilities))
        if parametric:
            self.drop(values < _LEAST_VALUE, small)
        else:
            self.drop(self.moneyness**2 > (_MOST_DEVIATIONS * self.volatilities) ** 2 * self.years, small)
            most = (np.minimum(self.strikes, self.forwards) - self.floors) / self.forwards
            self.drop(values >= most, "No spot that pays the cash dividends could give its price.")


def _expiries(request: CalibrationRequest, clock: Clock) -> Row:
    """In absolute years. Those within seconds of each other are one."""
    read: dict[object, float] = {}
    for index, quote in enumerate(request.quotes):
        if quote.expiry not in read:
            name = f"quotes[{index}].expiry"
            expiry = clock.years(quote.expiry, name)
            if expiry - clock.now > _LONGEST_YEARS:
                raise invalid(name, f"It is {expiry - clock.now:g} years away; the most is {_LONGEST_YEARS}.")
            read[quote.expiry] = expiry
    if len(read) > MAX_PILLARS:
        raise invalid("quotes", f"They have {len(read):,} expiries. Send {MAX_PILLARS:,} at most.")
    distinct = np.unique(list(read.values()))
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > _SAME_EXPIRY]
    expiries: Row = distinct[np.searchsorted(distinct, [read[quote.expiry] for quote in request.quotes], "right") - 1]
    return expiries


def _tick(prices: Row) -> float:
    """The step that nearly all of the prices were rounded to, or 0."""
    for tick in _TICKS:
        if np.isclose(prices / tick, np.round(prices / tick), 0, 1e-6).sum() >= _NEARLY_ALL * prices.size:
            return tick
    return 0.0
