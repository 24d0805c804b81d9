"""A book's result as the rows of its tables."""

from collections.abc import Iterator

from requote.engine.spec.books import BookResult, Explanation, PositionResult
from requote.engine.spec.display import to_error
from requote.engine.spec.results import Estimate
from requote.service.cli.terminal.risk_tables import listed

_MOST_POSITIONS, _MOST_SCENARIOS, _MOST_EVENTS = 200, 10, 30
_MOST_NAMED = 5
"""Of the positions that gained most, of those that lost most, and of those that add most to a shortfall."""
_EVENTS = ("called", "knocked", "paid", "dividend", "fixed")
"""The weightiest first."""


def _figure(found: Estimate | None) -> tuple[str, str]:
    return (to_error(found.value, found.std_error), to_error(found.std_error, found.std_error)) if found else ("-", "-")


def _part(part: Estimate, whole: Estimate | None) -> tuple[str, str]:
    """An exact part has no more digits than its sum."""
    value, error = _figure(part)
    return to_error(part.value, whole.std_error) if whole and part.value and not part.std_error else value, error


def in_currency(head: str, book: BookResult) -> str:
    return f"{head} ({book.currency})" if book.currency else head


def worth(position: PositionResult, book: BookResult) -> Estimate:
    """That of all its units, in the market's currency; 0 if it failed."""
    if not (quote := position.result):
        return Estimate(value=0.0, std_error=0.0)
    units = (position.quantity or 0.0) * (book.fx_spots or {}).get(quote.currency or "", 1.0)
    return Estimate(value=units * quote.price, std_error=abs(units) * quote.std_error)


def position_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """Of a large book, those that failed come first, and the rest are for `--csv`."""
    positions, more = book.positions, len(book.positions) - _MOST_POSITIONS
    for each in sorted(positions, key=lambda each: not each.error)[:_MOST_POSITIONS] if more > 0 else positions:
        quantity = "-" if each.quantity is None else f"{each.quantity:,.10g}"
        if quote := each.result:
            notes = " ".join(notice.message for notice in quote.warnings)
            price, error = _figure(Estimate(value=quote.price, std_error=quote.std_error))
            price += f" {quote.currency}" if quote.currency else ""
            yield str(each.id), quantity, price, error, _figure(worth(each, book))[0], notes
        else:
            yield str(each.id), quantity, "-", "-", "-", each.error.detail if each.error else ""
    if more > 0:
        yield f"and {more:,} more", "", "", "", "", "--csv writes them all."


def total_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    yield in_currency("Total", book), "", *_figure(book.total)
    for label, each in listed(book.greeks) if book.greeks else ():
        if each.value or each.std_error or not label.asset:
            yield label.greek, label.asset or label.currency or "", *_figure(each)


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


def contribution_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """At each level, the positions that add most to the expected shortfall, and what the others add together."""
    for tail in book.value_at_risk:
        level = f"{100 * tail.level:.10g}%"
        parts = sorted((tail.contributions or {}).items(), key=lambda part: -part[1].value)
        yield from ((level, name, *_part(part, tail.expected_shortfall)) for name, part in parts[:_MOST_NAMED])
        if (rest := parts[_MOST_NAMED:]) and tail.expected_shortfall:
            together = to_error(sum(part.value for _, part in rest), tail.expected_shortfall.std_error)
            yield level, f"and {len(rest):,} more", together, ""


def cause_rows(explanation: Explanation) -> Iterator[tuple[str, ...]]:
    yield from ((cause, *_part(gain, explanation.pnl)) for cause, gain in explanation.causes)
    yield "In all", *_figure(explanation.pnl)
    yield "of which paid", *_part(explanation.paid, explanation.pnl)


def mover_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """The positions that gained most and those that lost most, each with its largest cause."""
    explained = [(each.id, each.explanation) for each in book.positions if each.explanation]
    explained.sort(key=lambda each: -each[1].pnl.value)
    rows, whole = [], book.explanation.pnl if book.explanation else None
    for name, explanation in explained:
        cause, gain = max(explanation.causes, key=lambda each: abs(each[1].value))
        rows.append((str(name), *_part(explanation.pnl, whole), cause if gain.value else "", _part(gain, whole)[0]))
    if (more := len(rows) - 2 * _MOST_NAMED) > 0:
        rows[_MOST_NAMED:-_MOST_NAMED] = [(f"{more:,} more", "", "", "", "")]
    yield from rows


def event_rows(book: BookResult) -> Iterator[tuple[str, ...]]:
    """Of very many, calls and knocks come first."""
    events = [(each.id, event) for each in book.positions for event in each.events or ()]
    if (more := len(events) - _MOST_EVENTS) > 0:
        events.sort(key=lambda each: _EVENTS.index(each[1].type))
    yield from ((str(name), event.type, event.message) for name, event in events[:_MOST_EVENTS])
    if more > 0:
        yield f"and {more:,} more", "", "--csv --table events writes them all."
