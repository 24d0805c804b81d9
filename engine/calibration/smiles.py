"""One expiry's quotes in volatility, and the smooth curve that tells its stale quotes from the rest."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from requote.engine.calibration.chain import Chain
from requote.engine.market.slices import Slices
from requote.engine.numerics.arrays import TINY, Flags, Indices, Row
from requote.engine.numerics.implied import implied_deviations, option_values

BASIS_POINT = 1e-4
_REMOTE = 10.0
"""Deviations, at the volatility at the money."""
_RUIN_STRIKE, _RUIN_DEVIATIONS = 0.1, 4.0
"""A put on a fall to this share of the forward, and by so many deviations, is priced as insurance against ruin."""
_FEWEST = 8
"""With fewer quotes, no one of them can be outvoted."""
_QUOTES_A_KNOT, _MOST_KNOTS = 6, 10
_REWEIGHINGS = 8
_STRAY = 8.0
"""A stray quote misses the curve by this many times its tolerance and the typical miss together,"""
_STRAY_SHARE = 0.04
"""and by this share of its volatility, which no bend of a sound smile does."""


@dataclass(frozen=True)
class ExpiryQuotes:
    """One expiry's quotes, in order of strike."""

    places: Indices
    """These are the quotes' indices in the request."""
    years: float
    moneyness: Row
    volatilities: Row
    tolerances: Row
    """Half of each spread or tick, in volatility."""

    @property
    def at_the_money(self) -> float:
        return float(np.interp(0.0, self.moneyness, self.volatilities))

    @property
    def position(self) -> Row:
        """Moneyness on a scale on which a smile bends about evenly: its wings are drawn in."""
        position: Row = np.arcsinh(self.moneyness / (self.at_the_money * np.sqrt(self.years)))
        return position

    @property
    def remote(self) -> Flags:
        """Those so far from the money that their price is a dealer's minimum, and no view of volatility."""
        remote: Flags = np.abs(np.sinh(self.position)) > _REMOTE
        return ~remote if remote.all() else remote

    @property
    def on_ruin(self) -> Flags:
        """Those whose price is mostly a chance that the spot falls to nothing, which no volatility gives."""
        ruin: Flags = (self.moneyness < np.log(_RUIN_STRIKE)) & (np.sinh(self.position) < -_RUIN_DEVIATIONS)
        return ruin & ~ruin.all()

    def only(self, which: Flags | Indices | slice) -> "ExpiryQuotes":
        rows = (row[which] for row in (self.moneyness, self.volatilities, self.tolerances))
        return ExpiryQuotes(self.places[which], self.years, *rows)

    def strays(self) -> Row:
        """1 for each quote that its neighbours contradict, else 0."""
        strays = np.zeros(self.places.size)
        if strays.size >= _FEWEST:
            strays[self._too_dear()] = 1
            strays[strays == 0] = self.only(strays == 0)._off_the_curve()
        return strays

    def _too_dear(self) -> Indices:
        """Those worth twice as much as most of the three before them, going out from the money.

        At the end of a wing, a spline would bend to meet such a quote.
        """
        found, root = [], np.sqrt(self.years)
        least, most = (
            option_values(self.moneyness, (self.volatilities + by * self.tolerances) * root) for by in (-1, 1)
        )
        for wing in (np.flatnonzero(self.moneyness < 0)[::-1], np.flatnonzero(self.moneyness >= 0)):
            inner = np.median([most[wing[:-3]], most[wing[1:-2]], most[wing[2:-1]]], axis=0)
            found.append(wing[3:][least[wing[3:]] > 2 * inner])
        return np.concatenate(found)

    def _off_the_curve(self) -> Flags:
        """Those far from a spline fitted by least absolute errors, which a few bad quotes do not move."""
        position, degree = self.position, 2
        inner = np.quantile(position, np.linspace(0, 1, np.clip(position.size // _QUOTES_A_KNOT, 1, _MOST_KNOTS) + 1))
        basis = BSpline.design_matrix(position, np.pad(inner, degree, mode="edge"), degree).toarray()
        sizes = self.tolerances + np.median(self.tolerances)
        weights = 1 / sizes
        for _ in range(_REWEIGHINGS):
            curve = basis @ np.linalg.lstsq(basis * weights[:, None], self.volatilities * weights)[0]
            misses = np.abs(self.volatilities - curve)
            weights = 1 / np.sqrt(sizes * (sizes + misses))
        strays: Flags = misses > np.maximum(_STRAY * (self.tolerances + np.median(misses)), _STRAY_SHARE * curve)
        return strays


def joined(smiles: Sequence[ExpiryQuotes], field: str) -> Any:
    """One of their arrays, end to end."""
    return np.concatenate([getattr(smile, field) for smile in smiles])


def thinned(smiles: Sequence[ExpiryQuotes], most: int) -> list[ExpiryQuotes]:
    """All of them, or an even sample from the first to the last."""
    return [smiles[index] for index in np.unique(np.linspace(0, len(smiles) - 1, most).round().astype(int))]


def implied_volatilities(chain: Chain, places: Indices) -> Row:
    """Of the quotes at `places`: their volatilities, then those at their bids, then those at their asks."""
    priced, found = chain.priced[places], np.tile(chain.volatilities[places], (3, 1))
    at = places[priced]
    for row, side in zip(found, (0, -1, 1), strict=True):
        values = chain.values[at] + side * chain.margins[at]
        row[priced] = implied_deviations(chain.moneyness[at], values) / np.sqrt(chain.years[at])
    return found.ravel()


def volatilities_on(slices: Slices, chain: Chain, places: Indices) -> Row:
    """Black's volatilities of some quotes. The slices' are those of the spot less its cash dividends."""
    years, forwards, floors = chain.years[places], chain.forwards[places], chain.floors[places]
    moneyness = np.log((chain.strikes[places] - floors) / (forwards - floors))
    volatilities = slices.volatilities(years, moneyness)
    if not floors.any():
        return volatilities
    values = option_values(moneyness, volatilities * np.sqrt(years)) * (1 - floors / forwards)
    return implied_deviations(chain.moneyness[places], np.maximum(values, TINY)) / np.sqrt(years)
