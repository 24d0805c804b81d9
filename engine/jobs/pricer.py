"""The engine as a library: quotes in this process, with anchors in memory."""

import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from requote.engine.anchors.anchor import Anchor, keep
from requote.engine.anchors.refinement import refinement
from requote.engine.books.quoting import PinnedAnchors
from requote.engine.jobs import Book, Kind, PreparedJob, Request, prepare
from requote.engine.numerics import clock
from requote.engine.numerics.rounds import Count, Progress, drive
from requote.engine.pricing.answer import BaseQuote
from requote.engine.spec.batches import BatchQuote, BatchResult, check_size
from requote.engine.spec.books import BookResult
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.fits import CalibrationResult
from requote.engine.spec.method import MAX_SEED
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import ComparisonResult, HedgeResult, QuoteResult
from requote.engine.spec.values import as_json

Watch = Callable[[Progress], None] | None


class Pricer:
    """Takes the same requests as the HTTP routes. Not for use from several threads at once."""

    def __init__(self, max_trades: int = 10_000) -> None:
        """It keeps the anchors of the `max_trades` trades that were quoted last. With 0 it prepares for no tick."""
        self._max_trades = max_trades
        self._anchors: OrderedDict[str, list[Anchor]] = OrderedDict()

    def quote(self, request: Mapping[str, Any], watch: Watch = None) -> QuoteResult:
        """Price a trade, with its last price as a control variate. `watch` is told the running estimate."""
        result: QuoteResult = self._answer("quote", request, watch)
        return result

    def batch(self, quotes: Iterable[Mapping[str, Any]], watch: Callable[[int], None] | None = None) -> BatchResult:
        """Price many trades. A bad one raises nothing: see each one's `status`. `watch` is told how many have ended."""
        requests = as_json(quotes)
        check_size(requests)
        answers = []
        for request in requests:
            try:
                answers.append(BatchQuote(status="succeeded", result=self.quote(request), error=None))
            except (InvalidRequest, PricingError) as error:
                answers.append(BatchQuote(status="failed", result=None, error=Problem.of(error)))
            if watch:
                watch(len(answers))
        return BatchResult(quotes=answers).labelled(requests)

    def compare(self, request: Mapping[str, Any], watch: Watch = None) -> ComparisonResult:
        """Run methods side by side."""
        result: ComparisonResult = self._answer("comparison", request, watch)
        return result

    def partial_hedge(self, request: Mapping[str, Any], watch: Watch = None) -> HedgeResult:
        """The cost, gain and default risk of hedging on an event only."""
        result: HedgeResult = self._answer("partial_hedge", request, watch)
        return result

    def calibrate(self, request: Mapping[str, Any], watch: Watch = None) -> CalibrationResult:
        """Fit a surface, Heston or Merton to the quotes of options."""
        result: CalibrationResult = self._answer("calibration", request, watch)
        return result

    def book(self, request: Mapping[str, Any], watch: Callable[[Count], None] | None = None) -> BookResult:
        """Value a portfolio, with its Greeks, scenarios and value at risk. A bad position raises nothing."""
        result: BookResult = self._answer("book", request, watch)
        return result

    def refine(self) -> int:
        """Do what an idle worker does: tighten or re-centre the anchors of re-quoted trades. Returns how many."""
        due = [request for stored in self._anchors.values() if (request := refinement(stored))]
        for request in due:
            self._run(*prepare("quote", request), None, refining=True)
        return len(due)

    def _answer(self, kind: Kind, data: Mapping[str, Any], watch: Callable[[Any], None] | None) -> Any:
        started = clock.now()
        return self._run(*prepare(kind, as_json(data)), watch, spent=clock.now() - started)

    def _run(
        self,
        request: Request,
        job: PreparedJob[Any],
        watch: Callable[[Any], None] | None,
        refining: bool = False,
        spent: float = 0.0,
    ) -> Any:
        started = time.perf_counter()
        stored = self._anchors.get(job.key or "", []) if isinstance(job, BaseQuote) else []
        seed = request.seed
        if seed is None:  # a refinement follows from its anchor, so that seeded quotes stay reproducible
            seed = stored[-1].seed if refining and stored else secrets.randbelow(MAX_SEED + 1)
        if isinstance(job, Book) and self._max_trades:
            job.anchor_store = PinnedAnchors(dict(self._anchors), self._keep)
        if isinstance(job, BaseQuote) and not self._max_trades:
            job.proxy_seconds = 0.0
        finished = drive(job.program(seed, stored, refining), request.max_seconds, watch, spent)
        self._keep([finished.anchor] if finished.anchor else [])
        return finished.result.model_copy(update={"compute_seconds": time.perf_counter() - started})

    def _keep(self, anchors: Sequence[Anchor]) -> None:
        for anchor in anchors:
            self._anchors[anchor.id] = keep(self._anchors.get(anchor.id, []), anchor)
            self._anchors.move_to_end(anchor.id)
            if len(self._anchors) > self._max_trades:
                self._anchors.popitem(last=False)
