"""A book, as a caller writes it."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, Field, SkipValidation

from requote.engine.cases.requests import AnyModel, AnyProduct
from requote.engine.numerics.pauses import may_pause
from requote.engine.spec.base import (
    MAX_ASSETS,
    MAX_DATES,
    NUMBER,
    Correlation,
    Label,
    NonNegative,
    Number,
    Rate,
    Terms,
    either,
    fraction,
    is_list,
)
from requote.engine.spec.close import Close
from requote.engine.spec.market import AssetTerms, BucketTerms, RateCurve
from requote.engine.spec.method import Accuracy, Method, WantedGreeks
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
if TYPE_CHECKING:
    Correlations = float | list[list[float]]
    SpotMoves = float | dict[str, float]
    VolatilityMoves = SpotMoves
    OwnSpots = list[float | None] | dict[str, float | None]
    UncheckedPosition = Any
else:
    _SIDE = Field(max_length=MAX_BOOK_ASSETS)
    _SPOT_MOVE = Annotated[float, Field(le=1000), NUMBER, AfterValidator(_above_total_loss)]
    _VOLATILITY_MOVE = Annotated[float, NUMBER, fraction("A shift of volatility", 5)]
    Correlations = either(is_list, Annotated[list[Annotated[list[Correlation], _SIDE, _PAUSES]], _SIDE], Correlation)
    SpotMoves, VolatilityMoves = _by_name(_SPOT_MOVE, _SPOT_MOVE), _by_name(_VOLATILITY_MOVE, _VOLATILITY_MOVE)
    OwnSpots = _by_name(
        NonNegative | None, Annotated[list[NonNegative | None], Field(min_length=1, max_length=MAX_ASSETS)]
    )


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


class PositionHistory(Terms):
    """What has been observed of one position."""

    fixings: Annotated[list[PositionFixing], Field(max_length=2 * MAX_DATES)] | None = None
    """In place of the book's."""
    minimum: Number | None = None
    """The lowest level so far, as in a quote."""
    maximum: Number | None = None
    """The highest level so far, as in a quote."""


class Holding(Terms):
    """How much of what a position holds."""

    id: Label
    """A text or a whole number that no other position has."""
    quantity: Number = 1.0
    """The units held; negative for a short position."""
    assets: Annotated[list[Name], Field(min_length=1, max_length=MAX_ASSETS)]
    """The names of the product's assets, in its order."""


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
    """Added to all of an asset's volatilities. One number, or one for each of some names."""
    rate: Rate = 0.0
    """Added to the market's rates."""
    correlation: Annotated[float, Field(ge=-2, le=2), NUMBER] = 0.0
    """Added to that of every pair."""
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
    greeks: WantedGreeks = []  # noqa: RUF012
    """The sensitivities to report, of each position and of the total."""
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

    @property
    def max_seconds(self) -> float:
        if "max_seconds" in self.accuracy.model_fields_set:
            return self.accuracy.max_seconds
        return min(self.accuracy.max_seconds * math.ceil(len(self.positions) / _POSITIONS_A_MINUTE), _MOST_SECONDS)

    @property
    def seed(self) -> int | None:
        return self.method.seed
