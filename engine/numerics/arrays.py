"""Names for the arrays that the stages pass on. Paths always run along the last, contiguous axis."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Row = Array  # one axis
Grid = Array  # two axes, such as (date, path)
Cube = Array  # three axes, such as (step, asset, path)
Indices = NDArray[np.int64]
Bits = NDArray[np.uint64]


def aligned_empty(*shape: int) -> Array:
    """Uninitialised, and starting on a cache line: NumPy's own arrays make every 512-bit load straddle two."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + size].reshape(shape)
