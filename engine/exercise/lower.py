"""The value of following a policy, on paths that played no part in choosing it: a lower bound."""

from dataclasses import replace
from functools import partial

import numpy as np

from engine.arrays import Cube, Grid
from engine.exercise.bumps import Bumps, Start
from engine.exercise.course import Course
from engine.exercise.dates import Dates
from engine.exercise.policy import Policy, walk
from engine.plan import Plan
from engine.samplers.base import Block
from engine.samplers.source import Source
from engine.statistics.tally import Output

PRICE, FINE, COARSE = range(3)
"""The first outputs: the value of not exercising today, extrapolated; and the same on the two finest grids. With one
grid they are all alike."""

_RARE = 0.003
_LONGEST_BLOCK_NANOSECONDS = 5e7


def by_output(by_grid: Grid, dates: Dates) -> Grid:
    """(grid, …) to (output, …)."""
    return np.stack([np.tensordot(dates.extrapolation, by_grid, 1), by_grid[0], by_grid[:2][-1]])


def value_output(course: Course, controls: int) -> Output:
    world = course.world
    return Output(
        controls=controls, scale=float(course.worth.max() / course.worth[0]) * world.trade.size * min(world.spread, 3.0)
    )


class Following:
    """Its outputs are `PRICE`, `FINE` and `COARSE`, then each of the Greeks."""

    lower = upper = FINE

    def __init__(self, policy: Policy, plan: Plan, key: int, bumps: Bumps) -> None:
        course = policy.lens.course
        world = course.world
        self._policy, self._bumps, self._controls = policy, bumps, plan.controls
        self.source = Source(plan, key, world.dynamics.lengths, world.factors, world.dynamics.loadings(world.holdings))
        output, self._premium = value_output(course, len(plan.controls)), False
        if "european" in plan.controls and (european := _european_today(bumps.starts[0])) < _RARE * output.scale:
            # So few paths may pay that no coefficient can be fitted. With 1, they need only find the premium.
            output, self._premium = replace(output, flats=(european, european), scale=output.scale / 2), True
        self.outputs = [output] * 3 + [Output()] * len(bumps.weights)
        self.cost = self.source.cost + self.source.pairing * len(bumps.starts) * policy.cost * course.dates.last
        # Each date costs some calls however few the paths, so blocks are as long as memory and patience allow.
        room = 2**21 / (self.source.dimensions * self.source.pairing)
        self.block = int(min(max(_LONGEST_BLOCK_NANOSECONDS / self.cost, 64), room, 2048))

    def sample(self, block: Block) -> Grid:
        draws = self.source.draws(block)
        today, *bumped = (self._rows(start, draws) for start in self._bumps.starts)
        greeks = self._bumps.weights @ np.array([each[PRICE, 0] - each[PRICE, 1:].sum(0) for each in (today, *bumped)])
        if self._premium:
            today[:, 0] -= today[:, 1]
        return np.vstack([today.reshape(-1, draws.shape[2]), greeks])

    def _rows(self, start: Start, draws: Cube) -> Cube:
        """(output, row, path): the payoffs, then the controls."""
        course, state = start.course, np.repeat(start.state[:, None], draws.shape[2], axis=1)
        cash = walk(course, self._policy, 0, state, partial(course.part, draws))
        rows = [cash.payoffs]
        if "european" in self._controls:
            rows.append(cash.europeans - _european_today(start))
        if "delta_hedge" in self._controls:
            rows.append(cash.hedges)
        return by_output(np.stack(rows, axis=1), course.dates)


def _european_today(start: Start) -> float:
    assert start.course.european is not None
    return float(start.course.worth[0] * start.course.european.values(0, start.state[:, None].copy())[0])
