"""What a calibration reports."""

from typing import Any, Literal

from pydantic import Field

from requote.engine.spec.results import InMarket, Notice, Report


class FittedQuote(Report):
    """A quote that was used."""

    index: int
    """Its place in the request's `quotes`, or that of its expiry in `delta_quotes`."""
    expiry: float | str
    """As the request writes its times."""
    strike: float
    """In currency."""
    delta: float | None = Field(default=None, exclude_if=lambda delta: delta is None)
    """Of a quote by delta, and negative for a put. Absent at the money, and for a quote by strike."""
    volatility: float
    """As quoted, or implied by its price or its mid, less any premium for early exercise."""
    fitted: float
    """The implied volatility that the result's market and model give it."""


class DroppedQuote(Report):
    """A quote that was not used."""

    index: int
    """Its place in the request's `quotes`, or that of its expiry in `delta_quotes`."""
    reason: str
    """Why, for people."""


class CalibrationFit(Report):
    """How well the quotes are met. Each is in `quotes` or in `dropped`."""

    exercise: Literal["european", "american"] = "european"
    """What the prices were taken to be. Volatilities are always those of Europeans."""
    rms_error: float
    """The root mean square of `fitted` less `volatility`."""
    max_error: float
    """The largest miss, in volatility."""
    inside_spread: float | None = None
    """Of the quotes used that have a bid and an ask, the share that reprice between them."""
    quotes: list[FittedQuote]
    """In the order of the request. Each of its `delta_quotes` has its strikes in rising order."""
    dropped: list[DroppedQuote]
    """In the order of the request."""


class CalibrationResult(InMarket):
    """A market and a model that reprice the quotes."""

    market: dict[str, Any]
    """A quote request takes it as it is."""
    model: dict[str, Any]
    """A quote request takes it as it is."""
    fit: CalibrationFit
    """The errors, and what was dropped."""
    compute_seconds: float = 0.0
    """Engine time in seconds, summed over workers."""
    warnings: list[Notice] = []  # noqa: RUF012 (Pydantic copies it)
    """What the caller should know."""
