"""Pathwise derivatives, backwards: from the payoff to the levels, to the log returns, to the parameters.

One sweep gives the payoff's derivative by every return, so each further Greek costs a weighted sum.
"""

from functools import partial

import numpy as np

from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.base import Redraw, Slopes, kept
from requote.engine.greeks.differences import Stencil
from requote.engine.greeks.jump_decay import jump_decay
from requote.engine.numerics.arrays import Cube, Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.spec.method import Greek


def has_sweep(case: PricingCase, greek: Greek) -> bool:
    """It needs the contract's adjoint, and returns that don't depend on the spots; for vega and theta, Gaussian ones.

    Nor have those two a slope along a path where a curve leaves a step no variance: its root is what moves the path.
    """
    steps = case.dynamics.gaussian
    if not (case.contract.has_gradient and case.dynamics.proportional):
        return False
    if greek in ("delta", "rho") or not steps:
        return greek in ("delta", "rho")
    sloped = [not curve.flat for curve in case.market.volatilities]
    return bool((steps.variances > 1e-9 * steps.variances.sum(0))[:, sloped].all())


class Pathwise:
    """The sweep, and its sum for one Greek."""

    name = "pathwise"
    checked = False

    def __init__(self, case: PricingCase, greek: Greek) -> None:
        self._greek, dynamics = greek, case.dynamics
        self.cost = 0.6 * dynamics.carry.size + case.contract.cost
        if greek == "rho":
            self._drift, self._scale = dynamics.lengths[:, None] + 0 * dynamics.carry, 0 * dynamics.carry
            self._drift[:, list(case.market.quantos)] = 0.0
            self._discounting = case.market.now - np.array(case.contract.payments)
        elif greek != "delta":
            slopes = Slopes(case, greek)
            self._drift, self._scale, self._discounting = slopes.drift, slopes.scale, slopes.discounting

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        adjoints = _shared_adjoints(block)
        if self._greek == "delta":
            return block.weighted(adjoints[0] / block.case.market.spots[:, None])
        rows = np.zeros(adjoints.shape[1:])
        _to_parameter(adjoints, block.shocks.normals, self._drift, self._scale, rows)
        if self._greek != "vega":
            rows = (rows.sum(0) + self._discounting @ block.present_values)[None]
        return block.weighted(rows + jump_decay(block) if self._greek == "theta" else rows)


class PathwiseVega:
    """Under a random volatility: the sweep, times what today's volatility does to each log return.

    That is a difference of the returns alone, all assets' at once. It is not tiny, as Heston's scheme changes branch.
    """

    name = "pathwise"
    checked = False

    def __init__(self, case: PricingCase, stencil: Stencil) -> None:
        self._weights = {
            offset: row for offset, row in zip(stencil.offsets, stencil.weights(), strict=True) if row.any()
        }
        self._case_at = kept(case, partial(stencil.case_at, case))
        self.cost = len(self._weights) * case.dynamics.carry.size * (case.dynamics.cost + 1)

    def rows(self, block: PathBlock, redraw: Redraw) -> Grid:
        adjoints, rows = _shared_adjoints(block)[1:], np.zeros(1)
        for offset, weights in self._weights.items():
            returns = block.under(self._case_at(offset)).paths.returns
            rows = rows + weights[:, None] * np.einsum("sap,sap->ap", adjoints, returns)
        return block.weighted(rows)


def log_deltas(block: PathBlock) -> Grid:
    """(asset, path): the discounted payoff's derivative by today's log spot."""
    deltas: Grid = _shared_adjoints(block)[0]
    return deltas


def _shared_adjoints(block: PathBlock) -> Cube:
    if "adjoints" not in block.shared:
        block.shared["adjoints"] = _adjoints(block)
    adjoints: Cube = block.shared["adjoints"]
    return adjoints


def _adjoints(block: PathBlock) -> Cube:
    """(1 + step, asset, path): the discounted payoff's derivative by today's log spot, then by each log return."""
    case, spots = block.case, block.paths.spots
    level, gradient = case.contract.level, case.contract.gradient(block.seen, case.discounts / case.discounts[-1])
    observation, adjoints = np.full(len(spots), -1), np.empty_like(spots)
    observation[case.rows] = np.arange(case.rows.size)
    if case.contract.reads_assets:  # the slopes differ by asset, so they go in with the spots
        weights = np.full(level.weights.size, case.discounted_notional)
        if level.weights.size == 1:
            held, gradient = spots, gradient[:, 0]
        else:
            held = spots * (gradient if len(gradient) == len(spots) else gradient[observation])
            gradient = np.ones_like(block.seen.levels)
    else:
        weights = case.discounted_notional * level.weights
        held = spots
        if not level.linear:
            held, seen = np.empty_like(spots), spots[case.rows]
            held[case.rows] = seen * level.slopes(seen) / level.weights[:, None]
    _sweep(spots, held, weights, gradient, observation, case.dynamics.dividends, adjoints)
    return adjoints


@kernel
def _sweep(
    spots: Cube, held: Cube, weights: Row, gradient: Grid, observation: Indices, dividends: Grid, out: Cube
) -> None:
    """`held` is each spot where it counts towards the level; `observation` is each time's row of `gradient`, or −1."""
    for asset in range(spots.shape[1]):
        carried, weight = np.zeros(spots.shape[2]), weights[asset]
        for time in range(len(spots) - 1, -1, -1):
            spot, holding, adjoint = spots[time, asset], held[time, asset], out[time, asset]
            if observation[time] >= 0:
                slope = gradient[observation[time]]
                for path in range(carried.size):
                    carried[path] += weight * slope[path] * holding[path]
            cash = dividends[time - 1, asset] if time else 0.0
            if cash:  # the return acted on the spot before the drop
                for path in range(carried.size):
                    carried[path] = carried[path] * (1 + cash / spot[path]) if spot[path] > 0 else 0.0
            for path in range(carried.size):
                adjoint[path] = carried[path]


@kernel
def _to_parameter(adjoints: Cube, normals: Cube, drift: Grid, scale: Grid, out: Grid) -> None:
    """`drift` and `scale` are the derivatives of each step's own by the parameter."""
    for asset in range(len(out)):
        total = out[asset]
        for step in range(len(drift)):
            adjoint, normal, level, slope = (
                adjoints[1 + step, asset],
                normals[step, asset],
                drift[step, asset],
                scale[step, asset],
            )
            for path in range(total.size):
                total[path] += adjoint[path] * (level + slope * normal[path])
