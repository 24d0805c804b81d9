"""The part of theta that comes from having less time to jump in.

No derivative along a path sees it, and a difference in time only on the few paths whose count of jumps then changes.
But for a Poisson count N with mean μ, the derivative of E f(N) by μ is E[f(N + 1) − f(N)], which every path can tell.
"""

from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.greeks.base import one_at_a_time
from requote.engine.numerics.arrays import Cube, Grid, hidden_uniform
from requote.engine.variance.base import Conditioner


def jump_decay(block: PathBlock, conditioner: Conditioner | None = None) -> Grid | float:
    """(1, path), of the payoff or of its conditional mean."""
    case, shocks = block.case, block.shocks
    if not case.dynamics.jumps or shocks.counts is None:
        return 0.0
    added = _extra_jump(block)
    if conditioner is None:
        paths = case.dynamics.evolve(replace(shocks, counts=shocks.counts + added), case.dynamics.today)
        changes = one_at_a_time(block, paths) - block.payoffs
    else:
        changes = np.zeros(shocks.counts.shape[1:]) - conditioner.rows(block)[0]
        for change, own in zip(changes, np.eye(len(changes))[:, :, None], strict=True):
            other = case.on(block.draws, block.weights)
            other.shocks = replace(shocks, counts=shocks.counts + added * own)
            change += conditioner.rows(other)[0]
    decay: Grid = -case.dynamics.jumps.intensity[None] @ changes
    return decay


def _extra_jump(block: PathBlock) -> Cube:
    """(step, 1, path): 1 in a step that is picked, by its length, from those that time takes from."""
    ends = block.case.dynamics.lengths[: block.case.shrinking_steps].cumsum()
    steps = np.searchsorted(ends[:-1], ends[-1] * hidden_uniform(block.draws[0, 0]))
    added: Cube = 1.0 * (np.arange(block.case.times.size)[:, None, None] == steps)
    return added
