"""A book's result as the rows of its tables."""

from collections.abc import Iterator

from requote.engine.spec.books import BookResult
from requote.engine.spec.display import to_error
from requote.engine.spec.results import Estimate
from requote.service.cli.terminal.risk_tables import listed

_MOST_POSITIONS, _MOST_SCENARIOS = 200, 10


def _figure(found: Estimate | None) -> tuple[str, str]:
    return (to_error(found.value, found.std_error), to_error(found.std_error, found.std_error)) if found else ("-", "-")


def position_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """Of a large book, those that failed come first, and the rest are for `--csv`."""
    positions, more = book.positions, len(book.positions) - _MOST_POSITIONS
    for each in sorted(positions, key=lambda each: not each.error)[:_MOST_POSITIONS] if more > 0 else positions:
        quantity = "-" if each.quantity is None else f"{each.quantity:,.10g}"
        if quote := each.result:
            units, notes = each.quantity or 0.0, " ".join(notice.message for notice in quote.warnings)
            price = _figure(Estimate(value=quote.price, std_error=quote.std_error))
            yield str(each.id), quantity, *price, to_error(units * quote.price, abs(units) * quote.std_error), notes
        else:
            yield str(each.id), quantity, "-", "-", "-", each.error.detail if each.error else ""
    if more > 0:
        yield f"and {more:,} more", "", "", "", "", "--csv writes them all."


def total_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    yield "Total", "", *_figure(book.total)
    for label, each in listed(book.greeks) if book.greeks else ():
        if each.value or each.std_error or not label.asset:
            yield label.greek, label.asset or "", *_figure(each)


def scenario_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """The worst, after any that failed."""
    ranked = sorted(enumerate(book.scenarios), key=lambda each: each[1].pnl.value if each[1].pnl else -float("inf"))
    for index, each in ranked[:_MOST_SCENARIOS]:
        yield each.name or f"scenarios[{index}]", *_figure(each.pnl), each.error.detail if each.error else ""
    if (more := len(ranked) - _MOST_SCENARIOS) > 0:
        yield f"and {more:,} better", "", "", ""


def risk_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    for each in book.value_at_risk:
        yield f"{100 * each.level:.10g}%", *_figure(each.loss), *_figure(each.expected_shortfall)
