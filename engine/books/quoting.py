"""The quotes of a book's lines, as a family of subprograms that share their calls to the store of anchors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.books.greeks import summed_greeks
from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, in_book, renumbered
from requote.engine.books.shifts import takes_skew
from requote.engine.books.sums import Sources
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.codec import Codec, codec_of
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Program
from requote.engine.numerics.subprograms import Subtask
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.pricing.greek_report import shaped
from requote.engine.products.linear import is_lasting
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.figures import DIMENSIONS, flattened
from requote.engine.spec.method import Accuracy, Greek
from requote.engine.spec.plan import Plan
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Notice, QuoteResult
from requote.engine.statistics.run import FIRST_SAMPLES, default_error
from requote.engine.variance.valuation import Valuation

ROUGH = 10
"""A rough quote has this many times the default error."""
LINE_NANOSECONDS = 1e6
"""The modelled cost of a line beside that of its paths."""
_ALLOWANCES = 8
"""A book's lines share what so many single quotes may spend on the Greeks of cheap prices."""

T = TypeVar("T")
QuoteOf = Callable[[QuoteRequest, Trade], BaseQuote]


class AnchorStore(Protocol):
    """Where a book's slices find and leave the anchors of many trades at once."""

    def read(self, trades: Sequence[str]) -> Mapping[str, Sequence[Anchor]]:
        """Each trade's anchors as they were when this job first asked for them, whoever asks and however often."""

    def write(self, anchors: Sequence[Anchor]) -> None:
        """Keep these new ones, of trades that have been read."""


class PinnedAnchors:
    """The `AnchorStore` of a job in the process that keeps the anchors."""

    def __init__(self, pinned: Mapping[str, list[Anchor]], keep: Callable[[Sequence[Anchor]], None]) -> None:
        self._pinned, self._keep = pinned, keep

    def read(self, trades: Sequence[str]) -> Mapping[str, Sequence[Anchor]]:
        return self._pinned

    def write(self, anchors: Sequence[Anchor]) -> None:
        self._keep(anchors)


@dataclass(frozen=True)
class Priced:
    """A line's quote, and what else the sums and the scenarios need to know of it."""

    result: QuoteResult
    greek_errors: dict[Greek, dict[int, ErrorParts]]
    """Those of the figures that have any, by their number among the result's when those are `flattened`."""
    kind: str
    """Lines of one kind are taken to have biases of one sign."""
    size: float
    path_cost: float
    """The modelled nanoseconds of one path."""
    case_size: int
    steps_per_year: int | None
    by_formula: bool
    early_exercise: bool
    cold_work: float = 0.0
    """About the modelled nanoseconds of a quote with no anchor."""
    skewless: tuple[int, ...] = ()
    """Its assets whose volatilities matter, and can't take a scenario's skew."""
    next_time: float = 0.0
    """The first at which it observes or pays anything."""
    hurried: bool = False
    """It was wound up for lack of time."""

    @property
    def errors(self) -> ErrorParts:
        assert self.result.error_parts
        return self.result.error_parts

    @property
    def sources(self) -> Sources:
        return Sources.of(self.kind, self.result.anchor)

    @property
    def work(self) -> float:
        """The modelled nanoseconds of its paths, or of the least run."""
        return max(self.result.paths, FIRST_SAMPLES) * self.path_cost

    def figures(self, greeks: Sequence[Greek]) -> tuple[Row, Grid]:
        """The values of its price and of these Greeks, in the order of `figures_of`; and their errors' parts."""
        found = [(self.result.price, self.errors)]
        for greek in summed_greeks(greeks):
            for number, (_, each) in enumerate(flattened(getattr(self.result.greeks, greek))):
                found.append((each.value, self.greek_errors[greek][number] if each.std_error else ErrorParts()))
        return np.array([value for value, _ in found]), np.array([list(vars(errors).values()) for _, errors in found])


@dataclass
class LineQuotes(ABC, Generic[T]):
    """What the `SubprogramFamily` of any pass over some lines has."""

    market: SharedMarket
    quote_of: QuoteOf
    store: AnchorStore | None
    accuracies: Mapping[Line, Accuracy | None]
    """A line with None gets a rough quote."""
    lines: int
    """The whole book has so many."""
    max_seconds: float
    errors: tuple[type[Exception], ...] = field(default=(InvalidRequest, PricingError), init=False)
    _new_anchors: list[Anchor] = field(default_factory=list, init=False)

    @contextmanager
    def opened(self, keys: Sequence[Line]) -> Iterator[Callable[[Line], Program[T]]]:
        quotes = {}
        for line in keys:
            may_pause()
            with suppress(*self.errors):  # Its program raises the error again.
                quotes[line] = self._quote(line)
        trades = [quote.key for quote in quotes.values() if quote.key]
        anchors = self.store.read(trades) if self.store and trades else {}

        def program(line: Line) -> Program[T]:
            quote = quotes.pop(line, None) or self._quote(line)
            return (yield from self._program(line, quote, anchors.get(quote.key or "", ())))

        self._new_anchors = []
        yield program
        if self.store and self._new_anchors:
            self.store.write(self._new_anchors)

    @abstractmethod
    def _program(self, line: Line, quote: BaseQuote, anchors: Sequence[Anchor]) -> Program[T]:
        """It adds to `_new_anchors`."""

    def _quote(self, line: Line) -> BaseQuote:
        request = self.market.with_greeks(self.market.quote(line.data, line.assets))
        trade = resolve(request, request.history, read=self.market.resolved)
        accuracy = self.accuracies[line] or Accuracy(std_error=ROUGH * default_error(trade.size))
        quote = self.quote_of(request.model_copy(update={"accuracy": accuracy}), trade)
        quote.allowance = min(_ALLOWANCES / self.lines, 1.0)
        quote.proxy_seconds = self.max_seconds / self.lines if self.store else 0.0
        return quote


class Quotes(LineQuotes[Priced | Problem]):
    """Each line's quote, or why it has none."""

    codec: Codec = codec_of(list[Subtask[Priced | Problem]])

    def _program(self, line: Line, quote: BaseQuote, anchors: Sequence[Anchor]) -> Program[Priced | Problem]:
        finished = yield from quote.program(line.seed, anchors)
        self._new_anchors += filter(None, [finished.anchor])
        return priced(quote, finished, line)

    def failed(self, key: Line, error: InvalidRequest | PricingError) -> Priced | Problem:
        return problem_of(key, error)

    def cost(self, answer: Priced | Problem) -> float:
        if isinstance(answer, Problem):
            return LINE_NANOSECONDS
        return math.inf if answer.early_exercise else LINE_NANOSECONDS + answer.result.paths * answer.path_cost


def problem_of(line: Line, error: InvalidRequest | PricingError) -> Problem:
    return Problem.of(in_book(error, line.assets) if isinstance(error, InvalidRequest) else error)


def priced(quote: BaseQuote, finished: Finished[QuoteResult], line: Line) -> Priced:
    result, trade, steps = finished.result, quote.trade, finished.result.method.steps_per_year
    case, contract = PricingCase(trade, time_grid(trade, steps)), trade.contract
    errors = {greek: [each.errors for each in found] for greek, found in finished.greeks.items() if greek in DIMENSIONS}
    warnings = [Notice(code=each.code, message=renumbered(each.message, line.assets)) for each in result.warnings]
    path_cost = Valuation(case, Plan()).cost
    return Priced(
        result=result.model_copy(update={"warnings": warnings}),
        greek_errors={
            greek: {number: each for number, (_, each) in enumerate(flattened(nested)) if each.total}
            for greek, nested in shaped(errors, ErrorParts(), case, quote.request).items()
        },
        kind=f"{trade.product.type} {getattr(trade.product, 'option', '')} {trade.model.type}",
        size=trade.size,
        path_cost=path_cost,
        case_size=case.dynamics.size,
        steps_per_year=steps,
        by_formula=bool(result.method.closed_form),
        early_exercise=trade.product.early_exercise,
        cold_work=finished.anchor.accounts.cold_work if finished.anchor else result.paths * path_cost,
        skewless=tuple(at for at in range(trade.market.assets) if case.random and not takes_skew(trade, at)),
        next_time=math.inf if is_lasting(contract) else min([*contract.times[:1].tolist(), *contract.payments]),
    )
