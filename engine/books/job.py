"""A book's job: quote its lines, tighten those that the total's target needs, run its scenarios, and write it up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.books.earlier import Earlier
from requote.engine.books.explaining import Explained, Explanations, of_book
from requote.engine.books.greeks import TotalGreeks
from requote.engine.books.lines import Line, give_seeds, net
from requote.engine.books.market import SharedMarket, in_currencies
from requote.engine.books.pnl import Revaluation
from requote.engine.books.quoting import AnchorStore, Priced, QuoteOf, Quotes
from requote.engine.books.report import (
    level_notices,
    missed_gains,
    position_notices,
    position_result,
    scenario_notices,
    scenario_results,
    tail_results,
    unexplained_notice,
)
from requote.engine.books.request import MAX_POSITIONS, BookRequest
from requote.engine.books.risk import rank
from requote.engine.books.scenarios import Scenarios
from requote.engine.books.stresses import Stresses
from requote.engine.books.sums import Summands, added_up
from requote.engine.books.targets import Targets, tighter_errors
from requote.engine.cases.trade import resolve
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Deadline, Program, time_is_left
from requote.engine.numerics.subprograms import Subprograms
from requote.engine.pricing.answer import Finished
from requote.engine.products.scripting.syntax import RIGHTS
from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import invalid
from requote.engine.spec.method import Accuracy, Greek
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Estimate
from requote.engine.statistics.run import default_error

MAX_REVALUATIONS = 5_000_000
"""Positions × scenarios. The first pass takes a core about a quarter of an hour for these."""
_REVALUATIONS_A_QUOTE = 20
"""About so many of those take as long as a position's quote."""
_MOST_PASSES = 5
_LEAST_FOR_A_GAIN = 0.1
"""Of the total's default error. A gain near zero can't be had to a share of itself."""

Ended = dict[Line, Priced | Problem]
"""A line that has no estimate yet is missing."""


def work_of(request: BookRequest) -> int:
    """About how many quotes the book is worth, up to the largest batch. With early exercise each scenario is one."""
    products = [each.get("product") for each in cast(list[dict[str, Any]], request.positions)]
    exercised = sum(_seems_exercised(each) for each in products if isinstance(each, dict))
    revaluations = len(request.scenarios) * (exercised + (len(products) - exercised) / _REVALUATIONS_A_QUOTE)
    return min(len(products) * (2 if request.since else 1) + math.ceil(revaluations), MAX_POSITIONS)


def _seems_exercised(product: dict[str, Any]) -> bool:
    """From its terms as they were sent, since a position's are only validated when it is valued."""
    has_rights = product.get("issuer_call") or any(right in str(product.get("code")) for right in RIGHTS)
    return bool(has_rights) or product.get("type") in ("american", "bermudan")


class Book:
    """Raises `InvalidRequest` for a fault in anything but a position's own terms."""

    def __init__(self, request: BookRequest, quote_of: QuoteOf) -> None:
        self._request, self._quote_of = request, quote_of
        if (count := len(request.positions) * len(request.scenarios)) > MAX_REVALUATIONS:
            raise invalid("scenarios", f"Positions × scenarios are {count:,}, and the limit is {MAX_REVALUATIONS:,}.")
        if request.value_at_risk and not request.scenarios:
            raise invalid("value_at_risk", "It is taken from the scenarios, and there are none.")
        self._market = SharedMarket(request)
        self._entries, self._lines = net(request, self._market)
        self._scenarios = Scenarios(request.scenarios, self._market, self._lines)
        self._earlier = Earlier(request, self._market) if request.since else None
        self._greeks = TotalGreeks(request, self._market, self._lines)
        self._targets, self._passes = Targets(request.accuracy, self._greeks), 0
        self._quotes: Subprograms[Line, Priced | Problem]
        """The latest pass over the lines."""
        self.anchor_store: AnchorStore | None = None
        """Set it before the program starts. Without one, every line runs cold."""

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[BookResult]]:
        give_seeds(self._lines, seed)
        ended, stresses = Ended(), None
        # The scenarios and the explanation need the positions' quotes, and are sure of half the time.
        needed_for_more, explained = bool(len(self._scenarios) or self._earlier), dict[Line, Explained | Problem]()
        deadline = Deadline.HALFWAY if needed_for_more else Deadline.LIMIT
        self._begin_pass({line: self._targets.first(line) for line in self._lines}, "positions")
        yield from self._quote(ended, deadline, needed=True)  # A line without any estimate leaves the book no total.
        if needed_for_more and self._is_whole(ended):
            yield from self._tighten(ended, Deadline.HALFWAY)
        if self._earlier:
            explained = yield from self._explain(self._earlier, self._priced(ended))
        if len(self._scenarios):
            stresses = yield from self._stress(ended)
        yield from self._tighten(ended, Deadline.LIMIT)
        if stresses and stresses.hurried and (yield from time_is_left()):
            again = yield from self._stress(ended)
            stresses = again if again and again.converged else stresses
        return Finished(self._result(seed, ended, stresses, explained))

    def _begin_pass(self, accuracies: Mapping[Line, Accuracy | None], stage: str) -> None:
        family = Quotes(
            self._market, self._quote_of, self.anchor_store, accuracies, len(self._lines), self._request.max_seconds
        )
        self._quotes = Subprograms(family, {line: len(line.quantities) for line in accuracies}, stage)

    def _quote(self, ended: Ended, deadline: Deadline, needed: bool = False) -> Program[None]:
        """Go on with the latest pass, and keep the better of each line's quotes."""
        for line, new in (yield from self._quotes.run(deadline, needed)).items():
            if isinstance(new, Priced):
                new, old = replace(new, hurried=line in self._quotes.unfinished), ended.get(line)
                if isinstance(old, Priced) and not _is_better(new, old):
                    continue
            ended[line] = new

    def _tighten(self, ended: Ended, deadline: Deadline) -> Program[None]:
        """Finish the quotes that were cut short, and quote again those that the total's target needs."""
        if self._quotes.unfinished and (yield from time_is_left(deadline)):
            yield from self._quote(ended, deadline)
        while self._passes < _MOST_PASSES and not self._quotes.unfinished:
            priced = self._priced(ended)
            total = self._total(priced)
            target = self._targets.of_total(total)
            if not target or total.std_error <= target or not (yield from time_is_left(deadline)):
                break
            self._passes += 1
            errors = np.array([abs(line.weight) * each.result.std_error for line, each in priced.items()])
            tighter = tighter_errors(
                errors, np.array([each.work for each in priced.values()]), total.std_error / target
            )
            wanted = {
                line: self._targets.at(line, new / abs(line.weight))
                for line, old, new in zip(priced, errors, tighter.tolist(), strict=True)
                if new < old
            }
            self._begin_pass(wanted, "total")
            yield from self._quote(ended, deadline)

    def _priced(self, ended: Ended) -> dict[Line, Priced]:
        return {line: each for line in self._lines if isinstance(each := ended.get(line), Priced)}

    def _is_whole(self, ended: Ended) -> bool:
        """Whether every position has a price. A sum over some of them would pass for the total."""
        return all(isinstance(each.line, Line) and isinstance(ended.get(each.line), Priced) for each in self._entries)

    def _summands(self, priced: Mapping[Line, Priced], greeks: Sequence[Greek] = ()) -> Summands:
        """With the book's Greeks, or with none."""
        summands = []
        for line, each in priced.items():
            may_pause()
            values, errors = each.figures(greeks)
            figures = self._greeks.figures_of(line) if greeks else np.zeros(1, np.int64)
            sources = np.array([each.sources]).repeat(values.size, 0)
            summands.append(Summands(figures, line.weight * values, line.weight * errors, sources))
        return Summands.joined(summands)

    def _total(self, priced: Mapping[Line, Priced]) -> Estimate:
        return added_up(self._summands(priced)).total

    def _revaluation(self, priced: Mapping[Line, Priced], line: Line, near: bool) -> Revaluation:
        request = self._market.quote(line.data, line.assets)
        trade = resolve(request, request.history, read=self._market.resolved)
        return Revaluation(request, trade, priced[line], self._quote_of, near)

    def _explain(self, earlier: Earlier, priced: Mapping[Line, Priced]) -> Program[dict[Line, Explained | Problem]]:
        error = min(self._total(priced).std_error, _usual_error(priced))
        family = Explanations(earlier, priced, partial(self._revaluation, priced), error)
        weights = {line: len(line.quantities) for line in priced}
        return Subprograms(family, weights, "explanation").run(Deadline.LIMIT)

    def _stress(self, ended: Ended) -> Program[Stresses | None]:
        if not self._is_whole(ended):
            return None
        priced, ranks = (
            self._priced(ended),
            [rank(level, len(self._scenarios)) for level in self._request.value_at_risk],
        )
        stresses = Stresses(self._scenarios, priced, partial(self._revaluation, priced), ranks)
        least = _usual_error(priced) * (_LEAST_FOR_A_GAIN if ranks else 1.0)
        target = self._targets.of_total(self._total(priced))
        stresses.converged = yield from stresses.run(target, least, self._request.accuracy.paths)
        return stresses

    def _result(
        self, seed: int, ended: Ended, stresses: Stresses | None, explained: Mapping[Line, Explained | Problem]
    ) -> BookResult:
        whole = self._is_whole(ended)
        stresses = stresses if whole else None
        request, priced = self._request, self._priced(ended)
        positions = [position_result(entry, ended, explained) for entry in self._entries]
        summands, currencies = self._summands(priced, request.position_greeks), [line.currency for line in priced]
        sums = added_up(summands, self._greeks.count)
        greeks = (
            self._greeks.written(summands, sums, np.array(currencies), request.market)
            if whole and request.greeks
            else None
        )
        missed = self._targets.missed(sums.total, greeks, all(each.result.converged for each in priced.values()))
        faults = list(position_notices(positions, missed + missed_gains(request, stresses)))
        faults += scenario_notices(request, stresses)
        gains = {line: each for line, each in explained.items() if isinstance(each, Explained)}
        if request.since and len(gains) < len(priced):
            faults.append(unexplained_notice([line for line in priced if line not in gains], explained))
        return BookResult(
            total=sums.total if whole else None,
            error_parts=sums.error_parts if whole else None,
            greeks=greeks,
            positions=positions,
            scenarios=scenario_results(request, stresses, timed_out=len(ended) < len(self._lines)),
            value_at_risk=list(tail_results(request, stresses, self._entries)),
            explanation=of_book(gains, priced) if whole and len(gains) == len(priced) else None,
            seed=seed,
            converged=not faults,
            warnings=[
                *faults,
                *self._scenarios.warnings,
                *self._scenarios.skew_notices(priced),
                *level_notices(request),
            ],
            **in_currencies(request.market),
        )


def _usual_error(priced: Mapping[Line, Priced]) -> float:
    """That of the total, if each line had its default."""
    return math.hypot(*(line.weight * default_error(each.size) for line, each in priced.items())) + TINY


def _is_better(new: Priced, old: Priced) -> bool:
    return new.result.std_error < old.result.std_error or (old.hurried and not new.hurried)
