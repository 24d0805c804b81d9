"""The pricing equation under local volatility, on a grid of one spot or of two."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation.references.equations import Equation
from tests.validation.references.surfaces import MONEYNESS, forwards, smile

NUDGE = 1e-5
"""Of all the volatilities, to find what a shift of them adds to the total variance."""


class LocalVolatility(Equation):
    """With one asset, `y` is a single node."""

    varies_in_time = True

    def __init__(self, trade, x, y):
        super().__init__(trade, x, y)
        # A knock-in or a note rolls several claims back through the same steps.
        self._coefficients = lru_cache(maxsize=2048)(self._in_step)

    def operator(self, market, start, end):
        drift, volatility = (each[:, None] for each in self._coefficients(market, 0, start, end))
        if len(market.assets) == 1:
            return self.across(drift, volatility**2), np.zeros((3, 1, 1)), 0.0
        other_drift, other = (each * self.y for each in self._coefficients(market, 1, start, end))
        mixed = market.correlation * volatility * self.x[:, None] * other
        return self.across(drift, volatility**2), self.along(other_drift, other**2), mixed

    def _in_step(self, market, asset, start, end):
        """The drift and the volatility of each of an asset's spots, as shares of it, in the middle of a step."""
        spots, time = self.y if asset else self.x, (start + end) / 2
        random, floor = forwards(market, [start, time, end], asset)
        excess = np.maximum(spots - floor[1], 1e-12 * spots)
        volatility = smile(market, asset).local_volatility(time, np.log(excess / random[1])) * excess / spots
        if market.tent and market.tent.asset == asset:
            volatility = volatility + _by_tent(market, spots, start, end) / (2 * volatility)
        return np.log(random[2] / random[0]) / (end - start) - market.drag(asset) * volatility, volatility


@lru_cache(maxsize=4)
def _raised(market):
    return smile(replace(market, volatility_shifts=(NUDGE, NUDGE)), market.tent.asset)


def _by_tent(market, spots, start, end):
    """What a low tent adds to the local variance of an asset with no cash dividends.

    Its kinks add point masses. Second differences on the grid's own nodes share each between the two beside it.
    """
    (asset, by_expiry, by_moneyness), middle = market.tent, (start + end) / 2
    usual, times = smile(market, asset), (start, middle, end)
    forward = forwards(market, times, asset)[0]
    moneyness = np.log(spots / forward[1])
    gains = [(_raised(market).variances(time) - usual.variances(time)) / NUDGE for time in times]
    gains = CubicSpline(MONEYNESS, gains, axis=1)(np.clip(moneyness, *MONEYNESS[[0, -1]]))
    gains *= np.interp(times, *by_expiry)[:, None]
    shares = np.interp(spots / market.spots[asset], *by_moneyness)
    added = gains[1] * shares
    slope, slopes = np.gradient(added, moneyness), np.diff(added) / np.diff(moneyness)
    curvature = np.pad(2 * np.diff(slopes) / (moneyness[2:] - moneyness[:-2]), 1)
    # At a fixed moneyness the strike moves with the forward, along the tent.
    gain = (gains[2] - gains[0]) * shares + gains[1] * np.gradient(shares, moneyness) * np.log(forward[2] / forward[0])
    return usual.local_change(middle, moneyness, added, slope, curvature, gain / (end - start))
