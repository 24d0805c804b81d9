"""The adjoint of steps whose volatility is random.

Given where each step starts, all of them can be taken again at once. So their derivatives are tiny differences, and a
model needs no code of its own for them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from requote.engine.models.paths import Paths
from requote.engine.models.sweeps import ReturnChange, ReturnSweep, Seeds
from requote.engine.numerics.arrays import Array, Cube, Row
from requote.engine.numerics.kernel import kernel

_NUDGE = 1e-9
_SWITCHED = 1e-5
"""A volatility that a tiny move takes further than this has changed the branch of its scheme, which is no slope."""


class Restepped(NamedTuple):
    """Each is (step, asset, path)."""

    moves: Cube
    ends: Cube
    """The volatilities."""
    variances: Cube
    leverage: Cube | None


Restep = Callable[[Cube, Cube, bool], Restepped]
"""From the normals, the volatility at each step's start, and whether the leverage is wanted."""


class VolatilityChange(NamedTuple):
    """What a move does to the drifts and to today's volatilities; and the steps after it, if it changes those."""

    returns: ReturnChange
    initial: Row
    restep: Restep | None


class VolatilitySweep:
    """Only what is asked for is worked out: a move of a spot or a rate needs no derivative by a volatility."""

    def __init__(self, paths: Paths, seeds: Seeds, returns: ReturnSweep, restep: Restep) -> None:
        self._paths, self._seeds, self._returns, self._restep = paths, seeds, returns, restep
        self._normals, self._watched = paths.shocks.normals, bool(seeds.bridges)

    @cached_property
    def _starts(self) -> Cube:
        assert self._paths.volatilities is not None
        return self._paths.volatilities[:-1]

    @cached_property
    def _usual(self) -> Restepped:
        return self._restep(self._normals, self._starts, self._watched)

    @cached_property
    def _by_volatility(self) -> tuple[Cube, Array]:
        """The derivatives by today's, and as (payoff, step, asset, path) by that at each step's end."""
        direct, slopes = self._differences(self._restep(self._normals, self._starts + _NUDGE, self._watched))
        return _carry_back(direct, slopes, 1 / _NUDGE), direct

    @cached_property
    def normals(self) -> Array:
        assets, found = self._starts.shape[1], []
        for first in (0, assets):
            nudged = self._normals.copy()
            nudged[:, first : first + assets] += _NUDGE
            found.append(self._by_step(self._restep(nudged, self._starts, self._watched)) / _NUDGE)
        return np.concatenate(found, axis=2)

    def effect(self, change: VolatilityChange) -> Cube:
        effect = self._returns.effect(change.returns)
        if change.restep:
            starts = self._starts.copy()
            starts[0] += change.initial[:, None]
            effect += self._by_step(change.restep(self._normals, starts, self._watched)).sum(1)
        elif change.initial.any():
            effect += self._by_volatility[0] * change.initial[:, None]
        return effect

    def _by_step(self, moved: Restepped) -> Array:
        effects, ends = self._differences(moved)
        effects += self._by_volatility[1] * ends
        return effects

    def _differences(self, moved: Restepped) -> tuple[Array, Cube]:
        """What each step adds to the payoffs if later steps stay as they are; and how far its volatility moves."""
        usual, seeds = self._usual, self._seeds
        direct = _subtract(moved.moves, moved.ends, usual.moves, usual.ends, self._returns.logs)
        if seeds.bridges and moved.leverage is not None and usual.leverage is not None:
            changes = moved.variances - usual.variances, moved.leverage - usual.leverage
            direct += sum(map(np.multiply, seeds.bridges, changes)) * (moved.moves != 0)
        return direct, moved.ends


@kernel
def _subtract(moves: Cube, ends: Cube, usual_moves: Cube, usual_ends: Cube, logs: Array) -> Array:
    """The first two become differences. Returns the moves' effects."""
    steps, assets, paths = moves.shape
    effects = np.empty((len(logs), steps, assets, paths))
    for step in range(steps):
        for asset in range(assets):
            move, end = moves[step, asset], ends[step, asset]
            usual_move, usual_end = usual_moves[step, asset], usual_ends[step, asset]
            for path in range(paths):
                kept = abs(end[path] - usual_end[path]) < _SWITCHED
                move[path] = move[path] - usual_move[path] if kept else 0.0
                end[path] = end[path] - usual_end[path] if kept else 0.0
            for payoff in range(len(logs)):
                effect, adjoint = effects[payoff, step, asset], logs[payoff, 1 + step, asset]
                for path in range(paths):
                    effect[path] = adjoint[path] * move[path]
    return effects


@kernel
def _carry_back(direct: Array, slopes: Cube, per_nudge: float) -> Cube:
    """From what a nudge of each step's start does, to the derivative by each step's end, in the place of `direct`.

    It returns the derivative by today's volatilities.
    """
    payoffs, steps, assets, paths = direct.shape
    today = np.zeros((payoffs, assets, paths))
    for payoff in range(payoffs):
        for asset in range(assets):
            carried = today[payoff, asset]
            for step in range(steps - 1, -1, -1):
                own, slope = direct[payoff, step, asset], slopes[step, asset]
                for path in range(paths):
                    own[path], carried[path] = carried[path], (own[path] + slope[path] * carried[path]) * per_nudge
    return today
