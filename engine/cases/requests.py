"""The requests, defined once for the API and the engine."""

from typing import TYPE_CHECKING, Annotated, Self, get_args

from pydantic import ConfigDict, Field, field_validator, model_validator

from requote.engine.models.base import Model
from requote.engine.models.black_scholes import BlackScholes
from requote.engine.models.local_volatility import LocalVolatility
from requote.engine.products.base import Product
from requote.engine.spec.base import NUMBER, Label, Number, Positive, Rate, Terms, by_type, kinds_in
from requote.engine.spec.market import BucketTerms, HistoryTerms, MarketTerms, SurfaceTerms
from requote.engine.spec.method import Accuracy, Greek, Method, WantedGreeks
from requote.engine.spec.times import Time

# The order in which they are offered. Any other comes after these.
_PRODUCTS = (
    "european digital asian cliquet barrier double_barrier touch lookback autocallable script "
    "zero_coupon_bond bond_option bermudan american share future forward cash"
)
_MODELS = (
    "black_scholes local_volatility merton mean_reverting_volatility hull_white_volatility heston bates "
    "stochastic_local_volatility vasicek cir ckls"
)

MODELS = kinds_in("requote.engine.models", Model, _MODELS)  # type: ignore[type-abstract]

if TYPE_CHECKING:
    AnyProduct = Product
    AnyModel = Model
else:
    AnyProduct = by_type(kinds_in("requote.engine.products", Product, _PRODUCTS))
    AnyModel = by_type(MODELS, default="black_scholes")


class TradeRequest(Terms):
    """A trade, its market, and how to simulate it."""

    product: AnyProduct
    """The trade's terms, which stay the same as time passes."""
    market: MarketTerms
    """Prices and parameters at `as_of`."""
    model: AnyModel = BlackScholes()
    """How the market moves. By default Black-Scholes, or local volatility if an asset has a surface."""
    accuracy: Accuracy = Accuracy()
    """When to stop."""
    method: Method = Method()
    """The techniques. By default they are chosen for the trade."""

    @model_validator(mode="after")
    def _model_for_a_surface(self) -> Self:
        has_surface = any(isinstance(asset.volatility, SurfaceTerms) for asset in self.market.assets)
        if has_surface and "model" not in self.model_fields_set:
            vars(self)["model"] = LocalVolatility(type="local_volatility")
        return self

    @property
    def max_seconds(self) -> float:
        return self.accuracy.max_seconds

    @property
    def seed(self) -> int | None:
        return self.method.seed


class Solve(Terms):
    """Find the value of one of the product's terms at which it has a price."""

    model_config = ConfigDict(serialize_by_alias=True)

    term: Annotated[str, Field(alias="for", max_length=200)]
    """The path of a number in the product, such as `coupon` or `knock_in.level`. Its value there is the first guess."""
    price: Number
    """The price to reach, in currency."""
    between: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    """The lowest and the highest value to try."""

    @field_validator("between")
    @classmethod
    def _rises(cls, ends: list[float] | None) -> list[float] | None:
        if ends and ends[0] >= ends[1]:
            raise ValueError(f"{ends[0]:g} is not below {ends[1]:g}. Send the lowest value first.")
        return ends


class QuoteRequest(TradeRequest):
    """Price one trade."""

    history: HistoryTerms = HistoryTerms()
    """What has been observed, for a trade that has begun."""
    greeks: WantedGreeks = []  # noqa: RUF012 (Pydantic copies it)
    """The sensitivities to report."""
    buckets: BucketTerms | None = None
    """The nodes of `vega_by_bucket`."""
    solve: Solve | None = Field(None, exclude_if=lambda solve: solve is None)
    """A term to solve for. The result is then the quote at its `solution`."""
    id: Label | None = None
    """A text or a whole number of your own, which the result repeats. It plays no part in the price or the anchor."""

    @property
    def estimated_greeks(self) -> list[Greek]:
        """In the order in which they are kept. The diagonal of `cross_gamma` is `gamma`."""
        wanted = {*self.greeks, *["gamma"] * ("cross_gamma" in self.greeks)}
        return [greek for greek in get_args(Greek) if greek in wanted]

    @property
    def greek_targets(self) -> dict[Greek, float]:
        targets = dict(self.accuracy.greeks or {})
        if cross := targets.get("cross_gamma"):
            targets["gamma"] = min(cross, targets.get("gamma", cross))
        return targets


class ComparisonRequest(Terms):
    """Price one trade by several methods."""

    quote: QuoteRequest
    """The trade. Its `accuracy` holds for each method (65,536 paths by default), and `max_seconds` for all together."""
    methods: Annotated[list[Method], Field(min_length=1, max_length=64)] | None = None
    """The methods to compare with crude. By default each technique that applies, alone, and `auto`."""

    @property
    def max_seconds(self) -> float:
        return self.quote.max_seconds

    @property
    def seed(self) -> int | None:
        return self.quote.seed


class Event(Terms):
    """The paths that keep to every bound given. A call takes the first three bounds, and a put the rest."""

    final_at_most: Positive | None = None
    """The highest final price that is hedged, in currency."""
    maximum_at_most: Positive | None = None
    """The highest running maximum that is hedged, in currency."""
    time_of_maximum_by: Time | None = None
    """The latest time of the maximum that is hedged."""
    final_at_least: Positive | None = None
    """The lowest final price that is hedged, in currency."""
    minimum_at_least: Positive | None = None
    """The lowest running minimum that is hedged, in currency."""
    time_of_minimum_by: Time | None = None
    """The latest time of the minimum that is hedged."""


class RealWorld(Terms):
    """The measure under which default is counted."""

    drift: Rate
    """The asset's expected growth, as a continuously compounded fraction a year."""
    volatility_risk_price: Annotated[float, Field(ge=-10, le=10), NUMBER] = 0.0
    """The market price of volatility risk, per √year. Under stochastic volatility only."""


class HedgeRequest(TradeRequest):
    """Hedge a European call or put on one asset, on an event only. Give `event` or `max_default_probability`."""

    event: Event | None = None
    """Where the seller hedges."""
    max_default_probability: Annotated[float, Field(gt=0, lt=1), NUMBER] | None = None
    """Solve for the cheapest bound on the final price whose probability of default is at most this."""
    real_world: RealWorld
    """The real-world dynamics."""
