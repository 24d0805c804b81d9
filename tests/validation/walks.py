"""Walks of ticks that end in awkward places, where the sweep's references give the truth."""

import copy

import numpy as np

from requote.engine import Pricer

MINUTE, DAY, TICK = 1 / 525_600, 1 / 365, 0.001
FEW = 10
GREEKS = ["delta", "gamma", "vega"]
_CALL = {"option": "call", "strike": 100, "expiry": 1}
_WEEKS = [week / 52 for week in range(1, 53)]
_NOTE = {
    "type": "autocallable",
    "notional": 100,
    "underlying": "basket",
    "initial": [100],
    "observations": [0.25, 0.5, 0.75, 1],
    "payments": [0.25, 0.5, 0.75, 1],
    "memory": False,
    "coupon": 0.02,
    "coupon_level": 0.8,
    "call_level": 1,
    "knock_in": {"level": 0.7, "monitoring": "expiry"},
}
_WORST_OF = {"type": "digital", **_CALL, "underlying": "worst_of", "weights": [1, 1]}
_KNOCK_OUT = {"type": "barrier", **_CALL, "barrier": 90, "direction": "down", "knock": "out", "monitoring": _WEEKS}


def _trade(product, as_of, spots, std_error):
    assets = [{"spot": spot, "volatility": volatility} for spot, volatility in zip(spots, (0.22, 0.26), strict=False)]
    market = {"as_of": as_of, "rate": 0.03, "assets": assets, "correlation": 0.5}
    trade = {"product": {"notional": 1, **product}, "market": market, "model": {"type": "black_scholes"}}
    return {**trade, "history": {"fixings": []}, "greeks": GREEKS, "accuracy": {"std_error": std_error}}


WALKS = {
    "a digital two days from expiry": (_trade(_WORST_OF, 1 - 2 * DAY, [100.5, 101], 3e-4), FEW, 0.0),
    "a knock-out 1% from its barrier": (_trade(_KNOCK_OUT, 0.005, [90.9], 0.01), FEW, 0.0),
    "a note the day before a call date": (_trade(_NOTE, 0.25 - DAY, [99.5], 0.01), FEW, 0.0),
    "a note an hour before a call date": (_trade(_NOTE, 0.25 - DAY / 24, [99.9], 0.01), FEW, 0.0),
    "a note after a gap of 5%": (_trade(_NOTE, 0.1, [92], 0.01), FEW, 0.05),
    "a note at the end of 200 ticks": (_trade(_NOTE, 0.1, [92], 0.01), 200, 0.0),
}
"""Each is its last request, its ticks, and the fall before the last one."""


def walk(name, seed):
    """The last quote of a walk. An odd seed's is refined after each tick, as a long one always is.

    An even seed's is one tick from a cold quote, to a target tight enough for the tick to be worth stretching.
    """
    last, ticks, gap = WALKS[name]
    random, pricer = np.random.default_rng(seed), Pricer()
    if not seed % 2 and ticks <= FEW:
        last, ticks = {**last, "accuracy": {"std_error": last["accuracy"]["std_error"] / 4}}, 1
    steps = TICK * random.choice([-1, 1], (ticks, len(last["market"]["assets"])))
    steps[0] += gap
    for back, move in reversed(list(enumerate(steps.cumsum(0), 1))):
        request = copy.deepcopy({**last, "method": {"seed": 1000 * seed + back}})
        request["market"]["as_of"] -= back * MINUTE
        for asset, by in zip(request["market"]["assets"], move, strict=True):
            asset["spot"] *= float(np.exp(by))
        pricer.quote(request)
        pricer.refine()
    return pricer.quote({**last, "method": {"seed": 1000 * seed}})


def scores(result, expected):
    """{figure: its misses over its errors}, against what `reference` gives."""
    found = {"price": {"price": (result.price, result.std_error)}}
    for greek in GREEKS:
        each = enumerate(getattr(result.greeks, greek))
        found[greek] = {f"{greek}.{asset}": (estimate.value, estimate.std_error) for asset, estimate in each}
    return {
        figure: [
            (value - expected[name][0]) / np.hypot(error, expected[name][1]) for name, (value, error) in each.items()
        ]
        for figure, each in found.items()
    }
