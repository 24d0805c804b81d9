"""Finite differences for vanillas, barriers and early exercise. Values are in today's money throughout."""

from itertools import pairwise
from math import ceil

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation.references import equations
from tests.validation.references.adi import advance
from tests.validation.references.equations import deviation
from tests.validation.references.leverage import StochasticLocal
from tests.validation.references.smiles import LocalVolatility
from tests.validation.references.smoothing import ramp, step

CELLS = {"line": (300, 0, 40), "jumps": (130, 0, 25), "volatility": (64, 14, 14), "plane": (44, 44, 12)}
"""Across, along and in time, for each unit of fineness."""
AMERICAN_STEPS = {"line": 10, "jumps": 8, "volatility": 4, "plane": 4}
"""Times as many steps. The splitting is of first order while the exercise boundary crosses a cell a step or more."""
STENCIL = 6
"""The nodes through which a polynomial reads off a value and its derivatives."""


def shape_of(trade):
    if len(trade.market.assets) == 2:
        return "plane"
    return {"black_scholes": "line", "local_volatility": "line", "merton": "jumps"}.get(
        trade.model["type"], "volatility"
    )


def has_corner(trade, side):
    """Whether both of two assets must pass a continuous barrier, whose corner is then a singular point."""
    return trade.continuous and trade.underlying == ("worst_of" if side > 0 else "best_of")


def derivative_weights(nodes, at, usable=True):
    """(3, node): the weights that give the value, the slope and the curvature at `at`."""
    nearest = np.argsort(np.where(usable, np.abs(nodes - at), np.inf))[:STENCIL]
    scale = np.ptp(nodes[nearest])
    weights = np.zeros((3, nodes.size))
    powers = np.vander((nodes[nearest] - at) / scale, increasing=True)
    weights[:, nearest] = np.linalg.inv(powers)[:3] * [[1], [1 / scale], [2 / scale**2]]
    return weights


class Grid:
    """A trade's nodes and time steps. `side` is 1 for a `barrier` above, and −1 for one below."""

    def __init__(self, trade, fineness, barrier=None, side=0, cells=None):
        self.trade, self.fineness, self.barrier, self.side = trade, fineness, barrier, side
        self.shape = shape_of(trade)
        across, along, self.steps = cells or CELLS[self.shape]
        if trade.kind == "american":
            self.steps *= AMERICAN_STEPS[self.shape]
        x = self._nodes(0, across * fineness)
        y = self._nodes(1, along * fineness) if self.shape == "plane" else np.zeros(1)
        if trade.model["type"] == "local_volatility":
            self.equation = LocalVolatility(trade, x, y)
        elif trade.model["type"] == equations.LEVERAGED:
            self.equation = StochasticLocal(trade, x, along * fineness)
        elif self.shape == "plane":
            self.equation = equations.TwoAssets(trade, x, y)
        elif self.shape == "volatility":
            self.equation = equations.RandomVolatility(trade, x, along * fineness)
        else:
            self.equation = equations.OneAsset(trade, x)
        self.axes = [x, self.equation.y][: len(trade.weights)]
        self.ones = np.ones((x.size, self.equation.y.size))

    def _nodes(self, asset, cells):
        trade, weight = self.trade, self.trade.weights[asset]
        whole = deviation(trade, trade.expiry, asset)
        first = min([trade.expiry, *trade.ahead, *trade.market.dividends(asset)])
        spot = trade.market.spots[asset]
        centres = [(spot, min(whole / 2, 2 * deviation(trade, first, asset)))]
        if len(trade.weights) == 1 or trade.underlying != "basket":
            if self.barrier:
                centres.insert(0, (self.barrier / weight, whole / (25 if has_corner(trade, self.side) else 5)))
            if trade.kind not in ("lookback", "asian") and len(trade.weights) == 1:
                centres.append((trade.product["strike"] / weight, whole / 2))
        return equations.spot_nodes(trade, asset, centres, cells)

    def _weighted_spots(self, time):
        trade = self.trade
        return [
            weight * np.maximum(nodes - trade.market.dividends(asset).get(time, 0.0), 0)
            for asset, (weight, nodes) in enumerate(zip(trade.weights, self.axes, strict=True))
        ]

    def level(self, time=None, kink=ramp):
        """The level at each node, once any dividend at `time` has been paid."""
        trade, parts = self.trade, self._weighted_spots(time)
        if len(parts) == 1:
            return parts[0][:, None] * self.ones
        one, other = parts[0][:, None], parts[1][None, :]
        if trade.underlying == "basket":
            return one + other
        return other + kink(one - other) if trade.underlying == "best_of" else one - kink(one - other)

    def beyond(self, time, side, level):
        """1 where the level is on that `side` of `level`, else 0. A corner is a product of two steps."""
        if self.trade.underlying == "basket":
            return step(side * (self.level(time) - level))
        one, other = (step(side * (part - level)) for part in self._weighted_spots(time))
        both = self.trade.underlying == ("worst_of" if side > 0 else "best_of")
        return np.outer(one, other) if both else 1 - np.outer(1 - one, 1 - other)

    def intrinsic(self, time=None, kink=ramp):
        return self.trade.sign * (self.level(time, kink) - self.trade.product["strike"])

    def roll_back(self, market, values, knocks=False):
        """Today's values, from those at expiry before its dividend. With `knocks`, the barrier makes them 0."""
        trade, equation = self.trade, self.equation
        alive, exercise = self.ones, self.ones
        if knocks and trade.continuous:
            alive = 1.0 * (self.side * (self.level(kink=_exact_ramp) / self.barrier - 1) < -1e-12)
        if trade.kind == "american":
            exercise = _exact_ramp(self.intrinsic(kink=_exact_ramp))
        for start, end in reversed(list(pairwise([trade.now, *trade.times]))):
            if end < trade.expiry:
                values = self._before_dividends(values, end, knocks and trade.continuous)
            values = self.observe(market, values, end, knocks) * alive
            exercisable = trade.kind == "american" and start >= trade.product.get("start", start)
            if exercisable and end in self._dividend_dates:
                values = values + ramp(self.intrinsic() * market.discount(end) - values)
            # Steps are shortest just before each date, where the solution is roughest.
            count = self.fineness * max(2, ceil(self.steps * np.sqrt((end - start) / (trade.expiry - trade.now))))
            start = market.now if start == trade.now else start
            elapsed = (end - start) * np.linspace(0, 1, count + 1) ** 2
            values, slopes = np.ascontiguousarray(values), (equation.slope_x, equation.slope_y)
            together = count if not equation.varies_in_time else AMERICAN_STEPS[self.shape] if exercisable else 1
            for first in range(0, count, together):
                times = end - elapsed[first : first + together + 1]
                discounts = market.discount(times[1:]) if exercisable else np.zeros(0)
                bands = [np.ascontiguousarray(part * alive) for part in equation.operator(market, times[-1], times[0])]
                advance(values, -np.diff(times), *bands, *slopes, equation.jumps, alive, exercise, discounts)
        return values

    @property
    def _dividend_dates(self):
        return {time for asset in range(len(self.axes)) for time in self.trade.market.dividends(asset)}

    def observe(self, market, values, time, knocks):
        """The values just before what the contract does at `time`, from those just after."""
        trade = self.trade
        if knocks and (time in trade.ahead or (trade.continuous and self.side < 0 and time in self._dividend_dates)):
            return values * self.beyond(time, -self.side, self.barrier)
        if trade.kind == "bermudan" and time in trade.ahead[:-1]:
            return values + ramp(self.intrinsic(time) * market.discount(time) - values)
        return values

    def _before_dividends(self, values, time, walled):
        for asset, nodes in enumerate(self.axes):
            if amount := self.trade.market.dividends(asset).get(time):
                inside = self.inside(asset) if walled else np.full(nodes.size, True)
                known = nodes[inside]
                spline = CubicSpline(known, values.compress(inside, asset), axis=asset)
                # A few cells past a barrier, so that `step` has a smooth function to cut off.
                values = spline(np.clip(nodes - amount, known[0] - 7 * (known[1] - known[0]), known[-1]))
        return values

    def inside(self, asset, spots=None):
        """The nodes that this asset can reach from `spots` without crossing a continuous barrier."""
        trade, nodes = self.trade, self.axes[asset]

        def short(index, spot):
            return self.side * (spot * trade.weights[index] / self.barrier - 1) < 1e-12

        walled = trade.continuous and self.barrier
        if not walled or (has_corner(trade, self.side) and short(1 - asset, spots[1 - asset])):
            return np.full(nodes.size, True)
        return short(asset, nodes)

    def profile(self, market, values):
        """One asset's values by spot, at today's volatility."""
        if self.shape != "volatility":
            return values[:, 0]
        if isinstance(self.equation, StochasticLocal):
            return values[:, self.equation.today]
        return values @ derivative_weights(self.equation.y, market.volatility**self.equation.power)[0]

    def read(self, market, values, scale=1.0):
        """The price, the deltas and the gammas, at `scale` times the spots."""
        spots = [np.clip(scale * spot, *nodes[[0, -1]]) for spot, nodes in zip(market.spots, self.axes, strict=True)]
        weights = [derivative_weights(nodes, spots[i], self.inside(i, spots)) for i, nodes in enumerate(self.axes)]
        if len(weights) == 1:
            return weights[0] @ self.profile(market, values)
        table = weights[0] @ values @ weights[1].T
        return table[[0, 1, 0, 2, 0], [0, 0, 1, 0, 2]]


def _exact_ramp(excess):
    return np.maximum(excess, 0.0)


def option(trade, fineness):
    """A European, a digital, a Bermudan or an American."""
    grid = Grid(trade, fineness)
    if trade.kind == "digital":
        payoff = grid.beyond(trade.expiry, trade.sign, trade.product["strike"])
    else:
        payoff = ramp(grid.intrinsic(trade.expiry))
    return lambda market: grid.read(market, grid.roll_back(market, payoff * market.discount(trade.expiry)))


def barrier(trade, fineness):
    """One that has not been touched. In and out add up to the European and the rebate."""
    product = trade.product
    grid = Grid(trade, fineness, product["barrier"], 1 if product["direction"] == "up" else -1)
    payoff, rebate = ramp(grid.intrinsic(trade.expiry)), product.get("rebate", 0.0)

    def value(market):
        discount = market.discount(trade.expiry)
        untouched = grid.roll_back(market, (payoff - rebate) * discount, knocks=True)
        if product["knock"] == "out":
            return grid.read(market, untouched + rebate * discount)
        return grid.read(market, grid.roll_back(market, payoff * discount) - untouched)

    return value
