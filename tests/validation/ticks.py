"""A trade of the sweep reached by ticks: quoted in a market nearby, and then in its own, where the reference is."""

import copy

import numpy as np

from requote.engine import InvalidRequest, Pricer
from requote.engine.jobs import parse

PATHS = 2**14
"""The target is the error of so many paths, or a basis point of the price if that is more."""
MOST_TICKS = 12
MINUTE = 1 / 525_600


def _nearby(request, random):
    """About 0.1% to 1% away, and up to half an hour later, unless a fixing would then be missing."""
    moved = copy.deepcopy(request)
    market = moved["market"]
    for asset in market["assets"]:
        asset["spot"] *= 1 + random.choice([0.001, 0.004, 0.012]) * random.standard_normal()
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
