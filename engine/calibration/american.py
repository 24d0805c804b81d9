"""Tells American quotes from European ones, and finds their premiums for early exercise.

An option's premium is its American value less its European one, at the volatility that gives its price: the
"de-Americanisation" of Burkovska, Glau, Mahlstedt and Wohlmuth (2018). Premiums depend on the forwards, and parity
gives the forwards only once the premiums are out, so the two are found together.

Under a skew, volatility rises as a put nears its exercise, which takes up to a fifth off its premium. So the lattice's
local volatility has twice the slope of the smile that an expiry's pairs give, unless they agree better without it.

Quotes count as American if calls and puts decidedly agree better less their premiums, even with the rate out by
a point.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from requote.engine.calibration.chain import Chain, Premiums
from requote.engine.calibration.lattice import lattice_values
from requote.engine.calibration.parity import Pairs, median_slope
from requote.engine.calibration.slicing import rows_of
from requote.engine.market.market import Market
from requote.engine.numerics.arrays import Indices, Row
from requote.engine.numerics.implied import implied_deviations
from requote.engine.numerics.rounds import Program

_MOST_ROUNDS, _SETTLED = 30, 1e-5
"""The search for the forwards ends when no premium moves by this share of the spot."""
_MOST_TRIALS, _SAME_DEVIATION = 12, 1e-3
_DEVIATIONS = (1e-4, 5.0)
_QUOTES_A_SLICE = 300
_NEAR_DEVIATIONS, _FEWEST_FOR_A_SLOPE = 1.5, 3
_RATE_ERROR = 0.01
"""A rate that is out by this much tilts European calls less puts, and is no sign of early exercise."""
_FINEST = 1e-5
"""Of the strike. No pair is taken to be more exact than this."""
_DECISIVE = 8.0
"""Twice the log of the odds at which the quotes are taken to have told."""


def early_premiums(chain: Chain, stated: bool) -> Program[Premiums | None]:
    """None if the quotes are European. Unless they are `stated` to be American, their pairs decide."""
    if not (stated or chain.pairs):
        return None
    none = np.zeros(chain.used.size)
    (paired,) = yield from rows_of([partial(_pair_premiums, chain, none)])
    # Early exercise tilts calls less puts, as a wrong rate does, but it also bends them. So the premiums must explain
    # what a fair error in the rate cannot, and must not spoil a straight line.
    gains = [_gain(chain, none, paired, rate_error) for rate_error in (_RATE_ERROR, np.inf)]
    if not (stated or (gains[0] > _DECISIVE and gains[1] > -_DECISIVE)):
        return None
    market = chain.carry_less(paired).market
    places = np.flatnonzero(chain.worth_converting(market.spots[0]))
    (powers,) = yield from rows_of([partial(_powers, chain, market, paired)])
    (skewed,) = yield from rows_of([partial(_pair_premiums, chain, powers)])
    if _gain(chain, skewed, paired, 0.0) > _DECISIVE:
        powers = none
    else:
        paired, market = skewed, chain.carry_less(skewed).market
    parts = [places[first : first + _QUOTES_A_SLICE] for first in range(0, places.size, _QUOTES_A_SLICE)]
    rows = yield from rows_of([partial(_premiums, chain, market, part, powers) for part in parts])
    own = none.copy()
    own[places] = np.concatenate([np.empty(0), *rows])
    return Premiums(paired, own)


class _Options:
    """Some quotes in one market."""

    def __init__(self, chain: Chain, market: Market, places: Indices) -> None:
        self._market, self._places, self._expiries = market, places, chain.expiries[places]
        self._signs, self._strikes = chain.signs[places], chain.strikes[places]
        self._forwards = np.add(*market.forwards(0, self._expiries))
        self.moneyness = np.log(self._strikes / self._forwards)
        self.quoted = self.as_european(chain.mids[places])

    def as_european(self, prices: Row) -> Row:
        """The deviations that Black's formula finds in these prices, or the least where it finds none."""
        values = (prices - np.maximum(self._signs * (self._forwards - self._strikes), 0)) / self._forwards
        deviations: Row = np.nan_to_num(implied_deviations(self.moneyness, values))
        return deviations.clip(*_DEVIATIONS)

    def at(self, deviations: Row, powers: Row) -> tuple[Row, Row]:
        """Their premiums at these deviations, and the deviations that come nearer to their prices."""
        terms = self._expiries, self._signs, self._strikes, deviations, powers[self._places]
        american, european = lattice_values(self._market, *terms)
        ratios = np.clip(self.quoted / self.as_european(american), 0.5, 2)
        return american - european, np.clip(deviations * ratios, *_DEVIATIONS)


def _powers(chain: Chain, market: Market, paired: Row) -> Row:
    """For each quote of the request, twice the slope of its expiry's log volatility in log strike, near the money."""
    powers = np.zeros(chain.used.size)
    for each in chain.pairs:
        own = np.where(each.strikes < market.spots[0], each.puts, each.calls)
        options = _Options(chain, market, own)
        deviations = options.as_european(chain.mids[own] - paired[own])
        near = np.flatnonzero(np.abs(options.moneyness) < _NEAR_DEVIATIONS * deviations)
        if near.size >= _FEWEST_FOR_A_SLOPE:
            powers[chain.expiries == each.expiry] = 2 * median_slope(options.moneyness[near], np.log(deviations[near]))
    return powers


def _premiums(chain: Chain, market: Market, places: Indices, powers: Row) -> Row:
    """Each option is valued at its own volatility."""
    premiums, going = np.zeros(places.size), np.arange(places.size)
    deviations = _Options(chain, market, places).quoted
    for _ in range(_MOST_TRIALS):
        premiums[going], nearer = _Options(chain, market, places[going]).at(deviations, powers)
        unsettled = np.abs(nearer / deviations - 1) > _SAME_DEVIATION
        going, deviations = going[unsettled], nearer[unsettled]
        if not going.size:
            break
    return premiums


def _pair_premiums(chain: Chain, powers: Row) -> Row:
    """For each quote of the request, 0 unless it is in a pair.

    A pair takes the volatility of its side that is out of the money, as the other may be worth only its exercise.
    """
    if not chain.pairs:
        return np.zeros(chain.used.size)
    calls, puts = (np.concatenate([getattr(each, side) for each in chain.pairs]) for side in ("calls", "puts"))
    premiums, market, places = np.zeros(chain.used.size), chain.market, np.append(calls, puts)
    outer = np.tile(np.arange(calls.size) + calls.size * (chain.strikes[calls] < market.spots[0]), 2)
    deviations = _Options(chain, market, places).quoted
    for _ in range(_MOST_ROUNDS):
        found, deviations = _Options(chain, market, places).at(deviations[outer], powers)
        moved = np.abs(found - premiums[places]).max()
        premiums[places] = found
        if moved < _SETTLED * market.spots[0]:
            break
        market = chain.carry_less(premiums).market
    return premiums


def _gain(chain: Chain, one: Row, other: Row, rate_error: float) -> float:
    """Twice the log of the odds that calls and puts agree better less the `other` premiums than less the first."""
    if not (telling := [each for each in chain.pairs if each.strikes.size > 1]):
        return 0.0
    before, after = (_misses(telling, premiums, chain.clock.now, rate_error) for premiums in (one, other))
    # Spreads say how pairs compare, and the better reading what a usual miss is. Stale pairs count little.
    usual = max(2 * min(np.median(before), np.median(after)), 0.1)
    return float(2 * (np.log1p((before / usual) ** 2) - np.log1p((after / usual) ** 2)).sum())


def _misses(pairs: Sequence[Pairs], premiums: Row, now: float, rate_error: float) -> Row:
    """In spreads, how far each pair's forward is from its expiry's line, whose slope the rate's error bounds."""
    misses = []
    for each in pairs:
        european, most = each.less(premiums), rate_error * (each.expiry - now)
        level = european.forwards - np.clip(1 - european.fall(), -most, most) * each.strikes
        misses.append(np.abs(level - np.median(level)) / (each.spreads + _FINEST * each.strikes))
    return np.concatenate(misses)
