"""The log level between two times of the grid, as a Brownian bridge, for contracts that watch it continuously."""

from typing import NamedTuple

from engine.arrays import Grid
from engine.kernel import inline


class Bridges(NamedTuple):
    """Each is (step, path). The last two have no rows when the model has no such thing."""

    variances: Grid
    """Of the log level, from diffusion."""
    leverage: Grid
    """The slope of the log volatility against the log level."""
    jumps: Grid
    """What jumps add to the log level."""


@inline
def leveraged(variance: float, leverage: Grid, step: int, path: int, distance: float) -> float:
    """A step's variance on the way to a log level this far above the middle of its ends, and back.

    Volatility that moves with the spot is not the same there. Left out, that is a bias of first order in the step.
    """
    if not len(leverage):
        return variance
    change = 1.0 + 0.5 * min(max(leverage[step, path] * distance, -1.0), 1.0)
    return variance * change * change


@inline
def placed_jump(jumps: Grid, step: int, path: int) -> tuple[float, float]:
    """The jump before a step's bridge and the one after it. Steps take turns, so that jumps are on time on average."""
    if not len(jumps):
        return 0.0, 0.0
    early = jumps[step, path] * ((len(jumps) - 1 - step) & 1)
    return early, jumps[step, path] - early
