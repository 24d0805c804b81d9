"""An asset's surface in a market, read by the manual's rules alone, and its local volatility by Dupire's formula.

Each expiry is the cubic spline through its quotes, with straight wings. The sweep's quotes are dense, smooth in the
strike and sound, so the engine's fit all but passes through them too. No trade may outlive the last expiry.
"""

from functools import lru_cache
from itertools import groupby, pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erfcx

from tests.validation.references.adi import compiled
from tests.validation.references.trade import Market

MONEYNESS = 0.02 * np.sinh(np.linspace(-6, 5.7, 1600))
"""The logs of the spot's random part over its forward at which a surface is tabulated."""
LEAST_GAIN, LEAST_DENSITY, MOST_VARIANCE = 1e-4, 0.01, 25.0
"""Bounds on Dupire's numerator, denominator and quotient. `Smile.arbitrage` says how much the first two matter."""
NEWTON_STEPS = 6


def forwards(market, times, asset=0):
    """The forward's random part, and the value then of the cash dividends to come (Buehler, 2010)."""
    times, paid = np.asarray(times, float), market.dividends(asset)
    dates = np.array(list(paid))
    growth = np.exp(market.carry(np.append(times, dates), asset, dragged=False))
    growth, worth = growth[: times.size].reshape(times.shape), list(paid.values()) / growth[times.size :]
    return growth * (market.spots[asset] - worth.sum()), growth * ((dates > times[..., None]) @ worth)


def _log_value(moneyness, deviation):
    """The log of Black's price out of the money, over the root of forward × strike; and that price over its vega."""
    distance = np.abs(moneyness) / deviation
    ratio = np.sqrt(np.pi / 2) * np.subtract(*(erfcx((distance + side * deviation / 2) / 2**0.5) for side in (-1, 1)))
    return np.log(ratio) - distance**2 / 2 - deviation**2 / 8, ratio


def displaced(strikes, forward, deviations, by):
    """The deviations that give the same prices when `by` is added to the strikes and to the forward."""
    if not np.any(by):
        return deviations
    before, after = np.log(strikes / forward), np.log((strikes + by) / (forward + by))
    wanted = _log_value(before, deviations)[0] - np.log((1 + by / strikes) * (1 + by / forward)) / 2
    found = deviations * (np.abs(after) + 1e-9 / (forward + by)) / (np.abs(before) + 1e-9 / forward)
    for _ in range(NEWTON_STEPS):
        found = np.minimum(found, 5.0)  # Just above the floor, a moved surface may have a price that no law gives.
        value, ratio = _log_value(after, found)
        found = found * np.exp(np.clip((wanted - value) * ratio / found, -1, 1))
    return found


def _slice(marked, asset, expiry, quotes, strikes):
    """Black's volatilities at these strikes, in the market in which the quotes were marked."""
    (random, floor), root = forwards(marked, expiry, asset), np.sqrt(expiry - marked.now)
    quoted, volatilities = np.array(sorted((quote["strike"], quote["volatility"]) for quote in quotes)).T
    knots = np.log((quoted - floor) / random)
    spline = CubicSpline(knots, displaced(quoted, random + floor, volatilities * root, -floor) ** 2)
    excess = np.maximum(strikes - floor, 1e-3 * random)
    moneyness = np.log(excess / random)
    inside = np.clip(moneyness, knots[0], knots[-1])
    return displaced(excess, random, np.sqrt(spline(inside) + spline(inside, 1) * (moneyness - inside)), floor) / root


def _variances(market, asset):
    """{expiry: the total variance at `MONEYNESS`}. Each strike, or each strike over the spot, keeps its volatility."""
    terms = market.assets[asset]
    surface, found = terms["volatility"], {}
    if not isinstance(surface, dict):  # A curve is a surface with no smile.
        pillars = [pillar["time"] for pillar in surface] if isinstance(surface, list) else [market.now + 10]
        return {time: np.full(MONEYNESS.size, market.variance(time, asset)) for time in pillars}
    spot = surface.get("spot", terms["spot"])
    then = surface.get("as_of", market.terms.get("as_of", 0.0))
    marked = Market({**market.terms, "assets": [{**each, "spot": spot} for each in market.assets]}, then)
    scale = spot / market.spots[asset] if surface.get("sticky") == "moneyness" else 1.0
    for expiry, quotes in groupby(sorted(surface["quotes"], key=_expiry), _expiry):
        if expiry > market.now:
            random, floor = forwards(market, expiry, asset)
            strikes = floor + random * np.exp(MONEYNESS)
            volatilities = _slice(marked, asset, expiry, quotes, scale * strikes) + market.volatility_shifts[asset]
            found[expiry] = displaced(strikes, random + floor, volatilities * (expiry - market.now) ** 0.5, -floor) ** 2
    return found


def _expiry(quote):
    return quote["expiry"]


@compiled
def _dupire(before, after, share, years):
    """From the total variance, its slope and its curvature at two expiries, a `share` of the way between them."""
    found = np.empty(before.shape)
    for node in range(MONEYNESS.size):
        gain = after[0, node] - before[0, node]
        variance = before[0, node] + share * gain
        slope = before[1, node] + share * (after[1, node] - before[1, node])
        curvature = before[2, node] + share * (after[2, node] - before[2, node])
        skewed = (1 - MONEYNESS[node] * slope / (2 * variance)) ** 2 - slope**2 * (1 / variance + 0.25) / 4
        found[0, node], found[1, node], found[2, node] = variance, gain / years, skewed + curvature / 2
    return found


class Smile:
    """`variances` are as `_variances` gives them. Between expiries, and before the first, they are linear in time."""

    def __init__(self, now, variances):
        self.times = np.array([now, *variances])
        spline = CubicSpline(MONEYNESS, [0 * MONEYNESS, *variances.values()], axis=1)
        self._shapes = np.stack([spline(MONEYNESS, order) for order in range(3)], axis=1)

    def _terms(self, time):
        """The total variance, and Dupire's numerator and denominator (Gatheral, 2006, equation 1.10)."""
        later = np.searchsorted(self.times, time)
        start, end = self.times[later - 1 : later + 1]
        return _dupire(self._shapes[later - 1], self._shapes[later], (time - start) / (end - start), end - start)

    def variances(self, time):
        """The total implied variance at `MONEYNESS`."""
        return self._terms(time)[0] if time > self.times[0] else 0 * MONEYNESS

    def deviation(self, time):
        """That of the log at the money."""
        return np.sqrt(np.interp(0, MONEYNESS, self._terms(time)[0]))

    def local_change(self, time, moneyness, added, slope, curvature, gain):
        """To first order, that of the local variance when a little is `added` to the total variance.

        The other three are the derivatives of what is added: two by the moneyness, and one by the time.
        """
        variance, own_gain, density = (np.interp(moneyness, MONEYNESS, each) for each in self._terms(time))
        skew = np.interp(moneyness, MONEYNESS, np.gradient(self._terms(time)[0], MONEYNESS))

        def denominator(total, slope):
            return (1 - moneyness * slope / (2 * total)) ** 2 - slope**2 * (1 / total + 0.25) / 4

        denser = denominator(variance + added, skew + slope) - denominator(variance, skew) + curvature / 2
        density = np.maximum(density, LEAST_DENSITY)
        return (gain - own_gain * denser / density) / density

    def local_volatility(self, time, moneyness):
        """That of the spot's random part."""
        _, gain, density = self._terms(time)
        local = np.minimum(np.maximum(gain, LEAST_GAIN) / np.maximum(density, LEAST_DENSITY), MOST_VARIANCE)
        return np.sqrt(np.interp(moneyness, MONEYNESS, local))

    def arbitrage(self, until):
        """The most chance that the bounds on Dupire's formula misplace, at or halfway to an expiry up to `until`.

        Each counts by its deviation over that at `until`, since what is misplaced early is soon blurred.
        """
        ends = np.append(self.times[self.times < until], until)
        worst, last = 0.0, self.deviation(until)
        for start, end in pairwise(ends):
            for time in ((start + end) / 2, end):
                variance, gain, density = self._terms(time)
                chances = np.exp(-((MONEYNESS + variance / 2) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
                lack = np.maximum(LEAST_DENSITY - density, 0) + np.maximum(-gain, 0) * (end - start) / variance
                worst = max(worst, (chances * lack) @ np.gradient(MONEYNESS) * self.deviation(time) / last)
        return worst


@lru_cache(maxsize=16)
def smile(market, asset=0):
    return Smile(market.now, _variances(market, asset))
