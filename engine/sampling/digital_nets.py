"""Halton and Faure points, randomised by Matoušek's linear scramble and a digital shift.

Both turn the digits of the index into the digits of the point by a matrix: Halton by the identity, in another prime
base for each dimension, and Faure by powers of Pascal's matrix, in one base no smaller than the dimension.
"""

from functools import partial

import numpy as np

from requote.engine.numerics.arrays import Grid, Indices
from requote.engine.numerics.kernel import inline, kernel
from requote.engine.sampling.base import Sampler
from requote.engine.sampling.splitmix import output, row_key, to_normals, uniform

DIMENSIONS = 256
"""Later dimensions are pseudo-random."""

_PRIMES = np.array([n for n in range(2, 1620) if all(n % factor for factor in range(2, int(n**0.5) + 1))])
_POINTS = 2**24
"""The digits resolve at least this many points. The rest of a point is pseudo-random."""


@inline
def _random_digit(key: np.uint64, index: int, base: int) -> int:
    return int(uniform(output(key, index)) * base)


@inline
def _carry_columns(key: np.uint64, base: int, power: int, digits: int) -> Indices:
    """Row j sums the scrambled matrix's columns 0 to j: what the point gains when the index carries into digit j."""
    columns = np.zeros((digits, digits), np.int64)
    pascal = np.zeros(digits, np.int64)
    pascal[0] = 1
    for column in range(digits):
        for row in range(digits):
            total = columns[column - 1, row] if column else 0
            for inner in range(min(row, column) + 1):
                if pascal[inner]:
                    diagonal = int(inner == row)
                    total += pascal[inner] * (diagonal + _random_digit(key, 64 + row * digits + inner, base - diagonal))
            columns[column, row] = total % base
        for row in range(digits - 1, -1, -1):
            pascal[row] = (power * pascal[row] + (pascal[row - 1] if row else 0)) % base
    return columns


@kernel
def _fill(
    bases: Indices, powers: Indices, key: int, first: int, start: int, count: int, order: Indices, out: Grid
) -> None:
    for rank in range(order.size):
        base, digits = bases[rank], 1
        while base**digits < _POINTS:
            digits += 1
        index, point, places = np.empty(digits, np.int64), np.empty(digits, np.int64), np.empty(digits, np.int64)
        for digit in range(digits):
            places[digit] = base ** (digits - 1 - digit)
        cell = 1.0 / base**digits
        row = out[order[rank]]
        for replicate in range(row.size // count):
            own = row_key(key, first + replicate, order[rank])
            columns = _carry_columns(own, base, powers[rank], digits)
            for digit in range(digits):
                index[digit] = start // base**digit % base
            for digit in range(digits):
                total = _random_digit(own, digit, base)
                for column in range(digits):
                    total += index[column] * (columns[column, digit] - (columns[column - 1, digit] if column else 0))
                point[digit] = total % base
            for path in range(count):
                carry = 0
                while carry < digits - 1 and index[carry] == base - 1:
                    index[carry] = 0
                    carry += 1
                index[carry] = (index[carry] + 1) % base
                whole = 0
                for digit in range(digits):
                    whole += point[digit] * places[digit]
                    following = point[digit] + columns[carry, digit]
                    point[digit] = following - base if following >= base else following
                value = (whole + uniform(output(own, 4096 + start + path))) * cell
                row[replicate * count + path] = min(max(value, 2.0**-53), 1 - 2.0**-53)
        to_normals(row)


def _fill_net(faure: bool, key: int, first: int, start: int, count: int, order: Indices, out: Grid) -> None:
    bases = np.full(order.size, _PRIMES[np.searchsorted(_PRIMES, order.size)]) if faure else _PRIMES[: order.size]
    _fill(bases, np.arange(order.size) * faure, key, first, start, count, order, out)


HALTON = Sampler(partial(_fill_net, False), cost=18.0, dimensions=DIMENSIONS)
FAURE = Sampler(partial(_fill_net, True), cost=18.0, dimensions=DIMENSIONS)
