"""Sobol points with SciPy's direction numbers (Joe and Kuo), under a nested scramble by hashing.

Owen's scramble flips each bit by a random function of the bits above it. With the bits reversed, adding a number, and
multiplying by an odd one, do just that (Laine and Karras; Burley, 2020). The random addend makes each point uniform.
"""

from functools import cache

import numpy as np

from engine.numerics.arrays import Bits, Grid, Indices
from engine.numerics.kernel import inline, kernel
from engine.sampling.base import Sampler
from engine.sampling.splitmix import mix, row_key, to_normals, uniform

DIMENSIONS = 256
"""Later dimensions are pseudo-random: by then Sobol's are no better."""

_BITS = 40


@cache
def reversed_directions() -> Bits:
    """(dimension, bit of the index), with the most significant bit of each number in the lowest place."""
    from scipy.stats import qmc

    numbers = qmc.Sobol(DIMENSIONS, scramble=False, bits=_BITS)._sv
    places = np.arange(_BITS, dtype=np.uint64)
    directions: Bits = (((numbers[:, :, None] >> places) & np.uint64(1)) << places[::-1]).sum(-1, dtype=np.uint64)
    return directions


@inline
def _swap(x: np.uint64, mask: int, width: int) -> np.uint64:
    return ((x >> np.uint64(width)) & np.uint64(mask)) | ((x & np.uint64(mask)) << np.uint64(width))


@inline
def _scramble(x: np.uint64, addend: np.uint64, factor: np.uint64) -> np.uint64:
    x ^= x * np.uint64(0x5851F42D3D20ADEA)
    x = (x + addend) * factor
    x ^= x * np.uint64(0x2545F49105526C56)
    x ^= x * np.uint64(0x369DEA0F53A22864)
    x = _swap(_swap(_swap(x, 0x5555555555555555, 1), 0x3333333333333333, 2), 0x0F0F0F0F0F0F0F0F, 4)
    return _swap(_swap(_swap(x, 0x00FF00FF00FF00FF, 8), 0x0000FFFF0000FFFF, 16), 0x00000000FFFFFFFF, 32)


@inline
def _plain_points(directions: Bits, start: int, points: Bits) -> None:
    """Each aligned run of 2ᵏ points is its first one and k doublings."""
    done = 0
    while done < points.size:
        index = start + done
        point = np.uint64(0)
        bit = 0
        while index >> bit:
            point ^= directions[bit] if (index >> bit) & 1 else np.uint64(0)
            bit += 1
        points[done] = point
        length, bit = 1, 0
        while not (index >> bit) & 1 and done + 2 * length <= points.size:
            source, target, direction = points[done:], points[done + length : done + 2 * length], directions[bit]
            for offset in range(length):
                target[offset] = source[offset] ^ direction
            length, bit = 2 * length, bit + 1
        done += length


@kernel
def _fill(directions: Bits, key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    points = np.empty(count, np.uint64)
    for rank in range(order.size):
        _plain_points(directions[rank], start, points)
        row = out[order[rank]]
        for replicate in range(row.size // count):
            addend = row_key(key, first + replicate, order[rank])
            factor = mix(addend) | np.uint64(1)
            values = row[replicate * count : (replicate + 1) * count]
            for path in range(count):
                values[path] = uniform(_scramble(points[path], addend, factor))
        to_normals(row)


def fill_sobol(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    _fill(reversed_directions(), key, first, start, count, order, out)


SOBOL = Sampler(fill_sobol, cost=2.3, dimensions=DIMENSIONS)
