"""An error as data: the body of a refusal, and the reason that a job or a part of one failed."""

from typing import Self

from requote.engine.spec.errors import InvalidRequest, PricingError
from requote.engine.spec.results import Report


class FieldProblem(Report):
    """What is wrong with one field."""

    field: str
    """Where the fault is, such as `market.assets[0].spot`; empty for the whole body."""
    message: str
    """What is wrong, and what to send instead."""


class Problem(Report):
    """An RFC 9457 problem document."""

    type: str
    """The kind of problem, for programs: `urn:requote:invalid-request`, for one."""
    title: str
    """The kind of problem, for people."""
    status: int | None = None
    """The HTTP status. Absent from a job's error."""
    detail: str
    """What went wrong this time."""
    errors: list[FieldProblem] = []  # noqa: RUF012 (Pydantic copies it)
    """For an invalid request, each field at fault."""

    @classmethod
    def not_valued(cls) -> Self:
        """For a part of a book that had no estimate when time ran out."""
        detail = "It was not valued, because time ran out. Raise accuracy.max_seconds."
        return cls(type="urn:requote:not-valued", title="Not valued", detail=detail)

    @classmethod
    def of(cls, error: InvalidRequest | PricingError) -> Self:
        """As the service would write it."""
        if isinstance(error, PricingError):
            return cls(type="urn:requote:pricing-failed", title="Pricing failed", detail=str(error))
        first, *others = errors = [FieldProblem(field=each.field, message=each.message) for each in error.errors]
        detail = f"{first.field}: {first.message}".removeprefix(": ") + (f" (and {len(others)} more)" if others else "")
        return cls(type="urn:requote:invalid-request", title="Invalid request", detail=detail, errors=errors)
