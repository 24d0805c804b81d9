"""The warnings of a book that has no total, or has missed a target."""

from collections.abc import Iterator, Sequence

from requote.engine.spec.base import shown
from requote.engine.spec.results import Notice


def book_notices(
    failed: Sequence[str | int], late: Sequence[str | int], missed: Sequence[str], cause: str
) -> Iterator[Notice]:
    """From the ids of the positions that have no price, and what has missed its target."""
    for ids, what in ((failed, "failed"), (late, "were not valued within max_seconds")):
        if ids:
            message = f"{len(ids):,} of the positions {what}, the first {shown(ids[0])}, so there are no totals."
            yield Notice(code="positions_failed", message=message)
    if missed or late:
        message = f"The target was not reached for {' and '.join(missed or ['some positions'])}: {cause}."
        yield Notice(code="not_converged", message=message)
