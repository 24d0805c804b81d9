"""A price and five Greeks, each with its own error, from solvers that share no code with the engine.

A solver is `solver(trade, fineness)`. It returns a function from a market to the price, the deltas and the gammas.
"""

import numpy as np

from tests.validation.references import grids, transforms
from tests.validation.references.trade import Trade

FINENESS = (2, 3, 4)
ROUNDING = {"price": 1e-10, "delta": 1e-9, "gamma": 1e-7, "vega": 1e-8, "rho": 1e-8, "theta": 1e-8}
"""The least error of any reference, in `units`."""


def solver_for(trade):
    """The solver, and the power of the fineness by which its error falls. None stands for faster than any."""
    affine = trade.model["type"] in ("black_scholes", "merton", "heston")
    formula = affine and len(trade.weights) == 1 and not trade.pays_dividends
    if trade.kind == "cliquet":
        return transforms.cliquet, None
    if trade.kind in ("european", "digital", "asian") and formula:
        return transforms.option, None
    return {"barrier": grids.barrier, "lookback": grids.lookback}.get(trade.kind, grids.option), 2


def units(trade):
    """Each figure's name, such as `delta.0`, and the trade's size in that figure's unit."""
    size, spots = trade.size * trade.product.get("notional", 1), trade.market.spots
    powers = {"delta": 1, "gamma": 2, "vega": 0}
    by_asset = {f"{greek}.{i}": size / spot**power for greek, power in powers.items() for i, spot in enumerate(spots)}
    return {"price": size, **by_asset, "rho": size, "theta": size}


def figures(trade, value, central):
    """In the order of `units`. The grid stays put under a shift, so a tiny one leaves only rounding."""
    base = value(trade.market)
    shift = 3e-5 if central else 1e-6

    def slope(greek, by, asset=0):
        above = value(trade.shifted(greek, by, asset))[0]
        return (above - value(trade.shifted(greek, -by, asset))[0]) / (2 * by) if central else (above - base[0]) / by

    vegas = [slope("vega", shift, asset) for asset in range(len(trade.weights))]
    theta = slope("theta", 10 * shift * (trade.times[0] - trade.now))
    return np.array([*base, *vegas, slope("rho", shift), theta])


def reference(request, solver=None, fineness=FINENESS):
    """{figure: (value, error)}. `solver` is a pair like `solver_for`'s."""
    trade = Trade(request)
    solve, order = solver or solver_for(trade)
    central = order is None or grids.shape_of(trade) == "line"  # elsewhere, solutions are too dear
    coarse, middle, fine = (figures(trade, solve(trade, each), central) for each in fineness)
    if order is None:
        best, error = fine, np.abs(fine - middle)
    else:
        # Richardson, twice. The two may agree by chance, so a share of the correction counts as error too.
        rough = middle + (middle - coarse) / ((fineness[1] / fineness[0]) ** order - 1)
        best = fine + (fine - middle) / ((fineness[2] / fineness[1]) ** order - 1)
        error = np.hypot(best - rough, 0.03 * (best - fine))
    error = np.hypot(error, (1e-7 if central else 1e-5) * best)  # what the shifts leave
    notional = trade.product.get("notional", 1)
    return {
        name: (float(notional * value), float(np.hypot(notional * miss, ROUNDING[name.split(".")[0]] * unit)))
        for (name, unit), value, miss in zip(units(trade).items(), best, error, strict=True)
    }
