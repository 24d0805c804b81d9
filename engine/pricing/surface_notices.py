"""The warnings of a price that rests on a surface."""

from collections.abc import Iterator

import numpy as np

from requote.engine.cases.trade import Trade
from requote.engine.spec.results import Notice
from requote.engine.spec.times import SAME_TIME, Clock

_NOTABLE_MISS, _MOST_NAMED = 0.001, 5
"""The quotes that a surface misses by more volatility than this are named, the worst first."""
_NOTABLE_ARBITRAGE = 0.001
"""A probability."""
_OUT_OF_REACH = 3.5
"""Deviations from the forward. A strike or a barrier that is further moves a price by about its default error."""
_ROUNDING = 1e-9


def surface_notices(trade: Trade, clock: Clock) -> Iterator[Notice]:
    for asset, surface in trade.market.surfaces.items() if trade.years and not trade.follows_forwards else ():
        if surface.marks.flat:  # It stands for a volatility that the caller gave without strikes.
            continue
        name, misses = f"market.assets[{asset}].volatility", surface.misses
        if count := int(np.count_nonzero(np.abs(misses) > _NOTABLE_MISS)):
            worst = np.argsort(-np.abs(misses))[: min(count, _MOST_NAMED)]
            named = ", ".join(f"quotes[{surface.places[each]}] by {misses[each]:+.4f}" for each in worst)
            more = f", and {count - worst.size} more by less" * (count > worst.size)
            message = f"{name}: a smooth surface that is free of arbitrage misses {named}{more}."
            yield Notice(code="quotes_missed", message=message)
        if trade.market.smile(asset).arbitrage(float(trade.contract.times[-1])) > _NOTABLE_ARBITRAGE:
            message = (
                f"{name}: held to its strikes or moneyness in today's market, the surface has an arbitrage. The "
                "nearest sound prices stand in for its own. Mark it again at today's spot."
            )
            yield Notice(code="surface_arbitrage", message=message)
        if edges := list(_edges_passed(trade, asset, clock)):
            label = f"{name} ({trade.market.names[asset]})" if trade.market.names[asset] else name
            message = f"{label}: {', and '.join(edges)}. The price rests on extrapolated volatilities."
            yield Notice(code="beyond_quotes", message=message)


def _edges_passed(trade: Trade, asset: int, clock: Clock) -> Iterator[str]:
    """The last expiry, and the lowest and the highest strike, where the trade goes beyond them."""
    market, end = trade.market, float(trade.contract.times[-1])
    surface, smile = market.surfaces[asset], market.smile(asset)
    if end > surface.expiries[-1] + SAME_TIME:
        yield f"the trade runs to {clock.show(end)}, past the last quoted expiry, {clock.show(surface.expiries[-1])}"
    expiries, passed = surface.now + surface.marks.years, dict[str, str]()
    strikes = surface.strikes * (market.spots[asset] / surface.spot if surface.follows_spot else 1.0)
    for weights, level, time in trade.contract.thresholds:
        if not weights[asset] or weights.min() < 0 < weights.max():  # A spread's strike is no one asset's.
            continue
        spot = float(market.spots[asset] * level / (weights @ market.spots))
        quoted = strikes[expiries >= expiries[expiries <= time + SAME_TIME].max(initial=-np.inf)]
        edge = float(np.clip(spot, quoted.min(), quoted.max()))
        side = "below the lowest" if spot < edge else "above the highest"
        if side not in passed and abs(spot / edge - 1) > _ROUNDING and smile.distance(spot, time) < _OUT_OF_REACH:
            passed[side] = (
                f"a strike or barrier at {spot:.6g} is {side} strike quoted for {clock.show(time)}, {edge:.6g}"
            )
    yield from passed.values()
