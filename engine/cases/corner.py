"""A corner: the level passes a mark only at a moment when all the assets are past it, as a worst-of does on its way up.

Each asset's own bridge can't say whether they were there together. That overstates the chance of a touch, most where
the assets move against each other, or where they start within a step's move of the corner.
"""

import numpy as np
from scipy.optimize import nnls

from requote.engine.models.base import Dynamics
from requote.engine.numerics.arrays import SMALL, TINY, Row
from requote.engine.numerics.caches import cached_by_count
from requote.engine.products.contract import Contract

_RESOLVING_MOVES = 2.0
"""Deviations of one step from which a corner is resolved. Nearer, the bias changes sign as the steps shrink, so two
grids can agree and both be wrong."""


def axis(dynamics: Dynamics) -> Row:
    """The exponents of the geometric mean of the assets that lies along the corner.

    Any such mean is between the worst and the best of them, so it too must pass the mark. This one moves the least.
    """
    market = dynamics.market
    mixing = np.eye(market.assets) if market.mixing is None else market.mixing
    shares = _steadiest_mix(mixing.tobytes(), market.assets) / (np.sqrt(dynamics.yearly_variances) + SMALL)
    exponents: Row = shares / shares.sum()
    return exponents


def is_resolved(contract: Contract, dynamics: Dynamics) -> bool:
    """Whether the steps are short beside the way to a barrier. A lookback's payoff has no jump there."""
    if contract.extreme:
        return True
    side, spots = contract.watches, dynamics.market.spots if contract.rebased is None else contract.rebased
    ways = side * np.log((contract.corridor[side > 0] + TINY) / (contract.level.weights * spots + TINY))
    moves = np.sqrt(dynamics.yearly_variances) * np.sqrt(dynamics.lengths.max())
    return bool((ways >= _RESOLVING_MOVES * moves).any())


@cached_by_count(16)
def _steadiest_mix(mixing: bytes, assets: int) -> Row:
    """In proportion to the shares, none negative, with which the assets' normals have the least variance."""
    terms = np.vstack([np.frombuffer(mixing).reshape(assets, assets), np.ones(assets)])
    shares: Row = nnls(terms, np.append(np.zeros(assets), 1.0))[0]
    return shares
