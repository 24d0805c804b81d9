"""A book, as a caller writes it."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

from pydantic import AfterValidator, Field, SkipValidation

from requote.engine.cases.requests import AnyModel, AnyProduct
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import (
    ANY_CASE,
    MAX_ASSETS,
    MAX_DATES,
    NUMBER,
    Correlation,
    Label,
    NonNegative,
    Number,
    Terms,
    either,
    fraction,
    is_list,
    later_field,
)
from requote.engine.spec.close import Close
from requote.engine.spec.market import MAX_PILLARS, AssetTerms, BucketTerms, Currencies, Currency, RateCurve
from requote.engine.spec.method import Accuracy, Greek, Method
from requote.engine.spec.times import Time

MAX_BOOK_ASSETS, MAX_POSITIONS, MAX_SCENARIOS, MAX_LEVELS = 2_000, 10_000, 5_000, 20
_POSITIONS_A_MINUTE, _MOST_SECONDS = 100, 3600
"""Unless a book names its `max_seconds`, it has a quote's for each so many positions."""


def _above_total_loss(move: float) -> float:
    if move <= -1:
        raise ValueError(f"{move:g} is a fall of {-100 * move:g}%, which leaves no spot. Send -0.1 for a fall of 10%.")
    return move


def _pause(value: Any) -> Any:
    may_pause()
    return value


_PAUSES = AfterValidator(_pause)
"""Reading the rows of a large matrix takes seconds."""


def _by_name(number: Any, otherwise: Any) -> Any:
    return either(lambda value: isinstance(value, Mapping), dict[str, number], otherwise)


Name = Annotated[str, Field(min_length=1, max_length=200)]
VolatilityMove = Annotated[float, NUMBER, fraction("A shift of volatility", 5)]


class VolatilityShift(Terms):
    """What is added to the volatilities of one expiry."""

    time: Time
    """The expiry. Between two the shift is linear in time, and beyond the first and the last it is flat."""
    value: VolatilityMove
    """As a fraction."""


if TYPE_CHECKING:
    Correlations = float | list[list[float]]
    SpotMoves = float | dict[str, float]
    SkewMoves = SpotMoves
    VolatilityMoves = float | list[VolatilityShift] | dict[str, float | list[VolatilityShift]]
    RateMoves = RateCurve | dict[str, RateCurve]
    OwnSpots = list[float | None] | dict[str, float | None]
    UncheckedPosition = Any
    BookGreek = Greek | Literal["fx_delta"]
else:
    _SIDE = Field(max_length=MAX_BOOK_ASSETS)
    _SPOT_MOVE = Annotated[float, Field(le=1000), NUMBER, AfterValidator(_above_total_loss)]
    _SKEW_MOVE = Annotated[float, NUMBER, fraction("A skew", 5)]
    _SHIFTS = either(
        is_list, Annotated[list[VolatilityShift], Field(min_length=1, max_length=MAX_PILLARS)], VolatilityMove
    )
    Correlations = either(is_list, Annotated[list[Annotated[list[Correlation], _SIDE, _PAUSES]], _SIDE], Correlation)
    SpotMoves, SkewMoves, VolatilityMoves, RateMoves = (
        _by_name(each, each) for each in (_SPOT_MOVE, _SKEW_MOVE, _SHIFTS, RateCurve)
    )
    OwnSpots = _by_name(
        NonNegative | None, Annotated[list[NonNegative | None], Field(min_length=1, max_length=MAX_ASSETS)]
    )
    BookGreek = Literal[*get_args(Greek), "fx_delta"]


class NamedAsset(AssetTerms):
    """One asset of a book's market."""

    name: Name
    """What positions, fixings and scenarios call it."""


class BookMarket(Terms):
    """Prices and parameters at one moment, for all of a book's positions."""

    as_of: Time | None = None
    """The valuation time: required with dates, 0 by default with numbers of years."""
    close: Close | None = None
    """The instant that a bare date means, an ex-date aside. By default the day's end, UTC."""
    rate: RateCurve
    """Continuously compounded fraction a year (0.05 is 5%), or zero rates."""
    assets: Annotated[list[NamedAsset], Field(min_length=1, max_length=MAX_BOOK_ASSETS)]
    """One to 2,000 assets."""
    correlation: Correlations = 0.0
    """Between the assets' Brownian motions: one number in [−1, 1] for every pair, or a matrix."""
    currency: Currency | None = later_field()
    """That of `rate`, of the totals, and of whatever names no other."""
    currencies: Currencies | None = later_field()
    """The others, by their codes."""


class EarlierMarket(BookMarket):
    """The market since which a book's gain is to be explained."""

    model: AnyModel | None = later_field()
    """The book's as it was then, if it has changed."""


class BookFixing(Terms):
    """The spots of some assets at one time."""

    time: Time
    """Matches a scheduled time within a second of it."""
    spots: dict[str, NonNegative | None]
    """By the asset's name. One whose exchange has yet to close is null, or left out."""


class BookHistory(Terms):
    """What has been observed of a book's market."""

    fixings: Annotated[list[BookFixing], Field(max_length=2 * MAX_DATES)] = []  # noqa: RUF012 (Pydantic copies it)
    """A position takes those that it observes, and that have any of its assets."""


class PositionFixing(Terms):
    """The spots of one position's assets at one time."""

    time: Time
    """Matches a scheduled time within a second of it."""
    spots: OwnSpots
    """By name, or in the order of the position's `assets`."""


class Extremes(Terms):
    """The records of a position's level."""

    minimum: Number | None = None
    """The lowest level so far, as in a quote."""
    maximum: Number | None = None
    """The highest level so far, as in a quote."""


class PositionHistory(Extremes):
    """What has been observed of one position."""

    fixings: Annotated[list[PositionFixing], Field(max_length=2 * MAX_DATES)] | None = None
    """In place of the book's."""
    since: Extremes | None = None
    """Its records in the book's earlier market, if they may have been others."""


class Holding(Terms):
    """How much of what a position holds."""

    id: Label
    """A text or a whole number that no other position has."""
    quantity: Number = 1.0
    """The units held; negative for a short position."""
    assets: Annotated[list[Name], Field(max_length=MAX_ASSETS)] = []  # noqa: RUF012
    """The names of the product's assets, in its order. Cash has none."""


class Position(Holding):
    """A trade in a book."""

    product: AnyProduct
    """The terms of one unit."""
    history: PositionHistory = PositionHistory()
    """Its own past, where the book's `history` doesn't tell it."""
    model: AnyModel | None = None
    """In place of the book's."""
    method: Method = Method()
    """The fields named here take the place of the book's."""


if not TYPE_CHECKING:
    UncheckedPosition = SkipValidation[Position]


class Scenario(Terms):
    """A change to the market."""

    name: Annotated[str, Field(max_length=200)] | None = None
    """What the result calls it."""
    spot: SpotMoves = 0.0
    """Relative: −0.1 is a fall of 10%. One number, or one for each of some names."""
    volatility: VolatilityMoves = 0.0
    """Added to an asset's volatilities: a number, or a curve by expiry. One for all, or one for each of some names."""
    skew: SkewMoves = 0.0
    """Added to them for each unit of the log of strike over today's spot. One number, or one for each of some names."""
    rate: RateMoves = 0.0
    """Added to `market.rate`: a number, or a curve of zero rates. Or one for each of some currencies."""
    dividend_yield: RateMoves = 0.0
    """Added to an asset's yield: a number or a curve. One for all, or one for each of some names."""
    fx: SpotMoves = 0.0
    """Relative, of the `currencies`' spots. One number, or one for each of some of them."""
    correlation: Annotated[float, Field(ge=-2, le=2), NUMBER] = 0.0
    """Added to that of every pair, as far as ±1."""
    as_of: Time | None = None
    """A later valuation time. On the way the scenario's spots drop at dividends and fix, and payments are a gain."""


class BookRequest(Terms):
    """Value many positions in one market, today and in scenarios."""

    market: BookMarket
    """One for all the positions."""
    positions: Annotated[list[UncheckedPosition], Field(min_length=1, max_length=MAX_POSITIONS)]
    """Up to 10,000. An invalid one fails alone."""
    model: AnyModel | None = None
    """As in a quote. A list of parameters has one for each asset of the market."""
    history: BookHistory = BookHistory()
    """Past spots, for the trades that have begun."""
    greeks: Annotated[list[Annotated[BookGreek, ANY_CASE]], Field(max_length=20)] = []  # noqa: RUF012
    """The sensitivities to report, of each position and of the total. Only the total has an `fx_delta`."""
    buckets: BucketTerms | None = None
    """The nodes of `vega_by_bucket`, for all the positions."""
    accuracy: Accuracy = Accuracy()
    """Targets are the total's, and `paths` are each position's. With neither, each has a quote's default target."""
    method: Method = Method()
    """For every position, each of which derives a seed of its own from this one's."""
    scenarios: Annotated[list[Scenario], Field(max_length=MAX_SCENARIOS)] = []  # noqa: RUF012
    """Up to 5,000 changes to the market."""
    value_at_risk: Annotated[
        list[Annotated[float, Field(gt=0), NUMBER, fraction("A level", 1)]], Field(max_length=MAX_LEVELS)
    ] = []  # noqa: RUF012
    """Levels, such as 0.99. The scenarios count as equally likely."""
    since: EarlierMarket | None = None
    """An earlier market. The result then explains the gain since, by cause."""

    @property
    def position_greeks(self) -> list[Greek]:
        return [greek for greek in self.greeks if greek != "fx_delta"]

    @property
    def max_seconds(self) -> float:
        if "max_seconds" in self.accuracy.model_fields_set:
            return self.accuracy.max_seconds
        return min(self.accuracy.max_seconds * math.ceil(len(self.positions) / _POSITIONS_A_MINUTE), _MOST_SECONDS)

    @property
    def seed(self) -> int | None:
        return self.method.seed
