"""A tape run backwards: the derivative of its discounted flows by every spot, for a few times the cost of the flows."""

import math

import numpy as np

from engine.numerics.arrays import Cube, Grid, Indices, Row
from engine.numerics.kernel import inline, kernel
from engine.numerics.vectormath import log
from engine.products.scripting import graph as g
from engine.products.scripting.evaluate import as_rows, registers_for, run
from engine.products.scripting.tape import PAY, Tape


def gradient(tape: Tape, spots: Cube, discounts: Row) -> Cube:
    rows, paths = as_rows(spots), spots.shape[2]
    values, adjoints = np.split(registers_for(2 * len(tape.code)), 2)
    flows, slopes = np.empty((discounts.size, paths)), np.zeros_like(rows)
    for start in range(0, paths, values.shape[1]):
        end = min(start + values.shape[1], paths)
        run(tape.code, tape.constants, rows, start, end, values, flows)
        adjoints.fill(0.0)
        _reverse(tape.code, discounts, start, end - start, values, adjoints, slopes)
    return slopes.reshape(spots.shape)


@inline
def _finite(slope: float) -> float:
    """A branch not taken has an adjoint of zero, but its values may be no numbers. Nor is a root's slope at 0."""
    return slope if abs(slope) < math.inf else 0.0


@kernel
def _reverse(code: Indices, discounts: Row, start: int, width: int, v: Grid, bar: Grid, slopes: Grid) -> None:
    """`v` has each instruction's values and `bar` its adjoints, (instruction, path). `slopes` is (spot, path)."""
    for out in range(len(code) - 1, -1, -1):
        op, a, b, c, item = code[out, 0], code[out, 2], code[out, 3], code[out, 4], code[out, 5]
        if op == PAY:
            discount = discounts[item]
            for path in range(width):
                bar[a, path] += discount
        elif op == g.SPOT:
            for path in range(width):
                slopes[item, np.uint64(start + path)] = bar[out, path]
        elif op == g.ADD or op == g.SUB:
            sign = 1.0 if op == g.ADD else -1.0
            for path in range(width):
                bar[a, path] += bar[out, path]
            for path in range(width):
                bar[b, path] += sign * bar[out, path]
        elif op == g.MUL:
            for path in range(width):
                bar[a, path] += _finite(bar[out, path] * v[b, path])
            for path in range(width):
                bar[b, path] += _finite(bar[out, path] * v[a, path])
        elif op == g.DIV:
            for path in range(width):
                bar[out, path] = _finite(bar[out, path] / v[b, path])
            for path in range(width):
                bar[a, path] += bar[out, path]
            for path in range(width):
                bar[b, path] -= _finite(bar[out, path] * v[out, path])
        elif op == g.MIN or op == g.MAX:
            for path in range(width):
                bar[a, path] += bar[out, path] * (v[out, path] != v[b, path])
            for path in range(width):
                bar[b, path] += bar[out, path] * (v[out, path] == v[b, path])
        elif op == g.SELECT:
            for path in range(width):
                bar[b, path] += bar[out, path] * (v[a, path] != 0)
            for path in range(width):
                bar[c, path] += bar[out, path] * (v[a, path] == 0)
        elif op == g.ABS:
            for path in range(width):
                bar[a, path] += bar[out, path] * (1.0 if v[a, path] > 0 else -1.0)
        elif op == g.EXP:
            for path in range(width):
                bar[a, path] += _finite(bar[out, path] * v[out, path])
        elif op == g.LOG:
            for path in range(width):
                bar[a, path] += _finite(bar[out, path] / v[a, path])
        elif op == g.SQRT:
            for path in range(width):
                bar[a, path] += _finite(0.5 * bar[out, path] / v[out, path])
        elif op == g.POW:
            for path in range(width):
                bar[a, path] += _finite(bar[out, path] * v[out, path] * v[b, path] / v[a, path])
            for path in range(width):
                bar[b, path] += _finite(bar[out, path] * v[out, path] * log(v[a, path]))
