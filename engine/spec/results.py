"""What a finished job reports."""

from pydantic import BaseModel, ConfigDict

from engine.spec.method import Method


class Report(BaseModel):
    """Strict JSON: never NaN or infinity."""

    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=True)


class Notice(Report):
    """Something that the caller should know about a result."""

    code: str
    """A stable name for programs to match."""
    message: str
    """What it means, for people."""


class Estimate(Report):
    """A figure and its error."""

    value: float
    """In the unit of the quantity."""
    std_error: float
    """One standard error, in the same unit; 0 when exact."""


class AnchorUsed(Report):
    """The earlier price that served as a control variate."""

    id: str
    """The trade's key, as in `/v1/anchors`."""
    price: float
    """The earlier price, in currency."""
    std_error: float
    """Its standard error, in currency."""
    seed: int
    """Its seed."""
    as_of: float | str
    """Its valuation time."""
    beta: float
    """The regression coefficient: the weight given to the anchor."""
    correlation: float
    """Between the payoffs under today's inputs and under the anchor's, path by path."""


class ExpiryVega(Estimate):
    """The part of an asset's vega that is due to its volatilities at one expiry."""

    expiry: float | str
    """Written as the request's times are."""


class Greeks(Report):
    """Plain derivatives of the price. Those not asked for are null."""

    delta: list[Estimate] | None = None
    """Per unit of spot, one for each asset."""
    gamma: list[Estimate] | None = None
    """The second derivative by each asset's own spot."""
    vega: list[Estimate] | None = None
    """Per unit (1.00) of volatility, one for each asset."""
    rho: Estimate | None = None
    """Per unit (1.00) of rate."""
    theta: Estimate | None = None
    """Per year of `as_of`."""
    vega_by_expiry: list[list[ExpiryVega]] | None = None
    """For each asset, its vega by the expiries of its surface or its curve."""
    estimators: dict[str, str] = {}
    """The estimator behind each Greek."""


class Bounds(Report):
    """Two estimates, biased in opposite directions, between which an early-exercise price lies."""

    lower: Estimate
    """Biased low, in currency."""
    upper: Estimate
    """Biased high, in currency."""
    exercise_dates: int = 0
    """The exercise dates after today that the bounds belong to: for an American, those of its finer grid."""


class Payment(Report):
    """What a trade may pay at one time."""

    time: float | str
    """As the request writes its times."""
    value: Estimate
    """Its present value, in currency."""
    probability: Estimate
    """The chance, under the pricing measure, that anything is paid then."""


class QuoteResult(Report):
    """A price."""

    price: float
    """Present value at `as_of`, in currency."""
    std_error: float
    """One standard error, the anchor's included, in currency."""
    confidence_interval: tuple[float, float]
    """The 95% interval, [low, high], in currency."""
    paths: int
    """Paths behind the price, counting both of an antithetic pair; 0 for a closed form."""
    seed: int
    """The seed that was used."""
    converged: bool
    """False when the target was not reached: time ran out, or a bias stayed too large. A warning says which."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers."""
    method: Method
    """Every field as it was resolved."""
    anchor: AnchorUsed | None = None
    """The earlier price that was used, if any."""
    greeks: Greeks | None = None
    """The Greeks that were asked for."""
    bounds: Bounds | None = None
    """For early exercise only."""
    payments: list[Payment] | None = None
    """For a trade with more than one payment time to come."""
    call_probabilities: list[Estimate] | None = None
    """For an autocallable: the chance that it is called at each observation, those that are past included."""
    knock_in_probability: Estimate | None = None
    """For an autocallable: the chance that it is never called, and knocks in."""
    expected_life: Estimate | None = None
    """For an autocallable: the mean years from `as_of` to the observation at which it ends."""
    warnings: list[Notice] = []
    """What the caller should know."""


class ComparedResult(QuoteResult):
    """One method's price, and what it gains."""

    variance_ratio: float | None
    """Crude's variance over this method's, path for path. Null when this one has no error to compare."""
    efficiency_ratio: float | None
    """Crude's variance times seconds over this method's: how many times sooner it reaches a given error."""


class ComparisonResult(Report):
    """Methods side by side on one trade."""

    methods: list[ComparedResult]
    """In the order of the request."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers."""


class HedgeResult(Report):
    """What a partial hedge costs, saves and risks."""

    full_cost: Estimate
    """The price of the option, in currency."""
    cost: Estimate
    """The price of its payoff on the event only, in currency."""
    gain: Estimate
    """`full_cost` less `cost`, in currency."""
    default_probability: Estimate
    """The real-world probability that the option pays outside the event."""
    initial_delta: Estimate
    """The derivative of `cost` by the spot: the units of the asset to hold today."""
    event: dict[str, float | str]
    """The bounds that were priced, a solved one included."""
    paths: int
    """Paths behind the estimates; 0 for a formula."""
    seed: int
    """The seed that was used."""
    converged: bool
    """False when time ran out before the target was reached."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers."""
    method: Method
    """Every field as it was resolved."""
    warnings: list[Notice] = []
    """What the caller should know."""
