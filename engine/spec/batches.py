"""Many quotes at once, each of which ends on its own."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field
from pydantic.json_schema import SkipJsonSchema

from requote.engine.spec.errors import invalid
from requote.engine.spec.problems import Problem
from requote.engine.spec.results import FlatRow, QuoteResult, Report

MAX_BATCH = 10_000


def check_size(quotes: object) -> None:
    if not isinstance(quotes, list):
        raise invalid("quotes", "A list of quote requests is required.")
    if not 1 <= len(quotes) <= MAX_BATCH:
        raise invalid("quotes", f"A batch holds 1 to {MAX_BATCH:,} quotes, not {len(quotes):,}.")


class BatchQuote(Report):
    """How one quote of a batch ended."""

    id: SkipJsonSchema[Any] = Field(default=None, exclude=True)
    """The request's own, which `labelled` puts here because a quote that failed has no result to repeat it."""
    status: Literal["succeeded", "failed", "cancelled"]
    """How this quote ended."""
    result: QuoteResult | None
    """Its result, if it succeeded."""
    error: Problem | None
    """The reason, if it failed."""

    def row(self) -> FlatRow:
        row = {"id": self.id, "status": self.status, "price": None, "std_error": None}
        return row | (self.result.row() if self.result else {}) | {"error": self.error and self.error.detail}


class BatchResult(Report):
    """The quotes of a batch."""

    quotes: list[BatchQuote]
    """One for each quote, in the order sent."""

    def labelled(self, requests: Sequence[Any]) -> Self:
        for quote, request in zip(self.quotes, requests, strict=True):
            quote.id = request.get("id") if isinstance(request, dict) else None
        return self

    def rows(self) -> list[FlatRow]:
        """One for each quote, failed or not."""
        return [quote.row() for quote in self.quotes]

    def _summary(self) -> dict[str, str]:
        statuses = [quote.status for quote in self.quotes]
        return {status: str(statuses.count(status)) for status in dict.fromkeys(statuses)}
