"""The trades that lead from a position in an earlier market to today's, one cause at a time."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from requote.engine.books.earlier import Then
from requote.engine.books.passing import passed
from requote.engine.cases.requests import QuoteRequest
from requote.engine.cases.trade import Trade, resolve
from requote.engine.market.market import Market
from requote.engine.models.base import Model
from requote.engine.products.identity import digest_of
from requote.engine.spec.base import shown
from requote.engine.spec.books import Causes
from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.times import SAME_TIME

CAUSES = tuple(Causes.model_fields)


def steps(then: Then, request: QuoteRequest, today: Trade) -> list[Trade]:
    """The earlier trade, and that after each of the `CAUSES`. Where one changes nothing, two are the same object."""
    trades = [then.trade, _after_time(then, request, today)]
    for fields in _changes(trades[-1].market, today.market):
        last = trades[-1]
        market = replace(last.market, **fields)
        if last.contract is today.contract and all(
            digest_of(getattr(last.market, name)) == digest_of(each) for name, each in fields.items()
        ):
            trades.append(last)
        else:
            trades.append(replace(today, market=market, model=_suited(last.model, market, today.model)))
    if trades[-1].model == today.model:
        trades = [today if each is trades[-1] else each for each in trades]
    return [*trades, today]


def _after_time(then: Then, request: QuoteRequest, today: Trade) -> Trade:
    """It has today's fixings, and the earlier spots less their dividends."""
    earlier, now = then.trade, today.market.now
    for asset, surface in earlier.market.surfaces.items():
        if today.years and surface.expiries[-1] <= now + SAME_TIME:
            raise PricingError(f"The earlier surface of {shown(earlier.market.names[asset])} has expired by as_of.")
    market = passed(earlier.market, now)
    trade = resolve(request.model_copy(update={"model": earlier.model}), request.history, market, vetted=True)
    if digest_of(trade.contract) == digest_of(today.contract):
        trade = replace(trade, contract=today.contract)
    return trade


def _changes(earlier: Market, today: Market) -> Iterator[dict[str, Any]]:
    """The fields of today's market that each cause brings, from `spot` to `fx`."""
    drags = {asset: earlier.quantos.get(asset, each).drag for asset, each in today.quantos.items()}
    yield {"spots": today.spots}
    yield {"volatilities": today.volatilities, "surfaces": today.surfaces}
    yield {"rate": today.rate, "quantos": {at: replace(each, drag=drags[at]) for at, each in today.quantos.items()}}
    yield {"yields": today.yields, "dividends": today.dividends, "fractions": today.fractions}
    yield {"correlation": today.correlation, "mixing": today.mixing}
    yield {"quantos": today.quantos}


def _suited(model: Model, market: Market, todays: Model) -> Model:
    """The earlier model, unless today's volatilities are of a kind that it doesn't take."""
    try:
        model.check(market)
    except InvalidRequest:
        return todays
    return model
