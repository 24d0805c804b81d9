"""How much a script pays, roughly, be it an amount of a spot or a pure number. It needs no model, and no Numba."""

from typing import Any

import numpy as np

from requote.engine.numerics.arrays import Grid
from requote.engine.numerics.caches import cached_by_count
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.scripting import graph as g
from requote.engine.products.scripting.syntax import LARGEST
from requote.engine.products.scripting.tape import CONSTANT, PAY, Tape

_TRIALS = 32
_WIDEST_MOVE = np.log(2)
"""On the trial paths each spot ends between a half and twice today's, so that a call's size is about its spot."""
_ROUGHEST = 0.5
"""The total volatility of the roughest, on its way there."""
_HIDDEN = 4
"""A value that might be this many times what the trials saw of it counts at that size."""
_FUNCTIONS: list[Any] = [
    *(np.add, np.subtract, np.multiply, np.divide, np.power, np.minimum, np.maximum, np.less, np.less_equal),
    *(np.equal, np.abs, np.exp, np.log, np.sqrt, np.floor),
]


@cached_by_count(64)
def trial_size(tape: Tape, spots: tuple[float, ...], dates: int) -> float:
    """The most that it pays on a trial path, or might pay at one time if a condition that they seldom meet were met."""
    may_pause()
    code = tape.code.tolist()
    values = _values(tape, code, _trial_spots(np.array(spots), dates))
    values[~(np.abs(values) <= LARGEST)] = 0.0
    seen, usual = np.abs(values).max(1).tolist(), np.abs(values).mean(1).tolist()
    sizes, limits = list(seen), tape.limits.tolist()
    for op, out, a, b, c, _ in code:
        if op == g.SELECT:
            hidden = max(sizes[b], sizes[c])
        elif op in (g.MIN, g.MAX, g.ABS):  # a far cap or floor says nothing
            hidden = max((sizes[each] for each in (a, b) if each >= 0 and code[each][0] != CONSTANT), default=0.0)
        elif op in (g.ADD, g.SUB):
            hidden = max(sizes[each] if sizes[each] > seen[each] or not seen[out] else 0.0 for each in (a, b))
        elif op == g.MUL:
            hidden = max(sizes[a] * (usual[b] or sizes[b]), usual[a] * sizes[b])
        else:
            hidden = sizes[a] / (usual[b] or 1.0) if op == g.DIV else float(op in g.COMPARISONS)
        if hidden > _HIDDEN * seen[out]:
            sizes[out] = min(hidden, limits[out])
    amounts = tape.code[tape.code[:, 0] == PAY, 2]
    return float(max(np.abs(values[amounts]).sum(0).max(), *(sizes[each] for each in amounts))) or 1.0


def _trial_spots(spots: Any, dates: int) -> Grid:
    """((1 + date) × asset, trial): Brownian bridges of graded roughness, the same at every call."""
    random = np.random.RandomState(0)  # its stream is frozen across NumPy's versions
    elapsed = np.linspace(0, 1, dates + 1)[:, None, None]
    walks = random.standard_normal((dates + 1, spots.size, _TRIALS)).cumsum(0) / np.sqrt(max(dates, 1))
    bridges = walks - walks[0] - elapsed * (walks[-1] - walks[0])
    ends = np.tile(np.linspace(-_WIDEST_MOVE, _WIDEST_MOVE, _TRIALS), (spots.size, 1))
    for own in ends[1:]:  # in half of the trials the assets part ways
        own[1::2] = random.permutation(own[1::2])
    logs = elapsed * ends + bridges * random.permutation(np.linspace(0, _ROUGHEST, _TRIALS))
    trials: Grid = (spots[:, None] * np.exp(logs)).reshape(-1, _TRIALS)
    return trials


def _values(tape: Tape, code: list[list[int]], spots: Grid) -> Grid:
    values = np.zeros((len(code), _TRIALS))
    rows = list(values)
    with np.errstate(all="ignore"):
        for op, out, a, b, c, item in code:
            if op in (g.SPOT, CONSTANT):
                rows[out][:] = spots[item] if op == g.SPOT else tape.constants[item]
            elif op == g.SELECT:
                rows[out][:] = np.where(rows[a], rows[b], rows[c])
            elif out >= 0:
                _FUNCTIONS[op](*((rows[a],) if b < 0 else (rows[a], rows[b])), out=rows[out])
    return values
