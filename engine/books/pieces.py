"""A piece of a pass over the scenarios: some of them for one line, and what they add to the book's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from requote.engine.books.differences import Points, UnitPnl
from requote.engine.books.lines import Line
from requote.engine.books.pnl import Revaluation
from requote.engine.books.risk import COLUMNS, UNSEEN, rows_of, weighted
from requote.engine.books.scenarios import Scenarios
from requote.engine.books.screening import Screen, places
from requote.engine.numerics.arrays import Grid, Indices
from requote.engine.numerics.codec import IndicesField, RowField, codec_of
from requote.engine.spec.base import shown
from requote.engine.statistics.run import REPLICATES


class Piece(NamedTuple):
    """`line` is its place among those that are run."""

    line: int
    scenarios: Indices
    points: Points
    valued: int
    """If it is fewer than the scenarios, the others are screened."""
    done: int
    """The work before it, in lines."""
    complete: int
    """The scenarios before this one get nothing from it, or from any later piece of its pass."""


@dataclass
class _Part:
    """What a piece tells of its line alone. The rows are only for the tails' passes, and are of one unit."""

    line: int
    variance: float
    scenarios: IndicesField
    gains: RowField
    in_tails: RowField
    """(tail, column): its share of the mean row over the worst scenarios."""


@dataclass
class Sums:
    """What some pieces add to some scenarios' rows, and why any scenario failed."""

    scenarios: IndicesField
    rows: RowField
    parts: list[_Part]
    failures: dict[int, str]


SUMS = codec_of(Sums)


def summed(
    piece: Piece, line: Line, revaluation: Revaluation, scenarios: Scenarios, worst: Sequence[Indices] | None
) -> Sums:
    """`worst` has the scenarios of each tail, in a pass that is run for tails."""
    own, share = piece.scenarios, piece.points.count / piece.points.total
    rows, failures = _unit_rows(piece, line, revaluation, scenarios)
    table = weighted(rows, line.weight * (1 + scenarios.fx(line.currency)[own]), share)
    variance = float((table[:, :REPLICATES].var(1) / (REPLICATES - 1) + table[:, UNSEEN]).sum())
    part = _Part(piece.line, variance, own[:0], np.empty(0), np.empty(0))
    if worst is not None:
        means = np.array([np.isin(own, each) / each.size for each in worst]).reshape(-1, own.size) @ rows
        part = _Part(piece.line, variance, own, rows[:, :REPLICATES].mean(1), means.ravel())
    named = {at: f"Position {shown(line.data['id'])} has no value in it. {reason}" for at, reason in failures.items()}
    return Sums(own, table.ravel(), [part], named)


def _unit_rows(piece: Piece, line: Line, revaluation: Revaluation, scenarios: Scenarios) -> tuple[Grid, dict[int, str]]:
    own, trade = piece.scenarios, revaluation.trade

    def valued(some: Indices) -> list[UnitPnl]:
        return revaluation.pnls([scenarios.stress(each, line, trade) for each in some.tolist()], piece.points)

    if piece.valued < own.size:
        screen = Screen(
            places(revaluation.held, scenarios.sizes(line, trade), own), piece.valued, scenarios.is_timed(own)
        )
        few = valued(own[screen.chosen])
        if not any(each.failure for each in few):
            return screen.rows(few), {}
    pnls = valued(own)
    return rows_of(pnls), {at: pnl.failure for at, pnl in zip(own.tolist(), pnls, strict=True) if pnl.failure}


def merged(each: Sequence[Sums]) -> Sums:
    scenarios = np.unique(np.concatenate([sums.scenarios for sums in each]))
    rows, failures = np.zeros((scenarios.size, COLUMNS)), dict[int, str]()
    for sums in each:
        rows[np.searchsorted(scenarios, sums.scenarios)] += sums.rows.reshape(-1, COLUMNS)
        failures = sums.failures | failures
    return Sums(scenarios, rows.ravel(), [part for sums in each for part in sums.parts], failures)
