"""The part of theta that comes from having less time to jump in.

No derivative along a path sees it, and a difference in time only on the few paths whose count of jumps then changes.
But for a Poisson count N with mean μ, the derivative of E f(N) by μ is E[f(N + 1) − f(N)], which every path can tell.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.greeks.base import one_at_a_time
from requote.engine.numerics.arrays import Array, Cube, hidden_uniform


def jump_decay(block: PathBlock, values: Callable[[PathBlock], Array] | None = None) -> Array | float:
    """Of the payoff, as (1, path); or of other `values`, which may read the counts of jumps."""
    case, shocks = block.case, block.shocks
    if not case.dynamics.jumps or shocks.counts is None:
        return 0.0
    added = _extra_jump(block)
    if values is None:
        paths = case.dynamics.evolve(replace(shocks, counts=shocks.counts + added), case.dynamics.today)
        changes = (one_at_a_time(block, paths) - block.payoffs)[:, None]
    else:
        others = [case.on(block.draws, block.weights) for _ in range(case.market.assets)]
        for other, own in zip(others, np.eye(len(others))[:, :, None], strict=True):
            other.shocks = replace(shocks, counts=shocks.counts + added * own)
        changes = np.array([values(other) for other in others]) - values(block)
    return -np.tensordot(case.dynamics.jumps.intensity, changes, 1)


def _extra_jump(block: PathBlock) -> Cube:
    """(step, 1, path): 1 in a step that is picked, by its length, from those that time takes from."""
    ends = block.case.dynamics.lengths[: block.case.shrinking_steps].cumsum()
    steps = np.searchsorted(ends[:-1], ends[-1] * hidden_uniform(block.draws[0, 0]))
    added: Cube = 1.0 * (np.arange(block.case.times.size)[:, None, None] == steps)
    return added
