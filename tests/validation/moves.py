"""A market in which everything moves at once, as on a desk."""

import copy
import math

import numpy as np

MINUTE, DAY = 1 / 525_600, 1 / 365
_PILLARS = (0.25, 0.5, 1, 2, 3, 5)
_SPOT, _VOLATILITY, _QUOTE, _RATE, _PILLAR, _CORRELATION = 1e-3, 3e-4, 2e-6, 3e-5, 1e-5, 0.012
"""The deviations of one tick. A correlation's is a share of its distance from 1."""
_LEVERAGE = -0.3
"""What a volatility gains for each unit of its spot's return."""


def with_curves(request):
    """A flat rate becomes a rising curve, and each flat yield a level one."""
    request = copy.deepcopy(request)
    market = request["market"]
    if not isinstance(rate := market["rate"], list):
        market["rate"] = [{"time": time, "value": rate + 0.002 * math.log(time)} for time in _PILLARS]
    for asset in market["assets"]:
        if not isinstance(paid := asset.get("dividend_yield", 0.015), list):
            asset["dividend_yield"] = [{"time": time, "value": paid} for time in _PILLARS]
    return request


def ticked(request, random, years=MINUTE, size=1.0, correlation=False):
    """A request `with_curves`, so much later. A night has a `size` of 10."""
    request = copy.deepcopy(request)
    market, normal = request["market"], lambda deviation: random.normal(0, size * deviation)
    market["as_of"] += years
    rate, index = normal(_RATE), normal(_SPOT)
    for pillar in market["rate"]:
        pillar["value"] += rate + normal(_PILLAR)
    for asset in market["assets"]:
        growth, carry = (index + normal(_SPOT)) / math.sqrt(2), normal(_PILLAR)
        asset["spot"] *= math.exp(growth)
        for pillar in asset["dividend_yield"]:
            pillar["value"] += carry
        level = _LEVERAGE * growth + normal(_VOLATILITY)
        if not isinstance(surface := asset["volatility"], dict):
            asset["volatility"] += level
            continue
        remark(asset, level, normal(_VOLATILITY))
        surface |= {"spot": asset["spot"], "as_of": market["as_of"]}
        for quote in surface["quotes"]:
            quote["volatility"] += normal(_QUOTE)
    if correlation:
        gaps = 1 - np.array(market.get("correlation", 0.0))
        market["correlation"] = (1 - gaps * (1 + random.normal(0, _CORRELATION))).tolist()
    return request


def remark(asset, level, skew):
    """Short expiries move the most."""
    for quote in asset["volatility"]["quotes"]:
        added = level + skew * math.log(quote["strike"] / asset["spot"])
        quote["volatility"] += added * (0.5 + quote["expiry"]) ** -0.3
