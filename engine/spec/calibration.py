"""A calibration, as a caller asks for it."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from requote.engine.spec.base import ANY_CASE, NUMBER, NonNegative, Positive, Terms, Volatility, fraction, later_field
from requote.engine.spec.close import Close
from requote.engine.spec.market import MAX_PILLARS, Correlations, Currency, Dividend, RateCurve
from requote.engine.spec.times import Time

MAX_CHAIN = 50_000
"""Quotes. The S&P 500's whole chain has about 30,000."""
MAX_DELTA_EXPIRIES = 64
"""A surface gives no more of them a smile of their own."""
MAX_WINGS, MAX_POINTS = 10, 25
_LEAST_DELTA = 0.001


def _clear_of_zero(delta: float) -> float:
    if abs(delta) < _LEAST_DELTA:
        raise ValueError(f"{delta:g} is too near 0. The least size of a delta is {_LEAST_DELTA:g}.")
    return delta


FittedModel = Literal["local_volatility", "stochastic_local_volatility", "heston", "merton", "bates"]
Delta = Annotated[float, NUMBER, fraction("A delta", 1), AfterValidator(_clear_of_zero)]
VolatilitySpread = Annotated[float, NUMBER, fraction("A difference of volatilities", 5)]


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


class Wing(Terms):
    """The call and the put that have one size of delta, against the volatility at the money."""

    delta: Delta
    """Between 0 and 0.5: 0.25 for the 25-delta call and put."""
    risk_reversal: VolatilitySpread
    """The call's volatility less the put's, as a fraction."""
    butterfly: VolatilitySpread
    """A strangle's volatility less `atm`, as a fraction. `conventions.butterfly` says which strangle."""

    @model_validator(mode="after")
    def _out_of_the_money(self) -> Self:
        if not 0 < self.delta < 0.5:
            raise ValueError(f"Its delta must be above 0 and below 0.5, not {self.delta:g}.")
        return self


class DeltaPoint(Terms):
    """The volatility of one option that is named by its delta."""

    delta: Delta
    """A call's, or a put's if it is negative: −0.25 for the 25-delta put."""
    volatility: Volatility
    """Black's implied volatility, as a fraction."""


class DeltaQuote(Terms):
    """One expiry's smile, by delta."""

    expiry: Time
    """When its options expire."""
    atm: Volatility | None = None
    """The volatility at the money, as a fraction. Only a smile of `points` alone may leave it out."""
    wings: Annotated[list[Wing], Field(max_length=MAX_WINGS)] = []  # noqa: RUF012 (Pydantic copies it)
    """Risk reversals and butterflies."""
    points: Annotated[list[DeltaPoint], Field(max_length=MAX_POINTS)] = []  # noqa: RUF012
    """Volatilities that are quoted outright."""

    @model_validator(mode="after")
    def _one_smile(self) -> Self:
        if self.atm is None and (self.wings or not self.points):
            raise ValueError("Give atm, the volatility at the money.")
        deltas = [sign * wing.delta for wing in self.wings for sign in (1, -1)] + [each.delta for each in self.points]
        if repeated := [delta for delta in deltas if deltas.count(delta) > 1]:
            raise ValueError(f"The delta {repeated[0]:g} is quoted twice.")
        return self


class DeltaConventions(Terms):
    """What a smile by delta means. Each currency pair has its own habits, so none is assumed."""

    delta: Annotated[Literal["spot", "forward"], ANY_CASE]
    """A spot delta is the forward one times the foreign discount factor."""
    premium_adjusted: bool
    """Whether a delta is less the premium, as it is when that is paid in the foreign currency."""
    atm: Annotated[Literal["delta_neutral", "forward"], ANY_CASE]
    """The strike at the money: that of the straddle with no delta, or the forward."""
    butterfly: Annotated[Literal["smile", "market"], ANY_CASE]
    """`smile`: the mean of the call's and the put's volatilities, less `atm`. `market`: a broker's strangle, whose
    strikes and price are those at the one volatility `atm` + `butterfly`."""
    forward_delta_after: Positive | None = None
    """Years. Expiries that are over a week later than this have forward deltas, whatever `delta` says."""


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
    """As in a quote; the foreign rate for FX. Without this, `dividends` or `forwards`, parity gives the forwards."""
    dividends: Annotated[list[Dividend], Field(max_length=MAX_PILLARS)] = []  # noqa: RUF012 (Pydantic copies it)
    """As in a quote."""
    forwards: Annotated[list[QuotedForward], Field(min_length=1, max_length=MAX_PILLARS)] | None = None
    """In order of time. They come back as a `dividend_yield`."""
    currency: Currency | None = later_field()
    """Another place for the market's `currency`."""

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
    currency: Currency | None = later_field()
    """That of the asset, its options and `rate`. It is passed on to the result's market."""

    @model_validator(mode="after")
    def _one_currency(self) -> Self:
        if self.currency and (own := self.assets[0].currency) not in (None, self.currency):
            advice = f"Options are fitted in their own, so send {own} as its currency, with that one's rate."
            raise ValueError(f"Its currency is {self.currency}, and its asset's is {own}. {advice}")
        return self


class CalibrationRequest(Terms):
    """Fit a model to the options on one asset."""

    market: QuotedMarket
    """As in a quote, with one asset and no `volatility`."""
    quotes: Annotated[list[OptionQuote], Field(max_length=MAX_CHAIN)] = []  # noqa: RUF012 (Pydantic copies it)
    """In any order. Give these or `delta_quotes`."""
    delta_quotes: Annotated[list[DeltaQuote], Field(max_length=MAX_DELTA_EXPIRIES)] = []  # noqa: RUF012
    """Smiles as currency options are quoted, one for each expiry, in any order."""
    conventions: DeltaConventions | None = None
    """Required with `delta_quotes`."""
    model: Annotated[FittedModel, ANY_CASE] = "local_volatility"
    """What to fit: a surface, or the parameters that minimise the squared errors in implied volatility.
    `stochastic_local_volatility` takes both: the surface, and Heston's parameters."""
    exercise: Annotated[Literal["european", "american"], ANY_CASE] | None = None
    """Of the options that have prices. By default the style under which calls and puts agree, or else European."""
    prices_in: Annotated[Literal["currency", "asset"], ANY_CASE] = "currency"
    """With `asset`, prices are in units of the asset, as those of options on bitcoin often are."""

    @property
    def wants_surface(self) -> bool:
        """Whether the result's market has one, and not a single volatility."""
        return self.model in ("local_volatility", "stochastic_local_volatility")

    @property
    def max_seconds(self) -> float:
        """A fit has a bounded number of steps, and takes them all."""
        return 3600.0

    @property
    def seed(self) -> int | None:
        """Nothing in it is random."""
        return 0
