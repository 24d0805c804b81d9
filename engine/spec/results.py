"""What a finished job reports."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, SupportsIndex, TypeVar, overload

from pydantic import BaseModel, ConfigDict

from requote.engine.spec import DESCRIBED
from requote.engine.spec.base import later_field
from requote.engine.spec.display import html_table, techniques, with_error
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.figures import ASSET_DIMENSIONS, BY_ASSET, BY_PAIR, DIMENSIONS, FigureLabel, labelled
from requote.engine.spec.method import Method

T = TypeVar("T")
FlatRow = dict[str, Any]
"""Plain values by column: a list of these makes a DataFrame."""

_LONGEST_TEXT = 80
"""A list that takes more characters than this is shown by its length."""


class Report(BaseModel):
    """Strict JSON: never NaN or infinity."""

    model_config = ConfigDict(allow_inf_nan=False, use_attribute_docstrings=DESCRIBED)

    _unshown: ClassVar[set[str]] = {"compute_seconds", "confidence_interval", "estimators", "method", "seed"}

    def _summary(self) -> dict[str, str]:
        """What a person wants to see first."""
        shown = ((name, value) for name, value in self if name not in self._unshown and value not in (None, [], {}))
        return {name: _brief(value) for name, value in shown}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in self._summary().items())})"

    def __str__(self) -> str:
        return repr(self)

    def _repr_html_(self) -> str:
        """For notebooks."""
        summary = self._summary()
        warnings = [dict(each) for each in getattr(self, "warnings", [])]
        if warnings:
            del summary["warnings"]
        tables = [[summary], self.rows() if hasattr(self, "rows") else [], warnings]
        return "".join(html_table(rows) for rows in tables if rows)


def _brief(value: object) -> str:
    if isinstance(value, Estimate):
        return with_error(value.value, value.std_error)
    if isinstance(value, Notice):
        return value.code
    if not isinstance(value, list | dict):
        return f"{value:.6g}" if isinstance(value, float) else repr(value)
    if len(value) > _LONGEST_TEXT:
        return f"<{len(value):,} items>"
    if isinstance(value, dict):
        text = "{" + ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items()) + "}"
    else:
        text = f"[{', '.join(map(_brief, value))}]"
    return text if len(text) <= _LONGEST_TEXT else f"<{len(value):,} items>"


class InMarket(Report):
    """The answer to a request that may name a stored market."""

    market_version: int | None = later_field()
    """That of the stored market that the request named. Absent if it named none."""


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

    def plus(self, change: float) -> Self:
        return self.model_copy(update={"value": self.value + change})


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
    """Between the payoffs under today's inputs and under the anchor's, path by path. It is 1 for a risk vector."""
    used_as: str = "control"
    """As a `control` variate; by the `expansion` of its risk vector, with no paths; or for its exercise `policy`."""


class ExpiryVega(Estimate):
    """The part of an asset's vega that is due to its volatilities at one expiry."""

    expiry: float | str
    """Written as the request's times are."""


class ByAsset(list[T]):
    """One for each asset, found by its position or by its name."""

    def __init__(self, items: Sequence[T], names: Sequence[str | None]) -> None:
        super().__init__(items)
        self.names = list(names)

    @property
    def distinct_names(self) -> list[str]:
        """A name that is missing or repeated has the asset's position after it."""
        names = self.names
        return [name if name and names.count(name) == 1 else f"{name or ''}[{at}]" for at, name in enumerate(names)]

    @overload
    def __getitem__(self, key: SupportsIndex | str) -> T: ...
    @overload
    def __getitem__(self, key: slice) -> list[T]: ...
    def __getitem__(self, key: SupportsIndex | slice | str) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        if (count := self.names.count(key)) != 1:
            raise KeyError(f"{count} of the assets are named {key!r}. Their names are {self.names}.")
        return self[self.names.index(key)]


if TYPE_CHECKING:
    PerAsset = ByAsset
else:
    PerAsset = list


class BucketNodes(Report):
    """Where each tent of `vega_by_bucket` is 1."""

    expiries: list[float | str]
    """Written as the request's times are."""
    moneyness: list[float]
    """Strikes over the spot."""


class LabelledGreeks(Report):
    """What a quote's Greeks and a book's have in common: their figures can be listed one by one."""

    @abstractmethod
    def figures(self) -> Iterator[tuple[FigureLabel, Estimate]]:
        """In the order of the fields. A matrix has both its halves."""

    def estimates(self) -> Iterator[tuple[str, str, Estimate]]:
        """Each figure's Greek; its asset, pair, pillar or bucket as one text; and its estimate."""
        return ((label.greek, label.nodes, each) for label, each in self.figures())

    def rows(self) -> list[FlatRow]:
        """One for each figure."""
        return [label.row() | {"value": each.value, "std_error": each.std_error} for label, each in self.figures()]

    @staticmethod
    def _nodes(assets: Sequence[str], pillars: Sequence[Any] | None, buckets: BucketNodes | None) -> dict[str, Any]:
        tents = {"expiry": buckets.expiries, "moneyness": buckets.moneyness} if buckets else {}
        return {**dict.fromkeys(ASSET_DIMENSIONS, assets), "pillar": pillars, **tents}


class Greeks(LabelledGreeks):
    """Plain derivatives of the price. Those not asked for are null."""

    delta: PerAsset[Estimate] | None = None
    """Per unit of spot, one for each asset."""
    gamma: PerAsset[Estimate] | None = None
    """The second derivative by each asset's own spot."""
    vega: PerAsset[Estimate] | None = None
    """Per unit (1.00) of volatility, one for each asset."""
    rho: Estimate | None = None
    """Per unit (1.00) of rate."""
    theta: Estimate | None = None
    """Per year of `as_of`."""
    vega_by_expiry: PerAsset[list[ExpiryVega]] | None = None
    """For each asset, its vega by the expiries of its surface or its curve."""
    cross_gamma: PerAsset[PerAsset[Estimate]] | None = None
    """The second derivative by each two spots. The diagonal is `gamma`."""
    vanna: PerAsset[Estimate] | None = None
    """The derivative by each asset's spot and by its volatility."""
    volga: PerAsset[Estimate] | None = None
    """The second derivative by each asset's volatility."""
    correlation: PerAsset[PerAsset[Estimate]] | None = None
    """Per unit (1.00) of each pair's correlation, both its entries together. The diagonal is 0."""
    dividend: PerAsset[Estimate] | None = None
    """Per unit (1.00) of each asset's whole curve of dividend yields."""
    rho_by_pillar: list[Estimate] | None = None
    """Per unit (1.00) of each zero rate of `market.rate`. They sum to `rho`."""
    vega_by_bucket: PerAsset[list[list[Estimate]]] | None = None
    """For each asset, its vega by the expiries and then by the moneyness of `buckets`. They sum to `vega`."""
    pillars: list[float | str | None] | None = None
    """The times of `rho_by_pillar`, written as the request's are. A rate that is one number has a null."""
    buckets: BucketNodes | None = None
    """The nodes of `vega_by_bucket`."""
    estimators: dict[str, str] = {}
    """The estimator behind each Greek."""
    assets: list[str | None] = []
    """The assets' names, in the order of each list; null for one that has none."""

    def model_post_init(self, _: Any) -> None:
        for greek in (*BY_ASSET, *BY_PAIR, "vega_by_expiry", "vega_by_bucket"):
            if (found := getattr(self, greek)) is not None:
                names = self.assets or [None] * len(found)
                vars(self)[greek] = ByAsset(
                    [ByAsset(row, names) for row in found] if greek in BY_PAIR else found, names
                )

    def named(self, assets: Sequence[str | None]) -> Self:
        return self.model_validate(dict(self) | {"assets": assets})

    def figures(self) -> Iterator[tuple[FigureLabel, Estimate]]:
        """An asset with no name of its own is `[0]`, `[1]` and so on."""
        for greek, found in self:
            names = found.distinct_names if isinstance(found, ByAsset) else []
            if found and greek in DIMENSIONS:
                yield from labelled(greek, found, self._nodes(names, self.pillars, self.buckets))
            elif found and greek == "vega_by_expiry":
                for asset, parts in zip(names, found, strict=True):
                    yield from ((FigureLabel(f"vega at {part.expiry}", asset), part) for part in parts)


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


class Ending(Report):
    """A time at which a script may stop, or be ended."""

    time: float | str
    """As the request writes its times."""
    probability: Estimate
    """The chance of that, under the pricing measure."""


class QuoteResult(InMarket):
    """A price."""

    id: str | int | None = None
    """The request's own `id`, if it had one."""
    price: float
    """Present value at `as_of`, in currency."""
    currency: str | None = later_field()
    """That of the price, if the product or the market names it."""
    std_error: float
    """One standard error, the anchor's included, in currency."""
    error_parts: ErrorParts | None = None
    """What it is made of. Null in a job that an older release stored."""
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
    """For a trade with more than one payment time to come, and for a note that has ended and has yet to pay."""
    call_probabilities: list[Estimate] | None = None
    """For an autocallable: the chance that it is called at each observation, those that are past included."""
    knock_in_probability: Estimate | None = None
    """For an autocallable: the chance that it is never called, and knocks in."""
    end_probabilities: list[Ending] | None = None
    """For a script that can stop or be ended: the chance of that at each time, those that are past included."""
    expected_life: Estimate | None = None
    """For an autocallable, or such a script: the mean years from `as_of` to the observation at which it ends."""
    solution: Estimate | None = None
    """With `solve`: the value of that term at which the trade has the price that was asked for."""
    warnings: list[Notice] = []
    """What the caller should know."""

    def row(self) -> FlatRow:
        """The price and its Greeks, in columns such as `delta_SPX`, `delta_SPX_std_error` and `correlation_SPX_DAX`."""
        row = self.model_dump(include={"id", "price", "std_error", "paths", "converged"})
        if self.solution:
            row |= {"solution": self.solution.value, "solution_std_error": self.solution.std_error}
        for greek, nodes, each in self.greeks.estimates() if self.greeks else ():
            column = f"{greek}_{nodes}" if nodes else greek
            row |= {column: each.value, f"{column}_std_error": each.std_error}
        return row | {"warnings": " ".join(each.message for each in self.warnings)}

    def _summary(self) -> dict[str, str]:
        summary = super()._summary() | {"price": with_error(self.price, self.std_error)}
        if self.greeks:
            summary["greeks"] = f"[{', '.join(self.greeks.estimators)}]"
        shown = ("id", "solution", "price", "paths", "converged", "greeks", "efficiency_ratio", "warnings")
        return {name: summary[name] for name in shown if name in summary}

    def _repr_html_(self) -> str:
        return super()._repr_html_() + (html_table(self.greeks.rows()) if self.greeks else "")


class ComparedResult(QuoteResult):
    """One method's price, and what it gains."""

    variance_ratio: float | None
    """Crude's variance over this method's, path for path. Null when this one has no error to compare."""
    efficiency_ratio: float | None
    """Crude's variance times seconds over this method's: how many times sooner it reaches a given error."""


class ComparisonResult(InMarket):
    """Methods side by side on one trade."""

    methods: list[ComparedResult]
    """In the order of the request."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers."""

    def rows(self) -> list[FlatRow]:
        """One for each method."""
        costs = {"compute_seconds", "variance_ratio", "efficiency_ratio"}
        return [
            {"method": techniques(each.method)} | each.row() | each.model_dump(include=costs) for each in self.methods
        ]


class HedgeResult(InMarket):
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
