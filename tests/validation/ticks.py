"""A trade of the sweep reached by ticks: quoted in a market nearby, and then in its own, where the reference is."""

import copy
from functools import partial
from operator import add, mul

import numpy as np

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse

PATHS = 2**14
"""The target is the error of so many paths, or a basis point of the price if that is more."""
MOST_TICKS = 12
MINUTE = 1 / 525_600


def _changed(given, change):
    """A number, a curve or a surface, with the same change to each of its values."""
    if isinstance(given, dict):
        return given | {"quotes": [each | {"volatility": change(each["volatility"])} for each in given["quotes"]]}
    return [each | {"value": change(each["value"])} for each in given] if isinstance(given, list) else change(given)


def _nearby(request, random):
    """The whole market moves, the spots by 0.1% to 1%. It is up to half an hour later, if no fixing intervenes."""
    moved, size = copy.deepcopy(request), random.choice([0.001, 0.004, 0.012])
    market, normal = moved["market"], partial(random.normal, 0, size)
    market["rate"] = _changed(market["rate"], partial(add, 0.03 * normal()))
    if "correlation" in market:
        market["correlation"] *= 1 + normal()
    for asset in market["assets"]:
        asset["spot"] *= 1 + normal()
        asset["volatility"] = _changed(asset["volatility"], partial(mul, 1 + normal()))
        asset["dividend_yield"] = _changed(asset.get("dividend_yield", 0.0), partial(add, 0.01 * normal()))
    later = {**moved, "market": {**market, "as_of": market["as_of"] + MINUTE * random.integers(1, 30)}}
    try:
        parse("quote", later)
    except InvalidRequest:
        return moved
    return later


def requoted(request):
    """A tick from a cold quote's anchor for one seed in three, and else from an anchor that refinement has had."""
    seed = request["method"]["seed"]
    here = copy.deepcopy({**request, "method": {"seed": seed, "closed_form": False}})
    for asset in here["market"]["assets"]:
        if isinstance(asset["volatility"], dict):
            asset["volatility"] = {"spot": asset["spot"], "as_of": here["market"]["as_of"], **asset["volatility"]}
    there = _nearby(here, np.random.default_rng(seed))
    pilot = Pricer().quote({**there, "greeks": [], "accuracy": {"paths": PATHS}})
    target = max(pilot.std_error, 1e-4 * abs(pilot.price)) or None
    here["accuracy"] = there["accuracy"] = {**request.get("accuracy", {}), "std_error": target}
    pricer = Pricer()
    for _ in range(MOST_TICKS if seed % 3 else 1):
        pricer.quote(there)
        if pricer.refine():
            break
    return pricer.quote(here)
