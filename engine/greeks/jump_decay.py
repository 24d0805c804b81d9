"""The part of theta that comes from having less time to jump in.

No derivative along a path sees it, and a difference in time only on the few paths whose count of jumps then changes.
But for a Poisson count N with mean μ, the derivative of E f(N) by μ is E[f(N + 1) − f(N)], which every path can tell.
"""

from dataclasses import replace

import numpy as np

from requote.engine.cases.case import PathBlock
from requote.engine.greeks.payoffs import Payoff
from requote.engine.numerics.arrays import Grid, hidden_uniform


def jump_decay(block: PathBlock, payoff: Payoff) -> Grid:
    """For each of the payoff's rows. One more jump comes in a step that time takes from, picked by its length."""
    case, shocks, values_of = block.case, block.shocks, payoff.on(block.case)
    assert case.dynamics.jumps and shocks.counts is not None
    ends = case.dynamics.lengths[: case.shrinking_steps].cumsum()
    steps = np.searchsorted(ends[:-1], ends[-1] * hidden_uniform(block.draws[0, -1]))
    added = np.arange(case.times.size)[:, None, None] == steps
    if payoff.swaps:
        paths = case.dynamics.evolve(replace(shocks, counts=shocks.counts + added), case.dynamics.today)
        values = payoff.for_each(block, paths)
    else:
        others = [case.on(block.draws, block.weights) for _ in range(case.market.assets)]
        for other, own in zip(others, np.eye(len(others))[:, :, None], strict=True):
            other.shocks = replace(shocks, counts=shocks.counts + added * own)
        values = np.stack([values_of(other) for other in others], axis=1)
    decay: Grid = -case.dynamics.jumps.intensity @ (values - values_of(block)[:, None])
    return decay
