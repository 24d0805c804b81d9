"""The pricing equation under stochastic-local volatility, for one asset with no cash dividends.

The leverage is Dupire's volatility over the root of the mean variance at each level (Gyöngy, 1986). That mean comes
from the forward equation, whose matrix is the transpose of the backward one's.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from tests.validation.references.adi import advance, stencils
from tests.validation.references.equations import Equation, deviation, forward_rates, reach
from tests.validation.references.surfaces import forwards, smile

ACROSS, STEPS = 5, 5
"""For each cell along the variance: the forward equation's cells on each side of the forward, and its steps."""
UNIT = 7
"""The variance's cells are a multiple of this, so every count keeps in proportion to them."""
BELOW_TODAY = 4 / UNIT
"""The share of the variance's cells that lie below today's."""
BLUR = 3.0
"""In cells, so that its error is of second order too."""
TAIL, LEAST_MEAN = 1e-4, 0.005
"""In a tail with this chance the mean variance is held level. It is at least this share of that over all the paths."""


def _transposed(bands):
    """Of tridiagonal matrices (3, node, ...)."""
    turned = np.zeros_like(bands)
    turned[0, 1:], turned[1], turned[2, :-1] = bands[2, :-1], bands[1], bands[0, 1:]
    return turned


def _local_volatility(market, start, end, moneyness):
    if isinstance(market.assets[0]["volatility"], dict):
        return smile(market, 0).local_volatility((start + end) / 2, moneyness)
    return np.sqrt(forward_rates(market, start, end)[1]) + 0 * moneyness


def _mean_variances(chances, moneyness, variances):
    """At each moneyness. Unless it is smoothed over a few cells, its ripples feed those of the law."""
    masses, totals = chances.sum(1), chances @ variances
    ranks = np.maximum.accumulate(masses.cumsum() - masses / 2)
    even = np.linspace(*np.interp([TAIL, 1 - TAIL], ranks, moneyness), moneyness.size)
    masses, totals = (
        gaussian_filter1d(np.interp(even, moneyness, each / np.gradient(moneyness)), BLUR) for each in (masses, totals)
    )
    least = LEAST_MEAN * chances.sum(0) @ variances
    return np.interp(moneyness, even, np.clip(totals / np.maximum(masses, 1e-100), least, variances.max()))


class StochasticLocal(Equation):
    """The second axis is Heston's variance, and today's is one of its nodes."""

    varies_in_time = True

    def __init__(self, trade, x, cells):
        model, years = trade.model, trade.expiry - trade.now
        speed, noise = model["mean_reversion"], model.get("mixing", 1) * model["vol_of_vol"]
        today, self._trade, self._cells = np.sqrt(model["initial_variance"]), trade, cells
        top = 1.5 * max(today, np.sqrt(model["long_run_variance"])) + 3 * noise * np.sqrt(years / (1 + speed * years))
        self.today, scale = round(BELOW_TODAY * cells), today**2 / 10
        gap = np.arcsinh(today**2 / scale) / self.today
        super().__init__(trade, x, scale * np.sinh(np.arange(0, np.arcsinh(top**2 / scale) + gap, gap)))
        self._bands = self.along(speed * (model["long_run_variance"] - self.y), noise**2 * self.y)
        self._lean = model.get("spot_correlation", 0.0) * noise * self.y
        width = deviation(trade, trade.expiry) / 2
        self._moneyness = width * np.sinh(
            np.linspace(-1, 1, 2 * ACROSS * cells + 1) * np.arcsinh(reach(trade, trade.expiry) / width)
        )
        self._fitted = lru_cache(maxsize=4)(self._fit)

    def operator(self, market, start, end):
        (times, means), middle = self._fitted(market), (start + end) / 2
        random = forwards(market, [start, middle, end], 0)[0]
        later = int(np.clip(np.searchsorted(times, middle), 1, times.size - 1))
        share = (middle - times[later - 1]) / (times[later] - times[later - 1])
        moneyness = np.log(self.x / random[1])
        mean = np.interp(moneyness, self._moneyness, (1 - share) * means[later - 1] + share * means[later])
        leverage = (_local_volatility(market, start, end, moneyness) / np.sqrt(mean))[:, None]
        drift = np.log(random[2] / random[0]) / (end - start) - market.drag() * leverage * np.sqrt(self.y)
        return self.across(drift, leverage**2 * self.y), self._bands, self.x[:, None] * leverage * self._lean

    def _times(self, market):
        """Steps are shortest at first, while the law is narrow. Each pillar ends one."""
        trade = self._trade
        ends = np.sqrt((np.array([trade.now, *trade.times]) - trade.now) / (trade.expiry - trade.now))
        counts = np.ceil(np.diff(ends) * STEPS * UNIT).astype(int) * self._cells // UNIT
        spans = zip(pairwise(ends), counts, strict=True)
        roots = np.concatenate([np.linspace(*span, count, endpoint=False) for span, count in spans])
        times = trade.now + np.append(roots, 1) ** 2 * (trade.expiry - trade.now)
        return times + (market.now - trade.now) * np.maximum(trade.times[0] - times, 0) / (trade.times[0] - trade.now)

    def _fit(self, market):
        """Some times, and the mean variance at each of them and each moneyness."""
        times, x = self._times(market), self._moneyness
        (slope, curve), variances = stencils(x), np.pad(self.y, 1)
        # The solver leaves the mixed derivative out of its first and last columns, so an empty one lies on each side.
        along = np.pad(_transposed(self._bands[:, 0]), ((0, 0), (1, 1)))[:, None] + np.zeros((x.size, 1))
        twist = np.pad(_transposed(self.slope_y * self._lean), ((0, 0), (1, 1)))
        chances, ones = np.zeros((x.size, variances.size)), np.ones((x.size, variances.size))
        chances[x.size // 2, 1 + self.today] = 1.0
        means, others = [np.full(x.size, self.y[self.today])], (np.zeros((0, 0)), ones, ones, np.zeros(0))
        for start, end in pairwise(times):
            local, mean = _local_volatility(market, start, end, x), means[-1]
            for _ in range(2):  # The first pass predicts the mean at the step's end.
                leverage, later = local / np.sqrt((means[-1] + mean) / 2), chances.copy()
                across = _transposed((curve - slope) * leverage**2 / 2)[:, :, None] * variances
                advance(
                    later, np.array([end - start]), across, along, ones, _transposed(slope * leverage), twist, *others
                )
                mean = _mean_variances(later, x, variances)
            chances = later
            means.append(mean)
        return times, np.array(means)
