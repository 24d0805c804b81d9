"""Contracts that one party may end early."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from requote.engine.numerics.arrays import Flags, Grid, Indices, Row
from requote.engine.products.contract import Contract, Observed
from requote.engine.products.level import Level
from requote.engine.products.terms import ExerciseRight, Range, Threshold

RUNNING = 0
"""The row of an `EndableContract`'s state that is 1 until its own terms end it, and 0 after."""


@dataclass(frozen=True, kw_only=True)
class ExerciseContract(Contract):
    """It is valued a date at a time, as nested paths need. Amounts are the holder's, for a unit of notional."""

    exercise: ExerciseRight = field()
    state: tuple[float, ...] = ()
    """What it remembers of the path so far."""

    reads_assets: ClassVar[bool] = True

    @abstractmethod
    def immediate(self, spots: Row, discounts: Row) -> float | None:
        """The value of all that it pays if it is ended today. None if it can't be, or that surely isn't best.

        `discounts` are those of its payments. A request is checked with this, so it must compile nothing.
        """


class Flows(NamedTuple):
    """What is added to some of a contract's *items*, which are its payments and then its figures."""

    items: Indices
    """None of them is there twice."""
    amounts: Grid
    """(item, path)."""

    @classmethod
    def certain(cls, amounts: dict[int, float]) -> "Flows":
        """The same on every path."""
        return cls(np.array(list(amounts), np.int64), np.array(list(amounts.values()), np.float64)[:, None])


@dataclass(frozen=True, kw_only=True)
class EndableContract(ExerciseContract):
    """A contract with payments of its own, which one party may cut short.

    `state` is (row, path), and `index` is that of the latest of its `times`, or −1 before any.
    """

    held: Contract
    """The same if nobody ever ends it. It has the same times, payments and figures."""
    gauge: Level = field(compare=False)
    """The level on which its value depends the most."""
    due: Flows
    """What the past has settled."""
    today: Flows | None
    """What ending it today adds to that, if it may be."""
    remembered: int
    """The most of its `memories` that can matter at once."""
    discontinuous: bool = True

    @abstractmethod
    def observe(self, span: range, state: Grid, seen: Observed) -> Flows:
        """What some of its times in a row settle, before anyone chooses. It updates the state in place.

        The first row of `seen` is for the date before those times, and its levels are the `gauge`'s.
        """

    @abstractmethod
    def ending(self, index: int, state: Grid) -> Flows:
        """What ending it adds, in the place of all that later times would. NaN on a path where it can't be ended."""

    @abstractmethod
    def memories(self, index: int, state: Grid) -> Grid:
        """(figure, path): what the rest of its value may depend on, beside the spots. A policy picks among these."""

    @abstractmethod
    def scales(self, index: int, state: Grid) -> Grid | None:
        """(asset, path): what each spot is multiplied by for the `gauge`, where that depends on the path."""

    @abstractmethod
    def edges_at(self, index: int) -> list[float]:
        """The levels of the `gauge` at which that time puts a jump or a kink in the value, the largest first."""

    @property
    @abstractmethod
    def open_items(self) -> Flags:
        """Those to which `observe` or `ending` may add."""

    def immediate(self, spots: Row, discounts: Row) -> float | None:
        if self.today is None:
            return None
        worths = self.worths(discounts)
        return float(sum(worths[items] @ amounts[:, 0] for items, amounts in (self.due, self.today)))

    def worths(self, discounts: Row) -> Row:
        """The value of a unit of each item."""
        return np.append(discounts, np.zeros(len(self.figures)))

    def totals(self, parts: Sequence[tuple[Indices, Flows]], paths: int) -> Grid:
        """(item, path): what is `due`, and the flows that some of the paths have each."""
        totals = np.zeros((len(self.payments) + len(self.figures), paths))
        totals[self.due.items] = self.due.amounts
        for chosen, (items, amounts) in parts:
            for item, amount in zip(items.tolist(), amounts, strict=True):
                totals[item, chosen] += amount
        if self.figures:
            totals[-1] = self.held.time_of_end(totals[len(self.payments) :])
        return totals

    def cash_flows(self, seen: Observed) -> Grid:
        return self.held.cash_flows(seen)

    def measure(self, seen: Observed) -> Grid:
        return self.held.measure(seen)

    @property
    def figures(self) -> Sequence[str]:
        return self.held.figures

    @property
    def end_times(self) -> Row:
        return self.held.end_times

    @property
    def known(self) -> tuple[Flags, Flags]:
        payments, figures = np.split(~self.open_items, [len(self.payments)])
        figures[-1:] = False
        return payments, figures

    @property
    def thresholds(self) -> Sequence[Threshold]:
        return self.held.thresholds

    def edges(self, times: Row) -> Grid | None:
        return self.held.edges(times)

    @property
    def watches(self) -> int:
        return self.held.watches

    @property
    def corridor(self) -> Range:
        return self.held.corridor

    @property
    def largest_jump(self) -> float:
        return self.held.largest_jump

    @property
    def cost(self) -> float:
        return self.held.cost

    @property
    def own_draws(self) -> int:
        """The party that chooses knows whether a barrier has been touched, so that is drawn and not averaged over."""
        return int(self.continuous)
