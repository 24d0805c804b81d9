"""Each line's gain since an earlier market, by cause, as a family of subprograms; and the book's from those."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from requote.engine.books.causes import CAUSES, steps
from requote.engine.books.differences import Points
from requote.engine.books.earlier import Earlier
from requote.engine.books.events import Interval
from requote.engine.books.lines import Line
from requote.engine.books.pnl import Revaluation
from requote.engine.books.quoting import LINE_NANOSECONDS, Priced, problem_of
from requote.engine.books.risk import COLUMNS, PROBED, UNSEEN, BookPnl, exactly, rows_of
from requote.engine.books.sums import APPROXIMATION, PARTS, SAMPLING, Sources, Summands, added_up
from requote.engine.cases.case import PricingCase
from requote.engine.cases.trade import Trade
from requote.engine.numerics.arrays import Grid, Row, power_of_two
from requote.engine.numerics.codec import Codec, RowField, codec_of
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Program, Round
from requote.engine.numerics.subprograms import Subtask
from requote.engine.sampling.splitmix import stream
from requote.engine.spec.books import Causes, Explanation, PositionEvent
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.plan import Plan
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import REPLICATES, default_error
from requote.engine.variance.valuation import Valuation

_OF_A_PRICE = 0.2
"""The share of a price's error that its gain aims at."""
_LOOSER, _UNAFFORDABLE = 2.0, 1.5
"""A cause is run again if it has so many times that. If the gain's budget can't reach the aim, what it can reach
counts, times the second."""
_BY_SOBOL = 1.6
"""The paths grow as this power of the error's shortfall."""
_FIRST_POINTS, _MOST_GROWTH, _MOST_POLICY_POINTS = 32, 32, 2**13
_SLACK = 0.05
"""As in a `Revaluation`."""
_QUOTES = 0.4
"""For that aim a line may spend so many times the work of its own cold quote, and an even share of the next two."""
_ALL_QUOTES, _ANY_BOOK = 0.1, 1e9
"""So many times the work of all the cold quotes; and so many modelled nanoseconds."""
_BLURRED_PATH = 1.6
"""A path's work, over that of the plain payoff's."""
_PNL, _PAID = len(CAUSES), len(CAUSES) + 1
_TIME, _FX = map(CAUSES.index, ("time", "fx"))


@dataclass(frozen=True)
class Explained:
    """One unit's figures, in the market's currency: each of the `CAUSES`, the whole gain, and what was paid."""

    values: RowField
    noise: RowField
    biases: RowField
    events: list[PositionEvent]
    work: float

    def of(self, quantity: float) -> Explanation:
        pairs = zip((quantity * self.values + 0.0).tolist(), np.hypot(self.noise, self.biases).tolist(), strict=True)
        return _written([Estimate(value=value, std_error=abs(quantity) * error) for value, error in pairs])


def of_book(lines: Mapping[Line, Explained], quotes: Mapping[Line, Priced]) -> Explanation:
    summands = []
    for line, each in lines.items():
        errors, sources = np.zeros((each.values.size, len(PARTS))), [Sources.of(quotes[line].kind, None)]
        errors[:, SAMPLING], errors[:, APPROXIMATION] = each.noise, each.biases
        figures, quantity = np.arange(each.values.size), line.quantity
        summands.append(
            Summands(figures, quantity * each.values, quantity * errors, np.repeat(sources, figures.size, 0))
        )
    return _written(added_up(Summands.joined(summands), _PAID + 1).estimates)


def _written(estimates: Sequence[Estimate]) -> Explanation:
    causes = Causes(**dict(zip(CAUSES, estimates, strict=False)))
    return Explanation(pnl=estimates[_PNL], paid=estimates[_PAID], causes=causes)


@dataclass
class Explanations:
    """A `SubprogramFamily`. A line's figures need be no tighter than its share of the total's error asks."""

    earlier: Earlier
    quotes: Mapping[Line, Priced]
    revaluation: Callable[[Line, float | None], Revaluation]
    total_error: float
    errors: tuple[type[Exception], ...] = field(default=(InvalidRequest, PricingError), init=False)
    codec: Codec = field(default=codec_of(list[Subtask[Explained | Problem]]), init=False)

    @contextmanager
    def opened(self, keys: Sequence[Line]) -> Iterator[Callable[[Line], Program[Explained | Problem]]]:
        yield self._program

    def failed(self, key: Line, error: InvalidRequest | PricingError) -> Explained | Problem:
        return problem_of(key, error)

    def cost(self, answer: Explained | Problem) -> float:
        return 2 * LINE_NANOSECONDS + (answer.work if isinstance(answer, Explained) else 0.0)

    @cached_property
    def _shared_budget(self) -> float:
        return (_ANY_BOOK + _ALL_QUOTES * sum(each.cold_work for each in self.quotes.values())) / len(self.quotes)

    def _program(self, line: Line) -> Program[Explained | Problem]:
        quote, revaluation = self.quotes[line], self.revaluation(line, _SLACK)
        then = self.earlier.of(line, revaluation.request, revaluation.trade)
        events, trades = (
            Interval(then, revaluation.request, revaluation.trade).events(),
            steps(then, revaluation.request, revaluation.trade),
        )
        usual = default_error(max(then.trade.size, quote.size))
        share = self.total_error / (math.sqrt(len(self.quotes)) * line.fx * max(map(abs, line.quantities)) or math.inf)
        aim = _OF_A_PRICE * min(max(quote.result.std_error, share) or usual, usual)
        table, work = yield from self._gains(_Chain(revaluation, trades, line.seed), quote, aim, usual)
        if BookPnl(table).biases.max() > max(usual, quote.errors.bias):  # The move is too large for the short cuts.
            exact = _Chain(self.revaluation(line, None), trades, line.seed)
            table, work = yield from self._gains(exact, quote, aim, usual)
        paid, gains = math.fsum(each.amount or 0.0 for each in events), BookPnl(table)
        values, noise, biases = (np.append(then.fx * each, 0.0) for each in (gains.values, gains.noise, gains.biases))
        values[[_TIME, _PNL]] += then.fx * paid
        values[[_FX, _PNL]] += (line.fx - then.fx) * (quote.result.price + paid)
        noise[[_FX, _PNL]] = np.hypot(noise[[_FX, _PNL]], (line.fx - then.fx) * quote.result.std_error)
        values[_PAID] = line.fx * paid
        return Explained(values, noise, biases, events, work)

    def _gains(self, chain: "_Chain", quote: Priced, aim: float, usual: float) -> Program[tuple[Grid, float]]:
        """The rows of its steps and of the whole, and their work. Whatever that is, each gets to the `usual` error."""
        if (known := chain.known()) is not None:
            return exactly(known, np.zeros(known.size)), 0.0
        points, table = _FIRST_POINTS, (yield from chain.run(_FIRST_POINTS, list(range(_PNL + 1)), essential=True))
        assert table is not None
        work, budget = points * chain.cost(range(_PNL + 1)), _QUOTES * quote.cold_work + self._shared_budget
        rest = int(BookPnl(table).noise[:_PNL].argmax())
        while True:
            *causes, noise = BookPnl(table).noise.tolist()
            affordable = max((budget - work) / chain.cost([_PNL]), points)
            loose = _LOOSER * max(aim, _UNAFFORDABLE * noise * (points / affordable) ** (1 / _BY_SOBOL))
            again = [*(at for at, each in enumerate(causes) if at != rest and each > loose), _PNL]
            wanted = min(points * (noise / aim) ** _BY_SOBOL, (budget - work) / chain.cost(again))
            wanted = max(wanted, 2 * points * (noise / usual) ** 2 * (noise > usual))
            if noise <= aim or (wanted := min(wanted, _MOST_GROWTH * points, chain.most_points)) < 1.3 * points:
                return table, work
            points = max(2 ** round(math.log2(wanted)), 2 * points)
            if (tighter := (yield from chain.run(points, again, essential=False))) is None:
                return table, work
            table, work = _with_rest(table, again, tighter, rest), work + points * chain.cost(again)


def _with_rest(table: Grid, again: Sequence[int], tighter: Grid, rest: int) -> Grid:
    """Some rows are replaced, and the noisiest step becomes what the others leave of the whole."""
    table = table.copy()
    table[again] = tighter
    signed = [*range(REPLICATES), PROBED]
    table[rest, signed] += (table[_PNL] - table[:_PNL].sum(0))[signed]
    table[rest, UNSEEN] = table[:, UNSEEN].sum() - table[rest, UNSEEN]
    return table


class _Chain:
    """The cases of a line's steps, each once."""

    def __init__(self, revaluation: Revaluation, trades: Sequence[Trade], seed: int) -> None:
        self._revaluation, self._seed = revaluation, seed
        distinct = {id(trade): trade for trade in reversed(trades)}
        self._cases: list[PricingCase] = [
            revaluation.today if each is revaluation.trade else revaluation.case(each) for each in distinct.values()
        ]
        places = [list(distinct).index(id(trade)) for trade in trades]
        self._pairs = [*pairwise(places), (places[0], places[-1])]
        self._whole = any(case.policy for case in self._cases)
        """The choice to exercise at once needs all the points together."""
        self.most_points = _MOST_POLICY_POINTS if self._whole else math.inf

    @cached_property
    def _path_cost(self) -> float:
        return _BLURRED_PATH * max(Valuation(case, Plan()).cost for case in (self._cases[0], self._cases[-1]))

    def cost(self, steps: Iterable[int]) -> float:
        """Modelled nanoseconds for one point of every replicate."""
        return REPLICATES * self._path_cost * len({place for at in steps for place in self._pairs[at]})

    def known(self) -> Row | None:
        values = []
        for case in self._cases:
            if (value := self._revaluation.known(case)) is None:
                return None
            values.append(value)
        return np.array([values[other] - values[one] for one, other in self._pairs])

    def run(self, points: int, steps: Sequence[int], essential: bool) -> Program[Grid | None]:
        """The rows of some steps, on draws of their own, so that a run that was noisy by chance leaves no trace."""
        slices = power_of_two(max(points * self.cost(steps) / (4 * SLICE_NANOSECONDS), 1))
        slices = 1 if self._whole else min(slices, MAX_SLICES, points)
        run = partial(self._rows, [self._pairs[at] for at in steps], points, points // slices)
        outcome = yield Round(slices, run, partial(np.sum, axis=0), essential)
        return outcome.values if outcome else None

    def _rows(self, pairs: Sequence[tuple[int, int]], total: int, count: int, index: int) -> Grid:
        moving = [at for at, (one, other) in enumerate(pairs) if one != other]
        used = sorted({place for at in moving for place in pairs[at]})
        own = [(used.index(pairs[at][0]), used.index(pairs[at][1])) for at in moving]
        points = Points(stream(self._seed, "since", total), index * count, count, total)
        pnls = self._revaluation.differences.between([self._cases[at] for at in used], own, points)
        for failure in filter(None, (each.failure for each in pnls)):
            raise PricingError(failure)
        rows = np.zeros((len(pairs), COLUMNS))
        rows[moving] = rows_of(pnls)
        return rows
