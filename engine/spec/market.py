"""The market and the history, as a caller sends them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from requote.engine.spec.base import (
    ANY_CASE,
    MAX_ASSETS,
    MAX_DATES,
    NUMBER,
    Correlation,
    NonNegative,
    Number,
    Positive,
    Rate,
    Terms,
    Volatility,
    either,
    fraction,
    is_list,
    later_field,
    shown,
)
from requote.engine.spec.close import Close
from requote.engine.spec.times import Clock, Time

MAX_PILLARS = 1000
MAX_QUOTES = 5000
MAX_BUCKET_NODES = 24
MAX_CURRENCIES = 50


def _is_a_code(code: str) -> str:
    if not (code.isascii() and code.isalnum() and len(code) <= 12):
        raise ValueError(f"{shown(code)} is no currency's code. Send up to 12 letters or digits, such as USD.")
    return code


Currency = Annotated[str, AfterValidator(_is_a_code)]

ShareOfSpot = Annotated[float, Field(ge=0), NUMBER, fraction("A share of the spot", 1)]


class RatePillar(Terms):
    """One point of a curve of zero rates."""

    time: Time
    """The time that the rate runs to from `as_of`."""
    value: Rate
    """Continuously compounded, as a fraction a year."""


class VolatilityPillar(Terms):
    """One point of a curve of the spot's own volatilities, which are the implied ones unless it pays cash dividends."""

    time: Time
    """The expiry."""
    value: Volatility
    """Annualised, as a fraction."""


class VolatilityQuote(Terms):
    """One European option's implied volatility."""

    expiry: Time
    """When it expires."""
    strike: Positive
    """In currency."""
    volatility: Annotated[Volatility, Field(ge=0.001)]
    """Black's, on the forward; annualised, as a fraction."""


class SurfaceTerms(Terms):
    """Implied volatilities by strike and expiry."""

    quotes: Annotated[list[VolatilityQuote], Field(min_length=1, max_length=MAX_QUOTES)]
    """Scattered, or on a grid."""
    spot: Positive | None = None
    """The spot when it was marked. By default the asset's, so name it if you tick the spot and not the quotes."""
    as_of: Time | None = None
    """When it was marked. By default the market's `as_of`."""
    sticky: Annotated[Literal["strike", "moneyness"], ANY_CASE] = "strike"
    """What keeps its volatility when the spot moves: each strike, or each ratio of strike to spot."""


if TYPE_CHECKING:
    RateCurve = float | list[RatePillar]
    VolatilityCurve = float | list[VolatilityPillar] | SurfaceTerms
    Correlations = float | list[list[float]]
else:
    _PILLARS = Field(min_length=1, max_length=MAX_PILLARS)
    _SIDE = Field(max_length=MAX_ASSETS)
    RateCurve = either(is_list, Annotated[list[RatePillar], _PILLARS], Rate)
    VolatilityCurve = either(
        lambda value: isinstance(value, Mapping | SurfaceTerms),
        SurfaceTerms,
        either(is_list, Annotated[list[VolatilityPillar], _PILLARS], Volatility),
    )
    Correlations = either(is_list, Annotated[list[Annotated[list[Correlation], _SIDE]], _SIDE], Correlation)


class Dividend(Terms):
    """The spot becomes spot × (1 − `fraction`) − `amount`, not below 0, before any observation at that time."""

    time: Time
    """A bare date is the ex-date: the spot drops as it begins. One at or before `as_of` is in the spot already."""
    amount: NonNegative | None = None
    """In the spot's currency."""
    fraction: ShareOfSpot | None = later_field()
    """Of the spot just before: 0.01 is 1%."""

    @model_validator(mode="after")
    def _has_a_size(self) -> Self:
        if self.amount is None and self.fraction is None:
            raise ValueError("Give its amount, its fraction of the spot, or both.")
        return self


class QuantoTerms(Terms):
    """The asset is quoted in another currency, and its number is paid one for one in the market's."""

    rate: RateCurve
    """That of the asset's own currency, as `market.rate` is written."""
    fx_volatility: Volatility
    """Of the exchange rate; annualised, as a fraction."""
    correlation: Correlation
    """Between the asset and the exchange rate, in the market's currency for each unit of the asset's."""


class CurrencyTerms(Terms):
    """A currency other than the market's."""

    spot: Positive | None = None
    """In the market's currency for each unit of this one. A book needs it to add up what is paid in this one."""
    rate: RateCurve
    """Its interest rate, as `market.rate` is written."""
    volatility: Volatility | None = None
    """Of its `spot`; annualised, as a fraction. An asset's `fx_correlation` with it needs this."""


Currencies = Annotated[dict[Currency, CurrencyTerms], Field(max_length=MAX_CURRENCIES)]
FxCorrelations = Annotated[dict[Currency, Correlation], Field(max_length=MAX_CURRENCIES)]


class AssetTerms(Terms):
    """One asset."""

    name: Annotated[str, Field(max_length=200)] | None = None
    """Keeps the anchors of like trades on different assets apart."""
    spot: Positive
    """The price at `as_of`, in currency."""
    volatility: VolatilityCurve
    """Annualised fraction (0.2 is 20%), a curve of them, or a surface; under stochastic volatility, today's."""
    dividend_yield: RateCurve = 0.0
    """Continuously compounded fraction a year, or a curve; the foreign rate for FX."""
    dividends: Annotated[list[Dividend], Field(max_length=MAX_PILLARS)] = []  # noqa: RUF012 (Pydantic copies it)
    """Dividends on dates: cash, a fraction of the spot, or both."""
    quanto: QuantoTerms | None = None
    """With this the asset drifts at its own `rate` − yield − `correlation` × volatility × `fx_volatility`."""
    currency: Currency | None = later_field()
    """What it is quoted in: the market's `currency` by default, or one of its `currencies`."""
    fx_correlation: FxCorrelations | None = later_field()
    """Its correlation with the `spot` of each of the market's `currencies`; 0 by default."""


class MarketTerms(Terms):
    """Prices and parameters at one moment."""

    as_of: Time | None = None
    """The valuation time: required with dates, 0 by default with numbers of years."""
    close: Close | None = None
    """The instant that a bare date means, an ex-date aside. By default the day's end, UTC."""
    rate: RateCurve
    """Continuously compounded fraction a year (0.05 is 5%), or zero rates; under a short-rate model, today's rate."""
    assets: Annotated[list[AssetTerms], Field(max_length=MAX_ASSETS)] = []  # noqa: RUF012
    """One to 100 assets; none for a bond."""
    correlation: Correlations = 0.0
    """Between the assets' Brownian motions: one number in [−1, 1] for every pair, or a matrix."""
    currency: Currency | None = later_field()
    """That of `rate`, and of whatever names no other."""
    currencies: Currencies | None = later_field()
    """The others, by their codes."""


class Fixing(Terms):
    """The spots that were observed at one time."""

    time: Time
    """Matches a scheduled time within a second of it."""
    spots: Annotated[list[NonNegative | None], Field(min_length=1, max_length=MAX_ASSETS)]
    """One price for each asset, in the order of `market.assets`. Null for one whose exchange has yet to close."""
    ahead: bool = later_field(False)
    """Every asset has closed, although `time` may be still to come. A fixing with a null needn't say so."""

    @property
    def is_final(self) -> bool:
        """Whether it shows that its time has come."""
        return not self.ahead and None not in self.spots


class BucketTerms(Terms):
    """The nodes of `vega_by_bucket`. A tent is 1 at its node, 0 at those beside it, and flat beyond the ends."""

    expiries: Annotated[list[Time], Field(min_length=1, max_length=MAX_BUCKET_NODES)] | None = None
    """Rising times after `as_of`. By default a quarter of a year from then, half a year, and 1, 2, 3, 5 and 10."""
    moneyness: Annotated[list[Positive], Field(min_length=1, max_length=MAX_BUCKET_NODES)] | None = None
    """Rising strikes over the spot, at least 0.01 apart. By default 0.4, 0.6, 0.8, 1 and 1.2."""


class HistoryTerms(Terms):
    """What has been observed."""

    fixings: Annotated[list[Fixing], Field(max_length=2 * MAX_DATES)] = []  # noqa: RUF012
    """Every observation before `as_of` needs one. Those that the trade doesn't use give a warning."""
    minimum: Number | None = None
    """The lowest level so far: in currency, but for an autocallable a performance. It may stand in for past fixings."""
    maximum: Number | None = None
    """The highest level so far, in currency. It may stand in for past fixings."""

    @property
    def final_times(self) -> list[Time]:
        """Those of the fixings that show that their time has come."""
        return [fixing.time for fixing in self.fixings if fixing.is_final]

    def runs_ahead(self, clock: Clock) -> bool:
        """Whether a fixing lies after now. A contract may have dropped it, and need it again at other spots."""
        return any(clock.years(each.time, "history") > clock.now for each in self.fixings if not each.is_final)
