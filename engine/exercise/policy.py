"""An exercise policy with its hedge, and paths that follow it."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.exercise.basis import Basis
from requote.engine.exercise.case import ExerciseCase, Leg, States
from requote.engine.exercise.partitions import Partition
from requote.engine.exercise.regressors import EXCESS, UNIT, Regressors, View
from requote.engine.numerics.arrays import TINY, Cube, Grid, Row
from requote.engine.numerics.kernel import kernel

CALL_NANOSECONDS = 6e4
"""The modelled cost of one date of a walk, however few its paths."""
LATE_NANOSECONDS = 2e8
"""The most that a policy, or its duality gap, may still take when time is up. A dearer one gives way to a cruder."""


class Rule(NamedTuple):
    """One date's row of a policy's table, in parts that can be written to. All zeros means hold on, with no hedge."""

    frame: Row
    noise: Row
    """For each grid, the deviation of a hedged path's value, in units. It is 0 where the policy doesn't exercise."""
    values: Grid
    """(grid, function): the value of holding on, less the European's, in units."""
    ratios: Grid
    """(hedge, function)."""


@dataclass(frozen=True)
class Reading:
    """What a policy makes of a state."""

    view: View
    margins: Grid
    """(grid, path): its expected gain from exercising rather than holding on. It exercises when that is above 0."""
    ratios: Grid


class Policy:
    """A table of regression coefficients, a row for each date."""

    def __init__(self, regressors: Regressors) -> None:
        self.regressors, self.case, self.dates = regressors, regressors.case, regressors.case.dates
        self.basis = basis = Basis(regressors.coordinates)
        grids = self.dates.grids
        self._ends = np.cumsum([basis.frame_size, grids, grids * basis.size, regressors.hedges * basis.hedged]).tolist()
        self.table: Grid = np.zeros((self.dates.last, self._ends[-1]))
        self.partitions: list[Partition] = []
        """One for each grid, if a partition of the payoffs decides in the regression's place."""
        self.responses: dict[int, Grid] = {}
        """By asset with a surface: the table's change for each unit of today's spot, which moves local volatility."""
        self.cost = regressors.case.cost + regressors.cost + 0.5 * basis.size + 0.1 * self._ends[-1] + regressors.hedges
        """Modelled nanoseconds a path and date."""

    def rule(self, date: int) -> Rule:
        row, (frame, noise, values, _) = self.table[date], self._ends
        return Rule(
            row[:frame],
            row[frame:noise],
            row[noise:values].reshape(self.dates.grids, -1),
            row[values:].reshape(self.regressors.hedges, -1),
        )

    def suited_to(self, case: ExerciseCase) -> "Policy":
        """With its responses to that market's spots."""
        suited, moves = copy(self), case.market.spots - self.case.market.spots
        for asset, response in self.responses.items():
            suited.table = suited.table + moves[asset] * response
        return suited

    def read(self, date: int, state: States) -> Reading:
        """For any date but the last."""
        view, rule = self.regressors.look(date, state), self.rule(date)
        rows = self.basis.rows(view.figures, rule.frame)
        margins = margins_of(view, rule, rows)
        for grid, partition in enumerate(self.partitions):
            if self.dates.exercisable[grid, date]:
                size = np.abs(margins[grid]) + TINY
                margins[grid] = np.where(partition.exercises(date, view.payoff), size, -size)
        return Reading(view, margins, rule.ratios @ rows[: self.basis.hedged])

    def hedge(self, reading: Reading, leg: Leg) -> Row:
        """What the hedge gains over a leg, in the money of the date that was read."""
        gains: Row = np.einsum("hp,hp->p", reading.ratios, self.regressors.gains(reading.view, leg))
        gains *= reading.view.figures[UNIT]
        return gains


def margins_of(view: View, rule: Rule, rows: Grid) -> Grid:
    margins: Grid = rule.values @ rows
    _subtract_from_excess(view.figures, rule.noise, margins)
    return margins


@kernel
def _subtract_from_excess(figures: Grid, noise: Row, values: Grid) -> None:
    excess, unit = figures[EXCESS], figures[UNIT]
    for grid in range(len(values)):
        value, barred = values[grid], np.inf if noise[grid] == 0 else 0.0
        for path in range(value.size):
            value[path] = excess[path] - value[path] * unit[path] - barred


class Cash(NamedTuple):
    """Each is (grid, path), in today's money, and as of the date at which the path is exercised or expires."""

    payments: Grid
    europeans: Grid
    hedges: Grid
    stops: Grid
    """Each path ends at this date."""


Watcher = Callable[[int, States, Reading, Leg], None]
"""It is shown each date of a walk, with the state there, the policy's reading of it, and the way to the next."""


def walk(
    case: ExerciseCase,
    policy: Policy,
    first: int,
    state: States,
    legs: Iterable[Leg],
    doubt: float = 0.0,
    watcher: Watcher | None = None,
) -> Cash:
    """Follow the policy from a date on. The case may be in another market than the policy's own.

    With `doubt`, a last row follows the finest grid's policy as if holding on were worth more, by this share of a
    path's noise.
    """
    last, paths, rows = case.dates.last, state.shape[1], case.dates.grids + bool(doubt)
    cash, held, paid, gained = np.zeros((4, rows, paths)), np.ones((rows, paths)), np.zeros(paths), np.zeros(paths)
    for date, leg in enumerate(legs, first):
        reading, discount = policy.read(date, state), case.discounts[date]
        european, margins = reading.view.european, reading.margins
        if case.european and case is not policy.case:
            european = case.european.values(date, state)
        if doubt:
            margins = np.vstack([margins, margins[0] - doubt * policy.rule(date).noise[0] * reading.view.figures[UNIT]])
        _settle(date, discount, margins, reading.view.payoff, european, paid, gained, held, cash)
        gained += discount * policy.hedge(reading, leg)
        if watcher:
            watcher(date, state, reading, leg)
        state, paid = leg.state, paid + leg.paid
    payoff = case.exercise_value(last, state)
    _settle(last, case.discounts[last], held.copy(), payoff, payoff * bool(case.european), paid, gained, held, cash)
    return Cash(*cash)


@kernel
def _settle(
    date: int, discount: float, margins: Grid, payoff: Row, european: Row, paid: Row, gains: Row, held: Grid, cash: Cube
) -> None:
    """Record the paths that are exercised now. `held` is 1 until then, and 0 after."""
    for grid in range(len(held)):
        margin, holding = margins[grid], held[grid]
        for path in range(payoff.size):
            if holding[path] * margin[path] > 0:
                holding[path], cash[0, grid, path] = 0.0, paid[path] + discount * payoff[path]
                cash[1, grid, path], cash[2, grid, path] = discount * european[path], gains[path]
                cash[3, grid, path] = date
