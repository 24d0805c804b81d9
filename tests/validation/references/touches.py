"""Double barriers, touches and rebates paid at the touch, by finite differences. None has been touched yet."""

from itertools import pairwise
from math import ceil

import numpy as np

from tests.validation.references import equations
from tests.validation.references.adi import advance
from tests.validation.references.grids import Grid, has_corner
from tests.validation.references.smoothing import ramp


class _CorridorGrid(Grid):
    """`walls` are the (side, level) of each barrier. Both lie on nodes."""

    def __init__(self, trade, fineness):
        product, single = trade.product, trade.product.get("direction")
        named = {-1: "lower", 1: "upper"} if not single else {1 if single == "up" else -1: "barrier"}
        self.walls = [(side, product[name]) for side, name in named.items() if name in product]
        super().__init__(trade, fineness)

    def _nodes(self, asset, cells):
        trade, weight = self.trade, self.trade.weights[asset]
        if len(trade.weights) > 1 and trade.underlying == "basket":
            return super()._nodes(asset, cells)
        whole = equations.deviation(trade, trade.expiry, asset)
        first = equations.deviation(trade, min([trade.expiry, *trade.ahead, *trade.market.dividends(asset)]), asset)
        centres = [(level / weight, whole / (25 if has_corner(trade, side) else 5)) for side, level in self.walls]
        centres.append((trade.market.spots[asset], min(whole / 2, 2 * first)))
        return equations.spot_nodes(trade, asset, centres, cells, self.fineness * (len(self.walls) - 1))

    def inside(self, asset, spots=None):
        trade, inside = self.trade, np.full(self.axes[asset].size, True)
        for side, level in self.walls if trade.continuous else ():
            if not (has_corner(trade, side) and side * (spots[1 - asset] * trade.weights[1 - asset] - level) < 0):
                inside &= side * (self.axes[asset] * trade.weights[asset] / level - 1) < 1e-12
        return inside

    def knock_out(self, market, values, rebate):
        """Today's values of what is paid at expiry if there is no touch, and of `rebate` at the touch."""
        trade, equation, alive = self.trade, self.equation, self.ones
        for side, level in self.walls if trade.continuous else ():
            alive = alive * (side * (self.level(kink=lambda excess: np.maximum(excess, 0)) / level - 1) < -1e-12)
        for start, end in reversed(list(pairwise([trade.now, *trade.times]))):
            if end < trade.expiry:
                values = self._before_dividends(values, end, trade.continuous)
            for side, level in self.walls:
                if end in trade.ahead or (trade.continuous and side < 0 and end in self._dividend_dates):
                    values = values + self.beyond(end, side, level) * (rebate * market.discount(end) - values)
            count = self.fineness * max(2, ceil(self.steps * np.sqrt((end - start) / (trade.expiry - trade.now))))
            start = market.now if start == trade.now else start
            fixed = equation.slope_x, equation.slope_y, equation.jumps, alive, alive, np.zeros(0)
            for later, earlier in pairwise(end - (end - start) * np.linspace(0, 1, count + 1) ** 2):
                if later == end or equation.varies_in_time:
                    span = (earlier, later) if equation.varies_in_time else (start, end)
                    bands = [np.ascontiguousarray(part * alive) for part in equation.operator(market, *span)]
                values = np.where(alive > 0, values, rebate * market.discount((earlier + later) / 2))
                advance(values, np.array([later - earlier]), *bands, *fixed)
            values = np.where(alive > 0, values, rebate * market.discount(start))
        return values


def knock(trade, fineness):
    """A one-touch is a knock-out's rebate, and a no-touch a knock-in's."""
    product, grid = trade.product, _CorridorGrid(trade, fineness)
    payoff = ramp(grid.intrinsic(trade.expiry)) if "option" in product else 0 * grid.ones
    rebate = product.get("rebate", 0.0) if "option" in product else 1.0

    def value(market):
        discount = market.discount(trade.expiry)
        if "touch" in (product.get("paid"), product.get("rebate_paid")):
            return grid.read(market, grid.knock_out(market, payoff * discount, rebate))
        untouched = grid.knock_out(market, (payoff - rebate) * discount, 0.0)
        if product.get("knock") == "out" or product.get("pays_on") == "touch":
            return grid.read(market, untouched + rebate * discount)
        return grid.read(market, grid.roll_back(market, payoff * discount) - untouched)

    return value
