"""Forwards under cash dividends, and the conversion between Black's variance and that of their random part.

Two displaced forms of one price have one normal (Bachelier) volatility. In Black's total variance w at log moneyness x,
the strike is x²(1/w + A + Bw + Cw² + …) squared normal deviations away (Hagan et al., 2002, have the terms near the
money). Both prices' slopes in w give x²A = 2 log(sinh(x/2) / (x/2)), x²B = 1/4 − 3A and x²C = 3A²/2 − 5B. The
conversion equates that sum for the two forms. Unlike a search for an implied volatility, it is smooth to the last
digit, and it goes on where one form has no price.
"""

from typing import NamedTuple

import numpy as np

from requote.engine.numerics.arrays import SMALL, Grid, Indices, Row
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import lanes

_FAR, _MOST_VARIANCE = 6.0, 8.0
"""The moneyness and the variance at which the conversion levels off. It has no meaning near the floor."""
_MOST_GAP = 0.9
"""A strike that is above one floor is kept above another, by the rest of this share."""
_PASSES = 7
"""Of the search for the random part's variance. Each gains about a digit while that variance is under 2."""


class Conversion(NamedTuple):
    """Between Black's total variance on the whole forward and the random part's, at some strikes."""

    leverage: Grid
    """The random part's volatility over Black's, as the variance tends to zero."""
    whole: Grid
    """The log of each strike over the whole forward."""

    def to_black(self, variances: Grid) -> Grid:
        return variances / self.ratio(variances)

    def from_black(self, blacks: Grid, guess: Grid) -> Grid:
        """`guess` is about the answer. If it is the answer, it is returned."""
        for _ in range(_PASSES):
            guess = blacks * self.ratio(guess)
        return guess

    def ratio(self, variances: Grid) -> Grid:
        """Of these variances of the random part to Black's."""
        return _ratios(self.leverage.ravel(), self.whole.ravel(), variances.ravel()).reshape(variances.shape)


class Forwards(NamedTuple):
    """At some times, the two parts of each forward."""

    random: Row
    floor: Row
    """The value then of the cash dividends after it."""

    def conversion(self, at: Indices, moneyness: Grid) -> Conversion:
        """As (time, moneyness), where the moneyness is the random part's."""
        share, own = (self.random / (self.random + self.floor))[at, None], _levelled(moneyness, _FAR) + SMALL
        whole = np.log1p(share * np.expm1(own))
        return Conversion(own / whole, whole)


def floor_shift(gap: Grid, moneyness: Grid) -> Grid:
    """What a strike's moneyness gains over a floor that is lower by `gap` times the forward's random part."""
    shifts: Grid = np.log1p(_levelled(gap * np.exp(-_levelled(moneyness, _FAR)), _MOST_GAP))
    return shifts


@inline
def _series(moneyness: float, variance: float) -> float:
    """A + Bw + Cw² + Dw³. B is a continued fraction, which loses no digits near the money; D / B is as it is there."""
    square = moneyness * moneyness
    fraction = 1 / 63 - square * (29 / 635_040)
    second = 1 / (480 * (1 + square * fraction))
    third = 5 * fraction - 1 / 12 + square * second * (1 / 6)
    return 1 / 12 + second * (variance * (1 + variance * (third - variance * (1 / 2640))) - square * (1 / 3))


@kernel
def _ratios(leverage: Row, whole: Row, variances: Row) -> Row:
    """The whole forward's series needs Black's variance. It starts from the limit, and corrects that once."""
    ratios = np.empty(variances.size)
    for point in lanes(variances.size):
        held, squared = _held(variances[point], _MOST_VARIANCE), leverage[point] * leverage[point]
        own = squared * (1 + held * _series(leverage[point] * whole[point], held))
        rough = own - held * _series(whole[point], held / squared)
        ratios[point] = own - held * _series(whole[point], held / rough)
    return ratios


@inline
def _held(value: float, most: float) -> float:
    """Smoothly within ±most. Up to half of that it moves by under 0.05%."""
    square = (value * (1 / most)) ** 2
    held: float = value / np.sqrt(np.sqrt(np.sqrt(1 + (square * square) ** 2)))
    return held


def _levelled(values: Grid, most: float) -> Grid:
    return _hold_all(values.ravel(), most).reshape(values.shape)


@kernel
def _hold_all(values: Row, most: float) -> Row:
    held = np.empty(values.size)
    for point in lanes(values.size):
        held[point] = _held(values[point], most)
    return held
