"""The bridges that stand for a level between the times of a grid."""

import numpy as np

from engine.models.base import Dynamics, Paths
from engine.numerics.arrays import SMALL, TINY, Cube, Grid
from engine.numerics.bridges import Bridges
from engine.products.level import Level


def level_bridges(level: Level, dynamics: Dynamics, paths: Paths, levels: Grid, first: int = 0) -> Bridges:
    """One for each asset, unless the level is their sum. Before the `first` step they are flat."""
    market, starts, shocks = dynamics.market, paths.spots[:-1], paths.shocks
    response, jumps = dynamics.volatility_response(paths), None
    if dynamics.jumps:
        jumps = dynamics.jumps.moves(shocks.normals, shocks.draws, shocks.counts, np.zeros_like(dynamics.carry))
    if market.assets == 1 or not level.linear:
        parts, variances = paths.spots * level.weights[:, None], np.broadcast_to(paths.variances, starts.shape)
        leverage = None if response is None else response / np.sqrt(variances + SMALL)
    else:  # a basket is one lognormal asset, with its mix frozen at each step's start
        parts = levels[:, None]
        risks = level.weights[:, None] * starts / np.maximum(parts[:-1], TINY) * np.sqrt(paths.variances)
        covariances = risks if market.mixing is None else market.correlation @ risks
        variances, leverage = np.maximum(np.einsum("sap,sap->sp", risks, covariances), 0.0)[:, None], None
        if response is not None:
            # Each asset counts by its share of the variance, times the regression of its normal on the log level.
            leverage = (response * risks * covariances**2).sum(1, keepdims=True) / (variances**2 + SMALL**2)
        if jumps is not None:
            jumped = level.along(starts * np.exp(jumps))
            jumps = np.log((jumped + TINY) / (levels[:-1] + TINY))[:, None]

    def by_part(values: Cube | None) -> Cube:
        return np.empty((parts.shape[1], 0, 0)) if values is None else np.array(values.swapaxes(0, 1), order="C")

    bridges = Bridges(by_part(parts), by_part(variances), by_part(leverage), by_part(jumps), level.side or 1)
    bridges.variances[:, :first] = bridges.jumps[:, :first] = 0.0
    return bridges
