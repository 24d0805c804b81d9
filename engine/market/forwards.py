"""Forwards under cash dividends, and the conversion between Black's variance and that of their random part.

Two displaced forms of one price have one normal (Bachelier) volatility. In Black's total variance w at log moneyness x,
the strike is x²/w + 2 log(sinh(x/2) / (x/2)) + x²w/480 + … squared normal deviations away (Hagan et al., 2002, have the
terms near the money). The conversion equates that sum for the two forms. Unlike a search for an implied volatility, it
is smooth to the last digit, and it goes on where one form has no price.
"""

from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import SMALL, Grid, Indices, Row

_FAR, _MOST_VARIANCE = 4.0, 6.0
"""The moneyness and the variance at which the conversion levels off. It has no meaning near the floor."""
_MOST_GAP = 0.9
"""A strike that is above one floor is kept above another, by the rest of this share."""
_PASSES = 3
"""Of the search for the random part's variance. Each gains over a digit while that variance is under 1."""


class Conversion(NamedTuple):
    """Between Black's total variance on the whole forward and the random part's, at some strikes."""

    leverage: Grid
    """The random part's volatility over Black's, as the variance tends to zero."""
    convexity: Grid
    """What each unit of variance adds to the square of that ratio, as a share of it."""

    def to_black(self, variances: Grid) -> Grid:
        return variances / self.ratio(variances)

    def from_black(self, blacks: Grid, guess: Grid) -> Grid:
        """`guess` is about the answer. If it is the answer, it is returned."""
        for _ in range(_PASSES):
            guess = blacks * self.ratio(guess)
        return guess

    def ratio(self, variances: Grid) -> Grid:
        """Of these variances of the random part to Black's."""
        held, squared = _levelled(variances, _MOST_VARIANCE), self.leverage**2
        ratios: Grid = squared * (1 + held * self.convexity) + held**2 * (squared - 1 / squared) / 480
        return ratios


class Forwards(NamedTuple):
    """At some times, the two parts of each forward."""

    random: Row
    floor: Row
    """The value then of the cash dividends after it."""

    def conversion(self, at: Indices, moneyness: Grid) -> Conversion:
        """As (time, moneyness), where the moneyness is the random part's."""
        share, own = (self.random / (self.random + self.floor))[at, None], _levelled(moneyness, _FAR) + SMALL
        whole = np.log1p(share * np.expm1(own))
        leverage = own / whole
        return Conversion(leverage, _second_term(own) - _second_term(whole) / leverage**2)


def floor_shift(gap: Grid, moneyness: Grid) -> Grid:
    """What a strike's moneyness gains over a floor that is lower by `gap` times the forward's random part."""
    shifts: Grid = np.log1p(_levelled(gap * np.exp(-_levelled(moneyness, _FAR)), _MOST_GAP))
    return shifts


def _second_term(moneyness: Grid) -> Grid:
    """2 log(sinh(x/2) / (x/2)) / x², by Padé's approximant, which loses no digits near the money."""
    squares = moneyness**2
    return 1 / 12 - squares / (1440 * (1 + squares / 63))


def _levelled(values: Grid, most: float) -> Grid:
    """The values, held smoothly within ±most. Up to half of that they move by under 0.05%."""
    eighths = np.square(np.square(np.square(values / most)))
    held: Grid = values / np.sqrt(np.sqrt(np.sqrt(1 + eighths)))
    return held
