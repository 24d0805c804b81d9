"""SplitMix64 (Steele, Lea and Flood, 2014) as a counter-based generator, and the keys of its streams.

Output n of the stream with a given key is `mix(key + n·GAMMA)`, so any draw can be computed without the ones before it.
"""

import hashlib

import numpy as np

from requote.engine.numerics.arrays import Row
from requote.engine.numerics.kernel import inline
from requote.engine.numerics.vectormath import from_bits, lanes, normal_quantile

GAMMA = np.uint64(0x9E3779B97F4A7C15)


def stream(*parts: int | str) -> int:
    """The 63-bit key of the stream with this name. Different names give independent streams."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()) >> 1


@inline
def mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@inline
def output(key: np.uint64, index: int) -> np.uint64:
    """Output `index` of a stream, counting from 0. It also serves as the key of a sub-stream."""
    return mix(np.uint64(key) + np.uint64(index + 1) * GAMMA)


@inline
def uniform(bits: np.uint64) -> float:
    """The top 52 bits as the midpoint of one of 2⁵² cells of (0, 1)."""
    return from_bits((bits >> np.uint64(12)) | np.uint64(0x3FF0000000000000)) - (1.0 - 2.0**-53)


@inline
def row_key(key: int, replicate: int, dimension: int) -> np.uint64:
    return output(output(np.uint64(key), replicate), dimension)


@inline
def to_normals(values: Row) -> None:
    for path in lanes(values.size):
        values[path] = normal_quantile(values[path])
