"""The one kernel that runs every tape."""

import math

import numpy as np

from requote.engine.numerics.arrays import Cube, Grid, Indices, Row, aligned_empty
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import exp, log, normal_cdf
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.syntax import LARGEST
from requote.engine.products.scripting.tape import CHECK, CONSTANT, PAY, Tape

_WIDEST, _NARROWEST = 256, 32
"""Paths at a time. A dozen registers of the widest fit the L1 cache; under the narrowest, dispatch costs the most."""
_CACHED_VALUES = 2**16
"""Half a megabyte, which leaves room for the spots in the L2 cache."""
_NONE = np.empty(0)


def evaluate(
    tape: Tape, spots: Cube, payments: int, parameters: Row = _NONE, normal: Row = _NONE
) -> tuple[Grid, list[str]]:
    """What it pays (payment, path), and its first fault on any path. An amount that a fault spoils is zero."""
    width = min(max(_CACHED_VALUES // tape.registers // _NARROWEST, 1) * _NARROWEST, _WIDEST)
    times, assets, paths = spots.shape
    rows, flows = np.ascontiguousarray(spots).reshape(times * assets, paths), np.empty((payments, paths))
    failed = _run(tape.packed, tape.constants, parameters, normal, rows, aligned_empty(tape.registers, width), flows)
    return flows, tape.faults[failed : failed + 1]


@kernel
def _run(code: Indices, constants: Row, parameters: Row, normal: Row, spots: Grid, r: Grid, flows: Grid) -> int:
    """`r` is (register, path), for some paths at a time. Returns the first check that fails, or one past the last."""
    failed, end = len(code), spots.shape[1]
    for first in range(0, end, r.shape[1]):
        width, offset = min(r.shape[1], end - first), np.uint64(first)  # a signed index is tested for being negative
        for index in range(len(code)):
            op, out, item = code[index, 0], code[index, 1], code[index, 5]
            a, b, c = code[index, 2], code[index, 3], code[index, 4]
            if op == g.SPOT:
                for path in range(width):
                    r[out, path] = spots[item, offset + np.uint64(path)]
            elif op == CONSTANT or op == g.PARAMETER:
                constant = constants[item] if op == CONSTANT else parameters[item]
                for path in range(width):
                    r[out, path] = constant
            elif op == g.NORMAL:
                for path in range(width):
                    r[out, path] = normal[offset + np.uint64(path)]
            elif op == g.ADD:
                for path in range(width):
                    r[out, path] = r[a, path] + r[b, path]
            elif op == g.SUB:
                for path in range(width):
                    r[out, path] = r[a, path] - r[b, path]
            elif op == g.MUL:
                for path in range(width):
                    r[out, path] = r[a, path] * r[b, path]
            elif op == g.DIV:
                for path in range(width):
                    r[out, path] = r[a, path] / r[b, path]
            elif op == g.MIN:
                for path in range(width):
                    x, y = r[a, path], r[b, path]
                    r[out, path] = x if x < y else y
            elif op == g.MAX:
                for path in range(width):
                    x, y = r[a, path], r[b, path]
                    r[out, path] = x if x > y else y
            elif op == g.LESS:
                for path in range(width):
                    r[out, path] = 1.0 if r[a, path] < r[b, path] else 0.0
            elif op == g.AT_MOST:
                for path in range(width):
                    r[out, path] = 1.0 if r[a, path] <= r[b, path] else 0.0
            elif op == g.EQUAL:
                for path in range(width):
                    r[out, path] = 1.0 if r[a, path] == r[b, path] else 0.0
            elif op == g.SELECT:
                for path in range(width):
                    x, y = r[b, path], r[c, path]
                    r[out, path] = x if r[a, path] != 0 else y
            elif op == g.IF_LESS:
                for path in range(width):
                    x = r[c, path]
                    r[out, path] = x if r[a, path] < r[b, path] else 0.0
            elif op == g.IF_AT_MOST:
                for path in range(width):
                    x = r[c, path]
                    r[out, path] = x if r[a, path] <= r[b, path] else 0.0
            elif op == g.ABS:
                for path in range(width):
                    r[out, path] = abs(r[a, path])
            elif op == g.EXP:
                for path in range(width):
                    r[out, path] = exp(r[a, path])
            elif op == g.LOG:
                for path in range(width):
                    x = r[a, path]
                    r[out, path] = log(x if x > 0 else -1.0)
            elif op == g.EXCESS:
                for path in range(width):
                    r[out, path] = max(r[a, path] - r[b, path], 0.0)
            elif op == g.CHANCE:
                for path in range(width):
                    r[out, path] = normal_cdf(r[a, path])
            elif op == g.SQRT:
                for path in range(width):
                    r[out, path] = math.sqrt(r[a, path])
            elif op == g.FLOOR:
                for path in range(width):
                    r[out, path] = np.floor(r[a, path])
            elif op == g.POW:
                for path in range(width):
                    r[out, path] = r[a, path] ** r[b, path]
            elif op == PAY:
                for path in range(width):
                    x = r[a, path]
                    flows[item, offset + np.uint64(path)] = x if abs(x) <= LARGEST else 0.0
            elif op == CHECK:
                faults = 0
                for path in range(width):
                    faults += (r[b, path] != 0) & (not abs(r[a, path]) <= LARGEST)
                failed = min(failed, item) if faults else failed
    return failed
