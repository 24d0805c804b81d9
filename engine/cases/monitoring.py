"""The bridges that stand for a level between the times of a grid."""

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import SMALL, TINY, Cube, Grid, Row
from requote.engine.numerics.bridges import Bridges
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.level import Level


def level_bridges(
    level: Level, dynamics: Dynamics, paths: Paths, levels: Grid, first: int = 0, axis: Row | None = None
) -> Bridges:
    """One for each asset, unless the level is their sum. Before the `first` step they are flat.

    A corner has one more, for the geometric mean of the assets with the exponents of its `axis`.
    """
    market, starts, shocks = dynamics.market, paths.spots[:-1], paths.shocks
    response, jumps = dynamics.volatility_response(paths), None
    if dynamics.jumps:
        jumps = dynamics.jumps.moves(shocks.normals, shocks.draws, shocks.counts, np.zeros_like(dynamics.carry))
    if market.assets == 1 or not level.linear:
        parts, variances = paths.spots * level.weights[:, None], np.broadcast_to(paths.variances, starts.shape)
        leverage = None if response is None else response / np.sqrt(variances + SMALL)
        if axis is not None:
            may_pause()
            mean = np.exp(axis[None] @ np.log(parts + TINY))
            its_variances, its_leverage = _as_one(market, axis[:, None] * np.sqrt(paths.variances), response)
            may_pause()
            parts, variances = _joined(parts, mean), _joined(variances, its_variances)
            leverage = None if leverage is None or its_leverage is None else _joined(leverage, its_leverage)
            jumps = None if jumps is None else _joined(jumps, axis[None] @ jumps)
    else:  # a basket is one lognormal asset, with its mix frozen at each step's start
        parts = levels[:, None]
        risks = level.weights[:, None] * starts / np.maximum(parts[:-1], TINY) * np.sqrt(paths.variances)
        variances, leverage = _as_one(market, risks, response)
        if jumps is not None:
            jumped = level.along(starts * np.exp(jumps))
            jumps = np.log((jumped + TINY) / (levels[:-1] + TINY))[:, None]

    def by_part(values: Cube | None) -> Cube:
        return np.empty((parts.shape[1], 0, 0)) if values is None else np.array(values.swapaxes(0, 1), order="C")

    bridges = Bridges(by_part(parts), by_part(variances), by_part(leverage), by_part(jumps), level.side or 1)
    bridges.variances[:, :first] = bridges.jumps[:, :first] = 0.0
    return bridges


def _as_one(market: Market, risks: Cube, response: Cube | None) -> tuple[Cube, Cube | None]:
    """The variances and the leverage of a log level that has these deviations from each asset's normal."""
    covariances = risks if market.mixing is None else market.correlation @ risks
    variances = np.maximum(np.einsum("sap,sap->sp", risks, covariances), 0.0)[:, None]
    if response is None:
        return variances, None
    # Each asset counts by its share of the variance, times the regression of its normal on the log level.
    return variances, (response * risks * covariances**2).sum(1, keepdims=True) / (variances**2 + SMALL**2)


def _joined(assets: Cube, mean: Cube) -> Cube:
    return np.concatenate([assets, np.broadcast_to(mean, (len(assets), 1, assets.shape[2]))], axis=1)
