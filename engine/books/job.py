"""A book's job: quote its lines, tighten those that the total's target needs, run its scenarios, and write it up."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from engine.anchors.anchor import Anchor
from engine.books.gains import Revaluation
from engine.books.lines import Entry, Line, give_seeds, net
from engine.books.market import SharedMarket
from engine.books.quoting import Priced, QuoteOf, Quotes, Shelf
from engine.books.request import BookRequest
from engine.books.risk import Tail, rank
from engine.books.shifts import Scenarios
from engine.books.stresses import Stresses
from engine.books.totals import tighter_targets, total, total_greeks
from engine.numerics.arrays import TINY
from engine.numerics.pauses import may_pause
from engine.numerics.rounds import Program
from engine.pricing.answer import Finished
from engine.spec.base import MAX_AMOUNT, shown
from engine.spec.books import BookGreeks, BookResult, PositionResult, ScenarioResult, ValueAtRisk
from engine.spec.errors import PricingError, invalid
from engine.spec.method import Accuracy
from engine.spec.problems import Problem
from engine.spec.results import Notice, QuoteResult
from engine.statistics.run import default_error

MAX_REVALUATIONS = 5_000_000
"""Positions × scenarios. The first pass can't be cut short, and takes a core about a quarter of an hour for these."""
_MOST_PASSES = 5
_LEAST_FOR_A_GAIN = 0.1
"""Of the total's default error. A gain near zero can't be had to a share of itself."""


class Book:
    """Raises `InvalidRequest` for a fault in anything but a position's own terms."""

    def __init__(self, request: BookRequest, quote_of: QuoteOf) -> None:
        self._request, self._quote_of = request, quote_of
        if (count := len(request.positions) * len(request.scenarios)) > MAX_REVALUATIONS:
            raise invalid("scenarios", f"Positions × scenarios are {count:,}, and the limit is {MAX_REVALUATIONS:,}.")
        if request.value_at_risk and not request.scenarios:
            raise invalid("value_at_risk", "It is taken from the scenarios, and there are none.")
        for greek in request.accuracy.greeks or ():
            if greek not in request.greeks:
                raise invalid(f"accuracy.greeks.{greek}", f"It is a target for {greek}, which greeks doesn't ask for.")
        self._market = SharedMarket(request)
        self._entries, self._lines = net(request, self._market)
        self._scenarios = Scenarios(request.scenarios, self._market, self._lines)
        self._holders = Counter(asset for line in self._lines for asset in line.assets)
        self._missed: list[str] = []
        self.shelf: Shelf | None = None
        """Set it before the program starts. Without one, every line runs cold."""

    def program(
        self, seed: int, anchors: Sequence[Anchor] = (), refining: bool = False
    ) -> Program[Finished[BookResult]]:
        give_seeds(self._lines, seed)
        quotes = Quotes(self._market, self._quote_of, self.shelf)
        ended = yield from quotes.run({line: self._first_accuracy(line) for line in self._lines}, "positions")
        for _ in range(_MOST_PASSES):
            priced = self._priced(ended)
            target = self._target(priced)
            if quotes.late or not target or total(priced).std_error <= target:
                break
            wanted = {line: self._accuracy(line, error) for line, error in tighter_targets(priced, target).items()}
            for line, again in (yield from quotes.run(wanted, "total")).items():
                if isinstance(again, Problem) or again.std_error < priced[line].std_error:
                    ended[line] = again
        priced = self._priced(ended)
        whole = len(priced) == len(ended) and all(isinstance(entry.line, Line) for entry in self._entries)
        stresses = (yield from self._stress(priced)) if whole and len(self._scenarios) else None
        return Finished(self._result(seed, ended, whole, stresses))

    def _priced(self, ended: Mapping[Line, Priced | Problem]) -> dict[Line, Priced]:
        return {line: each for line in self._lines if isinstance(each := ended[line], Priced)}

    def _target(self, priced: Mapping[Line, Priced]) -> float | None:
        accuracy = self._request.accuracy
        return accuracy.relative_error * abs(total(priced).value) if accuracy.relative_error else accuracy.std_error

    def _first_accuracy(self, line: Line) -> Accuracy | None:
        """No line may have more than the total's whole error. A relative target waits for a rough total."""
        accuracy = self._request.accuracy
        if accuracy.relative_error and line.quantity and not accuracy.greeks:
            return None
        return self._accuracy(
            line, accuracy.std_error / abs(line.quantity) if accuracy.std_error and line.quantity else None
        )

    def _accuracy(self, line: Line, std_error: float | None) -> Accuracy:
        """The lines that add to a Greek share its variance equally."""
        accuracy, greeks = self._request.accuracy, {}
        for greek, target in (accuracy.greeks or {}).items() if line.quantity else ():
            sharing = (
                len(self._lines) if greek in ("rho", "theta") else max(self._holders[each] for each in line.assets)
            )
            greeks[greek] = _within_limits(target / math.sqrt(sharing) / abs(line.quantity))
        return Accuracy(std_error=std_error and _within_limits(std_error), paths=accuracy.paths, greeks=greeks or None)

    def _stress(self, priced: Mapping[Line, Priced]) -> Program[Stresses]:
        def revaluation(line: Line) -> Revaluation:
            return Revaluation(self._market.quote(line.data, line.assets), priced[line], self._quote_of)

        stresses = Stresses(self._scenarios, priced, revaluation)
        ranks = [rank(level, len(self._scenarios)) for level in self._request.value_at_risk]
        usual = math.hypot(*(line.quantity * default_error(each.size) for line, each in priced.items())) + TINY
        least = _LEAST_FOR_A_GAIN * usual if ranks else usual
        if not (yield from stresses.run(ranks, self._target(priced), least, self._request.accuracy.paths)):
            self._missed.append("the value at risk" if ranks else "some scenarios")
        return stresses

    def _result(
        self, seed: int, ended: Mapping[Line, Priced | Problem], whole: bool, stresses: Stresses | None
    ) -> BookResult:
        request, priced, results, warnings = self._request, self._priced(ended), {}, []
        for line, each in priced.items():
            may_pause()
            results[line] = QuoteResult.model_validate_json(each.result)
        positions = [_position(entry, ended, results) for entry in self._entries]
        greeks = total_greeks(request.greeks, self._market.names, priced, results) if whole and request.greeks else None
        if failed := [each.id for each in positions if each.error]:
            message = f"{len(failed):,} of the positions failed, the first {shown(failed[0])}, so there are no totals."
            warnings.append(Notice(code="positions_failed", message=message))
        if missed := self._missed_targets(priced, greeks) + self._missed:
            message = (
                f"The target was not reached for {' and '.join(missed)}: time ran out, or a bias stayed too large."
            )
            warnings.append(Notice(code="not_converged", message=message))
        if stresses and stresses.failures:
            message = (
                f"{len(stresses.failures):,} of the scenarios have no gain, from scenarios[{min(stresses.failures)}]."
            )
            warnings.append(Notice(code="scenarios_failed", message=message))
        return BookResult(
            total=total(priced) if whole else None,
            greeks=greeks,
            positions=positions,
            seed=seed,
            converged=not warnings,
            warnings=warnings,
            **self._risks(stresses),
        )

    def _missed_targets(self, priced: Mapping[Line, Priced], greeks: BookGreeks | None) -> list[str]:
        target, wanted = self._target(priced), self._request.accuracy.greeks or {}
        rows = greeks.rows() if greeks and wanted else []
        missed = list(
            dict.fromkeys(row["greek"] for row in rows if row["std_error"] > wanted.get(row["greek"], math.inf))
        )
        if target is not None:
            return ["the total"] * (total(priced).std_error > target) + missed
        return ["some positions"] * (not all(each.converged for each in priced.values())) + missed

    def _risks(self, stresses: Stresses | None) -> dict[str, Any]:
        request, scenarios, tails = self._request, [], []
        gains = stresses.gains.estimates() if stresses else [None] * len(request.scenarios)
        for index, (scenario, gain) in enumerate(zip(request.scenarios, gains, strict=True)):
            error = (
                Problem.of(PricingError(stresses.failures[index])) if stresses and index in stresses.failures else None
            )
            scenarios.append(ScenarioResult(name=scenario.name, pnl=None if error else gain, error=error))
        for level in request.value_at_risk:
            may_pause()
            loss = shortfall = None
            if stresses and not stresses.failures:
                loss, shortfall = Tail(stresses.gains, rank(level, len(scenarios))).estimates()
            tails.append(ValueAtRisk(level=level, loss=loss, expected_shortfall=shortfall))
        return {"scenarios": scenarios, "value_at_risk": tails}


def _within_limits(target: float) -> float:
    return min(max(target, 1 / MAX_AMOUNT), MAX_AMOUNT)


def _position(
    entry: Entry, ended: Mapping[Line, Priced | Problem], results: Mapping[Line, QuoteResult]
) -> PositionResult:
    may_pause()
    if isinstance(entry.line, Line) and entry.line in results:
        result = results[entry.line].model_copy(update={"id": entry.id})
        return PositionResult(id=entry.id, quantity=entry.quantity, status="succeeded", result=result, error=None)
    error = ended[entry.line] if isinstance(entry.line, Line) else entry.line
    assert isinstance(error, Problem)
    return PositionResult(id=entry.id, quantity=entry.quantity, status="failed", result=None, error=error)
