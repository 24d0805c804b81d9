"""The pricing equation under local volatility, on a grid of one spot or of two."""

from functools import lru_cache

import numpy as np

from tests.validation.references.equations import Equation
from tests.validation.references.surfaces import forwards, smile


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
        return np.log(random[2] / random[0]) / (end - start) - market.drag(asset) * volatility, volatility
