"""The policy of a note or a script: splines in the depth, times the assets' other traits and what it remembers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.exercise.case import Leg, States
from requote.engine.exercise.endable import splines
from requote.engine.exercise.endable.case import EndableCase
from requote.engine.exercise.endable.splines import CELLS, KNOTS
from requote.engine.exercise.endable.view import Sight, View
from requote.engine.exercise.policy import Policy, Reading
from requote.engine.numerics.arrays import TINY, Flags, Grid, Indices, Row
from requote.engine.products.rights import RUNNING

_MOST_MEMORIES, _HEDGED_MEMORIES = 4, 2
_PATHS, _PATHS_A_FEATURE = 1024, 2048
_TOLERATED = 0.01
"""The dual's bias is about the square of its noise near the boundary, over this share of the trade's size."""
_WIDEST_GAP = 2e-4
"""Of that size: about the most bias that is tolerated, however loose the target."""


class Frame(NamedTuple):
    """Where a date's sample lay, in parts that can be written to."""

    depth: Row
    """Its centre, and its scale."""
    picks: Row
    """Which of the contract's memories are used, counted from 1. It is 0 for none."""
    ranges: Grid
    """([lowest, highest, centre, scale], feature), for the memories that are picked and then the traits."""


class Features(NamedTuple):
    """What the table is read at, on some paths."""

    places: Row
    rows: Grid
    """(feature, path): 1, each memory, each trait, each memory's square, and some memories times the first trait."""
    sight: Sight
    running: Row

    def of(self, paths: Indices) -> "Features":
        return Features(self.places[paths], self.rows.take(paths, axis=1), self.sight.of(paths), self.running[paths])


@dataclass(frozen=True)
class EndableReading(Reading):
    """A path that the contract's own terms have ended is read as one that is exercised, for what is left to have."""

    policy: "EndablePolicy"
    date: int
    features: Features
    offered: Flags

    @property
    def candidates(self) -> Flags:
        return self.offered & (self.units > 0)

    def hedge(self, leg: Leg) -> Row:
        return self.policy.hedge(self.date, self.features, leg)


class EndablePolicy(Policy):
    """Its unit of money is the notional, on the paths that are still running."""

    case: EndableCase
    calls_a_slice = 16
    call_cost, inner_paths, outer_paths = 1.5e5, (8, 1024), 256

    def __init__(self, case: EndableCase) -> None:
        self.view = view = View(case)
        self.memories = memories = min(case.contract.remembered, _MOST_MEMORIES)
        self._multipliers = [*range(1, 1 + min(memories, _HEDGED_MEMORIES)), *[1 + memories] * bool(view.traits)]
        """The features that the main gains are multiplied by too."""
        self._crossed = min(memories, _HEDGED_MEMORIES) * bool(view.traits)
        self._features = 1 + 2 * memories + view.traits + self._crossed
        columns = [(2 + 2 * each.size) * (1 + len(self._multipliers)) + view.side_gains for each in view.edges]
        super().__init__(case, 2 + memories + 4 * (memories + view.traits), KNOTS * self._features, max(columns), KNOTS)
        self.functions, usual = 4 * self._features, float(np.mean(columns))
        self.cost = case.cost + view.cost + case.contract.cost / case.dates.last + 20 + 2 * (self._features + usual)
        self.fitting_cost = 1.5 * self.cost + 0.25 * (2 * self._features**2 + usual**2) + 4 * (self._features + usual)

    def frame(self, date: int) -> Frame:
        depth, picks, ranges = np.split(self.rule(date).frame, [2, 2 + self.memories])
        return Frame(depth, picks, ranges.reshape(4, -1))

    def candidates_at(self, date: int, state: States) -> Grid:
        """(memory, path): those that it may pick from, after a row of zeros."""
        memories = self.case.contract.memories(self.dates.observed[date], state[self.case.own])
        return np.vstack([np.zeros(state.shape[1]), memories])

    def features(self, date: int, state: States, sight: Sight) -> Features:
        """Each is held to the range that the sample had, so that no path far out can do harm."""
        frame, count = self.frame(date), self.memories
        rows = np.empty((self._features, state.shape[1]))
        rows[0], own = 1.0, rows[1 : 1 + count + self.view.traits]
        if count:
            own[:count] = self.candidates_at(date, state).take(frame.picks.astype(np.int64), axis=0, mode="clip")
        own[count:] = sight.traits
        lowest, highest, centres, scales = frame.ranges[:, :, None]
        np.minimum(np.maximum(own, lowest, out=own), highest, out=own)
        own -= centres
        own *= scales
        products = rows[1 + len(own) :]
        np.square(own[:count], out=products[:count])
        if self._crossed:
            np.multiply(own[: self._crossed], own[count], out=products[count:])
        scores = (sight.depth - frame.depth[0]) * frame.depth[1]
        places = CELLS / 2 * (1 + scores / np.sqrt(1 + scores * scores))
        return Features(places, rows, sight, state[self.case.own.start + RUNNING])

    def columns(self, date: int, features: Features, leg: Leg) -> Grid:
        """(column, path): the gains of a leg, and the main ones times some features."""
        gains = self.view.gains(date, features.sight, leg)
        main = gains[: len(gains) - self.view.side_gains]
        return np.vstack([gains, *(main * features.rows[each] for each in self._multipliers)])

    def edge_columns(self, date: int) -> Flags:
        """Which of the `columns` are digitals or options at an edge."""
        main = np.arange(2 + 2 * self.view.edges[date].size) >= 2
        return np.concatenate([main, np.zeros(self.view.side_gains, bool), *[main] * len(self._multipliers)])

    def holding(self, date: int, features: Features) -> Row:
        """The value of holding on."""
        values = self.rule(date).values.reshape(-1, KNOTS)
        return splines.evaluate(features.places, features.rows, values) * features.running

    def hedge(self, date: int, features: Features, leg: Leg) -> Row:
        columns = self.columns(date, features, leg)
        return splines.evaluate(features.places, columns, self.rule(date).ratios) * features.running

    def read(self, date: int, state: States) -> EndableReading:
        return self.reading(date, state, self.features(date, state, self.view.look(date, state)), self.case)

    def reading(self, date: int, state: States, features: Features, case: EndableCase) -> EndableReading:
        """The case may be in another market than the policy's own, and so discount a later payment otherwise."""
        value, running = case.exercise_value(date, state), features.running
        offered = value == value
        margins = np.full(value.size, -np.inf)
        if self.rule(date).noise[0]:
            np.subtract(value, self.holding(date, features), out=margins, where=offered)
        payoff = np.where(offered & ((running > 0) | (value > 0)), value, 0.0)
        margins[running == 0] = TINY
        return EndableReading(margins[None], payoff, np.zeros(value.size), running, self, date, features, offered)

    def wanted_paths(self) -> float:
        return _PATHS + _PATHS_A_FEATURE * self._features

    def tolerated_noise(self, margins: Row, leads: Row, target: float) -> Row:
        """After a gain by exercise, only noise that is as large could make a later date the best.

        Inner paths have long tails, so the noise that is allowed grows only as the root of the distance.
        """
        trade = self.case.pricing.trade
        least = math.sqrt(_TOLERATED * trade.size / trade.product.notional * min(target, _WIDEST_GAP * trade.size))
        distances = np.abs(margins) + leads
        return np.maximum(np.minimum(distances / 4, np.sqrt(least * distances) / 2), least)

    @property
    def layout(self) -> Sequence[object]:
        return [self.memories, self.view.traits, [each.size for each in self.view.edges]]
