"""Walks of the whole market that end with an event, in a place where the sweep's references give the truth."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from requote.engine import Pricer
from tests.validation.markets import Dice, add_smile
from tests.validation.moves import DAY, MINUTE, remark, ticked, with_curves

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


def _trade(product, as_of, spots, std_error, fixings=()):
    assets = [{"spot": spot, "volatility": volatility} for spot, volatility in zip(spots, (0.22, 0.26), strict=False)]
    market = {"as_of": as_of, "rate": 0.03, "assets": assets, "correlation": 0.5}
    trade = {"product": {"notional": 1, **product}, "market": market, "model": {"type": "black_scholes"}}
    trade |= {"history": {"fixings": list(fixings)}, "greeks": GREEKS, "accuracy": {"std_error": std_error}}
    trade = with_curves(trade)
    for curve in (trade["market"]["rate"], *(asset["dividend_yield"] for asset in trade["market"]["assets"])):
        curve[:] = [pillar for pillar in curve if pillar["time"] > as_of]
    return trade


def _under_a_smile(trade):
    add_smile(Dice(3), trade["market"], 1)
    asset = trade["market"]["assets"][0]
    asset["volatility"] |= {"spot": asset["spot"], "as_of": trade["market"]["as_of"], "sticky": "strike"}
    return trade | {"model": {"type": "local_volatility"}}


def _tick(request, random):
    return ticked(request, random, -MINUTE)


def _skew(request, random):
    request = _tick(request, random)
    remark(request["market"]["assets"][0], 0.0, random.choice([-0.01, 0.01]))
    return request


def _twist(request, random):
    """By 10 basis points over the trade's life."""
    request, by = _tick(request, random), random.choice([-0.001, 0.001])
    for pillar in request["market"]["rate"]:
        pillar["value"] += by * (pillar["time"] - 0.5)
    return request


def _correlation(request, random):
    request = _tick(request, random)
    request["market"]["correlation"] += random.choice([-0.03, 0.03])
    return request


def _night(request, random):
    return ticked(request, random, -DAY, size=10) | {"history": {"fixings": []}}


def _gap(request, random):
    request = _tick(request, random)
    request["market"]["assets"][0]["spot"] *= 1.05
    return request


class Walk(NamedTuple):
    last: dict
    before: Callable = _tick
    """Gives the request before the last one."""
    ticks: int = 6
    """So many lead up to that."""


_FIXED = [{"time": 0.25, "spots": [90.3]}]
_AFTER_A_DATE = 0.25 + DAY / 2
WALKS = {
    "a re-marked skew": Walk(_under_a_smile(_trade(_NOTE, 36 * DAY, [92], 0.01)), _skew),
    "a twisted curve": Walk(_trade(_NOTE, 0.1, [92], 0.01), _twist),
    "a change of correlation": Walk(_trade(_WORST_OF, 0.1, [104, 108], 1e-4), _correlation),
    "a night with a coupon": Walk(_trade(_NOTE, _AFTER_A_DATE, [90], 0.01, _FIXED), _night),
    "a night with a call in doubt": Walk(
        _trade(_NOTE, _AFTER_A_DATE, [98], 0.01, [{"time": 0.25, "spots": [98.5]}]), _night
    ),
    "a gap of 5%": Walk(_trade(_NOTE, 0.1, [92], 0.01), _gap),
    "a tick 1% from a barrier": Walk(_trade(_KNOCK_OUT, 0.005, [90.9], 0.01)),
    "a tick two days from a digital's expiry": Walk(_trade(_WORST_OF, 1 - 2 * DAY, [100.5, 101], 3e-4)),
    "a tick the day before a call date": Walk(_trade(_NOTE, 0.25 - DAY, [99.5], 0.01)),
    "a tick an hour before a call date": Walk(_trade(_NOTE, 0.25 - DAY / 24, [99.9], 0.01)),
    "200 ticks": Walk(_trade(_NOTE, 0.1, [92], 0.01), ticks=200),
}


def walk(name, seed):
    """The last quote. The pricer refines after each of the others, as an idle worker would."""
    (last, before, ticks), random, pricer = WALKS[name], np.random.default_rng(seed), Pricer()
    requests = [copy.deepcopy(last), before(last, random)]
    for _ in range(ticks):
        requests.append(_tick(requests[-1], random))
    for back, request in reversed(list(enumerate(requests))):
        result = pricer.quote({**request, "method": {"seed": 1000 * seed + back}})
        if back:
            pricer.refine()
    return result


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


def way_of(result):
    """How a quote was answered."""
    if not result.anchor:
        return "cold"
    return "proxy" if result.anchor.used_as == "expansion" else result.anchor.used_as
