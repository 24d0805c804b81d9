"""The policy of a call or a put, and paths that follow it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.exercise.basis import Basis
from requote.engine.exercise.case import ExerciseCase, Leg, OptionCase, States
from requote.engine.exercise.policy import Policy, Reading, Rule
from requote.engine.exercise.regressors import EXCESS, UNIT, Regressors, View
from requote.engine.numerics.arrays import TINY, Cube, Flags, Grid, Row
from requote.engine.numerics.kernel import kernel

_PATHS_A_FUNCTION, _WITHOUT_EUROPEAN, _WITH_JUMPS = 300, 2, 3
"""Training paths for each regressor, and the factors by which the hedge leaves more noise in those two cases."""
_USUAL_DATES, _STEP_FACTORS = 16, (0.35, 2.0)
"""The noise goes as the root of the step, from that of so many dates, within these factors."""


@dataclass(frozen=True)
class OptionReading(Reading):
    """With all that its hedge is made of."""

    regressors: Regressors
    view: View
    ratios: Grid

    @property
    def candidates(self) -> Flags:
        candidates: Flags = (self.view.figures[EXCESS] > -np.inf) | (self.margins[0] > 0)
        return candidates

    def hedge(self, leg: Leg) -> Row:
        gains: Row = np.einsum("hp,hp->p", self.ratios, self.regressors.gains(self.view, leg))
        gains *= self.units
        return gains


class OptionPolicy(Policy):
    """It regresses what exercise adds to the European value, in a unit that follows the option's risk."""

    inner_paths, outer_paths = (8, 1024), 512

    def __init__(self, case: OptionCase) -> None:
        self.regressors = regressors = Regressors(case)
        self.basis = basis = Basis(regressors.coordinates)
        super().__init__(case, basis.frame_size, basis.size, regressors.hedges, basis.hedged)
        self.functions, columns = basis.size, basis.size + regressors.hedges * basis.hedged
        self.cost = case.cost + regressors.cost + 0.5 * basis.size + 0.1 * self._ends[-1] + regressors.hedges
        self.fitting_cost = float(
            2 * self.cost + 1.5 * columns + 0.025 * (columns**2 + self.dates.grids * basis.size**2)
        )

    def read(self, date: int, state: States) -> OptionReading:
        view, rule = self.regressors.look(date, state), self.rule(date)
        rows = self.basis.rows(view.figures, rule.frame)
        margins = margins_of(view, rule, rows)
        for grid, partition in enumerate(self.partitions):
            if self.dates.exercisable[grid, date]:
                size = np.abs(margins[grid]) + TINY
                margins[grid] = np.where(partition.exercises(date, view.payoff), size, -size)
        ratios = rule.ratios @ rows[: self.basis.hedged]
        return OptionReading(margins, view.payoff, view.european, view.figures[UNIT], self.regressors, view, ratios)

    def wanted_paths(self) -> float:
        each = _PATHS_A_FUNCTION * (1 if self.regressors.european else _WITHOUT_EUROPEAN)
        each *= _WITH_JUMPS if self.case.pricing.dynamics.jumps else 1
        return each * self.basis.size * float(np.clip(math.sqrt(_USUAL_DATES / self.dates.last), *_STEP_FACTORS))

    def tolerated_noise(self, margins: Row, leads: Row, target: float) -> Row:
        return np.maximum(np.abs(margins) / 4, 2 * target)

    @property
    def layout(self) -> Sequence[object]:
        coordinates: list[int] = self.regressors.coordinates.tolist()
        return coordinates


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


Watcher = Callable[[int, States, OptionReading, Leg], None]
"""It is shown each date of a walk, with the state there, the policy's reading of it, and the way to the next."""


def walk(
    case: ExerciseCase,
    policy: OptionPolicy,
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
    cash, held, gained = np.zeros((4, rows, paths)), np.ones((rows, paths)), np.zeros(paths)
    for date, leg in enumerate(legs, first):
        reading, discount = policy.read(date, state), case.discounts[date]
        european, margins = reading.european, reading.margins
        if case.european and case is not policy.case:
            european = case.european.values(date, state)
        if doubt:
            margins = np.vstack([margins, margins[0] - doubt * policy.rule(date).noise[0] * reading.units])
        _settle(date, discount, margins, reading.payoff, european, gained, held, cash)
        gained += discount * reading.hedge(leg)
        if watcher:
            watcher(date, state, reading, leg)
        state = leg.state
    payoff = case.exercise_value(last, state)
    _settle(last, case.discounts[last], held.copy(), payoff, payoff * bool(case.european), gained, held, cash)
    return Cash(*cash)


@kernel
def _settle(
    date: int, discount: float, margins: Grid, payoff: Row, european: Row, gains: Row, held: Grid, cash: Cube
) -> None:
    """Record the paths that are exercised now. `held` is 1 until then, and 0 after."""
    for grid in range(len(held)):
        margin, holding = margins[grid], held[grid]
        for path in range(payoff.size):
            if holding[path] * margin[path] > 0:
                holding[path], cash[0, grid, path] = 0.0, discount * payoff[path]
                cash[1, grid, path], cash[2, grid, path] = discount * european[path], gains[path]
                cash[3, grid, path] = date
