"""A book's earlier market, and a position as it stood there."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from requote.engine.books.lines import Line
from requote.engine.books.market import SharedMarket, in_book
from requote.engine.books.request import BookHistory, BookRequest, PositionHistory
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.products.records import EXTREMES
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.market import HistoryTerms
from requote.engine.spec.times import SAME_TIME, Clock

_ROUNDING = 1e-9


class Then(NamedTuple):
    """One unit of a position in the earlier market."""

    request: QuoteRequest
    trade: Trade
    fx: float


@contextmanager
def _in_since() -> Iterator[None]:
    try:
        yield
    except InvalidRequest as error:
        fields = (each.field.replace("market.", "since.", 1) for each in error.errors)
        raise InvalidRequest(
            FieldError(field, each.message) for field, each in zip(fields, error.errors, strict=True)
        ) from None


class Earlier:
    """Raises `InvalidRequest` for a fault in `since`."""

    def __init__(self, request: BookRequest, today: SharedMarket) -> None:
        assert request.since
        since, self._today = request.since, today
        self._model = since.model
        own = request.model_copy(update={"market": since, "history": BookHistory(), "model": since.model})
        with _in_since():
            self._market = SharedMarket(own)
        then, now = self._market.clock, today.clock
        if then.dated != now.dated:
            raise invalid("since.as_of", "It is a date or a number, and market.as_of is the other. Write both alike.")
        if then.now > now.now + SAME_TIME:
            raise invalid("since.as_of", f"{then.show(then.now)} is after the market's, {now.show(now.now)}.")
        if since.currency and since.currency != today.terms.currency:
            raise invalid(
                "since.currency", f"It is {since.currency}, and the market's is {shown(today.terms.currency)}."
            )
        if since.close != today.terms.close:
            raise invalid(
                "since.close", "It differs from market.close, which would move every bare date. Send the same."
            )

    def of(self, line: Line, request: QuoteRequest, today: Trade) -> Then:
        """From its `request` and its trade in today's market."""
        market, names = self._market, [self._today.names[asset] for asset in line.assets]
        assets = market.indices(names, "since.assets")
        terms = market.subset(assets).model_copy(update={"currency": self._today.terms.currency})
        fields = {"product": request.product, "market": terms, "method": request.method}
        fields["history"] = self._history(line, request, today)
        if self._model and assets and not line.data.get("model"):
            fields["model"] = self._model.on(assets)
        elif "model" in request.model_fields_set:
            fields["model"] = request.model
        with _in_since():
            try:
                earlier = validate(QuoteRequest, fields)
                trade = resolve(earlier, earlier.history, vetted=True, read=market.resolved)
            except InvalidRequest as error:
                raise in_book(error, assets) from None
            code = trade.market.currency
            if not (fx := float(market.fx[market.currencies.index(code)])):
                raise invalid(f"market.currencies.{code}.spot", "It is required, as a position pays in this currency.")
        return Then(earlier, trade, fx)

    def _history(self, line: Line, request: QuoteRequest, today: Trade) -> HistoryTerms:
        """A record that a later fixing or today's spots reach is new, so the earlier fixings stand for the old one."""
        history, clock, level = request.history, Clock.of(request.market), today.contract.level
        past = [clock.years(each.time, "") <= self._market.clock.now + SAME_TIME for each in history.fixings]
        fields: dict[str, object] = {"fixings": [each for each, old in zip(history.fixings, past, strict=True) if old]}
        if stated := validate(PositionHistory, line.data.get("history", {})).since:
            return history.model_copy(update=fields | dict(stated))
        later = [each.spots for each, old in zip(history.fixings, past, strict=True) if not old]
        for side, name in EXTREMES.items():
            if (record := getattr(history, name)) is not None:
                levels = level.at(np.array([*later, today.market.spots], np.float64))
                if (side * (levels - record) >= -_ROUNDING * abs(record)).any():
                    fields[name] = None
        return history.model_copy(update=fields)
