"""Dupire's equation, for a surface whose total variance is a parabola in log moneyness at each expiry.

Those are smooth and sound, so the engine's fit is the parabolas themselves, and everything here is in closed form.
"""

import numpy as np

from tests.validation.references.equations import Equation


class LocalVolatility(Equation):
    """One asset, without cash dividends."""

    varies_in_time = True

    def __init__(self, trade, x):
        super().__init__(trade, x, np.zeros(1))
        self._marked, surface = trade.market, trade.market.assets[0]["volatility"]
        self._follows_spot, self._slices = surface["sticky"] == "moneyness", {}
        for expiry in sorted({quote["expiry"] for quote in surface["quotes"]}):
            strikes, volatilities = np.array(
                [(each["strike"], each["volatility"]) for each in surface["quotes"] if each["expiry"] == expiry]
            ).T
            moneyness = np.log(strikes / forward(trade.market, expiry))
            parabola = np.polynomial.Polynomial.fit(moneyness, volatilities**2, 2).convert()
            self._slices[expiry] = parabola.coef, moneyness.min(), moneyness.max()

    def _slice(self, market, expiry, moneyness):
        """The total variance, its slope and its curvature. Beyond the quotes the wings are straight."""
        (level, skew, bend), low, high = self._slices[expiry]
        spot_move = market.spots[0] / self._marked.spots[0] if self._follows_spot else 1
        then = moneyness + np.log(forward(market, expiry) / forward(self._marked, expiry) / spot_move)
        inside = np.clip(then, low, high)
        slope = skew + 2 * bend * inside
        marked = np.sqrt(level + skew * inside + bend * inside**2 + slope * (then - inside))
        first = slope / (2 * marked)
        second = (bend * (then == inside) - first**2) / marked
        volatility = marked + market.volatility_shifts[0]
        shape = [volatility**2, 2 * volatility * first, 2 * first**2 + 2 * volatility * second]
        return np.array(shape) * (expiry - market.now)

    def operator(self, market, start, end):
        time = (start + end) / 2
        moneyness = np.log(self.x / forward(market, time))
        last = max((each for each in self._slices if each < time), default=market.now)
        following = min(each for each in self._slices if each > time)
        before = self._slice(market, last, moneyness) if last in self._slices else 0
        gain = (self._slice(market, following, moneyness) - before) / (following - last)
        variance, slope, curvature = before + gain * (time - last)
        density = (1 - moneyness * slope / (2 * variance)) ** 2 - slope**2 * (1 / variance + 0.25) / 4 + curvature / 2
        local = (np.maximum(gain[0], 1e-4) / np.maximum(density, 0.02))[:, None]  # floors, far beyond the quotes
        drift = np.log(forward(market, end) / forward(market, start)) / (end - start) - market.drag() * np.sqrt(local)
        return self.across(drift, local), np.zeros((3, 1, 1)), 0.0


def forward(market, time):
    """In the asset's own currency."""
    return market.spots[0] * np.exp(market.carry(time, dragged=False))
