"""Lookbacks. An extreme's mean excess over a hurdle is the integral of the chance of touching each further level."""

import numpy as np
from scipy.interpolate import CubicSpline

from tests.validation.references.equations import deviation, reach
from tests.validation.references.grids import Grid, derivative_weights

THIN_CELLS = (70, 0, 12)
"""For a grid that is solved for each of many barriers."""


def _terms(trade):
    """1 for the maximum or −1 for the minimum, the strike if it is fixed, and the level to pass if there is one."""
    strike = None if trade.product["strike"] == "floating" else trade.product["strike"]
    side = trade.sign if strike else -trade.sign
    record = trade.history.get("maximum" if side > 0 else "minimum")
    known = [side * level for level in (record, trade.size if trade.continuous else None, strike) if level]
    return side, strike, side * max(known) if known else None


def _crowded(start, end, near, count):
    """Gauss-Legendre nodes and weights from `start` to `end`, densest within `near` of zero."""
    points, weights = np.polynomial.legendre.leggauss(count)
    first, last = np.arcsinh([start / near, end / near])
    ranks = first + (last - first) * (1 + points) / 2
    return near * np.sinh(ranks), weights * near * np.cosh(ranks) * (last - first) / 2


def one_asset(trade, fineness):
    """With no cash dividend, returns do not depend on the spot: one barrier seen from every spot gives each chance."""
    spot, (side, strike, known) = trade.market.spots[0], _terms(trade)
    hurdle, floating = known or spot, strike is None
    grid = Grid(trade, fineness, hurdle, side)
    inside = grid.inside(0)
    nodes = grid.axes[0][inside]
    far, opposite = np.log(nodes[[0, -1][::side]])

    def value(market):
        untouched = grid.profile(market, grid.roll_back(market, grid.ones, knocks=True))[inside]
        chance, slope, _ = derivative_weights(nodes, spot) @ (1 - untouched)

        def integral(chances, start, end):
            return side * hurdle * CubicSpline(np.log(nodes), chances / nodes).integrate(start, end)

        excess = integral(1 - untouched, far, np.log(spot))
        growth = np.exp(market.carry(trade.expiry)) if floating else 0.0
        if not known:  # the extreme may fall short of the spot too, and the price is proportional to the spot
            delta = excess - integral(untouched, np.log(spot), opposite) + side * (1 - growth)
            return market.discount(trade.expiry) * np.array([spot * delta, delta, 0])
        price = spot * excess + side * (hurdle - (spot * growth if floating else strike))
        delta = excess + side * (chance * hurdle / spot - growth)
        return market.discount(trade.expiry) * np.array([price, delta, side * slope * hurdle / spot])

    return value


def with_dividends(trade, fineness):
    """One asset, and a grid for each level."""
    spot, (side, strike, hurdle) = trade.market.spots[0], _terms(trade)
    paid = sum(trade.market.dividends().values()) / spot
    hurdle = hurdle or spot * np.exp(-side * (reach(trade, trade.ahead[0]) + 2 * paid))  # one that is sure to be passed
    start = side * np.log(hurdle / spot)
    end = max(start, 0) + reach(trade, trade.expiry) + 2 * paid
    logs, weights = _crowded(start, end, deviation(trade, trade.expiry) / 5, 8 * fineness)
    grids = [Grid(trade, fineness, level, side, THIN_CELLS) for level in spot * np.exp(side * logs)]
    plain = Grid(trade, fineness)

    def value(market):
        chances = [
            grid.barrier * grid.read(market, 1 - grid.roll_back(market, grid.ones, knocks=True)) for grid in grids
        ]
        against = [strike, 0, 0] if strike else plain.read(market, plain.roll_back(market, plain.level(trade.expiry)))
        return market.discount(trade.expiry) * (weights @ chances + side * (np.array([hurdle, 0, 0]) - against))

    return value


def two_assets(trade, fineness):
    """Continuous, on a best-of or a worst-of, with a fixed strike. As `one_asset`, along the ray through the spots."""
    side, strike, hurdle = _terms(trade)
    grid = Grid(trade, fineness, hurdle, side)
    near = min(deviation(trade, trade.expiry, asset) for asset in (0, 1)) / 4
    logs, weights = _crowded(0, max(reach(trade, trade.expiry, asset) for asset in (0, 1)), near, 12 * fineness)
    scales = np.exp(-side * logs)

    def value(market):
        touch = 1 - grid.roll_back(market, grid.ones, knocks=True)
        along = np.array([grid.read(market, touch, scale) * scale ** np.array([-1, 0, 0, 1, 1]) for scale in scales])
        return market.discount(trade.expiry) * (hurdle * weights @ along + [side * (hurdle - strike), 0, 0, 0, 0])

    return value
