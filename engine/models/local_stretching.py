"""How far an asset's tabulated steps pull two close paths apart, which tells whether a sweep of them is of use."""

import numpy as np

from requote.engine.models.local_laws import REACH
from requote.engine.models.local_tables import ending
from requote.engine.numerics.arrays import Grid, Indices, Row
from requote.engine.numerics.kernel import kernel
from requote.engine.numerics.vectormath import normal_density

_NUDGE = 1e-7
_PROBES, _LIKELY = 512, 3.5
"""The scores that are looked at, and the furthest that counts."""


@kernel
def stretching(tables: Row, sizes: Indices, rule: Grid) -> float:
    """The most, over the steps, of the mean square by which later ones stretch a tiny move of the score.

    Where a surface leaves next to no density, paths on either side part ways, and those that linger between them
    stretch a move at every step. `rule` is a `quadrature`.
    """
    width, most = 2 * REACH / _PROBES, 1.0
    later, own = np.ones(_PROBES), np.empty(_PROBES)
    for step in range(len(sizes) - 1, 0, -1):
        first, rows, columns = sizes[step]
        table, mean = tables[first : first + rows * columns].reshape(rows, columns), 0.0
        for probe in range(_PROBES):
            score, total = (probe + 0.25) * width - REACH, 0.0
            for point in range(rule.shape[1] if abs(score) < _LIKELY else 0):
                end = ending(table, score, rule[0, point])
                slope = (ending(table, score + _NUDGE, rule[0, point]) - end) / _NUDGE
                total += rule[1, point] * slope * slope * later[min(max(int((end + REACH) / width), 0), _PROBES - 1)]
            own[probe] = max(total, 1.0)
            mean += own[probe] * normal_density(score) * width
        later, own, most = own, later, max(most, mean)
    return most
