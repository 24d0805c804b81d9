"""A book's scenarios as a program: all of them on a few paths, and then again on more for those that need it.

Each pass has draws of its own and replaces the last, so a scenario that was picked for its noise doesn't keep it.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby, islice, product

import numpy as np

from requote.engine.books.differences import Points
from requote.engine.books.lines import Line
from requote.engine.books.pieces import SUMS, Piece, Sums, merged, summed
from requote.engine.books.pnl import Revaluation
from requote.engine.books.quoting import Priced
from requote.engine.books.risk import COLUMNS, BookPnl, Tail, exactly
from requote.engine.books.scenarios import Scenarios
from requote.engine.books.screening import most_valued
from requote.engine.numerics.arrays import TINY, Grid, Indices, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Count, Deadline, Program, Round
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.results import Estimate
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
_MARGIN, _MOST_GROWTH = 0.6, 32.0
"""A pass aims at this share of the variance that is allowed, with at most so many times the last one's paths."""
_EXERCISE_POINTS, _POLICY_NANOSECONDS = (32, 8192), 1500.0
"""The fewest and the most points of a line with early exercise, and the cost of its path. The fewest cost little beside
a full policy. The choice to exercise at once needs all the points together, so they can't be shared out."""
_MOST_ALIKE = 16
"""A piece of such a line holds a few groups of scenarios that can share a policy, each of at most so many."""
_WORTH_SCREENING = 2e8
"""Modelled nanoseconds, of a first pass that values every line in every scenario."""
_SCREENING_SHARE, _MOST_SCREENING_NANOSECONDS = 0.05, 1e8
"""A first screening takes this share of the cold quotes' work, up to so much: a large book's noise averages out."""
_MOST_SCREENING = 4
"""The last screening values so many times the usual few scenarios."""
_FEW_MEMBERS, _SCREENED_EXCESS = 12, 6.0
"""While more scenarios than this and three times the rank may be in a tail, they are screened again, to so many times
its target's variance."""
_NEAR_BIAS, _SLACK = 0.7, 0.3
"""Of a tail's target, the most that blurs and shared policies may leave in it; and the slack that is tried next."""
_KEPT_BYTES, _LINE_BYTES, _SIZE_BYTES = 64e6, 4e4, 1e3
"""The first lines are kept between screened passes, up to so much. The others are about what one takes, and more for
each unit of its case's size."""


class Stresses:
    """The gains of lines that have been priced, and the tails of these `ranks`."""

    def __init__(
        self,
        scenarios: Scenarios,
        quotes: Mapping[Line, Priced],
        revaluation: Callable[[Line, float | None], Revaluation],
        ranks: Sequence[int],
    ) -> None:
        self._scenarios, self._revaluation, self._ranks = scenarios, revaluation, sorted(set(ranks))
        self._lines = [line for line in quotes if line.quantity or (ranks and any(line.quantities))]
        self._quotes = [quotes[line] for line in self._lines]
        self._exercised = np.array([each.early_exercise for each in self._quotes], bool)
        self._costs = REPLICATES * np.array([each.path_cost for each in self._quotes])
        """Modelled nanoseconds for one point of every replicate, in one scenario."""
        self._costs[self._exercised] = REPLICATES * _POLICY_NANOSECONDS
        self._slacks: list[float | None] = [None]
        """Each `Revaluation` has the first, until that leaves a tail too much bias."""
        sizes = np.cumsum([_LINE_BYTES + _SIZE_BYTES * each.case_size for each in self._quotes])
        self._kept, self._most_kept = dict[int, Revaluation](), int(np.searchsorted(sizes, _KEPT_BYTES))
        self._screening = 0
        """If the next pass screens the scenarios, it values so many times the usual few."""
        self._gains: dict[int, Row] = {}
        """By scenario, once it has been run for a tail: each line's, for one unit in its own currency."""
        self._in_tails: dict[int, Grid] = {}
        """By rank: each line's mean row over the scenarios that were then the worst."""
        self.pnls = BookPnl(np.zeros((len(scenarios), COLUMNS)))
        self.failures: dict[int, str] = {}
        self.hurried = any(each.hurried for each in self._quotes)
        """Some of the quotes were cut short, and may not have measured the bias of their grids."""
        self.converged = False
        self.valued = 0
        """The first so many scenarios have a gain from every line. Time ran out before the others had."""

    def run(self, target: float | None, least: float, paths: int | None) -> Program[bool]:
        """Whether the errors got to `target`, or without one to a share of their values but not under `least`.

        With ranks, only the errors of those tails count. With `paths`, each scenario gets at least so many.
        """
        count, number, tails = len(self._scenarios), 0, dict[int, Tail]()
        points, chosen = self._first_points(paths), np.arange(count)
        if paths and paths > REPLICATES * _MOST_FIRST_POINTS:  # A rough pass comes first, in case time runs out.
            if (yield from self._pass(0, chosen, np.minimum(points, _FEWEST_POINTS), {})) is None:
                return False
            number = 1
        while (variances := (yield from self._pass(number, chosen, points, tails))) is not None:
            tails = {} if self.failures else {rank: Tail(self.pnls, rank) for rank in self._ranks}
            excess, number = np.zeros(count) if paths else self._excess(tails, target, least), number + 1
            members = np.any([np.zeros(count, bool), *(each.members for each in tails.values())], axis=0)
            if (
                self._screening
                and self._screening < _MOST_SCREENING
                and members.sum() > _FEW_MEMBERS + 3 * max(self._ranks)
            ):
                self._screening *= 2
                points, tails = self._more(points, variances, max(excess.max() / _SCREENED_EXCESS, 1.0)), {}
                continue
            self._screening = 0
            biased = (
                max(each.biases / np.maximum(_NEAR_BIAS * _allowed(each, target, least), each.noise))
                for each in tails.values()
            )
            if max(biased, default=0) > 1 and len(self._slacks) > 1:
                self._slacks, self._gains = self._slacks[1:], {}
            lacking = members & ~np.isin(
                np.arange(count), list(self._gains)
            )  # Contributions need each line's own gains.
            if not (wanted := (excess > 1) | lacking).any():  # More paths don't reduce a bias.
                return bool(self._ranks) or not target or not (self.pnls.biases > target).any()
            more = self._more(points, variances, float(excess.max())) if excess.max() > 1 else points
            if (more == points).all() and not lacking.any() and wanted[chosen].sum() == wanted.sum():
                break
            chosen, points = np.flatnonzero(wanted), more
        return False

    def _first_points(self, paths: int | None) -> Indices:
        """It also settles whether the moves are screened, as for a value at risk that would be dear without."""
        count, costs = len(self._scenarios), self._costs.sum() + TINY
        points = (
            paths / REPLICATES
            if paths
            else np.clip(_FIRST_NANOSECONDS / (count * costs), _FEWEST_POINTS, _MOST_FIRST_POINTS)
        )
        work = count * (sum(map(_case_cost, self._quotes)) + points * costs)
        if self._ranks and not paths and (self._exercised.any() or work > _WORTH_SCREENING):
            self._slacks, self._screening = [math.inf, _SLACK, None], 1
            valued = self._costs @ [most_valued(len(line.assets)) for line in self._lines]
            budget = min(_SCREENING_SHARE * sum(each.cold_work for each in self._quotes), _MOST_SCREENING_NANOSECONDS)
            points = max(points, budget / valued)
        return self._rounded(np.full(len(self._lines), points))

    def contributions(self, tail: Tail) -> dict[Line, Estimate] | None:
        """For one unit of each line, in the market's currency. None if time ran out before the tail's own pass."""
        members, rank = np.flatnonzero(tail.members), tail.worst.size
        if rank not in self._in_tails or not all(each in self._gains for each in tail.worst.tolist()):
            return None
        moves = np.column_stack([self._scenarios.fx(line.currency)[members] for line in self._lines])
        prices, errors = np.array([(each.result.price, each.result.std_error) for each in self._quotes]).T
        typical = np.mean([self._gains[each] for each in tail.worst.tolist()], axis=0)
        gains = np.array([self._gains.get(each, typical) for each in members.tolist()])
        losses, worst, own = (
            -(1 + moves) * gains - moves * prices,
            np.isin(members, tail.worst),
            BookPnl(self._in_tails[rank]),
        )
        variances = own.noise**2 + own.biases**2 + (moves[worst].mean(0) * errors) ** 2 + tail.doubts(losses)
        each = zip(self._lines, losses[worst].mean(0).tolist(), np.sqrt(variances).tolist(), strict=True)
        return {line: Estimate(value=line.fx * loss, std_error=line.fx * error) for line, loss, error in each}

    def _excess(self, tails: Mapping[int, Tail], target: float | None, least: float) -> Row:
        """For each scenario, by what factor the variance of the figures that depend on it must still fall."""
        pnls, excess = self.pnls, np.zeros(len(self._scenarios))
        for rank, tail in tails.items():
            noise = Tail(pnls.without_guesses(), rank).noise
            excess = np.maximum(excess, tail.members * (noise / _allowed(tail, target, least)).max() ** 2)
        if not self._ranks:
            excess = (pnls.noise / (target or np.maximum(SHARE_OF_A_LOSS * np.abs(pnls.values), least))) ** 2
            excess[list(self.failures)] = 0.0
        return excess

    def _more(self, points: Indices, variances: Row, excess: float) -> Indices:
        """By Neyman's rule. No line has fewer points than before."""
        deviations = np.sqrt(variances * points)
        allowed = variances.sum() * max(_MARGIN / excess, 1 / _MOST_GROWTH) + TINY
        wanted = deviations / np.sqrt(self._costs) * (deviations @ np.sqrt(self._costs)) / allowed
        return self._rounded(np.clip(wanted / math.sqrt(2), points, _MOST_GROWTH * points))

    def _rounded(self, points: Row) -> Indices:
        """Up to powers of two, at which Sobol points are at their best."""
        powers = 2 ** np.ceil(np.log2(np.maximum(points, 1))).astype(np.int64)
        fewest, most = _EXERCISE_POINTS
        fewest = _FEWEST_POINTS if self._slacks[0] == math.inf else fewest
        return np.where(self._exercised, np.clip(powers, fewest, most), powers)

    def _pass(self, number: int, chosen: Indices, points: Indices, tails: Mapping[int, Tail]) -> Program[Row | None]:
        """Returns what each line adds to the variances of these scenarios; None if time ran out."""
        table, lines = self._by_fx(), len(self._lines)
        worst = {rank: tail.worst for rank, tail in tails.items() if np.isin(tail.worst, chosen).all()}
        variances, gains = np.zeros(lines), np.zeros((chosen.size * bool(tails), lines))
        in_tails, slices = np.zeros((lines, len(worst), COLUMNS)), self._slices(number, chosen, points)
        while wave := list(islice(slices, MAX_SLICES)):
            progress = Count("tail" if number else "scenarios", wave[0][0].done, lines)
            deadline = Deadline.LIMIT if number else Deadline.OVERTIME
            run = partial(self._run, wave, list(worst.values()) if tails else None)
            outcome = yield Round(len(wave), run, merged, progress=progress, deadline=deadline, codec=SUMS)
            if outcome is None:
                if not number:
                    self.valued = wave[0][0].complete
                    self.pnls.table[: self.valued] = table[: self.valued]
                return None
            sums: Sums = outcome.values
            table[sums.scenarios] += sums.rows.reshape(-1, COLUMNS)
            for part in sums.parts:
                variances[part.line] += part.variance
                if tails:
                    gains[np.searchsorted(chosen, part.scenarios), part.line] += part.gains
                    in_tails[part.line] += part.in_tails.reshape(-1, COLUMNS)
            self.failures = sums.failures | self.failures
        self.pnls.table[chosen], self.valued = table[chosen], len(self._scenarios)
        self._gains |= zip(chosen.tolist(), gains, strict=False)
        self._in_tails |= zip(worst, in_tails.swapaxes(0, 1), strict=True)
        return variances

    def _by_fx(self) -> Grid:
        """The rows of what today's values gain as their currencies move."""
        values, variances = defaultdict[int, float](float), defaultdict[int, float](float)
        for line, quote in zip(self._lines, self._quotes, strict=True):
            values[line.currency] += line.weight * quote.result.price
            variances[line.currency] += (line.weight * quote.result.std_error) ** 2
        moves = np.array([self._scenarios.fx(currency) for currency in values]).reshape(-1, len(self._scenarios)).T
        return exactly(moves @ list(values.values()), np.sqrt(moves**2 @ list(variances.values())))

    def _slices(self, number: int, chosen: Indices, points: Indices) -> Iterator[list[Piece]]:
        pieces, spent = list[Piece](), 0.0
        groups = np.array_split(chosen, math.ceil(chosen.size / _SCENARIOS_AT_ONCE))
        for step, (group, index) in enumerate(product(groups, range(len(self._lines)))):
            may_pause()
            for scenarios, run, valued, cost in self._pieces(index, group, number, int(points[index])):
                pieces.append(Piece(index, scenarios, run, valued, step // len(groups), int(group[0])))
                if (spent := spent + cost) > _SLICE_NANOSECONDS / 2:
                    yield pieces
                    pieces, spent = [], 0.0
        if pieces:
            yield pieces

    def _pieces(
        self, index: int, among: Indices, number: int, total: int
    ) -> Iterator[tuple[Indices, Points, int, float]]:
        """One line's scenarios and points, cut to fit slices; how many of those to value; and the work."""
        line, quote, cost = self._lines[index], self._quotes[index], self._costs[index]
        touching, key, count = self._scenarios.touching(line, among), stream(line.seed, "scenarios", number), total
        sharing, divisible = min(touching.size, _LEAST_SHARED) + 1, not (quote.early_exercise or quote.by_formula)
        while divisible and count > 1 and sharing * count * cost > _SLICE_NANOSECONDS:
            count //= 2
        each, few = _case_cost(quote) + count * cost * (not quote.by_formula), most_valued(len(line.assets))
        few *= self._screening
        if 0 < 2 * few < touching.size and self._scenarios.pass_no_date(touching, quote.next_time):
            yield touching, Points(key, 0, total, total), few, (few + 2) * each * total / count
            return
        together = max(int(_SLICE_NANOSECONDS / each), _LEAST_SHARED)
        if quote.early_exercise and self._slacks[0] is not None:  # Each piece fits a policy.
            together = max(together, 2 * _MOST_ALIKE)
        elif quote.early_exercise:  # It gets scenarios that can share policies.
            regions = {each: self._scenarios.region(each, line) for each in touching.tolist()}
            groups = (list(same) for _, same in groupby(sorted(regions, key=regions.__getitem__), regions.__getitem__))
            alike = [same[first : first + _MOST_ALIKE] for same in groups for first in range(0, len(same), _MOST_ALIKE)]
            for first in range(0, len(alike), _LEAST_SHARED):
                scenarios = np.concatenate(alike[first : first + _LEAST_SHARED])
                yield scenarios, Points(key, 0, total, total), scenarios.size, _SLICE_NANOSECONDS
            return
        for first in range(0, touching.size, together):
            scenarios = touching[first : first + together]
            for start in range(0, total, count):
                yield scenarios, Points(key, start, count, total), scenarios.size, (scenarios.size + 2) * each

    def _run(self, wave: Sequence[Sequence[Piece]], worst: Sequence[Indices] | None, index: int) -> Sums:
        return merged(
            [
                summed(each, self._lines[each.line], self._ready(each.line), self._scenarios, worst)
                for each in wave[index]
            ]
        )

    def _ready(self, index: int) -> Revaluation:
        """Passes of few paths would spend much of their time on reading each line again, and fitting its policy."""
        line, slack = self._lines[index], self._slacks[0]
        if slack != math.inf or index >= self._most_kept:
            return self._revaluation(line, slack)
        if index not in self._kept:
            self._kept[index] = self._revaluation(line, slack)
        return self._kept[index].anew()


def _case_cost(quote: Priced) -> float:
    return _CASE_NANOSECONDS + _TABLE_NANOSECONDS * quote.case_size


def _allowed(tail: Tail, target: float | None, least: float) -> Row:
    """The errors that its value at risk and its shortfall may have."""
    return np.minimum(np.maximum(SHARE_OF_A_LOSS * np.abs(tail.values), least), target or np.inf)
