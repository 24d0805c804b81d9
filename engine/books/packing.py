"""Lists of byte strings as the arrays that slices return, since a book's carry text as well as numbers."""

import io
import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from requote.engine.numerics.arrays import Row

_FASTEST = 1


def pack(pieces: Sequence[bytes]) -> bytes:
    return np.array([len(pieces), *map(len, pieces)], "<u8").tobytes() + b"".join(pieces)


def unpack(data: bytes) -> list[bytes]:
    count = int.from_bytes(data[:8], "little")
    lengths = np.frombuffer(data, "<u8", count, offset=8).tolist()
    return [data[start:end] for start, end in pairwise(accumulate(lengths, initial=8 * (count + 1)))]


def as_part(pieces: Sequence[bytes]) -> Row:
    """A slice's result."""
    return np.frombuffer(zlib.compress(pack(pieces), _FASTEST), np.uint8)


def merge_parts(parts: Sequence[Row]) -> Row:
    return np.frombuffer(pack([part.tobytes() for part in parts]), np.uint8)


def read_parts(merged: Row) -> list[list[bytes]]:
    """What each slice gave to `as_part`; nothing for one that did not finish."""
    return [unpack(zlib.decompress(part)) if part else [] for part in unpack(merged.tobytes())]


def write_array(values: Row) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, values, allow_pickle=False)
    return buffer.getvalue()


def read_array(data: bytes) -> Row:
    values: Row = np.load(io.BytesIO(data), allow_pickle=False)
    return values
