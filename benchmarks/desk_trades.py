"""Thirteen trades of the kinds that a desk re-quotes all day."""

import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.trades import Json, dates

_NOW, _VOLATILITIES = 0.01, (0.22, 0.24, 0.26, 0.28, 0.3)
_EXPIRIES = (1 / 12, 0.25, 0.5, 0.75, 1, 1.5, 2, 3)
_SKEW = -0.27
"""A smile's volatility goes as this power of the strike."""
_HESTON = {
    "type": "heston",
    "mean_reversion": 1.5,
    "long_run_variance": 0.05,
    "vol_of_vol": 0.6,
    "spot_correlation": -0.7,
}
_PHOENIX_SCRIPT = """\
missed = 0
for date in dates:
    worst = min(spot(asset, date) / 100 for asset in assets)
    missed += 2
    if worst >= 0.7:
        pay(missed, date)
        missed = 0
    if worst >= 1:
        pay(100, date)
        stop()
pay(100 if worst > 0.6 else 100 * worst, dates[-1])"""


def _smile(volatility: float) -> Json:
    strikes = {expiry: np.exp(volatility * expiry**0.5 * np.linspace(-4, 3, 15)).tolist() for expiry in _EXPIRIES}
    quotes = [
        {"expiry": expiry, "strike": 100 * strike, "volatility": volatility * strike**_SKEW}
        for expiry in _EXPIRIES
        for strike in strikes[expiry]
    ]
    return {"volatility": {"quotes": quotes, "spot": 100, "as_of": _NOW}, "dividend_yield": 0.03}


def _on(count: int, product: Json, smile: bool = False, **more: Json) -> Json:
    assets = [{"spot": 100.0, **(_smile(each) if smile else {"volatility": each})} for each in _VOLATILITIES[:count]]
    return {"product": product, "market": {"as_of": _NOW, "rate": 0.03, "assets": assets, "correlation": 0.5}, **more}


def _in_the_year(count: int) -> Json:
    return {"start": _NOW, "end": 1, "count": count}


_ASIAN = {"type": "asian", "option": "call", "strike": 100, "fixings": dates(1, 12)}
_CLIQUET = {"type": "cliquet", "start": 0, "resets": dates(3, 18), "local_floor": -0.02, "local_cap": 0.02}
_WORST_PUT = {"option": "put", "strike": 100, "underlying": "worst_of"}
_BARRIER = {"type": "barrier", "strike": 100, "expiry": 1}
_KNOCK_OUT = {**_BARRIER, "option": "call", "barrier": 130, "direction": "up", "knock": "out"}
_KNOCK_IN = {**_BARRIER, **_WORST_PUT, "barrier": 70, "direction": "down", "knock": "in"}
_NOTE = {"type": "autocallable", "notional": 100, "initial": [100] * 3, "coupon": 0.02, "coupon_level": 0.7}
_NOTE |= {"memory": True, "call_level": 1}
_DAILY = {"level": 0.7, "monitoring": _in_the_year(250)}

TRADES: dict[str, Json] = {
    "Asian on 1": _on(1, _ASIAN),
    "Asian on 5": _on(5, _ASIAN),
    "Cliquet on 5": _on(5, {**_CLIQUET, "global_floor": 0}, history={"fixings": [{"time": 0, "spots": [100] * 5}]}),
    "Worst-of knock-in, daily": _on(3, {**_KNOCK_IN, "monitoring": _in_the_year(250)}),
    "Worst-of digital": _on(3, {**_WORST_PUT, "type": "digital", "option": "call", "strike": 90, "expiry": 1}),
    "Knock-out, weekly": _on(1, {**_KNOCK_OUT, "monitoring": _in_the_year(52)}),
    "Knock-out under Heston": _on(1, {**_KNOCK_OUT, "monitoring": _in_the_year(52)}, model=_HESTON),
    "Worst-of put under Heston": _on(3, {**_WORST_PUT, "type": "european", "expiry": 2}, model=_HESTON),
    "American": _on(1, {"type": "american", "option": "put", "strike": 100, "expiry": 1}),
    "Worst-of Bermudan": _on(3, {**_WORST_PUT, "type": "bermudan", "exercise": dates(2, 8)}),
    "Phoenix under a smile": _on(3, {**_NOTE, "observations": dates(3, 12), "knock_in": {"level": 0.6}}, smile=True),
    "Daily knock-in note under a smile": _on(3, {**_NOTE, "observations": _in_the_year(4), "knock_in": _DAILY}, True),
    "Phoenix as a script": _on(3, {"type": "script", "times": {"dates": dates(3, 12)}, "code": _PHOENIX_SCRIPT}),
}


def note_on(count: int) -> Json:
    """The Phoenix, on so many smiles."""
    request = TRADES["Phoenix under a smile"]
    assets = [{"spot": 100.0, **_smile(each)} for each in np.linspace(0.22, 0.26, count).tolist()]
    return {
        "product": request["product"] | {"initial": [100] * count},
        "market": request["market"] | {"assets": assets},
    }


def listed_trades() -> dict[str, Json]:
    """Those in the file that the command line names, if it names one: a JSON list of `{"name", "request"}`."""
    listed = json.loads(Path(sys.argv[1]).read_bytes()) if sys.argv[1:] else []
    return {trade["name"]: trade["request"] for trade in listed}
