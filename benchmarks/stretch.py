"""Lidebrandt's closing suggestion: importance sampling on the stretch between two quotes.

Under the mirrored coupling, the earlier world's first step is drifted part of the way to today's spot and weighted to
undo it. Each figure is the variance left without the drift over that with it, on the one-asset Asian a day later: above
1 pays.
"""

import numpy as np

from benchmarks.report import Figure, show
from benchmarks.trades import ASIAN, Json, market
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import resolve
from requote.engine.jobs import parse


def _world(at: Json, stop: float | None = None) -> PricingCase:
    request = parse("quote", {"product": ASIAN, "market": at})
    assert isinstance(request, QuoteRequest)
    trade = resolve(request)
    return PricingCase(trade, time_grid(trade, None, also=stop))


def _variance_left(earlier_spot: float, share: float | None) -> float:
    """With no share, under the aligned coupling."""
    draws = np.random.default_rng(1).standard_normal((19, 1, 2**18))
    today, earlier = _world(market([100])).on(draws[1:]).payoffs, market([earlier_spot], as_of=-1 / 365)
    if share is None:
        rows = [_world(earlier).on(draws[1:]).payoffs]
    else:
        shift = share * np.log(100 / earlier_spot) / (0.1 / np.sqrt(365))
        weights = np.exp(-shift * draws[0, 0] - shift**2 / 2)
        draws[0] += shift
        rows = [_world(earlier, stop=0.0).on(draws).payoffs * weights, weights]  # the weight's mean is known too
    controls = np.column_stack([np.ones(today.size), *rows])
    return float(np.var(today - controls @ np.linalg.lstsq(controls, today)[0]))


def measure() -> list[Figure]:
    figures = []
    for spot in (100.5, 103):
        mirrored = _variance_left(spot, 0)
        for share in (0.01, 0.1, 1, None):
            name = "aligned instead" if share is None else f"drifted {share:.0%} of the way"
            figures.append(Figure(f"From {spot}, {name}", mirrored / _variance_left(spot, share)))
    return figures


if __name__ == "__main__":
    show(measure())
