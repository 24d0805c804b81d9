"""A live book's valuations: on one screen that is redrawn, or a line for each."""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from itertools import islice

from rich.console import Console, Group, RenderableType
from rich.live import Live

from requote.engine.spec.books import Valuation
from requote.engine.spec.display import with_error
from requote.service.cli.terminal import book_rows
from requote.service.cli.terminal.files import BadArgument, printable
from requote.service.cli.terminal.pricing import FIRST_CONTACT_SECONDS, client_of, exit_status, print_text
from requote.service.cli.terminal.tables import position_table, table_of

_REDRAWS_A_SECOND = 4
_OTHER_LINES, _FEWEST_ROWS = 7, 3


def run(args: argparse.Namespace) -> int:
    return exit_status("watch", args.name, lambda: _watch(args))


def _watch(args: argparse.Namespace) -> int:
    if args.count is not None and args.count < 1:
        raise BadArgument(f"--count is {args.count}, and must be 1 or more.")
    on_screen = sys.stdout.isatty() and not args.json
    with client_of(args.url) as client:
        client.retry_seconds = FIRST_CONTACT_SECONDS
        valuations = islice(client.valuations(args.name, positions=on_screen or args.json), args.count)
        try:
            if on_screen:
                _show(args.name, valuations)
            for each in () if on_screen else valuations:
                if not print_text(json.dumps(each.model_dump(mode="json")) if args.json else printable(_line(each))):
                    break
        except ValueError as error:
            raise BadArgument(str(error)) from None
    return 0


def _line(valuation: Valuation) -> str:
    total = with_error(valuation.total.value, valuation.total.std_error) if valuation.total else "no total"
    return "  ".join([f"version {valuation.market_version}", total, *(each.message for each in valuation.warnings)])


def _show(name: str, valuations: Iterator[Valuation]) -> None:
    """The age of what is shown goes on counting through an outage."""
    console, latest = Console(markup=False, emoji=False, highlight=False), list[tuple[Valuation, float]]()

    def screen() -> RenderableType:
        if not latest:
            return printable(f"{name}: waiting for its first valuation")
        valuation, received = latest[-1]
        head = f"{name}: version {valuation.market_version:,}, received {time.monotonic() - received:.0f} s ago"
        return Group(printable(head), *_tables(valuation, console.height))

    with Live(console=console, get_renderable=screen, refresh_per_second=_REDRAWS_A_SECOND):
        for valuation in valuations:
            latest[:] = [(valuation, time.monotonic())]
            time.sleep(1 / _REDRAWS_A_SECOND)


def _tables(valuation: Valuation, height: int) -> Iterator[RenderableType]:
    """The total and its first Greeks, and then the positions that have failed or are largest, as far as they fit."""
    yield from (printable(f"Warning ({each.code}): {each.message}") for each in valuation.warnings)
    room = max(height - _OTHER_LINES - 2 * len(valuation.warnings), 2 * _FEWEST_ROWS)
    totals = list(islice(book_rows.total_rows(valuation), room - min(len(valuation.positions), room // 2)))
    yield from ("", table_of(totals, ["", "Asset", "Value", "Std error"], figures=[2, 3]), "")
    largest = sorted(
        valuation.positions, key=lambda each: (not each.error, -abs(book_rows.worth(each, valuation).value))
    )
    yield position_table(valuation.model_copy(update={"positions": largest[: room - len(totals)]}))
