"""Names for the arrays that the stages pass on. Paths always run along the last, contiguous axis."""

import ctypes
import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Row = Array  # one axis
Grid = Array  # two axes, such as (date, path)
Cube = Array  # three axes, such as (step, asset, path)
Complex = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]
Bits = NDArray[np.uint32]

TINY = 1e-100
"""Keeps a divisor or a logarithm's argument off zero, and changes no other number. Its square is still a number."""
SMALL = 1e-30
"""The same, where the quotient goes on to a higher power."""
LANES = 16
"""A loop over `vectormath.lanes` takes so many paths at once: four AVX2 vectors. More would not fit the registers."""


def aligned_empty(*shape: int) -> Array:
    """Uninitialised, and starting on a cache line: NumPy's own arrays make every 512-bit load straddle two."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 8
    return memory[start : start + size].reshape(shape)


def power_of_two(at_least: float) -> int:
    """Up to 2¹⁶. First grids are powers of two, so that they stay put while the market moves."""
    return 1 << min(max(int(np.ceil(np.log2(at_least))), 0), 16)


def hidden_uniform(normals: Array) -> Array:
    """The digits of a normal beyond its first six or so: a uniform that has no bearing on its path.

    A power of two for a factor would leave a draw in single precision only a few values.
    """
    digits = 1e6 * math.sqrt(2) * normals
    digits -= np.floor(digits)
    return digits
