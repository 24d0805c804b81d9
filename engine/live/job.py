"""A live book's two programs: a valuation, which runs paths only for lines that have no figures, and upkeep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.market import in_currencies
from requote.engine.books.notices import book_notices
from requote.engine.books.quoting import AnchorStore, QuoteOf
from requote.engine.books.sums import added_up
from requote.engine.live.book import KeptRecords, Moment, RecordStore
from requote.engine.live.quoting import Order, Records
from requote.engine.live.records import Record, Recorder
from requote.engine.live.sheets import TALLY, Tally
from requote.engine.live.wear import Wear
from requote.engine.numerics.rounds import Deadline, Program, Round
from requote.engine.numerics.subprograms import Subprograms
from requote.engine.spec.books import Valuation

SLICE_SHEETS = 10
"""One worker values so many at a time."""
_MOST_PASSES = 3
"""Of quotes, in one valuation. One is enough unless upkeep, from an older market, replaces a record meanwhile."""
_FOR_PROXIES = 4
"""A valuation may take so many times a book's default `max_seconds`."""
_UPKEEP_SECONDS = 900.0
_MOST_ORDERS = 64
"""The lines in one upkeep."""
_CAUSE = "their errors are wider until they have been simulated again, or a bias stayed too large"


class Valued(NamedTuple):
    """A valuation without its positions, which its sheets have shown; and what its upkeep should do."""

    valuation: Valuation
    orders: list[Order]


@dataclass(frozen=True)
class LiveJob:
    """The work on one live book in one version of its market."""

    moment: Moment
    kept: KeptRecords
    records: RecordStore
    anchors: AnchorStore
    quote_of: QuoteOf

    def max_seconds(self, upkeep: bool) -> float:
        request = self.moment.holdings.request
        named = "max_seconds" in request.accuracy.model_fields_set
        return max(request.max_seconds * (1 if named else _FOR_PROXIES), _UPKEEP_SECONDS * upkeep)

    def valuation(self, book_version: int) -> Program[Valued]:
        sheets, tallies, passes = list(range(len(self.moment.holdings.layouts))), list[Tally](), _MOST_PASSES
        while True:
            slices = [sheets[first : first + SLICE_SHEETS] for first in range(0, len(sheets), SLICE_SHEETS)]
            run = partial(self._tally, slices, not passes)
            outcome = yield Round(len(slices), run, Tally.joined, essential=True, codec=TALLY)
            assert outcome
            tallies.append(tally := outcome.values)
            if not (sheets := tally.unfinished.tolist()):
                return self._valued(Tally.joined(tallies)._replace(lacking=tally.lacking), book_version)
            lacking = np.unique(tally.lacking).tolist()
            answers = yield from self._quoted(lacking, {}, needed=True)
            passes = passes - 1 if len(answers) == len(lacking) else 0

    def upkeep(self, orders: Sequence[Order]) -> Program[None]:
        lines = self.moment.holdings.lines
        yield from self._quoted([each.line for each in orders], {lines[each.line]: each for each in orders})

    def _tally(self, slices: Sequence[Sequence[int]], last_chance: bool, index: int) -> Tally:
        return self.kept.tally(self.moment, self.records, slices[index], last_chance)

    def _quoted(
        self, numbers: Sequence[int], orders: Mapping[Line, Order], needed: bool = False
    ) -> Program[dict[Line, float]]:
        moment, holdings = self.moment, self.moment.holdings
        accuracies = {line: holdings.targets.first(line) for line in map(holdings.lines.__getitem__, numbers)}

        def write(records: Mapping[Line, Record]) -> None:
            self.records.write({holdings.keys[line]: record for line, record in records.items()})

        shared = moment.market, self.quote_of, self.anchors, accuracies, len(holdings.lines), self.max_seconds(False)
        family = Records(*shared, Recorder(moment.version, moment.history, moment.readings), write, orders)
        return Subprograms(family, dict.fromkeys(accuracies, 1), "positions").run(Deadline.LIMIT, needed)

    def _valued(self, tally: Tally, book_version: int) -> Valued:
        holdings, standings = self.moment.holdings, tally.standings
        late = {holdings.lines[at] for at in tally.lacking}
        failed = {holdings.lines[at] for at in standings["line"][standings["failed"]]}
        late_ids, failed_ids = list[str | int](), list[str | int]()
        for label, _, line in holdings.entries if failed or not holdings.is_sound else ():
            if not isinstance(line, Line) or line in failed:
                (late_ids if isinstance(line, Line) and line in late else failed_ids).append(label)
        sums, whole = added_up(tally.summands, holdings.greeks.count), not (late_ids or failed_ids)
        has_greeks = whole and holdings.request.greeks
        market, currencies = self.moment.readings.terms, holdings.currencies[standings["line"]]
        greeks = holdings.greeks.written(tally.summands, sums, currencies, market) if has_greeks else None
        wear = Wear(standings, sums.total.std_error, holdings.targets.of_total(sums.total))
        missed = holdings.targets.missed(sums.total, greeks, bool(standings["converged"].all()))
        missed += ["the total"] * (wear.drift > 1)
        warnings = list(book_notices(failed_ids, late_ids, missed, _CAUSE))
        valuation = Valuation(
            market_version=self.moment.version,
            book_version=book_version,
            total=sums.total if whole else None,
            error_parts=sums.error_parts if whole else None,
            greeks=greeks,
            positions=[],
            scenarios=[],
            value_at_risk=[],
            seed=holdings.seed,
            converged=not warnings,
            warnings=warnings,
            **in_currencies(market),
        )
        late_orders = [Order(line, None, 1) for line in np.unique(tally.lacking).tolist()]
        return Valued(valuation, (late_orders + self._orders(wear))[:_MOST_ORDERS])

    def _orders(self, wear: Wear) -> list[Order]:
        holdings, orders = self.moment.holdings, []
        for at in wear.due[:_MOST_ORDERS]:
            number, error, attempts = wear.standings[["line", "error", "attempts"]][at].item()
            line, tighter = holdings.lines[number], float(wear.tighter[at])
            accuracy = holdings.targets.at(line, tighter / abs(line.weight)) if tighter < error else None
            orders.append(Order(number, accuracy, attempts + 1))
        return orders
