"""Sobol points with SciPy's direction numbers (Joe and Kuo), under a nested scramble by hashing.

Owen's scramble flips each bit by a random function of the bits above it. With the bits reversed, adding a number, and
multiplying by an odd one, do just that (Laine and Karras; Burley, 2020). The random addend makes each point uniform.

Points have 32 bits, as AVX2 multiplies no more. One random shift for each replicate and dimension gives them 20 more,
so that the tails are not cut.
"""

from functools import cache

import numpy as np

from requote.engine.numerics.arrays import Bits, Grid, Indices
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.numerics.vectormath import Single, lanes, single_log, single_quantile_ratio
from requote.engine.sampling.base import Sampler
from requote.engine.sampling.splitmix import mix, row_key, to_normals

DIMENSIONS = 256
"""Later dimensions are pseudo-random: by then Sobol's are no better."""

_BITS, _INDEX_BITS = 32, 40
_DOUBLE_DIMENSIONS = 4
"""Later ones become normals in single precision, which moves no mean by 1e-8. Only a payoff that hangs on so few
dimensions ever gets an error as small as that."""


@cache
def reversed_directions() -> Bits:
    """(dimension, bit of the index), with the most significant bit of each number in the lowest place."""
    from scipy.stats import qmc

    numbers = qmc.Sobol(DIMENSIONS, scramble=False, bits=_INDEX_BITS)._sv >> np.uint64(_INDEX_BITS - _BITS)
    places = np.arange(_BITS, dtype=np.uint64)
    directions: Bits = (((numbers[:, :, None] >> places) & np.uint64(1)) << places[::-1]).sum(-1, dtype=np.uint32)
    return directions


@inline
def _swap(x: np.uint32, mask: int, width: int) -> np.uint32:
    return np.uint32((x >> width) & mask | (x & mask) << width)


@inline
def _scramble(x: np.uint32, addend: np.uint32, factor: np.uint32) -> np.uint32:
    """Numba widens every result to 64 bits. Cutting each back lets LLVM work in 32."""
    x = np.uint32(x ^ x * 0x3D20ADEA)
    x = np.uint32((x + addend) * factor)
    x = np.uint32(x ^ x * 0x05526C56)
    x = np.uint32(x ^ x * 0x53A22864)
    x = _swap(_swap(_swap(x, 0x55555555, 1), 0x33333333, 2), 0x0F0F0F0F, 4)
    return _swap(_swap(x, 0x00FF00FF, 8), 0x0000FFFF, 16)


@inline
def _plain_points(directions: Bits, start: int, points: Bits) -> None:
    """Each aligned run of 2ᵏ points is its first one and k doublings."""
    done = 0
    while done < points.size:
        index = start + done
        point = np.uint32(0)
        bit = 0
        while index >> bit:
            point ^= directions[bit] if (index >> bit) & 1 else np.uint32(0)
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
    points, sides, depths = np.empty(count, np.uint32), np.empty(out.shape[1], Single), np.empty(out.shape[1], Single)
    for rank in range(order.size):
        _plain_points(directions[rank], start, points)
        row = out[order[rank]]
        for replicate in range(row.size // count):
            own = row_key(key, first + replicate, order[rank])
            addend, factor = np.uint32(own), np.uint32(mix(own) | np.uint64(1))
            shift, offset = ((own >> np.uint64(44)) + 0.5) * 2.0**-52, np.uint64(replicate * count)
            if rank < _DOUBLE_DIMENSIONS:
                for path in lanes(count):  # only signed words convert in one instruction
                    word = np.int32(_scramble(points[path], addend, factor) - 2**31)
                    row[offset + np.uint64(path)] = 0.5 + shift + word * 2.0**-32
            else:
                for path in lanes(count):  # A point u is held as 2u − 1 and 4u(1 − u), from its nearer end.
                    word = np.int32(_scramble(points[path], addend, factor))
                    tail = Single(np.int32(word ^ (word >> 31))) * Single(2.0**-32) + Single(shift)
                    side, place = Single(1) - Single(2) * tail, offset + np.uint64(path)
                    sides[place], depths[place] = side if word < 0 else -side, Single(4) * (tail - tail * tail)
        if rank < _DOUBLE_DIMENSIONS:
            to_normals(row)
        else:
            for path in lanes(row.size):  # Two short loops keep more of their steps in flight than one long one.
                depths[path] = -single_log(depths[path])
            for path in lanes(row.size):
                row[path] = sides[path] * single_quantile_ratio(depths[path])


def fill_sobol(key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    _fill(reversed_directions(), key, first, start, count, order, out)


SOBOL = Sampler(fill_sobol, cost=1.5, dimensions=DIMENSIONS)
