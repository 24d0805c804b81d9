"""From a day's move in an asset's volatility at the money to what a scenario adds to its curve or surface."""

from collections import defaultdict

import numpy as np

from requote.engine.market.market import Curve
from requote.engine.market.reading import read_curve
from requote.engine.numerics.arrays import Row
from requote.engine.spec.market import AssetTerms, SurfaceTerms
from requote.engine.spec.times import Clock, merge_times

_MOST_FALL = 0.9
"""Of an asset's lowest volatility. Some must be left, as most models have no paths without any."""
_SKEW_YEARS = (1 / 12, 0.25, 0.5, 1.0, 2.0, 5.0)
"""The skew is read at the expiries nearest to these. Every expiry in every scenario would make a huge request."""


class Volatility:
    """One asset's."""

    def __init__(self, asset: AssetTerms, clock: Clock) -> None:
        self._spot, self._now, given = asset.spot, clock.now, asset.volatility
        self._is_surface = isinstance(given, SurfaceTerms)
        self._smiles: dict[float, tuple[Row, Row]] = {}
        """By rising expiry: the strikes and the volatilities, of a surface that the spot slides along."""
        if isinstance(given, SurfaceTerms):
            self._smiles = _smiles(given, clock) if given.sticky == "strike" else {}
            given = min(each.volatility for each in given.quotes)
        self._own = read_curve(given, clock, f"the volatility of {asset.name}")
        """Its curve, or its surface's lowest quote."""

    def shift(self, move: Curve, spot_ratio: float) -> tuple[Curve, bool]:
        """It leaves some volatility, and a curve's total variance growing. The flag says whether that held it."""
        wanted, own = self._less_slide(move, spot_ratio), self._own
        shift = Curve(np.maximum(wanted.values, -_MOST_FALL * own.values.min()), wanted.pillars)
        pillars = merge_times(own.pillars, shift.pillars) if own.pillars.size else shift.pillars
        if pillars.size > 1 and not self._is_surface:
            levels, years = own.averages(self._now, pillars, 2), pillars - self._now
            variances = (levels + _at(shift, pillars)) ** 2 * years
            if (np.diff(variances) < 0).any():
                return Curve(np.sqrt(np.maximum.accumulate(variances) / years) - levels, pillars), True
        return shift, bool((shift.values > wanted.values).any())

    def _less_slide(self, move: Curve, spot_ratio: float) -> Curve:
        """Where strikes keep their volatilities, the spot's move alone changes the one at the money.

        The history's move holds that change too, which must not count twice.
        """
        spots = self._spot * np.array([1.0, spot_ratio])
        slides = np.array([np.diff(np.interp(spots, *smile))[0] for smile in self._smiles.values()])
        if not slides.any():
            return move
        slide = Curve(slides, np.array(list(self._smiles)))
        pillars = merge_times(slide.pillars, move.pillars)
        return Curve(_at(move, pillars) - _at(slide, pillars), pillars)


def _smiles(surface: SurfaceTerms, clock: Clock) -> dict[float, tuple[Row, Row]]:
    quotes = defaultdict(list)
    for each in surface.quotes:
        quotes[clock.years(each.expiry, "a surface's expiry")].append((each.strike, each.volatility))
    live = np.array([expiry for expiry, smile in quotes.items() if expiry > clock.now and len(smile) > 1])
    nearest = {float(live[np.abs(live - clock.now - years).argmin()]) for years in _SKEW_YEARS if live.size}
    return {expiry: tuple(np.array(sorted(quotes[expiry])).T) for expiry in sorted(nearest)}


def _at(shift: Curve, times: Row) -> Row:
    """As a scenario reads a shift of volatility: linear between its pillars."""
    return np.interp(times, shift.pillars, shift.values) if shift.pillars.size else np.full(times.size, shift.values[0])
