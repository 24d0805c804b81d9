"""Asians with cash dividends, and Bermudans on an average, under Black-Scholes.

The second axis is the mean of the fixings so far. It stays still between fixings, and each fixing moves it.
"""

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation.references.equations import Equation, deviation, reach
from tests.validation.references.grids import Grid, derivative_weights
from tests.validation.references.smoothing import ramp

CELLS = (56, 44, 8)


class AverageGrid(Grid):
    """A grid of the spot and the running mean."""

    def __init__(self, trade, fineness):
        super().__init__(trade, fineness, cells=CELLS)
        self.geometric = trade.product.get("average") == "geometric"
        past = [trade.fixing(time) for time in trade.schedule if time <= trade.now] or trade.market.spots
        self.mean = np.exp(np.mean(np.log(past))) if self.geometric else np.mean(past)
        # Crowded around where the mean is heading, on the scale of what is left for it to move.
        share = len(trade.ahead) / len(trade.schedule)
        heading = share * trade.market.spots[0] + (1 - share) * self.mean
        width = share * deviation(trade, trade.expiry) / 2 + abs(np.log(heading / self.mean))
        far = np.arcsinh(reach(trade, trade.expiry) / width)
        self.means = heading * np.exp(width * np.sinh(np.linspace(-far, far, CELLS[1] * fineness)))
        self.ones = np.ones((self.axes[0].size, self.means.size))
        self.equation.slope_y = Equation(trade, self.axes[0], self.means).slope_y

    def observe(self, market, values, time, knocks):
        trade = self.trade
        if time not in trade.ahead:
            return values
        level, share = np.maximum(self.level(time), 1e-9), 1 / (trade.schedule.index(time) + 1)
        mean = level**share * self.means ** (1 - share) if self.geometric else share * level + (1 - share) * self.means
        strike = trade.product["strike"]
        exercised = trade.sign * (level - mean if strike == "floating" else mean - strike) * market.discount(time)
        if time == trade.expiry:
            return ramp(exercised)
        held = self._at(values, mean)
        return held + ramp(exercised - held) if trade.kind == "bermudan" else held

    def _at(self, values, mean):
        """Each row's spline at that row of `mean`, and a straight line beyond the grid."""
        within = np.clip(mean, *self.means[[0, -1]])
        cells = np.clip(np.searchsorted(self.means, within) - 1, 0, self.means.size - 2)
        a, b, c, d = CubicSpline(self.means, values, axis=1).c[:, cells, np.arange(len(values))[:, None]]
        offset = within - self.means[cells]
        return ((a * offset + b) * offset + c) * offset + d + (mean - within) * c

    def profile(self, market, values):
        return values @ derivative_weights(self.means, self.mean)[0]


def option(trade, fineness):
    """Paid at its last fixing, or if it is a Bermudan at any fixing."""
    grid = AverageGrid(trade, fineness)
    return lambda market: grid.read(market, grid.roll_back(market, grid.ones))
