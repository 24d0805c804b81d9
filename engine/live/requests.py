"""Stored markets and live books, as a caller writes them."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, create_model

from requote.engine.books.request import (
    MAX_BOOK_ASSETS,
    MAX_POSITIONS,
    BookFixing,
    BookHistory,
    BookMarket,
    BookRequest,
    Correlations,
    Name,
    UncheckedPosition,
)
from requote.engine.spec.base import MAX_ASSETS, MAX_DATES, MAX_INTEGER, NUMBER, Label, Positive, Terms, Volatility
from requote.engine.spec.close import Close
from requote.engine.spec.market import (
    MAX_CURRENCIES,
    MAX_PILLARS,
    Currency,
    Dividend,
    FxCorrelations,
    QuantoTerms,
    RateCurve,
    VolatilityCurve,
)
from requote.engine.spec.times import Time


class MarketName(Terms):
    """A stored market, at whichever version is the latest."""

    stored: Name
    """Its name in `/v1/markets`."""


class MarketReference(MarketName):
    """A stored market, in the place of one that is written out."""

    version: Annotated[int, Field(ge=1, le=MAX_INTEGER), NUMBER] | None = None
    """By default the latest."""
    assets: Annotated[list[Name], Field(max_length=MAX_ASSETS)] | None = None
    """The trade's assets, in its order; by default all. A book's positions name their own."""


class MarketRequest(Terms):
    """A market to store. Its fields may also stand beside `history`, with no `market` around them."""

    market: BookMarket
    """As in a book."""
    history: BookHistory = BookHistory()
    """As in a book."""


class AssetTick(Terms):
    """What has moved of one asset. Each field replaces the stored one."""

    spot: Positive | None = None
    """In currency."""
    volatility: VolatilityCurve | None = None
    """A surface keeps the spot and the time at which it is sent, unless it names its own."""
    dividend_yield: RateCurve | None = None
    """A number or a curve."""
    dividends: Annotated[list[Dividend], Field(max_length=MAX_PILLARS)] | None = None
    """All that are to come."""
    quanto: QuantoTerms | None = None
    """As in a quote."""
    fx_correlation: FxCorrelations | None = None
    """All that are not 0."""


class CurrencyTick(Terms):
    """What has moved of one currency. Each field replaces the stored one."""

    spot: Positive | None = None
    """In the market's currency for each unit of this one."""
    rate: RateCurve | None = None
    """A number or a curve."""
    volatility: Volatility | None = None
    """Of its spot."""


class MarketTick(Terms):
    """What has moved of a stored market. Each field but `fixings` replaces the stored one."""

    as_of: Time | None = None
    """The valuation time."""
    close: Close | None = None
    """As in a book's market."""
    rate: RateCurve | None = None
    """A number or a curve."""
    assets: Annotated[dict[str, AssetTick], Field(max_length=MAX_BOOK_ASSETS)] = {}  # noqa: RUF012 (Pydantic copies it)
    """By name."""
    currencies: Annotated[dict[Currency, CurrencyTick], Field(max_length=MAX_CURRENCIES)] = {}  # noqa: RUF012
    """By code, of those that the market has."""
    correlation: Correlations | None = None
    """One number, or the whole matrix."""
    fixings: Annotated[list[BookFixing], Field(max_length=2 * MAX_DATES)] = []  # noqa: RUF012
    """They are added to the history."""


class BookChange(Terms):
    """A change to a live book's positions."""

    positions: Annotated[list[UncheckedPosition], Field(max_length=MAX_POSITIONS)] = []  # noqa: RUF012
    """Each replaces the one with its id, or is added at the end."""
    remove: Annotated[list[Label], Field(max_length=MAX_POSITIONS)] = []  # noqa: RUF012
    """The ids of positions to take out."""


NOT_LIVE = ("scenarios", "value_at_risk", "since")

if TYPE_CHECKING:
    LiveBookRequest = Terms
else:
    _FIELDS: dict[str, Any] = {name: (each.annotation, each) for name, each in BookRequest.model_fields.items()}
    _FIELDS["market"] = MarketName, Field(description="The stored market that it follows.")
    LiveBookRequest = create_model(
        "LiveBookRequest",
        __base__=Terms,
        __doc__="A book that is valued whenever its market moves.",
        **{name: field for name, field in _FIELDS.items() if name not in NOT_LIVE},
    )
