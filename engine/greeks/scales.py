"""How far each parameter can move before the price stops looking like a low polynomial in it."""

import numpy as np

from engine.arrays import Grid, Row
from engine.models.black_scholes import Lognormal
from engine.spec.method import Greek
from engine.world import World


def parameter_scales(world: World, greek: Greek) -> Row:
    """One for each asset, or one in all for rho and theta."""
    variances, years = _smoothing_variances(world), world.trade.years
    if greek == "vega":
        return np.array([max(curve.values.min(), 0.01) / 2 for curve in world.market.volatilities])
    if greek == "rho":
        return np.array([np.clip(np.sqrt(variances.sum(0).max()), 1e-3, 1.0) / years / 2])
    share, deviations = _smooth_stretch(world, variances)
    if greek == "theta":
        return np.array([share * years / 3])
    market = world.market
    if world.contract.level.linear:
        relative = _level_spread(world, deviations) / np.maximum(np.abs(world.holdings), 1e-300)
    else:  # the lead passes between two assets on the scale of their ratio
        closest = (market.correlation - 2 * np.eye(market.assets)).max(1)
        relative = deviations * np.sqrt(np.clip(2 - 2 * closest, 0.02, 1.0))
    scales: Row = market.spots * np.clip(relative, 1e-4, 0.4)
    return scales


def _smoothing_variances(world: World) -> Grid:
    """Jumps don't smooth a price, since a path may have none; a random volatility may be lower than usual."""
    dynamics = world.dynamics
    if isinstance(dynamics, Lognormal):
        return np.maximum(dynamics.variances, 0.01 * dynamics.typical_variances)
    return dynamics.typical_variances / 2


def _smooth_stretch(world: World, variances: Grid) -> tuple[float, Row]:
    """The share of the trade's life whose randomness smooths the price, and each asset's deviation over it."""
    contract, whole = world.contract, np.sqrt(variances.sum(0))
    if contract.continuous:
        return 0.25, whole / 2
    steps = 1 + int(np.searchsorted(world.times, contract.smooth_until() - 1e-9))
    share = float(world.dynamics.lengths[:steps].sum()) / world.trade.years
    for edge in contract.edges():  # near dates don't matter while the level is far from what they watch
        distance = abs(edge - float(contract.level.at(world.market.spots)))
        far = min(distance / 4 / (_level_spread(world, whole) + 1e-100), 0.7)
        if far**2 > share:
            return far**2, far * whole
    return share, np.sqrt(variances[:steps].sum(0))


def _level_spread(world: World, deviations: Row) -> float:
    """The level's standard deviation, in money."""
    risks = world.holdings * deviations
    return float(np.sqrt(np.abs(risks @ world.market.correlation @ risks)))
