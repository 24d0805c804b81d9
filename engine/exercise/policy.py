"""An exercise policy with its hedge: a table of regression coefficients, and what it makes of a state."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from requote.engine.exercise.case import ExerciseCase, Leg, States
from requote.engine.exercise.partitions import Partition
from requote.engine.numerics.arrays import Flags, Grid, Row

CALL_NANOSECONDS = 6e4
"""The modelled cost of one date of an option's walk, however few its paths."""
LATE_NANOSECONDS = 2e8
"""The most that a policy, or its duality gap, may still take when time is up. A dearer one gives way to a cruder."""

BLOCK = 2048
CHUNK = 512
"""Paths whose regressors fit the cache. Training paths are a multiple of it."""
FEWEST_PATHS = 32
"""With fewer training paths than this that pay, or that might be exercised, a date gets no hedge, or no exercise."""

History = list[tuple[int, States, Leg]]
"""Some dates in order, with the training paths' state at each and their way to the next."""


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
class Reading(ABC):
    """What a policy makes of a state. Money is for one unit of notional, and that of the date that was read."""

    margins: Grid
    """(grid, path): its expected gain from exercising rather than holding on. It exercises when that is above 0."""
    payoff: Row
    european: Row
    """Zeros, where there is no formula."""
    units: Row
    """Those of the policy's table."""

    @property
    @abstractmethod
    def candidates(self) -> Flags:
        """The paths on which exercise may be best, or on which the policy takes it to be."""

    @abstractmethod
    def hedge(self, leg: Leg) -> Row:
        """What the hedge gains over a leg."""


class Policy(ABC):
    """A table of regression coefficients, a row for each date."""

    cost: float
    """Modelled nanoseconds a path and date, of following it."""
    fitting_cost: float
    """The same of fitting it."""
    functions: int
    """About how many it fits to the value of holding on, at one date."""
    call_cost: ClassVar[float] = CALL_NANOSECONDS
    calls_a_slice: ClassVar[int] = 6
    inner_paths: ClassVar[tuple[int, int]]
    """The fewest and the most that the dual gives to one state."""
    outer_paths: ClassVar[int]
    """The fewest of the dual's that are trusted to have met its mistakes."""

    def __init__(self, case: ExerciseCase, frame: int, functions: int, hedges: int, hedged: int) -> None:
        """The sizes are those of the parts of a `Rule`."""
        self.case, self.dates, self._hedges = case, case.dates, hedges
        grids = self.dates.grids
        self._ends = np.cumsum([frame, grids, grids * functions, hedges * hedged]).tolist()
        self.table: Grid = np.zeros((self.dates.last, self._ends[-1]))
        self.partitions: list[Partition] = []
        """One for each grid, if a partition of the payoffs decides in the regression's place."""
        self.responses: dict[int, Grid] = {}
        """By asset with a surface: the table's change for each unit of today's spot, which moves local volatility."""

    @abstractmethod
    def read(self, date: int, state: States) -> Reading:
        """For any date but the last."""

    @abstractmethod
    def wanted_paths(self) -> float:
        """Those that it is trained on for the default error."""

    @abstractmethod
    def tolerated_noise(self, margins: Row, leads: Row, target: float) -> Row:
        """In the dual's estimate of holding on, from the policy's margins there and the sum of its earlier gains."""

    @property
    @abstractmethod
    def layout(self) -> Sequence[object]:
        """What the meaning of its table depends on, beside its shape and its dates."""

    def rule(self, date: int) -> Rule:
        row, (frame, noise, values, _) = self.table[date], self._ends
        return Rule(
            row[:frame],
            row[frame:noise],
            row[noise:values].reshape(self.dates.grids, -1),
            row[values:].reshape(self._hedges, -1),
        )

    def with_table(self, table: Grid) -> Self:
        """One that reads a state as this one does, and has nothing else of it."""
        other = copy(self)
        other.table, other.partitions, other.responses = table, [], {}
        return other

    def suited_to(self, case: ExerciseCase) -> Self:
        """With its responses to that market's spots."""
        suited, moves = copy(self), case.market.spots - self.case.market.spots
        for asset, response in self.responses.items():
            suited.table = suited.table + moves[asset] * response
        return suited
