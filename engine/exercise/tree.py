"""Broadie and Glasserman's (1997) random tree, with its high and its low estimator.

Today's exercise is decided apart, so a tree has one trunk to the first exercise date, and the run's sampler places it.
It branches at each later exercise date but the last. It is walked depth first, a bounded number of nodes at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from requote.engine.cases.case import EXCESSES
from requote.engine.exercise.case import ExerciseCase, States
from requote.engine.numerics.arrays import Cube, Grid
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.plan import Plan
from requote.engine.statistics.tally import Output
from requote.engine.variance.valuation import payoff_scale

_HIGH, _LOW, _HELD = range(3)
_DRAWS_AT_ONCE = 2**14


def nodes(case: ExerciseCase, branches: int) -> int:
    """One tree has so many nodes."""
    forks = np.cumsum(case.dates.exercisable[0, :-1]).tolist()
    return sum(branches**fork for fork in forks)


class Tree:
    """Its outputs are a `PolicyContract`'s rows, midway between the two estimators; then the low and the high."""

    widening = 1

    def __init__(self, case: ExerciseCase, plan: Plan, key: int, branches: int) -> None:
        self._case, self._key, self._branches, self._pairing = case, key, branches, 1 + plan.antithetic
        self._european = case.european if plan.controls else None
        self._first = int(np.argmax(case.dates.exercisable[0]))
        lengths = case.pricing.dynamics.lengths[: case.steps[self._first]]
        self.source = Source(replace(plan, antithetic=False), key, lengths, case.pricing.factors)
        self.outputs = [Output(len(plan.controls), scale=payoff_scale(case.pricing))] * (
            EXCESSES + case.dates.grids + 2
        )
        self.cost = self.source.cost + nodes(case, branches) * (case.cost + 8)
        self.block = int(max(min(2e7 / self.cost, 2**20 / self.source.dimensions, 2048), 1))
        self._parents = max(max(_DRAWS_AT_ONCE, min(2048 * case.widest, 2**18)) // (case.widest * branches), 1)

    def sample(self, block: Block) -> Grid:
        case, draws = self._case, self.source.draws(block)
        state = case.start(block.size)
        for date in range(self._first):
            state = case.step(date, state, draws[case.steps[date] : case.steps[date + 1]]).state
        keys = (stream(self._key, *block, number) for number in count())
        values = np.broadcast_to(self._values(self._first, state, keys), (3, case.dates.grids, block.size))
        middle = case.dates.rows((values[_HIGH] + values[_LOW]) / 2, *np.zeros((2, block.size)))
        rows = np.vstack([middle, values[_LOW, :1], values[_HIGH, :1]])
        if self._european is None:
            return rows
        control = values[_HELD, 0] - case.discounts[0] * self._european.values(0, case.start(1))
        return np.stack([rows, np.broadcast_to(control, rows.shape)], axis=1).reshape(-1, block.size)

    def _values(self, date: int, state: States, keys: Iterator[int]) -> Cube:
        """(estimator, grid, node), in today's money, at an exercise date. `_HELD` never exercises early."""
        case, dates = self._case, self._case.dates
        payoff: Grid = case.discounts[date] * np.maximum(case.exercise_value(date, state), 0.0)
        if date == dates.last:
            return payoff[None, None]
        values = np.empty((3, dates.grids, payoff.size))
        for first in range(0, payoff.size, self._parents):
            part = slice(first, first + self._parents)
            children = self._children(date, state[:, part], keys)
            values[:, :, part] = means = children.mean(axis=2)
            children, means = (np.broadcast_to(each, (3, dates.grids, *each.shape[2:])) for each in (children, means))
            for grid in np.flatnonzero(dates.exercisable[:, date]):
                values[_HIGH, grid, part] = np.maximum(payoff[part], means[_HIGH, grid])
                values[_LOW, grid, part] = low_estimate(payoff[part], children[_LOW, grid])
        return values

    def _children(self, date: int, parents: States, keys: Iterator[int]) -> Cube:
        """(estimator, grid, branch, parent). An antithetic pair is one branch, as its halves are not independent."""
        case, state = self._case, np.tile(parents, self._branches)
        while True:
            draws = case.draws(next(keys), date, state.shape[1] // self._pairing)
            draws = np.concatenate([draws, -draws], axis=2) if self._pairing == 2 else draws
            state, date = case.step(date, state, draws).state, date + 1
            if case.dates.exercisable[0, date]:
                values = self._values(date, state, keys)
                paired: Cube = values.reshape(*values.shape[:2], self._pairing, -1, parents.shape[1]).mean(axis=2)
                return paired


def low_estimate(payoff: Grid, children: Grid) -> Grid:
    """Each branch of `children` (branch, node) in turn gives the value, after the others have made the decision."""
    others = (children.sum(axis=0) - children) / (len(children) - 1)
    estimate: Grid = np.where((payoff >= others) & (payoff > 0), payoff, children).mean(axis=0)
    return estimate
