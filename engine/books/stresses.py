"""A book's scenarios as a program: all of them on a few paths, and then again on more for those that need it.

Each pass has draws of its own and replaces the last, so a scenario that was picked for its noise doesn't keep it.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice, product
from typing import NamedTuple

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.pnl import Points, Revaluation
from requote.engine.books.quoting import Priced
from requote.engine.books.risk import UNSEEN, BookPnl, Tail, row_of
from requote.engine.books.shifts import Scenarios
from requote.engine.numerics.arrays import TINY, Indices, Row
from requote.engine.numerics.codec import RowField, codec_of
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Count, Deadline, Program, Round
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.base import shown
from requote.engine.statistics.run import REPLICATES

SHARE_OF_A_LOSS = 0.01
"""Unless a target is given, the error that a P&L, or the value at risk, may have."""
_FEWEST_POINTS, _MOST_FIRST_POINTS, _FIRST_NANOSECONDS = 8, 128, 5e7
"""For each replicate in the first pass: the fewest, or as many more as so little time pays for."""
_CASE_NANOSECONDS, _TABLE_NANOSECONDS = 1e5, 300.0
"""To build a scenario's case, and more for each unit of its size."""
_SLICE_NANOSECONDS, _LEAST_SHARED = 4 * SLICE_NANOSECONDS, 8
"""A slice draws today's paths anew, so it is long, and values at least so many scenarios on them."""
_SCENARIOS_AT_ONCE = 512
"""A round's outcome has a row for each scenario in it, and every outcome is kept."""
_MARGIN, _MOST_GROWTH = 0.6, 16.0
"""A pass aims at this share of the variance that is allowed, with at most so many times the last one's paths."""
_EXERCISE_POINTS, _POLICY_NANOSECONDS = (32, 8192), 1500.0
"""The fewest and the most points of a line with early exercise, and the cost of its path. The fewest cost little beside
a policy. The choice to exercise at once needs all the points together, so they can't be shared out."""
_MOST_ALIKE = 16
"""A piece of such a line holds a few groups of scenarios that can share a policy, each of at most so many."""


class _Piece(NamedTuple):
    line: int
    scenarios: Indices
    points: Points
    done: int
    """The work before it, in lines."""
    complete: int
    """The scenarios before this one get nothing from it, or from any later piece of its pass."""


@dataclass
class _Sums:
    """What some pieces add to each scenario's row of gains and to each line's variance, and why any scenario failed."""

    rows: dict[int, RowField]
    variances: dict[int, float]
    failures: dict[int, str]


_CODEC = codec_of(_Sums)


class Stresses:
    """The gains of lines that have been priced."""

    def __init__(
        self, scenarios: Scenarios, quotes: Mapping[Line, Priced], revaluation: Callable[[Line], Revaluation]
    ) -> None:
        self._scenarios, self._revaluation = scenarios, revaluation
        self._lines = [line for line in quotes if line.quantity]
        self._quotes = [quotes[line] for line in self._lines]
        self._exercised = np.array([each.early_exercise for each in self._quotes], bool)
        self._costs = REPLICATES * np.array([each.path_cost for each in self._quotes])
        """Modelled nanoseconds for one point of every replicate, in one scenario."""
        self._costs[self._exercised] = REPLICATES * _POLICY_NANOSECONDS
        self.pnls = BookPnl(len(scenarios))
        self.failures: dict[int, str] = {}
        self.hurried = any(each.hurried for each in self._quotes)
        """Some of the quotes were cut short, and may not have measured the bias of their grids."""
        self.converged = False
        self.valued = 0
        """The first so many scenarios have a gain from every line. Time ran out before the others had."""

    def run(self, ranks: Sequence[int], target: float | None, least: float, paths: int | None) -> Program[bool]:
        """Whether the errors got to `target`, or without one to a share of their values but not under `least`.

        With `ranks`, only the errors of those tails count. With `paths`, there is one pass of at least so many.
        """
        affordable = _FIRST_NANOSECONDS / (len(self._scenarios) * self._costs.sum() + TINY)
        first = paths / REPLICATES if paths else np.clip(affordable, _FEWEST_POINTS, _MOST_FIRST_POINTS)
        points, chosen = self._rounded(np.full(len(self._lines), first)), np.arange(len(self._scenarios))
        if paths and first > _MOST_FIRST_POINTS:  # A rough pass comes first, in case time runs out.
            rough = yield from self._pass(0, chosen, np.minimum(points, _FEWEST_POINTS))
            return rough is not None and (yield from self._pass(1, chosen, points)) is not None
        number = 0
        while (variances := (yield from self._pass(number, chosen, points))) is not None:
            excess = self._excess(ranks, target, least)
            if paths or not (excess > 1).any():  # More paths don't reduce a bias.
                return bool(ranks) or not target or not (self.pnls.biases > target).any()
            more = self._more(points, variances, float(excess.max()))
            if (more == points).all() and np.isin(np.flatnonzero(excess > 1), chosen).all():
                break
            number, chosen, points = number + 1, np.flatnonzero(excess > 1), more
        return False

    def _excess(self, ranks: Sequence[int], target: float | None, least: float) -> Row:
        """For each scenario, by what factor the variance of the figures that depend on it must still fall."""
        pnls = self.pnls
        if ranks and not self.failures:
            excess = np.zeros(len(self._scenarios))
            for tail in (Tail(pnls, rank) for rank in set(ranks)):
                allowed = np.minimum(np.maximum(SHARE_OF_A_LOSS * np.abs(tail.values), least), target or np.inf)
                excess = np.maximum(excess, tail.members * (np.array(tail.noise) / allowed).max() ** 2)
            return excess
        excess = (pnls.noise / (target or np.maximum(SHARE_OF_A_LOSS * np.abs(pnls.values), least))) ** 2
        excess[list(self.failures)] = 0.0
        return excess * (not ranks)

    def _more(self, points: Indices, variances: Row, excess: float) -> Indices:
        """By Neyman's rule. No line has fewer points than before."""
        deviations = np.sqrt(variances * points)
        allowed = variances.sum() * max(_MARGIN / excess, 1 / _MOST_GROWTH) + TINY
        wanted = deviations / np.sqrt(self._costs) * (deviations @ np.sqrt(self._costs)) / allowed
        return self._rounded(np.clip(wanted / math.sqrt(2), points, _MOST_GROWTH * points))

    def _rounded(self, points: Row) -> Indices:
        """Up to powers of two, at which Sobol points are at their best."""
        powers = 2 ** np.ceil(np.log2(np.maximum(points, 1))).astype(np.int64)
        return np.where(self._exercised, np.clip(powers, *_EXERCISE_POINTS), powers)

    def _pass(self, number: int, chosen: Indices, points: Indices) -> Program[Row | None]:
        """Returns what each line adds to the variances of these scenarios; None if time ran out."""
        table, variances = np.zeros_like(self.pnls.table), np.zeros(len(self._lines))
        slices = self._slices(number, chosen, points)
        while wave := list(islice(slices, MAX_SLICES)):
            progress = Count("tail" if number else "scenarios", wave[0][0].done, len(self._lines))
            deadline = Deadline.LIMIT if number else Deadline.OVERTIME
            run = partial(self._run, wave)
            outcome = yield Round(len(wave), run, _merge, progress=progress, deadline=deadline, codec=_CODEC)
            if outcome is None:
                if not number:
                    self.valued = wave[0][0].complete
                    self.pnls.table[: self.valued] = table[: self.valued]
                return None
            sums: _Sums = outcome.values
            table[list(sums.rows)] += list(sums.rows.values())
            variances[list(sums.variances)] += list(sums.variances.values())
            self.failures = sums.failures | self.failures
        self.pnls.table[chosen], self.valued = table[chosen], len(self._scenarios)
        return variances

    def _slices(self, number: int, chosen: Indices, points: Indices) -> Iterator[list[_Piece]]:
        pieces, spent = list[_Piece](), 0.0
        groups = np.array_split(chosen, math.ceil(chosen.size / _SCENARIOS_AT_ONCE))
        for step, (group, index) in enumerate(product(groups, range(len(self._lines)))):
            may_pause()
            for scenarios, run, cost in self._pieces(index, group, number, int(points[index])):
                pieces.append(_Piece(index, scenarios, run, step // len(groups), int(group[0])))
                if (spent := spent + cost) > _SLICE_NANOSECONDS / 2:
                    yield pieces
                    pieces, spent = [], 0.0
        if pieces:
            yield pieces

    def _pieces(self, index: int, among: Indices, number: int, total: int) -> Iterator[tuple[Indices, Points, float]]:
        """One line's scenarios and points, cut to fit slices, with the modelled nanoseconds of each piece."""
        line, quote, cost = self._lines[index], self._quotes[index], self._costs[index]
        touching, key, count = self._scenarios.touching(line, among), stream(line.seed, "scenarios", number), total
        sharing, divisible = min(touching.size, _LEAST_SHARED) + 1, not (quote.early_exercise or quote.by_formula)
        while divisible and count > 1 and sharing * count * cost > _SLICE_NANOSECONDS:
            count //= 2
        each = _CASE_NANOSECONDS + _TABLE_NANOSECONDS * quote.case_size + count * cost * (not quote.by_formula)
        together = max(int(_SLICE_NANOSECONDS / each), _LEAST_SHARED)
        if quote.early_exercise:  # Each piece fits its own policies, so it gets scenarios that can share them.
            regions = {each: self._scenarios.region(each, line) for each in touching.tolist()}
            groups = (list(same) for _, same in groupby(sorted(regions, key=regions.__getitem__), regions.__getitem__))
            alike = [same[first : first + _MOST_ALIKE] for same in groups for first in range(0, len(same), _MOST_ALIKE)]
            for first in range(0, len(alike), _LEAST_SHARED):
                scenarios = np.concatenate(alike[first : first + _LEAST_SHARED])
                yield scenarios, Points(key, 0, total, total), _SLICE_NANOSECONDS
            return
        for first in range(0, touching.size, together):
            scenarios = touching[first : first + together]
            for start in range(0, total, count):
                yield scenarios, Points(key, start, count, total), (scenarios.size + 2) * each

    def _run(self, wave: Sequence[Sequence[_Piece]], index: int) -> _Sums:
        parts = []
        for at, scenarios, points, *_ in wave[index]:
            line, indices, failures = self._lines[at], scenarios.tolist(), {}
            revaluation = self._revaluation(line)
            pnls = revaluation.pnls([self._scenarios.stress(each, line, revaluation.trade) for each in indices], points)
            table = np.array([row_of(pnl, line.quantity, points.count / points.total) for pnl in pnls])
            for row, (scenario, pnl) in enumerate(zip(indices, pnls, strict=True)):
                if pnl.failure:
                    table[row] = 0.0
                    failures[scenario] = f"Position {shown(line.data['id'])} has no value in it. {pnl.failure}"
            variance = (table[:, :REPLICATES].var(1) / (REPLICATES - 1) + table[:, UNSEEN]).sum()
            parts.append(_Sums(dict(zip(indices, table, strict=True)), {at: variance}, failures))
        return _merge(parts)


def _merge(parts: Sequence[_Sums]) -> _Sums:
    sums = _Sums({}, {}, {})
    for part in parts:
        sums.rows |= {scenario: sums.rows.get(scenario, 0.0) + row for scenario, row in part.rows.items()}
        sums.variances |= {line: sums.variances.get(line, 0.0) + each for line, each in part.variances.items()}
        sums.failures = part.failures | sums.failures
    return sums
