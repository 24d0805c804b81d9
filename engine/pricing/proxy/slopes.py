"""Rows of samples along a proxy's directions: in one market, and in those where one spot or volatility has moved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from requote.engine.anchors.directions import Directions
from requote.engine.cases.case import PathBlock, PricingCase
from requote.engine.greeks.payoffs import Payoff
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.pricing.details import Details

_CASE_NANOSECONDS = 6e5
_AT_A_POINT = 1.25
"""Among so many points, a path takes this many times what it does in a quote."""

Point = tuple[tuple[int, float], ...]
"""Some directions in rising order, and the amount of each in its scale."""
Level = tuple[tuple[int, float], ...]
"""For each asset: a direction of its own, and its amount. Each alone makes a *base*, a market with one thing moved."""


class Slope(NamedTuple):
    """What a row holds."""

    base: Point
    direction: int
    check: int = 0
    """From 1, one of the payoff's checks."""


@dataclass(frozen=True)
class Markets:
    """A case, and the others that lie along its directions."""

    case: PricingCase
    directions: Directions
    scales: Row

    def at(self, point: Point) -> PricingCase:
        amounts = np.zeros(self.scales.size)
        for direction, amount in point:
            amounts[direction] += amount
        return self.case.shifted(self.directions.move(amounts * self.scales)) if point else self.case

    def set_up(self, cases: int, tables: float) -> float:
        """Modelled nanoseconds to build so many cases, with so many times the whole model's tables among them."""
        return cases * _CASE_NANOSECONDS + tables * self.case.dynamics.set_up

    def share_moved(self, direction: int) -> float:
        """Of the assets' tables."""
        return 1.0 if self.directions.each[direction].asset is None else 1 / self.case.market.assets

    @property
    def walk(self) -> float:
        """Modelled nanoseconds a path."""
        return self.case.dynamics.carry.size * (1.5 + self.case.dynamics.cost)


class RowMaker(Protocol):
    """Some rows of samples from each block of paths."""

    @property
    def labels(self) -> Sequence[Any]: ...

    @property
    def cost(self) -> float:
        """Modelled nanoseconds a path."""

    @property
    def set_up(self) -> float: ...

    def rows(self, block: PathBlock) -> Grid: ...


class Differenced:
    """Each slope is a difference of the payoff between two points. Those that several share are valued once."""

    def __init__(self, markets: Markets, payoff: Payoff, steps: Mapping[Slope, tuple[float, float]]) -> None:
        """Each slope has the amounts of its direction at its two ends."""
        self._markets, self._payoff = markets, payoff
        checks = range(1 + len(payoff.checks))
        self.labels = [slope._replace(check=check) for slope in steps for check in checks if not (check and slope.base)]
        self._ends = {slope: [beside(slope.base, slope.direction, by) for by in ends] for slope, ends in steps.items()}
        self._widths = {slope: high - low for slope, (low, high) in steps.items()}
        self._points = sorted({point for ends in self._ends.values() for point in ends})
        self.cost = _AT_A_POINT * len(self._points) * (markets.walk + payoff.cost)
        moved = sum(min(sum(markets.share_moved(each) for each, _ in point), 1.0) for point in self._points)
        self.set_up = markets.set_up(len(self._points), moved / 2)

    @cached_property
    def _cases(self) -> dict[Point, tuple[PricingCase, Callable[[PathBlock], Grid]]]:
        cases = {point: self._markets.at(point) for point in self._points}
        return {point: (case, self._payoff.on(case)) for point, case in cases.items()}

    def rows(self, block: PathBlock) -> Grid:
        values = {point: of(block.under(case) if point else block) for point, (case, of) in self._cases.items()}
        rows = np.empty((len(self.labels), block.draws.shape[2]))
        for row, label in zip(rows, self.labels, strict=True):
            low, high = (values[point][label.check] for point in self._ends[label._replace(check=0)])
            np.divide(high - low, self._widths[label._replace(check=0)], out=row)
        return rows


def beside(base: Point, direction: int, by: float) -> Point:
    amounts = dict(base)
    amounts[direction] = amounts.get(direction, 0.0) + by
    return tuple(sorted((each, amount) for each, amount in amounts.items() if amount))


class DetailChanges:
    """How far each base moves the payments and the contract's own figures."""

    def __init__(self, markets: Markets, bases: Sequence[tuple[int, float]]) -> None:
        self._markets, self._bases = markets, [(base,) for base in bases]
        self._count = len(Details(markets.case).outputs)
        self.labels = [(base, detail) for base in self._bases for detail in range(self._count)]
        self.cost = (1 + len(self._bases)) * (markets.walk + markets.case.contract.cost + 2.0 * self._count)
        self.set_up = markets.set_up(len(self._bases), 0.0)

    @cached_property
    def _cases(self) -> list[PricingCase]:
        return list(map(self._markets.at, self._bases))

    def rows(self, block: PathBlock) -> Grid:
        rows = np.empty((1 + len(self._cases), self._count, block.draws.shape[2]))
        for own, case in zip(rows, (block.case, *self._cases), strict=True):
            may_pause()
            other = case.on(block.draws)  # It has no weights, as no other maker's rows have.
            other.shocks = block.shocks
            Details(case).write(other, own)
        changes: Grid = (rows[1:] - rows[0]).reshape(len(self.labels), -1)
        return changes
