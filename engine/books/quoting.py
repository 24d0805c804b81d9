"""The quotes of a book's lines, run as one program.

A slice takes several lines and runs their own programs as far as it can afford, which for most is to the end. What is
left of a large one is its journal. Any process can rebuild it from that, and run a slice of its next round.
"""

import json
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

from requote.engine.anchors.anchor import Anchor
from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, in_book, renumbered
from requote.engine.books.packing import as_part, merge_parts, pack, read_array, read_parts, unpack, write_array
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import MAX_SLICES, SLICE_NANOSECONDS, Count, Deadline, Outcome, Program, Round
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.method import Accuracy
from requote.engine.spec.plan import Plan
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import QuoteResult
from requote.engine.statistics.run import default_error
from requote.engine.variance.valuation import Valuation

ROUGH = 10
"""A rough quote has this many times the default error."""
_MOST_TOGETHER, _LINES_A_ROUND = 24, 768
"""New lines in a slice, which share its calls to the store; and in a round, after which progress is told."""
_FIRST_LINES = 8
"""The first round has so many, each alone in its slice. What they cost tells how many of the next may share one."""
_SHARED_NANOSECONDS, _LINE_NANOSECONDS = 5 * SLICE_NANOSECONDS, 1e6
"""The modelled cost of the lines that share a slice, which a deadline may waste; and a line's beside its paths."""
_ALONE, _MANY_LINES = 48, 16
"""With so many lines to keep the workers busy, a slice itself runs up to `_ALONE` slices of their larger rounds."""
_KEPT_PROGRAMS = 4
_UNKNOWN_BIAS = 0.5
"""The most of its error that a quote gives to its grid. Only its anchor tells the true share."""
_PART, _OPEN, _PRICED, _FAILED = b"part", b"open", b"priced", b"failed"

QuoteOf = Callable[[QuoteRequest, Trade], BaseQuote]


class Shelf(Protocol):
    """Where a book's slices find and leave the anchors of many trades at once."""

    def read(self, trades: Sequence[str]) -> Mapping[str, Sequence[Anchor]]:
        """Each trade's anchors as they were when this job first asked for them, whoever asks and however often."""

    def write(self, anchors: Sequence[Anchor]) -> None:
        """Keep these new ones, of trades that have been read."""


class Priced(NamedTuple):
    """A line's quote, and what the sums and the scenarios need to know of it."""

    price: float
    std_error: float
    anchor: tuple[str, int, float] | None
    """The trade, the seed and the price of the anchor that it used."""
    from_anchor: float
    """How far the price moves with one standard error of that. An expansion's errors are all its anchor's."""
    bias: float
    """What the error allows for its grid or its exercise policy."""
    kind: str
    """Lines of one kind are taken to have biases of one sign."""
    size: float
    paths: int
    path_cost: float
    """Modelled nanoseconds."""
    case_size: int
    steps_per_year: int | None
    by_formula: bool
    early_exercise: bool
    converged: bool
    hurried: bool
    """It was wound up for lack of time."""
    result: bytes
    """The `QuoteResult`, as JSON."""


@dataclass(eq=False)
class _Task:
    line: Line
    accuracy: Accuracy | None
    """None for a rough quote."""
    journal: list[bytes] = field(default_factory=list)
    slices: int = 0
    """Of the round that it stands at; 0 if it has not begun."""
    parts: dict[int, bytes] = field(default_factory=dict)
    """The finished slices of that round, by index."""


Ended = dict[Line, Priced | Problem]
"""A line that has no estimate yet is missing."""
_Slice = tuple[list[_Task], Callable[[], list[bytes]]]


class _Quoting:
    """A line's program, and the rounds that it has had."""

    def __init__(self, quote: BaseQuote, seed: int, anchors: Sequence[Anchor]) -> None:
        self.quote, self._program = quote, quote.program(seed, anchors)
        self.journal: list[Row | None] = []
        self.now: Round | Finished[QuoteResult]
        self._go_on(None)

    def send(self, values: Row | None) -> None:
        self.journal.append(None if values is None else values.copy())
        self._go_on(None if values is None else Outcome(values, 0.0))

    def run_alone(self, parts: list[bytes], budget: int, hurried: bool) -> None:
        """Go on from the `parts` of its round, as far as a `budget` of slices allows, or if `hurried` to its end."""
        while isinstance(work := self.now, Round):
            if parts:
                values, parts = work.merge(list(map(read_array, parts))), []
            elif hurried and not work.essential:
                values = None
            elif not hurried and work.slices > 1 and (budget := budget - work.slices) < 0:
                return
            else:
                values = work.merge([work.run(index) for index in range(work.slices)])
            self.send(values)

    def _go_on(self, outcome: Outcome | None) -> None:
        try:
            self.now = self._program.send(outcome)
        except StopIteration as stop:
            self.now = stop.value


class Quotes:
    """Prices lines, in as many passes as their targets take."""

    def __init__(self, market: SharedMarket, quote_of: QuoteOf, shelf: Shelf | None) -> None:
        self._market, self._quote_of, self._shelf = market, quote_of, shelf
        self._kept: dict[_Task, _Quoting] = {}
        self.interrupted: dict[Line, _Task] = {}
        """The quotes that a deadline cut short, as they stood before they were wound up."""

    def first(self, wanted: Mapping[Line, Accuracy | None], deadline: Deadline) -> Program[Ended]:
        """Lines that have not begun at halfway get a first estimate, since one without any leaves the book no total."""
        return self._run([_Task(*each) for each in wanted.items()], "positions", deadline, needed=True)

    def again(self, wanted: Mapping[Line, Accuracy], deadline: Deadline) -> Program[Ended]:
        return self._run([_Task(*each) for each in wanted.items()], "total", deadline, needed=False)

    def resume(self, deadline: Deadline) -> Program[Ended]:
        """Go on with the quotes that an earlier deadline cut short."""
        tasks, self.interrupted = list(self.interrupted.values()), {}
        return self._run(tasks, "positions", deadline, needed=False)

    def _run(self, tasks: list[_Task], stage: str, deadline: Deadline, needed: bool) -> Program[Ended]:
        """At the deadline the tasks that have begun are wound up, and so are the others if they are `needed`."""
        waiting, ended, hurried, together = deque(tasks), Ended(), False, 0
        most_together = min(math.ceil(len(tasks) * _MOST_TOGETHER / _LINES_A_ROUND), _MOST_TOGETHER)
        total = sum(len(task.line.quantities) for task in tasks)
        while waiting:
            early = needed and sum(not task.slices for task in waiting) > 1
            due = Deadline.OVERTIME if hurried else Deadline.HALFWAY if early else deadline
            slices = self._next_slices(waiting, min(together, most_together), hurried)
            progress = Count(stage, sum(len(line.quantities) for line in ended), total)
            run = partial(_run_slice, slices)
            outcome = yield Round(len(slices), run, merge_parts, progress=progress, deadline=due, divisible=True)
            in_time = _take_in_round(slices, outcome, ended)
            taken = dict.fromkeys(task for tasks, _ in slices for task in tasks)
            waiting += [task for task in taken if task.line not in ended]
            together = _fitting_a_slice([ended.get(task.line) for task in taken])
            if not in_time:
                if hurried:
                    break
                self.interrupted |= {task.line: replace(task) for task in waiting}
                waiting, hurried = deque(task for task in waiting if needed or task.slices), True
        for line, end in ended.items():
            if not (isinstance(end, Priced) and end.hurried):
                self.interrupted.pop(line, None)
        return ended

    def _next_slices(self, waiting: deque[_Task], together: int, hurried: bool) -> list[_Slice]:
        """`together` is 0 while nothing is known of what the lines cost."""
        slices, lines = list[_Slice](), 0
        budget = _ALONE if len(waiting) >= _MANY_LINES else 0
        while waiting and len(slices) < MAX_SLICES and lines < (_LINES_A_ROUND if together else _FIRST_LINES):
            tasks = [task := waiting.popleft()]
            while waiting and not waiting[0].slices and not task.slices and len(tasks) < together:
                tasks.append(waiting.popleft())
            lines += len(tasks)
            missing = [index for index in range(task.slices) if index not in task.parts]
            if missing and (task.parts or task.slices > budget) and not hurried:
                slices += [(tasks, partial(self._part, task, index)) for index in missing]
            else:
                slices.append((tasks, partial(self._advance, tasks, budget // len(tasks), hurried)))
        return slices

    def _part(self, task: _Task, index: int) -> list[bytes]:
        """One slice of a large line's round."""
        try:
            (begin,) = self._openers([task])
            quoting = begin()
            self._keep(task, quoting)
            assert isinstance(quoting.now, Round)
            return [pack([_PART, b"%d" % index, write_array(quoting.now.run(index))])]
        except (InvalidRequest, PricingError) as error:
            return [_failure(error, task.line)]

    def _advance(self, tasks: list[_Task], budget: int, hurried: bool) -> list[bytes]:
        replies, anchors = [], list[Anchor]()
        for task, begin in zip(tasks, self._openers(tasks), strict=True):
            may_pause()
            try:
                quoting = begin()
                parts = [task.parts[index] for index in range(task.slices)] if len(task.parts) == task.slices else []
                quoting.run_alone(parts, budget, hurried)
                if isinstance(quoting.now, Round):
                    self._keep(task, quoting)
                    new = (b"" if each is None else write_array(each) for each in quoting.journal[len(task.journal) :])
                    replies.append(pack([_OPEN, b"%d" % quoting.now.slices, *new]))
                else:
                    cut_short = any(each is None for each in quoting.journal)
                    priced = _priced(quoting.quote, quoting.now, task.line, cut_short)
                    replies.append(pack([_PRICED, json.dumps(priced[:-1]).encode(), priced.result]))
                    anchors += filter(None, [quoting.now.anchor])
            except (InvalidRequest, PricingError) as error:
                replies.append(_failure(error, task.line))
        if self._shelf and anchors:
            self._shelf.write(anchors)
        return replies

    def _openers(self, tasks: list[_Task]) -> Iterator[Callable[[], _Quoting]]:
        """For each task, what gives its program at the end of its journal, or raises. All anchors are read at once."""
        quotes: dict[_Task, BaseQuote | InvalidRequest] = {}
        kept = {task: self._kept.pop(task) for task in tasks if task in self._kept}
        for task in tasks:
            may_pause()
            if task not in kept or len(kept[task].journal) > len(task.journal):
                try:
                    quotes[task] = self._quote(task)
                except InvalidRequest as error:
                    quotes[task] = error
        trades = [quote.key for quote in quotes.values() if isinstance(quote, BaseQuote) and quote.key]
        anchors = self._shelf.read(trades) if self._shelf and trades else {}

        def begin(task: _Task) -> _Quoting:
            if isinstance(quote := quotes.pop(task, None), InvalidRequest):
                raise quote
            quoting = _Quoting(quote, task.line.seed, anchors.get(quote.key or "", ())) if quote else kept[task]
            for entry in task.journal[len(quoting.journal) :]:
                quoting.send(read_array(entry) if entry else None)
            return quoting

        return (partial(begin, task) for task in tasks)

    def _quote(self, task: _Task) -> BaseQuote:
        request = self._market.quote(task.line.data, task.line.assets)
        trade = resolve(request, request.history)
        accuracy = task.accuracy or Accuracy(std_error=ROUGH * default_error(trade.size))
        return self._quote_of(request.model_copy(update={"accuracy": accuracy}), trade)

    def _keep(self, task: _Task, quoting: _Quoting) -> None:
        self._kept[task] = quoting
        if len(self._kept) > _KEPT_PROGRAMS:
            del self._kept[next(iter(self._kept))]


def _run_slice(slices: Sequence[_Slice], index: int) -> Row:
    return as_part(slices[index][1]())


def _take_in_round(slices: Sequence[_Slice], outcome: Outcome | None, ended: Ended) -> bool:
    """Note the replies of the slices that finished, and return whether all did."""
    replies = read_parts(outcome.values) if outcome else [[] for _ in slices]
    for (tasks, _), own in zip(slices, replies, strict=True):
        for task, reply in zip(tasks, own, strict=False):
            if end := _take_in(task, *unpack(reply)):
                ended[task.line] = end
    return all(replies)


def _fitting_a_slice(ends: Sequence[Priced | Problem | None]) -> int:
    """How many lines like these may share a slice. One that has not ended, or has early exercise, fills one."""

    def cost(end: Priced | Problem | None) -> float:
        if isinstance(end, Priced) and not end.early_exercise:
            return _LINE_NANOSECONDS + end.paths * end.path_cost
        return _LINE_NANOSECONDS if isinstance(end, Problem) else _SHARED_NANOSECONDS

    return math.ceil(_SHARED_NANOSECONDS * len(ends) / sum(map(cost, ends)))


def _take_in(task: _Task, word: bytes, first: bytes, *rest: bytes) -> Priced | Problem | None:
    """Note a slice's reply, and return how the line ended, if it has."""
    if word == _PRICED:
        return Priced._make([*json.loads(first), *rest])
    if word == _FAILED:
        return Problem.model_validate_json(first)
    if word == _PART:
        task.parts = task.parts | {int(first): rest[0]}
    else:
        task.journal, task.slices, task.parts = [*task.journal, *rest], int(first), {}
    return None


def _failure(error: InvalidRequest | PricingError, line: Line) -> bytes:
    problem = Problem.of(in_book(error, line.assets) if isinstance(error, InvalidRequest) else error)
    return pack([_FAILED, problem.model_dump_json().encode()])


def _priced(quote: BaseQuote, finished: Finished[QuoteResult], line: Line, hurried: bool) -> Priced:
    result, trade, steps = finished.result, quote.trade, finished.result.method.steps_per_year
    case, used, noise = PricingCase(trade, time_grid(trade, steps)), result.anchor, result.std_error
    if result.bounds:
        noise = result.bounds.lower.std_error
    elif finished.anchor:
        noise = finished.anchor.std_error
    elif quote.chooses_grid:
        noise *= math.sqrt(1 - _UNKNOWN_BIAS**2)
    return Priced(
        price=result.price,
        std_error=result.std_error,
        anchor=(used.id, used.seed, used.price) if used else None,
        from_anchor=(noise if used.used_as == "expansion" else used.beta * used.std_error) if used else 0.0,
        bias=math.sqrt(max(result.std_error**2 - noise**2, 0.0)),
        kind=f"{trade.product.type} {getattr(trade.product, 'option', '')} {trade.model.type}",
        size=trade.size,
        paths=result.paths,
        path_cost=Valuation(case, Plan()).cost,
        case_size=case.dynamics.size,
        steps_per_year=steps,
        by_formula=bool(result.method.closed_form),
        early_exercise=trade.product.early_exercise,
        converged=result.converged,
        hurried=hurried,
        result=renumbered(result.model_dump_json(), line.assets).encode(),
    )
