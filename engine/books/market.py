"""A book's market and history, checked once, and the part of them that each position is quoted in."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from requote.engine.books.history import SharedHistory, check_undated, on_assets
from requote.engine.books.request import BookMarket, BookRequest, Position
from requote.engine.cases.requests import QuoteRequest
from requote.engine.market.currencies import foreign, rate_of
from requote.engine.market.market import Market
from requote.engine.market.reading import read_correlation, read_curve, resolve_market
from requote.engine.models.stochastic_volatility import VolatilityModel
from requote.engine.numerics.arrays import Grid, Row
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import shown, validate
from requote.engine.spec.errors import FieldError, InvalidRequest, invalid
from requote.engine.spec.market import MarketTerms
from requote.engine.spec.results import Notice
from requote.engine.spec.times import Clock

_ASSET_FIELD = re.compile(r"(?<=market\.assets\[)\d+")
_KEPT_MARKETS = 16
_ROUNDING = 1e-10
"""The negative eigenvalue that a quote's correlations may have."""


def renumbered(text: str, assets: Sequence[int]) -> str:
    """A quote's field or message, with each asset's index in the book's market."""
    return _ASSET_FIELD.sub(lambda found: str(assets[min(int(found[0]), len(assets) - 1)]), text)


def in_book(error: InvalidRequest, assets: Sequence[int]) -> InvalidRequest:
    return InvalidRequest(FieldError(renumbered(each.field, assets), each.message) for each in error.errors)


def is_possible(correlation: Grid) -> bool:
    """Whether any assets can have these correlations."""
    may_pause()
    try:
        np.linalg.cholesky(correlation + _ROUNDING * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        return False
    return True


def fx_spots(market: BookMarket) -> Row:
    """What a unit of each currency is worth, the market's own first. One that has no spot has 0."""
    return np.array([1.0, *(each.spot or 0.0 for each in (market.currencies or {}).values())])


def in_currencies(market: BookMarket) -> dict[str, Any]:
    """The fields of a result that say what its total is in."""
    spots = {code: each.spot for code, each in (market.currencies or {}).items() if each.spot}
    return {"currency": market.currency, "fx_spots": spots or None}


class SharedMarket:
    """Raises `InvalidRequest` for a fault in what all the positions have in common."""

    def __init__(self, request: BookRequest) -> None:
        self._request, self.terms = request, request.market
        self.clock = Clock.of(self.terms)
        self.names = [asset.name for asset in self.terms.assets]
        self._indices: dict[str, int] = {}
        for index, name in enumerate(self.names):
            if (first := self._indices.setdefault(name, index)) != index:
                raise invalid(f"market.assets[{index}].name", f"{shown(name)} is the name of assets[{first}] too.")
        self._matrix, self.fx = self._read_correlation(), fx_spots(self.terms)
        self.currencies = [None, *(self.terms.currencies or ())]
        for code in self.currencies:
            rate, field = rate_of(self.terms, foreign(self.terms, code, "market.currencies"))
            read_curve(rate, self.clock, field)
        self.least_volatilities: Row = np.zeros(len(self.names))
        self.horizons: Row = np.full(len(self.names), np.inf)
        """The last expiry of each asset's surface."""
        for index in range(len(self.names)):
            self._check_asset(index)
        self.asset_currencies = [self.currency(asset.currency, "") for asset in self.terms.assets]
        for name, value in request.model or ():
            if isinstance(value, list) and len(value) != len(self.names):
                raise invalid(f"model.{name}", f"{len(value)} given, but the market has {len(self.names)} assets.")
        if isinstance(request.model, VolatilityModel) and isinstance(
            given := request.model.volatility_correlation, list
        ):
            read_correlation(given, len(self.names), "model.volatility_correlation")
        self._history = SharedHistory(request.history, self.terms, self.names)
        self._resolved: dict[object, tuple[Market, list[Notice]]] = {}

    def indices(self, names: Iterable[str], field: str) -> list[int]:
        try:
            return [self._indices[name] for name in names]
        except KeyError as error:
            raise invalid(field, f"The market has no asset named {shown(error.args[0])}.") from None

    def currency(self, code: str | None, field: str) -> int:
        """Its place among the `currencies`."""
        return self.currencies.index(foreign(self.terms, code, field))

    def correlation(self, assets: Sequence[int]) -> Grid:
        if self._matrix is None:
            return read_correlation(self.terms.correlation, len(assets))
        return self._matrix[np.ix_(assets, assets)]

    def quote(self, data: object, assets: Sequence[int]) -> QuoteRequest:
        """The single quote of one unit of a position's price, but for its accuracy and its seed."""
        book, position = self._request, validate(Position, data)
        method = book.method.model_copy(update=position.method.model_dump(exclude_unset=True))
        if position.product.needs_assets and not assets:
            raise invalid("assets", f"It is required: name those of the {position.product.type}.")
        fields = {"product": position.product, "market": self.subset(assets), "method": method}
        if position.model:
            fields["model"] = position.model
        elif book.model and assets:
            fields["model"] = book.model.on(assets)
        own = position.history
        if own.fixings is None:
            fixings, older = self._history.observed_by(position.product, position.assets)
        else:
            fixings, older = on_assets([(each.time, each.spots) for each in own.fixings], position.assets), []
        history = {"fixings": fixings, "minimum": own.minimum, "maximum": own.maximum}
        request = validate(QuoteRequest, fields | {"history": history})
        if older:
            check_undated(request, older)
        return request

    def with_greeks(self, request: QuoteRequest) -> QuoteRequest:
        """A scenario goes without them: buckets make a flat volatility a local one, and must lie after its time."""
        return request.model_copy(update={"greeks": self._request.position_greeks, "buckets": self._request.buckets})

    def resolved(self, terms: MarketTerms, clock: Clock, until: float, currency: str | None) -> Market:
        """`resolve_market` for a position's quote. Those on the same assets share it: surfaces are slow to read."""
        horizon = until if any(each.dividends for each in terms.assets) else None
        key = clock.closed, horizon, currency, *(each.name for each in terms.assets)
        if found := self._resolved.get(key):
            clock.warnings += found[1]
            return found[0]
        if len(self._resolved) >= _KEPT_MARKETS:
            self._resolved.clear()
        earlier = len(clock.warnings)
        market = resolve_market(terms, clock, until, currency)
        self._resolved[key] = market, clock.warnings[earlier:]
        return market

    def subset(self, assets: Sequence[int]) -> MarketTerms:
        terms = self.terms
        correlation = terms.correlation if self._matrix is None or not assets else self.correlation(assets).tolist()
        chosen: Any = [terms.assets[each] for each in assets]
        return MarketTerms.model_construct(
            as_of=terms.as_of,
            close=terms.close,
            rate=terms.rate,
            assets=chosen,
            correlation=correlation if len(assets) > 1 else 0.0,
            currency=terms.currency,
            currencies=terms.currencies,
        )

    def _read_correlation(self) -> Grid | None:
        given, count = self.terms.correlation, len(self.names)
        matrix = read_correlation(given, count) if isinstance(given, list) else None
        if not (1 + (count - 1) * given > -_ROUNDING if isinstance(given, float) else is_possible(np.array(matrix))):
            message = f"No {count} assets can have these correlations: the matrix is not positive semi-definite."
            raise invalid("market.correlation", message)
        return matrix

    def _check_asset(self, index: int) -> None:
        may_pause()
        try:
            market = resolve_market(self.subset([index]), Clock.of(self.terms))
        except InvalidRequest as error:
            raise in_book(error, [index]) from None
        self.least_volatilities[index] = market.volatilities[0].values.min()
        if surface := market.surfaces.get(0):
            self.least_volatilities[index] = surface.marks.volatilities.min()
            self.horizons[index] = surface.expiries[-1]
