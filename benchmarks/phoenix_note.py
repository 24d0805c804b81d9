"""One Phoenix and its market, as Requote, DAL and ORE each take them. The notional is 100.

Each asset has the same smile at every expiry, and yields as much as the rate. So the engines' ways of interpolating in
time all give the same surface.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.trades import Json
from requote.engine.numerics.arrays import Row

VOLATILITIES = (0.2, 0.25, 0.3)

_TERMS = {"initial": 100, "coupon": 2.0, "coupon_level": 0.7, "knock_in": 0.6}
_DAYS = [91 * quarter for quarter in range(1, 13)]
_RATE, _CORRELATION = 0.03, 0.5
_SKEW, _CURVATURE = -0.6, 2.0
_EXPIRIES = _DAYS[3::4]
_MONEYNESS = np.linspace(-2.5, 1.5, 41)
_LOCAL_TIMES = np.linspace(0, 3, 7)
_CODE = """owed = 0
for t in dates:
    worst = min(spot(a, t) for a in assets) / initial
    owed += coupon
    if worst >= coupon_level:
        pay(owed, t)
        owed = 0
    if worst >= 1:
        pay(100, t)
        stop()
pay(100 if worst > knock_in else 100 * worst, t)"""


def _variance(level: float, moneyness: Row) -> Row:
    """A year's implied variance, of the SSVI shape (Gatheral and Jacquier, 2014)."""
    x = _CURVATURE * moneyness
    return level**2 / 2 * (1 + _SKEW * x + np.sqrt((x + _SKEW) ** 2 + 1 - _SKEW**2))


def _local_volatilities(level: float) -> list[list[float]]:
    """(strike, time), by Dupire's formula in total variance. DAL takes these, and fits nothing."""
    k, t, h = _MONEYNESS[:, None], _LOCAL_TIMES, 1e-4
    below, v, above = (_variance(level, k + shift) for shift in (-h, 0, h))
    slope, bend = (above - below) / (2 * h), (above - 2 * v + below) / h**2
    g = (1 - k * slope / (2 * v)) ** 2 - slope**2 * t * (1 / v + t / 4) / 4 + t * bend / 2
    return np.sqrt(v / g).tolist()


def for_peers(smile: bool, volatilities: Sequence[float] = VOLATILITIES) -> Json:
    return _TERMS | {
        "days": _DAYS,
        "rate": _RATE,
        "correlation": _CORRELATION,
        "volatilities": volatilities,
        "smile": smile,
        "expiries": _EXPIRIES,
        "strikes": (100 * np.exp(_MONEYNESS)).tolist(),
        "implied": [np.sqrt(_variance(level, _MONEYNESS)).tolist() for level in volatilities],
        "local_times": _LOCAL_TIMES.tolist(),
        "local": [_local_volatilities(level) for level in volatilities],
    }


def request(smile: bool) -> Json:
    given, assets = for_peers(smile), []
    for level, implied in zip(VOLATILITIES, given["implied"], strict=True):
        points = list(zip(given["strikes"], implied, strict=True))
        quotes = [{"expiry": day / 365, "strike": k, "volatility": v} for day in _EXPIRIES for k, v in points]
        assets.append({"spot": 100, "dividend_yield": _RATE, "volatility": {"quotes": quotes} if smile else level})
    times = {"dates": [day / 365 for day in _DAYS]}
    return {
        "product": {"type": "script", "times": times, "parameters": _TERMS, "code": _CODE},
        "market": {"rate": _RATE, "correlation": _CORRELATION, "assets": assets},
    }
