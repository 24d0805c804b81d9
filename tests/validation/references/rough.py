"""Under rough surfaces: a price, its gain in a scenario, and where they are cheap its deltas and vegas."""

import numpy as np

from tests.validation.references import extrapolated, paths, solver_for, units
from tests.validation.references.trade import Trade

LINE, PLANE = (1, 2, 3), (2, 3, 4)
"""The degrees of fineness. Every expiry ends a step, so even the coarsest line has over a hundred."""
FIT = 1e-5
"""Of the size, in each figure's unit: how far two splines through the same quotes may differ in it."""
SHIFT = 1e-5
"""Of a spot, as a share of it, and of a volatility. The grid stays put, so a one-sided difference will do."""


def has_greeks(trade):
    """An American's boundary moves a node at a time, and a second axis makes each further solution dear."""
    return len(trade.weights) == 1 and trade.kind not in ("american", "asian")


def in_scenario(request):
    """The trade at its scenario's spots, and its market there with the volatility added."""
    scenario, market = request["scenario"], request["market"]
    assets = [{**each, "spot": each["spot"] * (1 + scenario["spot"][each["name"]])} for each in market["assets"]]
    trade = Trade({**request, "market": {**market, "assets": assets}})
    return trade, trade.market.with_volatility_shift(scenario["volatility"])


def on_grids(trade, market, greeks=False):
    """(figure, [value, error]): the price, and with `greeks` the delta and the vega."""
    solve, order = solver_for(trade)
    shifts = {"delta": SHIFT * market.spots[0], "vega": SHIFT} if greeks else {}
    shifted, found = [(trade.shifted(greek, by), by) for greek, by in shifts.items()], []
    degrees = LINE if len(trade.weights) == 1 and trade.kind != "asian" else PLANE
    for fineness in degrees:
        value = solve(trade, fineness)
        price = value(market)[0]
        found.append(np.array([price, *((value(each)[0] - price) / by for each, by in shifted)]))
    return np.transpose(extrapolated(trade, solve, order, found, degrees))


def reference(request):
    """{figure: (value, error)}, for a request with a `scenario`."""
    trade, (there, market) = Trade(request), in_scenario(request)
    if len(trade.weights) > 2:
        today, moved = paths.simulate(trade, [trade.market, market]).swapaxes(0, 1)
        found = {"price": paths.estimate(today), "gain": paths.estimate(moved - today)}
    else:
        (price, *greeks), (moved,) = on_grids(trade, trade.market, has_greeks(trade)), on_grids(there, market)
        found = {"price": price, "gain": (moved[0] - price[0], np.hypot(moved[1], price[1]))}
        found |= dict(zip(("delta.0", "vega.0"), greeks, strict=False))
    notional, sizes = trade.product.get("notional", 1), units(trade)
    return {
        name: (float(notional * value), float(np.hypot(notional * error, FIT * sizes.get(name, sizes["price"]))))
        for name, (value, error) in found.items()
    }
