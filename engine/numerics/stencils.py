"""Finite differences."""

import numpy as np

from requote.engine.numerics.arrays import Row


def difference_weights(offsets: Row, order: int) -> Row:
    """The weights that give a derivative of this order from values at these offsets."""
    moments = np.zeros(offsets.size)
    moments[order] = order
    weights = np.linalg.solve(np.vander(offsets, increasing=True).T, moments).astype(np.float64)
    weights[np.abs(weights) < 1e-12] = 0.0
    return weights
