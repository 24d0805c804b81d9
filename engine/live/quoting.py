"""The quotes that give a live book's lines their records."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.anchors.refinement import FOR_A_PROXY
from requote.engine.books.lines import Line
from requote.engine.books.quoting import LINE_NANOSECONDS, ROUGH, LineQuotes, priced, problem_of
from requote.engine.exercise.quote import ExerciseQuote
from requote.engine.live.records import Record, Recorder, is_steady
from requote.engine.numerics.codec import codec_of
from requote.engine.numerics.rounds import Program
from requote.engine.numerics.subprograms import Subtask
from requote.engine.pricing.answer import BaseQuote, Finished
from requote.engine.pricing.proxy.guess import Carried
from requote.engine.pricing.quote import Quote
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.method import Accuracy
from requote.engine.spec.results import QuoteResult
from requote.engine.statistics.run import default_error

_RECORD_NANOSECONDS = 4 * LINE_NANOSECONDS
_GREEK_ROOM = 1.0
"""Held to a cold quote's errors, which are mostly far below the default, notes' vegas took most of the upkeep."""
_SLACK = 1.5
"""A line that a run has left short of its target is run again when its shortfall has grown by this."""


class Order(NamedTuple):
    """For one line to be tightened."""

    line: int
    accuracy: Accuracy | None
    """None for its own."""
    attempts: int


@dataclass
class Records(LineQuotes[float]):
    """A line takes its proxy as it is if that reaches the market, unless it is ordered to be tightened.

    Each answer is the modelled nanoseconds that it took.
    """

    recorder: Recorder
    write: Callable[[Mapping[Line, Record]], None]
    orders: Mapping[Line, Order]
    _new_records: dict[Line, Record] = field(default_factory=dict, init=False)

    codec = codec_of(list[Subtask[float]])

    @contextmanager
    def opened(self, keys: Sequence[Line]) -> Iterator[Callable[[Line], Program[float]]]:
        self._new_records = {}
        with super().opened(keys) as program:
            yield program
        if self._new_records:
            self.write(self._new_records)

    def failed(self, key: Line, error: InvalidRequest | PricingError) -> float:
        self._new_records[key] = Record.of_problem(self.recorder.version, problem_of(key, error))
        return LINE_NANOSECONDS

    def cost(self, answer: float) -> float:
        return answer

    def _quote(self, line: Line) -> BaseQuote:
        quote = super()._quote(line)
        quote.greek_room = _GREEK_ROOM
        return quote

    def _program(self, line: Line, quote: BaseQuote, anchors: Sequence[Anchor]) -> Program[float]:
        order, carried, work = self.orders.get(line), _carried(quote, line, anchors), _RECORD_NANOSECONDS
        if carried and (not order or carried.finished.result.method.closed_form):
            self._new_records[line] = self._record(line, quote, carried, order)
            return work
        if not order and quote.tolerance.std_error and any(each.proxy for each in anchors) and is_steady(quote):
            self._new_records[line] = yield from self._provisional(line, quote, anchors)
            return 2 * work
        new = [carried.finished.anchor] if carried and carried.finished.anchor else []
        runner = self._runner(quote, carried, order, anchors)
        runner.needs_proxy = is_steady(quote)
        # To replace a rough proxy costs four cold quotes, which its later remainders seldom add up to.
        earlier = [each.with_accounts(rough_proxy=False) for each in reduce(keep, new, list(anchors))]
        finished = yield from runner.program(line.seed, earlier, refining=bool(carried))
        new += filter(None, [finished.anchor])
        carried = _carried(quote, line, reduce(keep, new, list(anchors)))
        self._new_anchors += new
        record = self._record(line, quote, carried or finished, order, has_run=True)
        doubtful = quote.key and runner.needs_proxy and finished.result.paths and not (anchors or new)
        self._new_records[line] = replace(record, provisional=bool(doubtful))
        if quote.trade.product.early_exercise and finished.result.paths:
            return math.inf
        return work + (finished.anchor.accounts.work if finished.anchor else 0.0)

    def _provisional(self, line: Line, quote: BaseQuote, anchors: Sequence[Anchor]) -> Program[Record]:
        """For a line that has left its proxy behind: a rough quote, so that the others need not wait for a new one."""
        error = ROUGH * (quote.tolerance.std_error or 0.0)
        runner = self._at(quote, Accuracy(std_error=error))
        runner.proxy_seconds = 0.0
        finished = yield from runner.program(line.seed, anchors)
        result = finished.result
        if finished.anchor and not result.paths:  # It is exact, as when an American is surely exercised.
            self._new_anchors.append(finished.anchor)
        if result.paths and (quote.request.greek_targets or result.std_error > error / ROUGH):
            finished = replace(finished, result=result.model_copy(update={"converged": False}))
        return replace(self._record(line, quote, finished, None), provisional=bool(result.paths))

    def _at(self, quote: BaseQuote, accuracy: Accuracy) -> BaseQuote:
        other = self.quote_of(quote.request.model_copy(update={"accuracy": accuracy}), quote.trade)
        other.allowance, other.greek_room = quote.allowance, quote.greek_room
        return other

    def _runner(
        self, quote: BaseQuote, carried: Carried | None, order: Order | None, anchors: Sequence[Anchor]
    ) -> BaseQuote:
        """A proxy is tightened beyond its targets, as in a refinement, so that the next ticks have room."""
        accuracy = order.accuracy if order else None
        if carried and (target := carried.guess.target):
            greeks = {greek: FOR_A_PROXY * own for greek, own in quote.request.greek_targets.items()}
            std_error = min(FOR_A_PROXY * target, (accuracy and accuracy.std_error) or math.inf)
            accuracy = Accuracy(std_error=std_error, greeks=greeks or None)
        elif order and quote.key and not anchors and (own := (accuracy or quote.tolerance).std_error):
            # A price with a doubtful error bar is no anchor, and more paths may cure that.
            accuracy = Accuracy(std_error=min(own, default_error(quote.trade.size)) / 2 ** (order.attempts - 1))
        return self._at(quote, accuracy) if accuracy else quote

    def _record(
        self,
        line: Line,
        quote: BaseQuote,
        answer: Carried | Finished[QuoteResult],
        order: Order | None,
        has_run: bool = False,
    ) -> Record:
        if isinstance(answer, Carried):
            record = self.recorder.of_guess(answer.guess, priced(quote, answer.finished, line), line.assets)
            if has_run and answer.guess.shortfall > 1:
                record = replace(record, slack=_SLACK * answer.guess.shortfall)
        else:
            record = self.recorder.of_result(quote, priced(quote, answer, line), line.assets)
        return replace(record, attempts=order.attempts if order else 0)


def _carried(quote: BaseQuote, line: Line, anchors: Sequence[Anchor]) -> Carried | None:
    assert isinstance(quote, Quote | ExerciseQuote)
    return quote.carried(line.seed, anchors)
