"""Steps and kinks on a grid, smoothed so that it does not matter where between two nodes they fall."""

import numpy as np
from scipy.special import ndtr

WIDTH = 1.0
"""In cells. Sampling a Gaussian of this width aliases under 10⁻⁶ of one cell's weight."""
REACH = 7.0
"""In widths: beyond it the step is 0 or 1 to ten digits."""


def step(excess):
    """1 where `excess` is positive, else 0, under a Gaussian kernel of sixth order."""
    slope = np.sqrt(sum(np.gradient(excess, axis=axis) ** 2 for axis, size in enumerate(excess.shape) if size > 1))
    near = np.abs(excess) < REACH * WIDTH * slope
    z = excess[near] / (WIDTH * slope[near])
    result = (excess > 0).astype(float)
    result[near] = ndtr(z) + (7 * z - z**3) / 8 * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return result


def ramp(excess):
    return excess * step(excess)
