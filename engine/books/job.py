"""A book's job: quote its lines, tighten those that the total's target needs, run its scenarios, and write it up."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from requote.engine.anchors.anchor import Anchor
from requote.engine.books.greeks import TotalGreeks
from requote.engine.books.lines import Entry, Line, give_seeds, net
from requote.engine.books.market import SharedMarket
from requote.engine.books.notices import book_notices
from requote.engine.books.pnl import Revaluation
from requote.engine.books.quoting import AnchorStore, Priced, QuoteOf, Quotes
from requote.engine.books.request import MAX_POSITIONS, BookRequest
from requote.engine.books.risk import Tail, rank
from requote.engine.books.shifts import Scenarios
from requote.engine.books.stresses import Stresses
from requote.engine.books.sums import Summands, Sums, added_up
from requote.engine.books.targets import Targets, tighter_errors
from requote.engine.numerics.arrays import TINY
from requote.engine.numerics.pauses import may_pause
from requote.engine.numerics.rounds import Deadline, Program, time_is_left
from requote.engine.numerics.subprograms import Subprograms
from requote.engine.pricing.answer import Finished
from requote.engine.products.scripting.syntax import RIGHTS
from requote.engine.spec.books import BookResult, PositionResult, ScenarioResult, ValueAtRisk
from requote.engine.spec.errors import PricingError, invalid
from requote.engine.spec.method import Accuracy, Greek
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import Notice
from requote.engine.statistics.run import default_error

MAX_REVALUATIONS = 5_000_000
"""Positions × scenarios. The first pass takes a core about a quarter of an hour for these."""
_REVALUATIONS_A_QUOTE = 20
"""About so many of those take as long as a position's quote."""
_MOST_PASSES = 5
_NOT_VALUED = Problem.not_valued()
_LEAST_FOR_A_GAIN = 0.1
"""Of the total's default error. A gain near zero can't be had to a share of itself."""

Ended = dict[Line, Priced | Problem]
"""A line that has no estimate yet is missing."""


def work_of(request: BookRequest) -> int:
    """About how many quotes the book is worth, up to the largest batch. With early exercise each scenario is one."""
    products = [each.get("product") for each in cast(list[dict[str, Any]], request.positions)]
    exercised = sum(_seems_exercised(each) for each in products if isinstance(each, dict))
    revaluations = len(request.scenarios) * (exercised + (len(products) - exercised) / _REVALUATIONS_A_QUOTE)
    return min(len(products) + math.ceil(revaluations), MAX_POSITIONS)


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
        # The scenarios need the positions' quotes, and are sure of half the time.
        deadline = Deadline.HALFWAY if len(self._scenarios) else Deadline.LIMIT
        self._begin_pass({line: self._targets.first(line) for line in self._lines}, "positions")
        yield from self._quote(ended, deadline, needed=True)  # A line without any estimate leaves the book no total.
        if len(self._scenarios) and self._is_whole(ended):
            yield from self._tighten(ended, Deadline.HALFWAY)
            stresses = yield from self._stress(ended)
        yield from self._tighten(ended, Deadline.LIMIT)
        if stresses and stresses.hurried and (yield from time_is_left()):
            again = yield from self._stress(ended)
            stresses = again if again and again.converged else stresses
        return Finished(self._result(seed, ended, stresses))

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
            total = self._sums(priced).total
            target = self._targets.of_total(total)
            if not target or total.std_error <= target or not (yield from time_is_left(deadline)):
                break
            self._passes += 1
            errors = np.array([abs(line.quantity) * each.result.std_error for line, each in priced.items()])
            tighter = tighter_errors(
                errors, np.array([each.work for each in priced.values()]), total.std_error / target
            )
            wanted = {
                line: self._targets.at(line, new / abs(line.quantity))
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

    def _sums(self, priced: Mapping[Line, Priced], greeks: Sequence[Greek] = ()) -> Sums:
        """With the book's Greeks, or with none."""
        summands = []
        for line, each in priced.items():
            may_pause()
            values, errors = each.figures(greeks)
            figures = self._greeks.figures_of(line) if greeks else np.zeros(1, np.int64)
            sources = np.array([each.sources]).repeat(values.size, 0)
            summands.append(Summands(figures, line.quantity * values, line.quantity * errors, sources))
        return added_up(Summands.joined(summands), self._greeks.count if greeks else 1)

    def _stress(self, ended: Ended) -> Program[Stresses | None]:
        if not self._is_whole(ended):
            return None
        priced = self._priced(ended)

        def revaluation(line: Line) -> Revaluation:
            return Revaluation(self._market.quote(line.data, line.assets), priced[line], self._quote_of)

        stresses = Stresses(self._scenarios, priced, revaluation)
        ranks = [rank(level, len(self._scenarios)) for level in self._request.value_at_risk]
        usual = math.hypot(*(line.quantity * default_error(each.size) for line, each in priced.items())) + TINY
        least = _LEAST_FOR_A_GAIN * usual if ranks else usual
        target = self._targets.of_total(self._sums(priced).total)
        stresses.converged = yield from stresses.run(ranks, target, least, self._request.accuracy.paths)
        return stresses

    def _result(self, seed: int, ended: Ended, stresses: Stresses | None) -> BookResult:
        whole = self._is_whole(ended)
        stresses = stresses if whole else None
        request, priced = self._request, self._priced(ended)
        positions = [_position(entry, ended) for entry in self._entries]
        sums = self._sums(priced, request.greeks)
        greeks = self._greeks.written(sums, request.market) if whole and request.greeks else None
        scenarios = self._scenario_results(stresses, timed_out=len(ended) < len(self._lines))
        missed = self._targets.missed(sums.total, greeks, all(each.result.converged for each in priced.values()))
        warnings = list(self._warnings(positions, missed, stresses))
        return BookResult(
            total=sums.total if whole else None,
            error_parts=sums.error_parts if whole else None,
            greeks=greeks,
            positions=positions,
            scenarios=scenarios,
            value_at_risk=self._tails(stresses),
            seed=seed,
            converged=not warnings,
            warnings=warnings,
        )

    def _warnings(
        self, positions: Sequence[PositionResult], missed: list[str], stresses: Stresses | None
    ) -> Iterator[Notice]:
        late = [each.id for each in positions if each.error == _NOT_VALUED]
        failed = [each.id for each in positions if each.error not in (None, _NOT_VALUED)]
        if stresses and (stresses.hurried or not stresses.converged):
            missed = [*missed, "the value at risk" if self._request.value_at_risk else "some scenarios"]
        yield from book_notices(failed, late, missed, "time ran out, or a bias stayed too large")
        if stresses and stresses.failures:
            message = (
                f"{len(stresses.failures):,} of the scenarios have no pnl, from scenarios[{min(stresses.failures)}]."
            )
            yield Notice(code="scenarios_failed", message=message)
        if stresses and (count := len(self._scenarios) - stresses.valued):
            message = (
                f"{count:,} of the scenarios were not valued within max_seconds, from scenarios[{stresses.valued}]."
            )
            yield Notice(code="scenarios_failed", message=message)

    def _scenario_results(self, stresses: Stresses | None, timed_out: bool) -> list[ScenarioResult]:
        results, pnls = [], stresses.pnls.estimates() if stresses else []
        for index, scenario in enumerate(self._request.scenarios):
            may_pause()
            pnl, error = None, _NOT_VALUED if stresses or timed_out else None
            if stresses and index in stresses.failures:
                error = Problem.of(PricingError(stresses.failures[index]))
            elif stresses and index < stresses.valued:
                pnl, error = pnls[index], None
            results.append(ScenarioResult(name=scenario.name, pnl=pnl, error=error))
        return results

    def _tails(self, stresses: Stresses | None) -> list[ValueAtRisk]:
        tails, count = [], len(self._scenarios)
        for level in self._request.value_at_risk:
            may_pause()
            loss = shortfall = None
            if stresses and not stresses.failures and stresses.valued == count:
                loss, shortfall = Tail(stresses.pnls, rank(level, count)).estimates()
            tails.append(ValueAtRisk(level=level, loss=loss, expected_shortfall=shortfall))
        return tails


def _is_better(new: Priced, old: Priced) -> bool:
    return new.result.std_error < old.result.std_error or (old.hurried and not new.hurried)


def _position(entry: Entry, ended: Ended) -> PositionResult:
    may_pause()
    end = ended.get(entry.line, _NOT_VALUED) if isinstance(entry.line, Line) else entry.line
    if isinstance(end, Problem):
        return PositionResult(id=entry.id, quantity=entry.quantity, status="failed", result=None, error=end)
    result = end.result.model_copy(update={"id": entry.id})
    return PositionResult(id=entry.id, quantity=entry.quantity, status="succeeded", result=result, error=None)
