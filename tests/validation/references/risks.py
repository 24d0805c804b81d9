"""The further Greeks of a request, as differences of the same solvers' figures in shifted markets."""

from dataclasses import replace
from math import sqrt

import numpy as np

from tests.validation.references import COARSE_AMERICAN, FINENESS, extrapolated, grids, solver_for, units, valuer
from tests.validation.references.equations import SMILING, deviation
from tests.validation.references.trade import Tent, Trade

LEAST_ERROR = 1e-6
"""In `unit_of`."""
SHIFT = 3e-4
"""Of a rate, a yield or a correlation, at a fineness of 1. It falls as the square of that, and so goes one way."""
VOLATILITY_SHARE, SPOT_SHARE = 0.06, 0.04
"""Central shifts at a fineness of 1: of a typical volatility, and of a spot's deviation by the next date."""
AMERICAN = 4
"""Its exercise boundary moves a node at a time. So its shifts are central, and so many times as large."""
TENT = 1e-7
"""A kink's point mass must stay small beside the local variance of the finest cell."""


def unit_of(trade, name):
    """The trade's size in the unit of a figure, such as `vanna.0`."""
    greek, *places = name.split(".")
    assets = {"cross_gamma": places, "vanna": places[:1]}.get(greek, [])
    return units(trade)["price"] / np.prod([trade.market.spots[int(asset)] for asset in assets])


def has_tents(trade):
    """Whether its solver takes any local volatility. The others lean on returns that don't depend on the spot."""
    smooth = trade.model["type"] in ("black_scholes", "local_volatility") and "dividends" not in str(trade.market.terms)
    return (
        smooth and trade.kind not in ("lookback", "cliquet") and (len(trade.weights) == 1 or trade.kind != "american")
    )


def _risks(trade, value, fineness):
    """{figure: value}. Of a curve's pillars it takes the two around the expiry."""
    market, count, found = trade.market, len(trade.weights), {}
    wider, base = AMERICAN if trade.kind == "american" else 1, value(market)[0]

    def slope(greek, asset=0, where=1.0):
        by = SHIFT / fineness**2 if wider == 1 else wider * SHIFT / fineness
        below = base if wider == 1 else value(trade.shifted(greek, -by * where, asset))[0]
        return (value(trade.shifted(greek, by * where, asset))[0] - below) / (by if wider == 1 else 2 * by)

    def spot_shift(asset):
        return SPOT_SHARE * market.spots[asset] * deviation(trade, trade.times[0], asset) / fineness

    def price_and_delta(shifted, asset):
        if trade.model["type"] not in SMILING:
            return value(replace(shifted, with_deltas=True))[[0, 1 + asset]]
        by = spot_shift(0)  # The local volatility moves with the spot.
        above, below = (value(replace(shifted, spot_shifts=(each,)))[0] for each in (by, -by))
        return np.array([value(shifted)[0], (above - below) / (2 * by)])

    for asset in range(count):
        typical = deviation(trade, trade.expiry, asset) / sqrt(trade.expiry - trade.now)
        by = sqrt(wider) * VOLATILITY_SHARE * typical / fineness
        above, below = (price_and_delta(trade.shifted("vega", each, asset), asset) for each in (by, -by))
        found[f"vanna.{asset}"] = (above[1] - below[1]) / (2 * by)
        found[f"volga.{asset}"] = (above[0] - 2 * base + below[0]) / by**2
        found[f"dividend.{asset}"] = slope("dividend", asset)
    if count == 2:
        by = spot_shift(1)
        above, below = (price_and_delta(trade.shifted("delta", each, 1), 0)[1] for each in (by, -by))
        found |= {"cross_gamma.0.1": (above - below) / (2 * by), "correlation.0.1": slope("correlation")}
    if isinstance(pillars := market.terms["rate"], list):
        after = int(np.searchsorted([pillar["time"] for pillar in pillars[:-1]], trade.expiry))
        for index in range(max(after - 1, 0), after + 1):
            found[f"rho_by_pillar.{index}"] = slope("rho", where=np.eye(len(pillars))[index])
    return found


def _buckets(trade, value, buckets):
    """{figure: value} for two of the last asset's: one at the money and one beside it, at different expiries."""
    (expiries, moneyness), asset, found = (buckets["expiries"], buckets["moneyness"]), len(trade.weights) - 1, {}
    base, side = value(trade.market)[0], 1 + trade.sign
    for row, column in ((0, 1), (1, side)):
        heights = TENT * np.eye(len(expiries))[row], np.eye(len(moneyness))[column]
        tent = Tent(asset, (expiries, heights[0]), (moneyness, heights[1]))
        found[f"vega_by_bucket.{asset}.{row}.{column}"] = (value(replace(trade.market, tent=tent))[0] - base) / TENT
    return found


def reference(request):
    """{figure: (value, error)}. For a request with `buckets`, some of those; for any other, the rest."""
    buckets = request.get("buckets")
    trade = Trade({**request, "model": {"type": "local_volatility"}} if buckets else request)
    solve, order = solver_for(trade)
    found = []
    for fineness in FINENESS:
        value = valuer(trade, solve, fineness)
        found.append(_buckets(trade, value, buckets) if buckets else _risks(trade, value, fineness))
    figures = [np.array(list(each.values())) for each in found]
    # The shifts leave an error of second order, whatever the solver does. A tent's kinks fall anywhere in a cell.
    best, error = extrapolated(trade, solve, order or 2, figures, FINENESS)
    error = np.hypot(error, np.ptp(figures[1:], axis=0) * bool(buckets))
    notional = trade.product.get("notional", 1)
    least = LEAST_ERROR * (COARSE_AMERICAN if trade.kind == "american" and grids.shape_of(trade) != "line" else 1)
    return {
        name: (float(notional * value), float(np.hypot(notional * miss, least * unit_of(trade, name))))
        for name, value, miss in zip(found[0], best, error, strict=True)
    }
