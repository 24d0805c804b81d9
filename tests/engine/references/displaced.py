"""A local volatility whose paths are known exactly, with no Dupire's formula and no steps: a displaced diffusion.

X is the spot less the value of its dividends, in today's money, and X + d is lognormal (Rubinstein, 1983). So an
option is Black's on X + d, which gives the quotes, and any payoff can be simulated on its own dates in plain NumPy.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

RATE, SPOT = 0.05, 100.0
DATES = np.arange(1, 5) / 4


def _black(forward, strike, variance, sign):
    low = (np.log(forward / strike) - variance / 2) / variance**0.5
    return sign * (forward * ndtr(sign * (low + variance**0.5)) - strike * ndtr(sign * low))


class Displaced(NamedTuple):
    sigma: float
    displacement: float
    dividends: tuple = ()

    def _floor(self, after):
        return sum(each["amount"] * np.exp(-RATE * each["time"]) for each in self.dividends if each["time"] > after)

    def nudged(self, by):
        """With so much added to the local volatility of X, which is σ + σd / X."""
        return self._replace(sigma=self.sigma + by, displacement=self.displacement * self.sigma / (self.sigma + by))

    def terms(self):
        surface = {"quotes": self._quotes(np.linspace(-5, 3, 17)), "sticky": "moneyness"}
        return {"spot": SPOT, "volatility": surface, "dividends": list(self.dividends)}

    def at_the_money(self):
        return np.array([each["volatility"] for each in self._quotes(np.zeros(1))])

    def _quotes(self, deviations):
        quotes, start = [], SPOT - self._floor(0)
        for years in (np.arange(1, 9) / 8).tolist():
            floor = self._floor(years)
            for above in start * np.exp(0.2 * years**0.5 * deviations):
                sign = 1 if above > start else -1
                price = _black(start + self.displacement, above + self.displacement, self.sigma**2 * years, sign)
                terms = start + floor, above + floor, years, sign, price
                volatility = brentq(lambda v, f, k, t, s, p: _black(f, k, v * v * t, s) - p, 0.02, 2, terms)
                quotes.append({"expiry": years, "strike": terms[1] * np.exp(RATE * years), "volatility": volatility})
        return quotes

    def spots(self, motions, spot):
        """(date, path). Under sticky strike no displaced diffusion fits a moved spot, so this is sticky moneyness."""
        displacement, floors = self.displacement * spot / SPOT, np.array([self._floor(date) for date in DATES])
        growth = np.exp(self.sigma * motions - self.sigma**2 * DATES[:, None] / 2)
        return np.exp(RATE * DATES)[:, None] * (
            (spot - self._floor(0) + displacement) * growth - displacement + floors[:, None]
        )


@cache
def _motions(assets, correlation):
    normals = ndtri(qmc.Sobol(DATES.size * assets, seed=0).random(2**17)).T.reshape(assets, DATES.size, -1)
    mixing = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(assets))
    return np.einsum("ab,bdp->adp", mixing, normals).cumsum(1) * DATES[0] ** 0.5


def price(payoff, assets, correlation, first_spot):
    """Of a payoff of (asset, date, path), paid on the last date. Its error is about 1e-3."""
    motions = _motions(len(assets), correlation)
    spots = [each.spots(motions[at], SPOT if at else first_spot) for at, each in enumerate(assets)]
    return float(np.exp(-RATE * DATES[-1]) * payoff(np.array(spots)).mean())
