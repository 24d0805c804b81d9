"""A calibration, as a caller asks for it."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from requote.engine.spec.base import ANY_CASE, NonNegative, Positive, Terms, Volatility
from requote.engine.spec.close import Close
from requote.engine.spec.market import MAX_PILLARS, Correlations, Dividend, RateCurve
from requote.engine.spec.times import Time

MAX_CHAIN = 50_000
"""Quotes. The S&P 500's whole chain has about 30,000."""


class OptionQuote(Terms):
    """An option's `volatility`; or its `option` and `price`; or its `option`, `bid` and `ask`."""

    expiry: Time
    """When it expires."""
    strike: Positive
    """In currency."""
    option: Annotated[Literal["call", "put"], ANY_CASE] | None = None
    """Required with prices."""
    volatility: Volatility | None = None
    """Black's implied volatility, as a fraction."""
    price: NonNegative | None = None
    """In currency, at `as_of`."""
    bid: NonNegative | None = None
    """In currency; 0 for none."""
    ask: NonNegative | None = None
    """In currency."""

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = (self.volatility is not None) + (self.price is not None) + (self.bid is not None)
        if forms != 1 or (self.bid is None) != (self.ask is None):
            raise ValueError("Give one of: volatility; price; bid and ask.")
        if self.volatility is None and self.option is None:
            raise ValueError("A price needs option: call or put.")
        return self


class QuotedForward(Terms):
    """The asset's forward to one time."""

    time: Time
    """When it delivers."""
    value: Positive
    """In currency."""


class QuotedAsset(Terms):
    """The asset that the options are on. Its volatility is what the calibration finds."""

    name: Annotated[str, Field(max_length=200)] | None = None
    """Passed on to the result's market."""
    spot: Positive
    """The price at `as_of`, in currency. If the first forwards show that it is stale, the result has theirs."""
    dividend_yield: RateCurve | None = None
    """As in a quote. Without this, `dividends` or `forwards`, forwards come from put-call parity."""
    dividends: Annotated[list[Dividend], Field(max_length=MAX_PILLARS)] = []  # noqa: RUF012 (Pydantic copies it)
    """As in a quote."""
    forwards: Annotated[list[QuotedForward], Field(min_length=1, max_length=MAX_PILLARS)] | None = None
    """In order of time. They come back as a `dividend_yield`."""

    @model_validator(mode="after")
    def _one_carry(self) -> Self:
        if self.forwards and (self.dividend_yield is not None or self.dividends):
            raise ValueError("Give forwards, or else dividend_yield and dividends.")
        return self


class QuotedMarket(Terms):
    """The market in which the options were quoted."""

    as_of: Time | None = None
    """The time of the quotes: required with dates, 0 by default with numbers of years."""
    close: Close | None = None
    """As in a quote: the instant that a bare date means."""
    rate: RateCurve
    """Continuously compounded fraction a year (0.05 is 5%), or zero rates."""
    assets: Annotated[list[QuotedAsset], Field(min_length=1, max_length=1)]
    """One asset."""
    correlation: Correlations = 0.0
    """As in a quote. With one asset it plays no part."""


class CalibrationRequest(Terms):
    """Fit a model to the options on one asset."""

    market: QuotedMarket
    """As in a quote, with one asset and no `volatility`."""
    quotes: Annotated[list[OptionQuote], Field(min_length=1, max_length=MAX_CHAIN)]
    """In any order."""
    model: Annotated[Literal["local_volatility", "heston", "merton", "bates"], ANY_CASE] = "local_volatility"
    """What to fit: a surface, or the parameters that minimise the squared errors in implied volatility."""
    exercise: Annotated[Literal["european", "american"], ANY_CASE] | None = None
    """Of the options that have prices. By default the style under which calls and puts agree, or else European."""
    prices_in: Annotated[Literal["currency", "asset"], ANY_CASE] = "currency"
    """With `asset`, prices are in units of the asset, as those of options on bitcoin often are."""

    @property
    def max_seconds(self) -> float:
        """A fit has a bounded number of steps, and takes them all."""
        return 3600.0

    @property
    def seed(self) -> int | None:
        """Nothing in it is random."""
        return 0
