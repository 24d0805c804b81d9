"""What a book's job reports."""

from collections.abc import Iterator, Mapping
from typing import Literal

from requote.engine.spec.base import later_field
from requote.engine.spec.error_parts import ErrorParts
from requote.engine.spec.figures import DIMENSIONS, FigureLabel, labelled
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import (
    BucketNodes,
    Estimate,
    FlatRow,
    InMarket,
    LabelledGreeks,
    Notice,
    QuoteResult,
    Report,
)


class Causes(Report):
    """The steps from the earlier market to today's, in order. Each is what it adds after those before it."""

    time: Estimate
    """With the fixings, dividends and payments on the way."""
    spot: Estimate
    """The assets' spots, from where their dividends left them."""
    volatility: Estimate
    """The assets' volatilities and surfaces."""
    rate: Estimate
    """Every currency's curve."""
    dividend: Estimate
    """The yields, and the dividends that are still to come."""
    correlation: Estimate
    """Those between the assets."""
    fx: Estimate
    """The currencies' spots, their volatilities, and their correlations with the assets."""
    model: Estimate
    """From `since.model` to the book's."""


class Explanation(Report):
    """What was gained since an earlier market, in the market's currency."""

    pnl: Estimate
    """The change in value, with what was paid meanwhile."""
    paid: Estimate
    """The payments and dividends in between, without interest and at today's FX spots."""
    causes: Causes
    """They sum to `pnl`."""

    def rows(self) -> list[FlatRow]:
        """One for each cause, and then for the whole and what was paid."""
        return [{"cause": name, **dict(each)} for name, each in (*self.causes, ("pnl", self.pnl), ("paid", self.paid))]


class PositionEvent(Report):
    """Something that happened to a position since the earlier market."""

    type: Literal["fixed", "knocked", "called", "paid", "dividend"]
    """`knocked` is any touch of a barrier, and `called` any other early end."""
    time: float | str
    """As the request writes its times."""
    amount: float | None = None
    """What one unit was paid, in its own currency."""
    message: str
    """The same, for people."""


class PositionResult(Report):
    """How one position of a book ended."""

    id: str | int
    """The position's own."""
    quantity: float | None
    """The units held; null if they could not be read."""
    status: Literal["succeeded", "failed"]
    """Whether it has a price."""
    result: QuoteResult | None
    """The quote of one unit."""
    error: Problem | None
    """The reason, if it failed. Its `type` is `urn:requote:not-valued` if time ran out first."""
    explanation: Explanation | None = later_field()
    """With `since`: that of all its units."""
    events: list[PositionEvent] | None = later_field()
    """With `since`: in the order of their times."""

    def row(self, fx_spots: Mapping[str, float] = {}) -> FlatRow:
        """`value` is that of all its units, converted at these spots; the quote's columns are those of one."""
        row: FlatRow = {"id": self.id, "status": self.status, "quantity": self.quantity}
        row |= dict.fromkeys(("value", "price", "std_error"))
        if result := self.result:
            value = (self.quantity or 0.0) * result.price * fx_spots.get(result.currency or "", 1.0)
            row |= result.row() | {"value": value + 0.0} | ({"currency": result.currency} if result.currency else {})
        for name, each in (("", self.explanation.pnl), *self.explanation.causes) if self.explanation else ():
            column = f"pnl_{name}".removesuffix("_")
            row |= {column: each.value, f"{column}_std_error": each.std_error}
        return row | {"error": self.error and self.error.detail}


class BookGreeks(LabelledGreeks):
    """The derivatives of a book's total, in a quote's units. Those not asked for are null."""

    delta: dict[str, Estimate] | None = None
    """By the asset's name."""
    gamma: dict[str, Estimate] | None = None
    """By the asset's name."""
    vega: dict[str, Estimate] | None = None
    """By the asset's name."""
    rho: Estimate | None = None
    """Per unit (1.00) of rate."""
    theta: Estimate | None = None
    """Per year of `as_of`."""
    cross_gamma: dict[str, dict[str, Estimate]] | None = None
    """By two names, in either order. The diagonal is `gamma`, and a pair that no position holds has 0."""
    vanna: dict[str, Estimate] | None = None
    """By the asset's name."""
    volga: dict[str, Estimate] | None = None
    """By the asset's name."""
    correlation: dict[str, dict[str, Estimate]] | None = None
    """By two names, in either order. The diagonal is 0, as is a pair that no position holds."""
    dividend: dict[str, Estimate] | None = None
    """By the asset's name."""
    rho_by_pillar: list[Estimate] | None = None
    """One for each zero rate of `market.rate`."""
    vega_by_bucket: dict[str, list[list[Estimate]]] | None = None
    """By the asset's name, then by the expiries and by the moneyness of `buckets`."""
    fx_delta: dict[str, Estimate] | None = later_field()
    """By each of the market's `currencies`: per unit of its `spot`."""
    pillars: list[float | str | None] | None = None
    """The times of `rho_by_pillar`, as in a quote."""
    buckets: BucketNodes | None = None
    """The nodes of `vega_by_bucket`, which are those of every position."""

    def figures(self) -> Iterator[tuple[FigureLabel, Estimate]]:
        for greek, found in self:
            if found and greek in DIMENSIONS:
                names = list(found) if isinstance(found, dict) else []
                yield from labelled(greek, found, self._nodes(names, self.pillars, self.buckets))
        for code, each in (self.fx_delta or {}).items():
            yield FigureLabel("fx_delta", currency=code), each


class ScenarioResult(Report):
    """What one scenario does to a book."""

    name: str | None
    """The scenario's own."""
    pnl: Estimate | None
    """The change in the total, with any payments passed. Null if a position has no value today or in the scenario."""
    error: Problem | None = None
    """Which position has no value in the scenario, and why; or that time ran out first."""


class ValueAtRisk(Report):
    """The tail of the scenarios' losses. A loss is positive; both are null unless every scenario has a `pnl`."""

    level: float
    """As it was asked for."""
    loss: Estimate | None
    """Of n scenarios, the k-th worst loss, where k = ⌈n·(1 − level)⌉."""
    expected_shortfall: Estimate | None
    """The mean of the k worst losses."""
    contributions: dict[str, Estimate] | None = None
    """By each position's id, as text: its mean loss in those k scenarios. They sum to `expected_shortfall`."""


class BookResult(InMarket):
    """A portfolio's value and risks."""

    total: Estimate | None
    """The sum of quantity × price, in the market's currency. Null if a position failed or was not valued."""
    currency: str | None = later_field()
    """The market's, if it names it."""
    fx_spots: dict[str, float] | None = later_field()
    """Those of the market's other currencies, at which the positions were added up."""
    error_parts: ErrorParts | None = None
    """What the total's error is made of."""
    greeks: BookGreeks | None
    """Those of the total. Null if none was asked for, or there is no total."""
    positions: list[PositionResult]
    """In the order sent."""
    scenarios: list[ScenarioResult]
    """In the order sent."""
    value_at_risk: list[ValueAtRisk]
    """One for each level."""
    explanation: Explanation | None = later_field()
    """With `since`, unless a position has none."""
    seed: int
    """The seed that was used."""
    converged: bool
    """False when a position failed or a target was not reached. A warning says which."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers. It is not shared out among the positions."""
    warnings: list[Notice] = []  # noqa: RUF012 (Pydantic copies it)
    """What the caller should know of the whole. Each position has its own."""

    def rows(self) -> list[FlatRow]:
        """One for each position, failed or not."""
        return [position.row(self.fx_spots or {}) for position in self.positions]

    def total_rows(self) -> list[FlatRow]:
        """The total, any gain `since`, and the value at risk and the expected shortfall at each level."""
        figures: list[tuple[str, float | None, Estimate | None]] = [("total", None, self.total)]
        if self.explanation:
            figures += [("pnl", None, self.explanation.pnl), ("paid", None, self.explanation.paid)]
        for tail in self.value_at_risk:
            figures.append(("value_at_risk", tail.level, tail.loss))
            figures.append(("expected_shortfall", tail.level, tail.expected_shortfall))
        return [
            {"figure": name, "level": level, "currency": self.currency}
            | {"value": each and each.value, "std_error": each and each.std_error}
            for name, level, each in figures
        ]

    def risk_rows(self) -> list[FlatRow]:
        """One for each figure of the total's Greeks."""
        return self.greeks.rows() if self.greeks else []

    def contribution_rows(self) -> list[FlatRow]:
        """One for each level and position: its part of the expected shortfall."""
        ids = {str(each.id): each.id for each in self.positions if isinstance(each.id, int)}
        return [
            {"level": tail.level, "id": ids.get(name, name), **dict(part)}
            for tail in self.value_at_risk
            for name, part in (tail.contributions or {}).items()
        ]

    def explanation_rows(self) -> list[FlatRow]:
        """The book's gain by cause. Each position's is in `rows`."""
        return self.explanation.rows() if self.explanation else []

    def event_rows(self) -> list[FlatRow]:
        """One for each event of each position. An `amount` is that of one unit, in the row's `currency`."""
        return [
            {"id": each.id, "quantity": each.quantity, "currency": each.result and each.result.currency, **dict(event)}
            for each in self.positions
            for event in each.events or ()
        ]

    def scenario_rows(self) -> list[FlatRow]:
        """One for each scenario, failed or not."""
        return [
            {"name": each.name, "pnl": each.pnl and each.pnl.value, "std_error": each.pnl and each.pnl.std_error}
            | {"error": each.error and each.error.detail}
            for each in self.scenarios
        ]


class Valuation(BookResult):
    """A live book in one version of its market."""

    market_version: int
    """Every figure is of this version."""
    book_version: int
    """That of the positions, which counts the book's changes from 1."""
    serial: str = ""
    """No other valuation has it. One version is valued again when some positions have been tightened."""
