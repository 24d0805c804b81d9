"""Which of a book's fixings belong to a position that is monitored continuously."""

from collections.abc import Sequence

import numpy as np

from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import resolve
from requote.engine.numerics.arrays import Grid
from requote.engine.products.identity import digest_of
from requote.engine.products.records import EXTREMES
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import Fixing
from requote.engine.spec.times import Instant, written


def check_undated(request: QuoteRequest, times: Sequence[Instant], spots: Grid) -> None:
    """Refuse a trade without a start if it matters whether it saw these fixings, which its request leaves out.

    On a side for which the trade states its own record, they don't.
    """
    history, trade = request.history, resolve(request, request.history)
    levels = trade.contract.level.at(spots)
    for side, name in EXTREMES.items():
        furthest = int((side * levels).argmax())
        within_record = (history.minimum or -np.inf) <= levels[furthest] <= (history.maximum or np.inf)
        if getattr(history, name) is not None or not within_record:
            continue
        fixing = Fixing.model_construct(time=times[furthest], spots=spots[furthest].tolist())
        seen = history.model_copy(update={"fixings": [*history.fixings, fixing]})
        if digest_of(resolve(request, seen, trade.market, vetted=True).contract) != digest_of(trade.contract):
            start = "a start" + " in place of initial" * (request.product.type == "autocallable")
            raise invalid(
                "product.start",
                f"The book's fixing at {written(times[furthest])} would knock this trade or give it a new record, but "
                f"may be older than it. Give the product {start}, or the position its own history.minimum or maximum.",
            )
