"""Two policies that look at the payoff alone (Boyle, Broadie and Glasserman, section 5).

Each takes `moneyness` (date, path), what exercise would pay or cost; `discounts`, today's value of a unit paid at each
date; and the dates that are `exercisable`. Date 0 is today.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from requote.engine.exercise.case import ExerciseCase
from requote.engine.numerics.arrays import Flags, Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Program, Round
from requote.engine.sampling.base import Block
from requote.engine.sampling.source import Source
from requote.engine.spec.plan import Plan

_CELLS = 100
_MOST_PATHS = 2**17
_MOST_PAYOFFS = 2**22
_MOST_DRAWS = 2**25
_LATE_THINNING = 16
"""When time is up, the paths are fewer by this factor."""


@dataclass(frozen=True)
class Partition:
    """A policy that exercises in some cells of the payoff."""

    edges: Grid
    """(date, edge): a payoff's cell is the number of edges below it."""
    flags: Grid
    """(date, cell): 1 where it exercises."""
    estimate: float
    """The method's own price, from the paths that chose the policy."""

    def exercises(self, date: int, payoffs: Row) -> Flags:
        chosen: Flags = (self.flags[date, np.searchsorted(self.edges[date], payoffs)] > 0) & (payoffs > 0)
        return chosen

    def packed(self) -> Row:
        return np.append(np.hstack([self.edges, self.flags]), self.estimate)

    @classmethod
    def unpacked(cls, values: Row, dates: int) -> "Partition":
        table = values[:-1].reshape(dates, -1)
        return cls(table[:, : table.shape[1] // 2], table[:, table.shape[1] // 2 :], float(values[-1]))


def bundle(moneyness: Grid, discounts: Row, exercisable: Flags) -> Partition:
    """Tilley (1993): paths are sorted into √n bundles, and each holds on for the mean of its bundle's later values."""
    dates, paths = moneyness.shape
    starts = np.arange(0, paths, math.isqrt(paths))
    sizes = np.diff(starts, append=paths)
    edges = np.full((dates, 1), np.inf)
    values = cash = discounts[-1] * np.maximum(moneyness[-1], 0.0)
    for date in np.flatnonzero(exercisable[:-1])[::-1]:
        may_pause()
        order = np.argsort(moneyness[date])
        ranked = moneyness[date, order]
        holding = np.repeat(np.add.reduceat(values[order], starts) / sizes, sizes)
        boundary = sharp_boundary(discounts[date] * ranked > holding)
        if boundary < paths:
            edges[date] = ranked[boundary - 1] if boundary else 0.0
        values = np.empty(paths)
        values[order] = np.where(np.arange(paths) >= boundary, discounts[date] * ranked, holding)
        cash = np.where(moneyness[date] > max(edges[date, 0], 0.0), discounts[date] * moneyness[date], cash)
    return Partition(edges, np.tile([0.0, 1.0], (dates, 1)), float(cash.mean()))


def sharp_boundary(exercise: Flags) -> int:
    """The start of the first run of exercises that is longer than every later run of holds; the size, if none is."""
    starts = np.append(0, 1 + np.flatnonzero(exercise[1:] != exercise[:-1]))
    lengths, exercising = np.diff(starts, append=exercise.size), exercise[starts]
    later_holds = np.maximum.accumulate((lengths * ~exercising)[::-1])[::-1]
    sharp = starts[exercising & (lengths > later_holds)]
    return int(sharp[0]) if sharp.size else exercise.size


def aggregate(moneyness: Grid, discounts: Row, exercisable: Flags) -> Partition:
    """Barraquand and Martineau (1995): a chain on cells of the payoff, with the sample's chances of each move.

    The mean over a cell's paths of their next cells' values is the sum over those chances.
    """
    dates, paths = moneyness.shape
    edges, flags = np.zeros((dates, _CELLS - 1)), np.zeros((dates, _CELLS))
    values = np.zeros(paths)
    for date in reversed(range(dates)):
        may_pause()
        payoffs = np.maximum(moneyness[date], 0.0)
        if payoffs.any():  # one cell for no payoff, and as many paths in each of the others
            edges[date, 1:] = np.quantile(payoffs[payoffs > 0], np.arange(1, _CELLS - 1) / (_CELLS - 1))
        cells = np.searchsorted(edges[date], payoffs)
        counts = np.maximum(np.bincount(cells, minlength=_CELLS), 1)
        holding, paid = (np.bincount(cells, each, _CELLS) / counts for each in (values, discounts[date] * payoffs))
        flags[date] = exercisable[date] & (paid > holding)
        values = np.where(flags[date], paid, holding)[cells]
    return Partition(edges, flags, float(values.mean()))


PARTITIONS: dict[str, Callable[[Grid, Row, Flags], Partition]] = {"bundling": bundle, "state_aggregation": aggregate}


def fit_partitions(case: ExerciseCase, name: str, key: int) -> Program[list[Partition]]:
    """One for each grid, all from the same paths."""
    grids, fit = case.dates.grids, partial(_fit, case, name, key)
    outcome = yield Round(grids, partial(fit, 1), np.concatenate)
    outcome = outcome or (yield Round(grids, partial(fit, _LATE_THINNING), np.concatenate, essential=True))
    assert outcome is not None
    return [Partition.unpacked(values, case.times.size) for values in np.split(outcome.values, grids)]


def _fit(case: ExerciseCase, name: str, key: int, thinning: int, grid: int) -> Row:
    source = Source(Plan(), key, case.pricing.dynamics.lengths, case.pricing.factors)
    paths = min(_MOST_PATHS, _MOST_PAYOFFS // case.times.size, _MOST_DRAWS // source.dimensions) // thinning
    each = max(2**17 // source.dimensions, 8)
    blocks = (case.pricing.on(source.draws(Block(0, 1, start, each))) for start in range(0, paths, each))
    moneyness = np.hstack([case.endings(block.paths) for block in blocks]) / case.discounts[:, None]
    return PARTITIONS[name](moneyness, case.discounts, case.dates.exercisable[grid]).packed()
