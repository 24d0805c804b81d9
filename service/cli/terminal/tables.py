"""Results as tables. Cells are plain text, so nothing in a name can act as markup or as an escape code."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from pydantic import BaseModel
from rich.console import Console, RenderableType
from rich.table import Table

from requote.engine.spec.batches import BatchResult
from requote.engine.spec.books import BookResult
from requote.engine.spec.display import techniques, to_error
from requote.engine.spec.fits import CalibrationResult, FittedQuote
from requote.engine.spec.results import ComparisonResult, Estimate, HedgeResult, LabelledGreeks, Notice, QuoteResult
from requote.service.cli.terminal import book_rows
from requote.service.cli.terminal.figures import duration, ratio
from requote.service.cli.terminal.files import printable
from requote.service.cli.terminal.risk_tables import listed, risk_tables, widest_name

_LEAST_WIDTH = 80
_PIPE_WIDTH = 10_000
"""In a pipe or a file, no line is wrapped."""


def as_tables(result: BaseModel) -> str:
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = max(console.width, _LEAST_WIDTH) if console.is_terminal else _PIPE_WIDTH
    with console.capture() as capture:
        for block in _blocks(result, console.width):
            console.print(block, "", sep="\n")
    return "\n".join(line.rstrip() for line in capture.get().rstrip().splitlines())


def _blocks(result: BaseModel, width: int) -> Iterator[RenderableType]:
    match result:
        case QuoteResult():
            yield table_of(_quote_rows(result))
            if result.greeks:
                figures = listed(result.greeks)
                if rows := [(label.greek, label.nodes, *_cells(at.value, at.std_error)) for label, at in figures]:
                    yield table_of(rows, ["Greek", "Asset", "Value", "Std error"], figures=[2, 3])
                yield from _risk_blocks(result.greeks, width)
            yield from _warnings(("", each) for each in result.warnings)
        case HedgeResult():
            yield table_of(_hedge_rows(result), ["", "Value", "Std error"], figures=[1, 2])
            event = ", ".join(
                f"{name} {bound:.8g}" if isinstance(bound, float) else f"{name} {bound}"
                for name, bound in result.event.items()
            )
            yield table_of([("Event", event), *_run_rows(result)])
            yield from _warnings(("", each) for each in result.warnings)
        case ComparisonResult():
            heads = ["Method", "Price", "Std error", "Time", "Variance ratio", "Efficiency ratio"]
            yield table_of(_comparison_rows(result), heads, figures=range(1, 6))
            yield from _warnings(_once_each(result))
        case CalibrationResult():
            heads = ["Expiry", "Quotes", "Lowest strike", "Highest", "RMS error (bp)", "Largest"]
            yield table_of(_expiry_rows(result.fit.quotes), heads, figures=range(1, 6))
            if reasons := Counter(each.reason for each in result.fit.dropped).most_common():
                yield table_of(
                    [(f"{count:,}", reason) for reason, count in reasons], ["Dropped", "Reason"], figures=[0]
                )
            yield table_of(_fit_rows(result))
            yield from _warnings(("", each) for each in result.warnings)
        case BookResult():
            yield from _book_blocks(result, width)
        case BatchResult():
            yield table_of(_batch_rows(result), ["Quote", "Price", "Std error", "Paths", "Notes"], figures=range(4))


def _book_blocks(book: BookResult, width: int) -> Iterator[RenderableType]:
    yield position_table(book)
    yield table_of(book_rows.total_rows(book), ["", "Asset", "Value", "Std error"], figures=[2, 3])
    if book.greeks:
        yield from _risk_blocks(book.greeks, width)
    gain = book_rows.in_currency("Gain", book)
    if book.explanation:
        yield table_of(book_rows.cause_rows(book.explanation), ["Cause", gain, "Std error"], figures=[1, 2])
    if rows := list(book_rows.mover_rows(book)):
        yield table_of(rows, ["Position", gain, "Std error", "Largest cause", "Its part"], figures=[1, 2, 4])
    if rows := list(book_rows.event_rows(book)):
        yield table_of(rows, ["Position", "Event", ""])
    if book.scenarios and book.total:
        yield table_of(book_rows.scenario_rows(book), ["Scenario", gain, "Std error", ""], figures=[1, 2])
    if book.value_at_risk:
        heads = ["Level", "Value at risk", "Std error", "Expected shortfall", "Std error"]
        yield table_of(book_rows.risk_rows(book), heads, figures=range(5))
    if rows := list(book_rows.contribution_rows(book)):
        yield table_of(rows, ["Level", "Position", "Part of the shortfall", "Std error"], figures=[0, 2, 3])
    yield from _warnings(("", each) for each in book.warnings)


def position_table(book: BookResult) -> Table:
    heads = ["Position", "Quantity", "Price", "Std error", book_rows.in_currency("Value", book), "Notes"]
    return table_of(book_rows.position_rows(book), heads, figures=range(1, 5))


def table_of(rows: Iterable[Sequence[str]], heads: Sequence[str] = (), figures: Sequence[int] = ()) -> Table:
    """`figures` are the columns of numbers. Where room is short, words fold and numbers stay whole."""
    table = Table(box=None, show_header=bool(heads), pad_edge=False)
    for index, head in enumerate(heads or ("", "")):
        table.add_column(
            printable(head), justify="right" if index in figures else "left", overflow="fold", no_wrap=index in figures
        )
    for row in rows:
        table.add_row(*map(printable, row))
    return table


def _risk_blocks(greeks: LabelledGreeks, width: int) -> Iterator[RenderableType]:
    if tables := list(risk_tables(greeks, width)):
        for heads, *rows in tables:
            table = table_of(rows, heads, figures=range(1, len(heads)))
            for column in table.columns:
                column.no_wrap, column.max_width = False, widest_name(width)
            yield table
        yield "± is one standard error. What these tables leave out is 0."


def _warnings(notices: Iterable[tuple[str, Notice]]) -> Iterator[str]:
    if lines := [printable(f"Warning ({each.code}): {subject}{each.message}") for subject, each in notices]:
        yield "\n".join(lines)


def _cells(value: float, std_error: float) -> tuple[str, str]:
    return to_error(value, std_error), to_error(std_error, std_error)


def _with_error(value: float, std_error: float) -> str:
    return "{}, standard error {}".format(*_cells(value, std_error))


def _quote_rows(result: QuoteResult) -> Iterator[tuple[str, str]]:
    if result.id is not None:
        yield "Id", str(result.id)
    if solution := result.solution:
        yield "Solution", _with_error(solution.value, solution.std_error)
    yield from zip(("Price", "Standard error"), _cells(result.price, result.std_error), strict=True)
    if result.currency:
        yield "Currency", result.currency
    yield "95% interval", " to ".join(to_error(end, result.std_error) for end in result.confidence_interval)
    if bounds := result.bounds:
        yield "Lower bound", _with_error(bounds.lower.value, bounds.lower.std_error)
        yield "Upper bound", _with_error(bounds.upper.value, bounds.upper.std_error)
    if anchor := result.anchor:
        yield "Anchor", f"{_with_error(anchor.price, anchor.std_error)}, correlation {anchor.correlation:.6f}"
    yield from _run_rows(result)


def _run_rows(result: QuoteResult | HedgeResult) -> Iterator[tuple[str, str]]:
    yield "Method", techniques(result.method)
    yield "Paths", f"{result.paths:,}"
    yield "Time", duration(result.compute_seconds)
    yield "Seed", str(result.seed)


def _hedge_rows(result: HedgeResult) -> Iterator[tuple[str, ...]]:
    for name, found in result:
        if isinstance(found, Estimate):
            yield name.replace("_", " ").capitalize(), *_cells(found.value, found.std_error)


def _comparison_rows(result: ComparisonResult) -> Iterator[tuple[str, ...]]:
    """The most efficient first. One with no error to compare is exact if it is a formula, and otherwise goes last."""
    for each in sorted(result.methods, key=lambda each: -(each.efficiency_ratio or 0) if each.paths else -math.inf):
        gains = ratio(each.variance_ratio), ratio(each.efficiency_ratio)
        yield techniques(each.method), *_cells(each.price, each.std_error), duration(each.compute_seconds), *gains


def _once_each(result: ComparisonResult) -> Iterator[tuple[str, Notice]]:
    """Each warning, after the methods that gave it, unless all did."""
    methods: dict[tuple[str, str], list[str]] = {}
    for each in result.methods:
        for notice in each.warnings:
            methods.setdefault((notice.code, notice.message), []).append(techniques(each.method))
    for (code, message), names in methods.items():
        yield "" if len(names) >= len(result.methods) else f"{'; '.join(names)}: ", Notice(code=code, message=message)


def _expiry_rows(quotes: Sequence[FittedQuote]) -> Iterator[tuple[str, ...]]:
    for expiry in sorted({quote.expiry for quote in quotes}):
        strikes, misses = zip(
            *((q.strike, abs(q.fitted - q.volatility)) for q in quotes if q.expiry == expiry), strict=True
        )
        errors = (f"{1e4 * error:.1f}" for error in (math.hypot(*misses) / math.sqrt(len(misses)), max(misses)))
        when = expiry if isinstance(expiry, str) else f"{expiry:.4g}"
        yield when, f"{len(misses):,}", f"{min(strikes):g}", f"{max(strikes):g}", *errors


def _fit_rows(result: CalibrationResult) -> Iterator[tuple[str, str]]:
    fit, volatility = result.fit, result.market["assets"][0]["volatility"]
    yield "Model", result.model["type"]
    if isinstance(volatility, dict):
        yield "Surface", f"{len(volatility['quotes']):,} quotes"
    else:
        yield "volatility", f"{volatility:.6g}"
    yield from ((name, f"{value:.6g}") for name, value in result.model.items() if name != "type")
    yield "Exercise", fit.exercise.capitalize()
    yield "Quotes used", f"{len(fit.quotes):,} of {len(fit.quotes) + len(fit.dropped):,}"
    yield "RMS error", f"{1e4 * fit.rms_error:.1f} basis points of volatility"
    yield "Largest error", f"{1e4 * fit.max_error:.1f} basis points"
    if fit.inside_spread is not None:
        yield "Inside bid and ask", f"{fit.inside_spread:.1%}"
    yield "Time", duration(result.compute_seconds)


def _batch_rows(result: BatchResult) -> Iterator[tuple[str, ...]]:
    for index, each in enumerate(result.quotes):
        name = str(index if each.id is None else each.id)
        if quote := each.result:
            found = quote.solution
            solution = [f"Solution {_with_error(found.value, found.std_error)}."] if found else []
            notes = " ".join([*solution, *(notice.message for notice in quote.warnings)])
            yield name, *_cells(quote.price, quote.std_error), f"{quote.paths:,}", notes
        else:
            yield name, "-", "-", "-", each.error.detail if each.error else each.status
