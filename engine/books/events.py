"""What happened to one unit of a position between an earlier market and today's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from requote.engine.books.earlier import Then
from requote.engine.books.passing import dividends_paid, passed
from requote.engine.cases.case import PricingCase
from requote.engine.cases.grid import time_grid
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.numerics.arrays import Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.products.contract import Settled
from requote.engine.products.linear import is_lasting
from requote.engine.products.note import NoteContract
from requote.engine.products.rights import EndableContract
from requote.engine.spec.books import PositionEvent
from requote.engine.spec.times import SAME_TIME, Clock


class Interval:
    """Nobody is taken to have used a right to end it, since the position is still held."""

    def __init__(self, then: Then, request: QuoteRequest, today: Trade) -> None:
        self._earlier, self._request, self._today = then.trade, request, today
        self._clock = clock = Clock.of(request.market, request.history.final_times)
        self._fixed = np.array([clock.years(each.time, "") for each in request.history.fixings])
        self._start, self._end = then.trade.market.now, today.market.now

    def events(self) -> list[PositionEvent]:
        """Those with an `amount` are all that it was paid."""
        earlier, found = self._earlier, list[tuple[float, str, float | None, str]]()
        if is_lasting(earlier.contract):
            paid = dividends_paid(earlier, earlier.market, self._end)
            found += [(time, "dividend", amount, f"It got a dividend of {amount:.6g}.") for time, amount in paid]
        else:
            called, knocked, observed = self._call(), self._knock(), self._between(earlier.contract.times)
            fixed = [time for time in observed if time <= min(called, default=np.inf)]
            found += [(time, "fixed", None, "Its level was fixed.") for time in fixed]
            found += [(time, "knocked", None, message) for time, message in knocked]
            found += [(time, "called", None, "It was called, and observes nothing more.") for time in called]
            found += [
                (time, "paid", amount, f"It paid {amount:.6g}.") for time, amount in self._paid(knocked) if amount
            ]
        return [
            PositionEvent.model_validate(
                {"time": self._clock.write(time), "type": kind, "amount": amount, "message": message}
            )
            for time, kind, amount, message in sorted(found, key=lambda each: each[0])
        ]

    def _at(self, time: float, records: bool = True) -> Trade:
        """The trade at a time in between, with the fixings up to then."""
        may_pause()
        request, as_of = self._request, self._clock.instant(time)
        market = passed(self._earlier.market, Clock(as_of, request.market.close).now)
        taken = [
            (at, each) for at, each in zip(self._fixed, request.history.fixings, strict=True) if at <= time + SAME_TIME
        ]
        fixings = [each.model_copy(update={"time": self._clock.instant(at)}) for at, each in taken]
        history = request.history.model_copy(
            update={"fixings": fixings} | ({} if records else {"minimum": None, "maximum": None})
        )
        terms = request.market.model_copy(update={"as_of": as_of})
        return resolve(
            request.model_copy(update={"market": terms, "model": self._earlier.model}), history, market, vetted=True
        )

    def _between(self, times: Row) -> list[float]:
        found: list[float] = times[(times > self._start) & (times <= self._end + SAME_TIME)].tolist()
        return found

    def _call(self) -> list[float]:
        """The time at which a note was called, or a script stopped, before its last."""
        times = self._earlier.contract.times
        if self._today.contract.times.size or not (self._earlier.contract.figures and times.size):
            return []
        ended = (time for time in self._between(times[:-1]) if not self._at(time).contract.times.size)
        return [time for time in [next(ended, None)] if time is not None]

    def _knock(self) -> list[tuple[float, str]]:
        """The first fixing that touched a barrier; or if none did, the last time at which anything could have."""
        earlier = self._earlier
        if _touch_of(earlier) or not (earlier.contract.times.size and _has_barrier(earlier)):
            return []
        last = min(self._end, float(earlier.contract.times[-1]))
        if not (message := _touch_of(self._today if last == self._end else self._at(last))):
            return []
        touching = (
            time
            for time in self._between(np.sort(self._fixed))
            if time <= last and _touch_of(self._at(time, records=False))
        )
        return [(next(touching, last), message.split(", so")[0].split(". ")[0].rstrip(".") + ".")]

    def _paid(self, knocked: list[tuple[float, str]]) -> Iterator[tuple[float, float]]:
        """What is due today is still in the price."""
        earlier, today = self._earlier, self._today.contract
        if knocked and (terms := earlier.contract.touch) and terms.at_touch:
            still_due = isinstance(today, Settled) and today.amount
            yield knocked[0][0], 0.0 if still_due else earlier.product.notional * terms.rebate
            return
        for time in (each for each in earlier.contract.payments if each < self._end - SAME_TIME):
            trade = earlier if time <= self._start else self._at(time)
            if abs(trade.contract.payments[0] - time) <= SAME_TIME:
                held = trade.contract.held if isinstance(trade.contract, EndableContract) else trade.contract
                trade = replace(trade, contract=held)
                yield time, float(PricingCase(trade, time_grid(trade, None)).central.present_values[0, 0])


def _touch_of(trade: Trade) -> str | None:
    return next((each.message for each in trade.warnings if each.code == "barrier_touched"), None)


def _has_barrier(trade: Trade) -> bool:
    contract = trade.contract.held if isinstance(trade.contract, EndableContract) else trade.contract
    return bool(contract.barrier or contract.touch or (isinstance(contract, NoteContract) and contract.loss))
