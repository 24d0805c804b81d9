"""The fixings of a market that many trades share, and which of them belong to each."""

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np

from requote.engine.books.request import BookHistory
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import resolve
from requote.engine.products.base import Product, all_times
from requote.engine.products.identity import digest_of
from requote.engine.products.records import EXTREMES
from requote.engine.spec.base import shown
from requote.engine.spec.errors import invalid
from requote.engine.spec.market import Fixing
from requote.engine.spec.times import SAME_TIME, Clock, Instant, Timed, written

Fixings = list[dict[str, Any]]
"""As a quote's history has them."""


def on_assets(
    fixings: Iterable[tuple[Instant, Any]], names: Sequence[str], to_come: Container[Instant] = ()
) -> Fixings:
    """Those that have any of some assets. One is ahead if its time is `to_come`, or it says that any asset is open."""
    found = Fixings()
    for time, spots in fixings:
        own = spots if isinstance(spots, list) else [spots.get(name) for name in names]
        if own.count(None) < len(own):
            ahead = time in to_come or (isinstance(spots, dict) and None in spots.values())
            found.append({"time": time, "spots": own, "ahead": ahead})
    return found


class SharedHistory:
    """Fixings at one time become one. Raises `InvalidRequest` for a fault in them."""

    def __init__(self, terms: BookHistory, market: Timed, names: Iterable[str]) -> None:
        clock, known, times = Clock.of(market), set(names), list[float]()
        self._market, self.fixings = market, list[tuple[Instant, dict[str, float | None]]]()
        self._to_come = set[Instant]()
        years = [clock.years(each.time, f"history.fixings[{index}].time") for index, each in enumerate(terms.fixings)]
        for index in sorted(range(len(years)), key=years.__getitem__):
            fixing, time, field = terms.fixings[index], years[index], f"history.fixings[{index}]"
            if not times or not clock.same(times[-1], time):
                times.append(time)
                self.fixings.append((fixing.time, {}))
            first, spots = self.fixings[-1]
            for name, spot in fixing.spots.items():
                if name not in known:
                    raise invalid(f"{field}.spots", f"The market has no asset named {shown(name)}.")
                if spots.get(name) is None:
                    spots[name] = spot
                elif spot not in (None, spots[name]):
                    raise invalid(f"{field}.spots", f"Two fixings of {shown(name)} at {clock.show(time)} differ.")
            if time > clock.now and fixing.time != clock.today:
                clock.check_fixing(time, all(spots.get(name) is not None for name in known), f"{field}.time")
                self._to_come.add(first)
        self._times = np.array(times)

    def observed_by(self, product: Product, names: Sequence[str]) -> tuple[Fixings, Fixings]:
        """Those that a product on these assets takes, and those that may be older than its continuous monitoring."""
        if not self.fixings:
            return [], []
        clock, times = Clock.of(self._market), self._times
        timeline = product.timeline(clock)
        own = all_times(timeline)
        nearest = np.minimum(np.searchsorted(times, own - SAME_TIME), times.size - 1)
        observed, undated = np.zeros((2, times.size), bool)
        observed[nearest[np.abs(times[nearest] - own) <= SAME_TIME]] = True
        if life := product.life(timeline):
            during = (times >= life.start - SAME_TIME) & (times <= life.end + SAME_TIME)
            observed |= during & (times >= min(life.begun, clock.now) - SAME_TIME)
            undated = during & ~observed
        taken, older = ([self.fixings[at] for at in np.flatnonzero(each)] for each in (observed, undated))
        whole = [each for each in on_assets(older, names) if None not in each["spots"]]
        return on_assets(taken, names, self._to_come), whole


def check_undated(request: QuoteRequest, fixings: Fixings) -> None:
    """Refuse a trade without a start if it matters whether it saw these fixings, which its request leaves out.

    On a side for which the trade states its own record, they don't.
    """
    times, spots = [each["time"] for each in fixings], np.array([each["spots"] for each in fixings])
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
