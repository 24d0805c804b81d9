"""The bridges that stand for a level between the times of a grid."""

import numpy as np

from requote.engine.market.market import Market
from requote.engine.models.base import Dynamics
from requote.engine.models.paths import Paths
from requote.engine.numerics.arrays import SMALL, TINY, Array, Cube, Flags, Grid, Row
from requote.engine.numerics.bridges import Bridges
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.level import Level


def level_bridges(
    level: Level,
    dynamics: Dynamics,
    paths: Paths,
    levels: Grid,
    first: int = 0,
    axis: Row | None = None,
    moving: Flags | None = None,
) -> Bridges:
    """One for each asset, unless the level is their sum. Before the `first` step they are flat.

    A corner has one more, for the geometric mean of the assets with the exponents of its `axis`.
    An asset is also flat over a step in which it is not `moving`, which is (step, asset).
    """
    market, starts, shocks = dynamics.market, paths.spots[:-1], paths.shocks
    own_variances, own_leverage, jumps = paths.variances, dynamics.leverage(paths), None
    if dynamics.jumps:
        jumps = dynamics.jumps.moves(shocks.normals, shocks.draws, shocks.counts, np.zeros_like(dynamics.carry))
    if moving is not None:
        own_variances = own_variances * moving[:, :, None]
        jumps = None if jumps is None else jumps * moving[:, :, None]
    if market.assets == 1 or not level.linear:
        parts, variances = paths.spots * level.weights[:, None], np.broadcast_to(own_variances, starts.shape)
        leverage = own_leverage
        if axis is not None:
            may_pause()
            mean = np.exp(axis[None] @ np.log(parts + TINY))
            its_variances, its_leverage = _as_one(market, axis[:, None], own_variances, own_leverage)
            may_pause()
            parts, variances = _joined(parts, mean), _joined(variances, its_variances)
            leverage = None if leverage is None or its_leverage is None else _joined(leverage, its_leverage)
            jumps = None if jumps is None else _joined(jumps, axis[None] @ jumps)
    else:  # a basket is one lognormal asset, with its mix frozen at each step's start
        parts = levels[:, None]
        shares = level.weights[:, None] * starts / np.maximum(parts[:-1], TINY)
        variances, leverage = _as_one(market, shares, own_variances, own_leverage)
        if jumps is not None:
            jumped = level.along(starts * np.exp(jumps))
            jumps = np.log((jumped + TINY) / (levels[:-1] + TINY))[:, None]

    def by_part(values: Cube | None) -> Cube:
        if values is None:
            return np.empty((parts.shape[1], 0, 0))
        return np.array(values.swapaxes(0, 1), order="C", copy=bool(first or not values.flags.writeable) or None)

    bridges = Bridges(by_part(parts), by_part(variances), by_part(leverage), by_part(jumps), level.side or 1)
    bridges.variances[:, :first] = bridges.jumps[:, :first] = 0.0
    return bridges


def _as_one(market: Market, shares: Array, own_variances: Cube, leverage: Cube | None) -> tuple[Cube, Cube | None]:
    """The variances and the leverage of a log level that has these shares of each asset's log."""
    deviations = np.sqrt(own_variances)
    risks = shares * deviations
    covariances = risks if market.mixing is None else market.correlation @ risks
    variances = np.maximum(np.einsum("sap,sap->sp", risks, covariances), 0.0)[:, None]
    if leverage is None:
        return variances, None
    # Each asset counts by its share of the variance, times the regression of its normal on the log level.
    parts = leverage * deviations * risks * covariances**2
    return variances, parts.sum(1, keepdims=True) / (variances**2 + SMALL**2)


def _joined(assets: Cube, mean: Cube) -> Cube:
    return np.concatenate([assets, np.broadcast_to(mean, (len(assets), 1, assets.shape[2]))], axis=1)
