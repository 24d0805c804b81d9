"""A contract that one party may end early. It gives its state, what ending it pays, and who decides."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from requote.engine.numerics.arrays import Grid, Row
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.terms import ExerciseRight
from requote.engine.spec.times import SAME_TIME


@dataclass(frozen=True, kw_only=True)
class ExerciseContract(Contract):
    """It is valued one observation at a time, as nested paths need. Amounts are the holder's, for a unit of notional.

    `state` is (row, path), `spots` is (asset, path), and `index` is that of the latest of `times`, or −1 before any.
    """

    exercise: ExerciseRight = field()
    state: tuple[float, ...] = ()
    """What it remembers of the path so far. A policy is regressed on this, and on the level."""
    due: float = 0.0
    """What it pays now, whatever is chosen."""

    reads_assets: ClassVar[bool] = True

    def observe(self, index: int, state: Grid, spots: Grid) -> Row | float:
        """Update the state in place, and return what is paid then, before anyone chooses."""
        return 0.0

    @abstractmethod
    def exercise_value(self, index: int, state: Grid, spots: Grid) -> Row:
        """What ending it pays at once, in the place of all later payments. NaN where it can't be ended."""

    def immediate(self, spots: Row) -> float | None:
        """All that it pays if it is ended today. None if it can't be, or is an option that is out of the money."""
        if not self.exercise.today:
            return None
        value = float(self.exercise_value(-1, np.array(self.state)[:, None], spots[:, None].copy())[0])
        return None if np.isnan(value) or (self.exercise.option and value <= 0) else self.due + value

    def cash_flows(self, seen: Observed) -> Grid:
        """Those of one that runs to its last observation, where it is exercised if it may be and that gains."""
        assert seen.spots is not None
        right, paths, last = self.exercise, seen.spots.shape[2], self.times.size - 1
        flows, state = np.zeros((len(self.payments), paths)), np.tile(np.array(self.state)[:, None], paths)
        flows[0] = self.due
        for index, payment in enumerate(np.searchsorted(self.payments, self.times - SAME_TIME)):
            flows[payment] += self.observe(index, state, seen.spots[1 + index])
        if right.today if last < 0 else right.times is None or (right.times > self.times[-1] - SAME_TIME).any():
            flows[-1] += right.party * np.fmax(right.party * self.exercise_value(last, state, seen.spots[-1]), 0.0)
        return flows
