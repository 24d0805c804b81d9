"""A request's quotes as arrays, with their forwards, less those that can tell nothing. It compiles nothing."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from requote.engine.calibration.carry import Carry, carry_of
from requote.engine.calibration.parity import Forward, Pairs
from requote.engine.market.market import Market
from requote.engine.market.reading import resolve_market
from requote.engine.numerics.arrays import Flags, Indices, Row
from requote.engine.numerics.black import black
from requote.engine.spec.calibration import CalibrationRequest
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import MAX_PILLARS, AssetTerms, MarketTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock

SAME_EXPIRY = 5 * SAME_TIME
"""The pillars of a curve must be further apart than this."""
LONGEST_YEARS = 100
_TICKS = (0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 0.0001)
_NEARLY_ALL = 0.9
_LEAST_TICKS = 2.5
"""Exchanges settle worthless options at a tick or two, whatever their strike."""
_LEAST_VALUE = 1e-8
"""Of the forward. Below it, a price is too near the error of whatever computed it."""
VOLATILITIES = (0.001, 4.9)
"""The least and the most that a surface takes."""
_MOST_DEVIATIONS = 30.0
"""A surface leaves out what is much further from the money."""
_ENOUGH = 3
"""With this many quotes out of the money on one side of a forward, those in the money add only noise."""
_DEEP = 0.02
"""Of the forward. An option with more intrinsic value than this is not in the money by the spot's timing alone."""
_NEGLIGIBLE = 1e-4
_FARTHEST = 3.0
"""If no strike is within this factor of its forward, strikes and spot are in different units."""
_UNITS = "Prices must be in the strikes' currency, for one unit. If they are in coins, send prices_in: asset."


class Premiums(NamedTuple):
    """For early exercise, undiscounted, with an entry for every quote of the request."""

    paired: Row
    """At the volatility of each pair. They give the forwards."""
    own: Row
    """At each quote's own."""


class Chain:
    """Each array has an entry for every quote of the request, NaN where it has no such field.

    The quotes are European, or else become so once their `premiums` are out.
    """

    def __init__(self, request: CalibrationRequest, premiums: Premiums | None = None) -> None:
        terms, quotes, asset = request.market, request.quotes, request.market.assets[0]
        self.clock = clock = Clock.of(terms)
        self._given, self._by_delta = given_market(request, clock), bool(request.delta_quotes)
        self._imply = asset.dividend_yield is None and not asset.dividends
        self._stated = stated_forwards(request, clock)
        self.expiries = _expiries(request, clock)
        self.years = self.expiries - clock.now
        fields = np.array([(q.strike, q.volatility, q.price, q.bid, q.ask) for q in quotes], dtype=float)
        self.strikes, self.volatilities, prices, bids, asks = fields.T
        self.signs = np.array([{"call": 1, "put": -1, None: 0}[quote.option] for quote in quotes])
        self.priced, self.two_way = np.isnan(self.volatilities), ~np.isnan(bids)
        self.reasons: dict[int, str] = {}
        self.used: Flags = np.ones(len(quotes), bool)

        self.drop(self.years <= 0, "It has expired.")
        self.drop(bids > asks, "Its bid is above its ask.")
        self.drop(bids == 0, "It has no bid.")
        self.drop((prices == 0) | (self.volatilities < VOLATILITIES[0]), "It is quoted at or next to zero.")
        self.mids: Row = np.where(self.two_way, (bids + asks) / 2, prices)
        """In currency, undiscounted, with any premium for early exercise."""
        self._half_spreads = np.where(self.two_way, asks - bids, _tick(prices[~np.isnan(prices)])) / 2
        self._drop_repeats()
        live = np.maximum(self.expiries, clock.now)
        scales = self._asset_at_expiry(live) if request.prices_in == "asset" else 1 / self._given.discounts(live)
        self.mids, self._half_spreads = self.mids * scales, self._half_spreads * scales
        self.pairs = self._sound_pairs()
        self._sound = self.used.copy()

        self.carry = self.carry_less(premiums.paired if premiums else np.zeros(len(quotes)))
        self.market = self.carry.market
        self._report_carry()
        random, self.floors = self.market.forwards(0, live)
        self.forwards: Row = random + self.floors
        if random.min() <= 0:
            raise invalid("market.assets[0].dividends", "They are worth more than the spot.")
        self.moneyness: Row = np.log(self.strikes / self.forwards)
        if self.used.any() and np.abs(self.moneyness[self.used]).min() > np.log(_FARTHEST):
            raise invalid("market.assets[0].spot", f"No strike is near {asset.spot:g}. Send both in one currency.")
        intrinsic = np.maximum(self.signs * (self.forwards - self.strikes), 0)
        self._check_units(intrinsic)
        self.values: Row = (self.mids - (premiums.own if premiums else 0) - intrinsic) / self.forwards
        """Of the option that is out of the money at each strike: undiscounted, over the forward."""
        self.margins: Row = self._half_spreads / self.forwards
        """How far each value may be out: half its spread, or half a tick."""
        # Of an American call and put, the one that would pay nothing now has the smaller premium.
        self._drop_in_the_money(self.strikes - (self.market.spots[0] if premiums else self.forwards))
        if premiums:
            exercised = self.signs * (self.market.spots[0] - self.strikes) / self.market.discounts(live)
            self.drop(self.mids - self._half_spreads <= exercised, "It is quoted at or below its intrinsic value.")
        self._drop_uninformative(not request.wants_surface)
        self.require(1)

    def carry_less(self, premiums: Row) -> Carry:
        """What the forwards say, if the pairs have these premiums for early exercise."""
        forwards = self._stated or [each.less(premiums).forward() for each in self.pairs]
        return carry_of(self._given, forwards, self._imply, firm_spot=self._by_delta)

    def worth_converting(self, spot: float) -> Flags:
        """The prices that may be used if they are American: all but those in the money that have a pair."""
        wanted: Flags = self._sound & self.priced
        for each in self._pairs(wanted.copy()):
            wanted[np.where(each.strikes < spot, each.calls, each.puts)] = False
        return wanted

    def drop(self, which: Flags | Indices, reason: str) -> None:
        """A quote keeps the first reason that it is given."""
        places = np.arange(self.used.size)[which]
        self.reasons |= dict.fromkeys(places[self.used[places]].tolist(), reason)
        self.used[places] = False

    def require(self, least: int) -> None:
        if (left := int(self.used.sum())) < least:
            counts = Counter(self.reasons.values()).most_common(3)
            dropped = "".join(f" {count:,} dropped: {reason}" for reason, count in counts)
            field, unit = ("delta_quotes", " volatilities") if self._by_delta else ("quotes", "")
            raise invalid(field, f"{left}{unit} can be used, and the fit needs {least} or more.{dropped}")

    def by_expiry(self, among: Flags | None = None) -> list[Indices]:
        """These quotes, or else those in use: earliest expiry first, each in order of strike."""
        places = np.flatnonzero(self.used if among is None else among)
        places = places[np.lexsort((self.strikes[places], self.expiries[places]))]
        return np.split(places, np.flatnonzero(np.diff(self.expiries[places])) + 1) if places.size else []

    def _drop_repeats(self) -> None:
        places = np.flatnonzero(self.used)
        keys = np.stack([self.signs, self.strikes, self.expiries])[:, places]
        order = np.lexsort((self._half_spreads[places], *keys))
        repeats = order[1:][~np.diff(keys[:, order]).any(0)]
        self.drop(places[repeats], "The same option is quoted again, as tightly or more so.")

    def _pairs(self, among: Flags) -> Iterator[Pairs]:
        for places in self.by_expiry(among & self.priced):
            calls, puts = places[self.signs[places] > 0], places[self.signs[places] < 0]
            strikes, call, put = np.intersect1d(self.strikes[calls], self.strikes[puts], return_indices=True)
            if strikes.size:
                calls, puts = calls[call], puts[put]
                spreads = self._half_spreads[calls] + self._half_spreads[puts]
                yield Pairs(self.expiries[calls[0]], calls, puts, strikes, self.mids[calls] - self.mids[puts], spreads)

    def _asset_at_expiry(self, expiries: Row) -> Row:
        """Each quote's forward, which turns a price in units of the asset into an undiscounted one in currency.

        In those units, call − put = 1 − strike / forward.
        """
        forwards = self._stated or [
            Forward(each.expiry, float(np.median(each.strikes / np.maximum(1 - each.differences, 1e-9))), 0.0)
            for each in self._pairs(self.used)
        ]
        values: Row = np.add(*carry_of(self._given, forwards, self._imply).market.forwards(0, expiries))
        return values

    def _sound_pairs(self) -> list[Pairs]:
        """Of the expiries that keep to parity. If most pairs are in those that don't, the prices are something else."""
        sound, broken = list[Pairs](), list[Pairs]()
        for each in map(Pairs.sampled, self._pairs(self.used)):
            (broken if each.breaks_parity(each.expiry - self.clock.now) else sound).append(each)
        if sum(each.strikes.size for each in broken) > sum(each.strikes.size for each in sound):
            fall = np.median([each.fall() for each in broken])
            found = f"Calls less puts change by {-fall:.3g} for each unit of strike, and put-call parity says about −1."
            raise invalid("quotes", f"{found} {'Are calls and puts swapped?' if fall < -0.5 else _UNITS}")
        for each in broken:
            self.drop(
                self.expiries == each.expiry, "Its expiry's calls less puts don't fall with the strike as they must."
            )
        return sound

    def _check_units(self, intrinsic: Row) -> None:
        """Without pairs, other units still show: prices are far below intrinsic values, or all next to nothing."""
        priced = self.used & self.priced
        if self.pairs or priced.sum() < _ENOUGH:
            return
        deep = priced & (intrinsic > _DEEP * self.forwards)
        if deep.sum() >= _ENOUGH and np.median(self.mids[deep] / intrinsic[deep]) < 0.5:
            raise invalid("quotes", f"Options in the money are priced far below their intrinsic value. {_UNITS}")
        if (self.mids / self.forwards)[priced].max() < _NEGLIGIBLE:
            raise invalid("quotes", f"No price is even {_NEGLIGIBLE:g} of the forward. {_UNITS}")

    def _report_carry(self) -> None:
        self.clock.warnings.extend(self.carry.warnings)
        for expiry, forward, _ in self.carry.unreachable:
            reason = f"Its forward, {forward:.6g}, is too far from the spot, {self.market.spots[0]:g}."
            self.drop(np.abs(self.expiries - expiry) <= SAME_EXPIRY, reason)
        if self._imply and self.priced.any() and not (self.pairs or self._stated):
            message = "No strike has both a call and a put, so the dividend yield is taken as 0. Send it if it is not."
            self.clock.warnings.append(Notice(code="no_parity", message=message))
        if self._imply and self._by_delta and not self._stated:
            message = "The foreign rate is taken as 0. Send it as the asset's dividend_yield, or send its forwards."
            self.clock.warnings.append(Notice(code="no_foreign_rate", message=message))

    def _drop_in_the_money(self, above: Row) -> None:
        """`above` is how far each strike is above the money."""
        reason, inside = "It is in the money, and the other side is quoted.", self.signs * above < 0
        inside |= (above == 0) & (self.signs < 0)
        for places in self.by_expiry():
            for side in (places[above[places] < 0], places[above[places] >= 0]):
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


def given_market(request: CalibrationRequest, clock: Clock) -> Market:
    """With the yield and the dividends that the request gives, and no volatility."""
    terms, asset = request.market, request.market.assets[0]
    flat = AssetTerms(spot=asset.spot, volatility=0, dividend_yield=asset.dividend_yield or 0)
    assets = [flat.model_copy(update={"dividends": asset.dividends})]
    return resolve_market(MarketTerms(as_of=terms.as_of, rate=terms.rate, assets=assets), clock)


def stated_forwards(request: CalibrationRequest, clock: Clock) -> list[Forward]:
    if not (pillars := request.market.assets[0].forwards):
        return []
    times = clock.schedule([each.time for each in pillars], "market.assets[0].forwards").tolist()
    return [Forward(time, each.value, 0.0) for time, each in zip(times, pillars, strict=True) if time > clock.now]


def _expiries(request: CalibrationRequest, clock: Clock) -> Row:
    """In absolute years. Those within seconds of each other are one."""
    read: dict[object, float] = {}
    for index, quote in enumerate(request.quotes):
        if quote.expiry not in read:
            name = f"quotes[{index}].expiry"
            expiry = clock.years(quote.expiry, name)
            if expiry - clock.now > LONGEST_YEARS:
                raise invalid(name, f"It is {expiry - clock.now:g} years away; the most is {LONGEST_YEARS}.")
            read[quote.expiry] = expiry
    if len(read) > MAX_PILLARS:
        raise invalid("quotes", f"They have {len(read):,} expiries. Send {MAX_PILLARS:,} at most.")
    distinct = np.unique(list(read.values()))
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > SAME_EXPIRY]
    expiries: Row = distinct[np.searchsorted(distinct, [read[quote.expiry] for quote in request.quotes], "right") - 1]
    return expiries


def _tick(prices: Row) -> float:
    """The step that nearly all of the prices were rounded to, or 0."""
    for tick in _TICKS:
        if np.isclose(prices / tick, np.round(prices / tick), 0, 1e-6).sum() >= _NEARLY_ALL * prices.size:
            return tick
    return 0.0
