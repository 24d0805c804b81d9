"""A price and five Greeks, each with its own error, from solvers that share no code with the engine.

A solver is `solver(trade, fineness)`. It returns a function from a market to the price, the deltas and the gammas.
"""

import numpy as np

from tests.validation.references import averages, grids, integrals, lookbacks, notes, touches, transforms
from tests.validation.references.equations import SMILING, deviation
from tests.validation.references.trade import Trade

FINENESS = (2, 3, 4)
SAFETY = 1.5
"""A figure that converges at second order is 1.3 times as far from its limit as from the one before."""
LEAST_ERROR = {"price": 1e-9, "delta": 1e-8, "gamma": 1e-6, "vega": 1e-7, "rho": 1e-7, "theta": 1e-7}
"""In `units`. It covers rounding, and what lies beyond a grid's edge."""
NEARLY_PARABOLAS = 1e-6
"""Of the size. A fit levels out beyond its quotes, so it is their parabola only to a hundredth of a basis point."""
COARSE_AMERICAN = 300
"""Times that, for an American in two dimensions. Far out of the money, exercise cuts off the grid's ripples at zero,
and the grids then agree with one another better than with the truth."""


def solver_for(trade):
    """The solver, and the power of the fineness by which its error falls. None stands for faster than any."""
    affine = trade.model["type"] in ("black_scholes", "merton", "heston")
    affine &= not (trade.model["type"] == "heston" and trade.market.drag())
    alone = len(trade.weights) == 1
    if trade.kind == "autocallable":
        return (notes.callable_note if "issuer_call" in trade.product else notes.note), 2
    if trade.kind in ("double_barrier", "touch") or trade.product.get("rebate_paid") == "touch":
        return touches.knock, 2
    if trade.kind == "cliquet":
        return (integrals.cliquet, 2) if "global_floor" in trade.product else (transforms.cliquet, None)
    has_smile = trade.model["type"] == "local_volatility"
    if "fixings" in trade.product and (trade.kind == "bermudan" or trade.pays_dividends or has_smile):
        return averages.option, 2
    if trade.kind == "asian":
        return (transforms.option if trade.product["average"] == "geometric" else integrals.arithmetic_asian), None
    if trade.kind in ("european", "digital") and affine and not trade.pays_dividends:
        return (transforms.option if alone else integrals.two_assets), None
    if trade.kind == "lookback":
        on_one = lookbacks.with_dividends if trade.pays_dividends else lookbacks.one_asset
        return (on_one if alone else lookbacks.two_assets), 2
    return (grids.barrier if trade.kind == "barrier" else grids.option), 2


def units(trade):
    """Each figure's name, such as `delta.0`, and the trade's size in that figure's unit."""
    size, spots = trade.size * trade.product.get("notional", 1), trade.market.spots
    powers = {"delta": 1, "gamma": 2, "vega": 0}
    by_asset = {f"{greek}.{i}": size / spot**power for greek, power in powers.items() for i, spot in enumerate(spots)}
    return {"price": size, **by_asset, "rho": size, "theta": size}


def valuer(trade, solve, fineness):
    """The solver's function, allowing for a later payment."""
    at_expiry = solve(trade, fineness)

    def value(market):
        delay = market.discount(trade.product.get("payment", trade.expiry)) / market.discount(trade.expiry)
        return delay * at_expiry(market)

    return value


def figures(trade, solve, fineness, central):
    """In the order of `units`. What the shifts leave is of second order in the fineness, like a grid's error."""
    value = valuer(trade, solve, fineness)
    base, gap = value(trade.market), trade.times[0] - trade.now
    shifts = {"vega": 3e-4, "rho": 3e-4, "theta": 0.003 * gap}
    if trade.kind == "american":  # the exercise boundary moves a node at a time, so carry it over several
        shifts = {"vega": 0.006, "rho": 0.001, "theta": 0.2 * min(gap, 0.05)}

    def slope(greek, asset=0):
        by = shifts[greek] / fineness ** (1 if central else 2)
        above = value(trade.shifted(greek, by, asset))[0]
        return (above - value(trade.shifted(greek, -by, asset))[0]) / (2 * by) if central else (above - base[0]) / by

    if trade.model["type"] in SMILING:  # the local volatility moves with the spot
        by = 0.04 * trade.market.spots[0] * deviation(trade, trade.times[0]) / fineness
        above, below = (value(trade.shifted("delta", each))[0] for each in (by, -by))
        base = base[0], (above - below) / (2 * by), (above - 2 * base[0] + below) / by**2
    return np.array([*base, *(slope("vega", i) for i in range(len(trade.weights))), slope("rho"), slope("theta")])


def _doubt(trade, solve):
    """The share of Richardson's correction that counts as error, since two extrapolations may agree by chance."""
    side = trade.sign if trade.kind == "lookback" else 1 if trade.product.get("direction") == "up" else -1
    sides = (-1, 1) if trade.kind in ("double_barrier", "touch") else (side,)
    if trade.kind == "american" or any(grids.has_corner(trade, each) for each in sides):
        return 1.0  # a part of the error is of less than second order
    kinked = trade.kind == "bermudan" or solve in (averages.option, notes.callable_note)
    return 0.15 if kinked else 0.03  # kinks that fall between nodes


def extrapolated(trade, solve, order, found, fineness):
    """The limits of figures that were `found` at each of three degrees of `fineness`, and their errors."""
    coarse, middle, fine = found
    if order is None:
        return fine, SAFETY * np.abs(fine - middle)
    rough = middle + (middle - coarse) / ((fineness[1] / fineness[0]) ** order - 1)
    best = fine + (fine - middle) / ((fineness[2] / fineness[1]) ** order - 1)
    return best, SAFETY * np.hypot(best - rough, _doubt(trade, solve) * (best - fine))


def reference(request, solver=None, fineness=FINENESS):
    """{figure: (value, error)}. `solver` is a pair like `solver_for`'s."""
    trade = Trade(request)
    solve, order = solver or solver_for(trade)
    on_a_line = grids.shape_of(trade) == "line" and solve not in (averages.option, lookbacks.with_dividends)
    central = order is None or trade.kind in ("american", "cliquet") or on_a_line  # the rest are too dear
    found = [figures(trade, solve, each, central) for each in fineness]
    best, error = extrapolated(trade, solve, order, found, fineness)
    notional = trade.product.get("notional", 1)
    least = COARSE_AMERICAN if trade.kind == "american" and grids.shape_of(trade) in ("volatility", "plane") else 1
    if trade.model["type"] in SMILING:
        error[0] = np.hypot(error[0], NEARLY_PARABOLAS * trade.size)
    return {
        name: (
            float(notional * value),
            float(np.hypot(notional * miss, least * LEAST_ERROR[name.split(".")[0]] * unit)),
        )
        for (name, unit), value, miss in zip(units(trade).items(), best, error, strict=True)
    }
