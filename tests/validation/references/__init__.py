"""A price and five Greeks, each with its own error, from solvers that share no code with the engine.

A solver is `solver(trade, fineness)`. It returns a function from a market to the price, the deltas and the gammas.
"""

import numpy as np

from tests.validation.references import grids, integrals, transforms
from tests.validation.references.trade import Trade

FINENESS = (2, 3, 4)
SAFETY = 1.5
"""A figure that converges at second order is 1.3 times as far from its limit as from the one before."""
ROUNDING = {"price": 1e-10, "delta": 1e-9, "gamma": 1e-7, "vega": 1e-8, "rho": 1e-8, "theta": 1e-7}
"""The least error of any reference, in `units`."""


def solver_for(trade):
    """The solver, and the power of the fineness by which its error falls. None stands for faster than any."""
    affine = trade.model["type"] in ("black_scholes", "merton", "heston")
    alone = len(trade.weights) == 1
    if trade.kind == "cliquet":
        return (integrals.cliquet, 2) if "global_floor" in trade.product else (transforms.cliquet, None)
    if trade.kind == "asian":
        return (transforms.option if trade.product["average"] == "geometric" else integrals.arithmetic_asian), None
    if trade.kind in ("european", "digital") and affine and not trade.pays_dividends:
        return (transforms.option if alone else integrals.two_assets), None
    if trade.kind == "lookback":
        return (grids.lookback if alone else grids.two_asset_lookback), 2
    return (grids.barrier if trade.kind == "barrier" else grids.option), 2


def units(trade):
    """Each figure's name, such as `delta.0`, and the trade's size in that figure's unit."""
    size, spots = trade.size * trade.product.get("notional", 1), trade.market.spots
    powers = {"delta": 1, "gamma": 2, "vega": 0}
    by_asset = {f"{greek}.{i}": size / spot**power for greek, power in powers.items() for i, spot in enumerate(spots)}
    return {"price": size, **by_asset, "rho": size, "theta": size}


def figures(trade, solve, fineness, central):
    """In the order of `units`. What the shifts leave is of second order in the fineness, like a grid's error."""
    value = solve(trade, fineness)
    base, gap = value(trade.market), trade.times[0] - trade.now
    shifts = {"vega": 3e-4, "rho": 3e-4, "theta": 0.003 * gap}
    if trade.kind == "american":  # the exercise boundary moves a node at a time, so carry it over several
        shifts = {"vega": 0.006, "rho": 0.001, "theta": 0.2 * min(gap, 0.05)}

    def slope(greek, asset=0):
        by = shifts[greek] / fineness ** (1 if central else 2)
        above = value(trade.shifted(greek, by, asset))[0]
        return (above - value(trade.shifted(greek, -by, asset))[0]) / (2 * by) if central else (above - base[0]) / by

    return np.array([*base, *(slope("vega", i) for i in range(len(trade.weights))), slope("rho"), slope("theta")])


def _is_rough(trade):
    """Whether a grid's error has a part of less than second order."""
    side = trade.sign if trade.kind == "lookback" else 1 if trade.product.get("direction") == "up" else -1
    return trade.kind == "american" or grids.has_corner(trade, side)


def reference(request, solver=None, fineness=FINENESS):
    """{figure: (value, error)}. `solver` is a pair like `solver_for`'s."""
    trade = Trade(request)
    solve, order = solver or solver_for(trade)
    central = order is None or trade.kind in ("american", "cliquet") or grids.shape_of(trade) == "line"
    coarse, middle, fine = (figures(trade, solve, each, central) for each in fineness)
    if order is None:
        best, error = fine, SAFETY * np.abs(fine - middle)
    else:
        # Richardson, twice. The two may agree by chance, so a share of the correction counts as error too.
        rough = middle + (middle - coarse) / ((fineness[1] / fineness[0]) ** order - 1)
        best = fine + (fine - middle) / ((fineness[2] / fineness[1]) ** order - 1)
        error = SAFETY * np.hypot(best - rough, (1 if _is_rough(trade) else 0.03) * (best - fine))
    notional = trade.product.get("notional", 1)
    return {
        name: (float(notional * value), float(np.hypot(notional * miss, ROUNDING[name.split(".")[0]] * unit)))
        for (name, unit), value, miss in zip(units(trade).items(), best, error, strict=True)
    }
