"""The tables that `requote book --csv` writes."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from requote.engine.spec.books import BookResult
from requote.engine.spec.results import FlatRow
from requote.service.cli.terminal.files import BadArgument, printable
from requote.service.documents.spreadsheets import as_csv


class _Table(NamedTuple):
    rows: Callable[[BookResult], list[FlatRow]]
    last_columns: tuple[str, ...]
    """They head even a table with no rows."""
    needs: str | None = None
    """The field of the book without which it is empty."""


_FIGURE = ("value", "std_error")
_TABLES = {
    "positions": _Table(BookResult.rows, ("warnings", "error")),
    "totals": _Table(BookResult.total_rows, _FIGURE),
    "risks": _Table(BookResult.risk_rows, _FIGURE, "greeks"),
    "scenarios": _Table(BookResult.scenario_rows, ("error",), "scenarios"),
    "contributions": _Table(BookResult.contribution_rows, ("level", "id", *_FIGURE), "value_at_risk"),
    "explanation": _Table(BookResult.explanation_rows, ("cause", *_FIGURE), "since"),
    "events": _Table(
        BookResult.event_rows, ("id", "quantity", "time", "type", "amount", "currency", "message"), "since"
    ),
}


def destinations(args: argparse.Namespace, request: dict[str, Any]) -> dict[str, str]:
    """The file of each table, checked before any work is done. Several add their names to that of `--csv`."""
    names = list(dict.fromkeys(args.table or ["positions"]))
    if args.csv is None:
        if args.table:
            raise BadArgument("--table chooses what --csv writes. Give that too.")
        return {}
    for name in names:
        if (field := _TABLES[name].needs) and not request.get(field):
            raise BadArgument(f"--table {name} would be empty, as the book has no {field}.")
    if args.csv == "-":
        if args.json:
            raise BadArgument("--json and --csv would both print. Give --csv a file.")
        if len(names) > 1:
            raise BadArgument("Only one table can be printed. Give --csv a file, and each adds its name to that.")
        return {names[0]: "-"}
    given = Path(args.csv)
    if not given.parent.is_dir():
        raise BadArgument(f"Cannot write {given}: there is no folder {given.parent}.")
    files = {name: given.parent / f"{given.stem}-{name}{given.suffix}" if names[1:] else given for name in names}
    inputs = [Path(each) for each in (args.file, *args.prices, *args.market, *args.since) if Path(each).exists()]
    for output in files.values():
        if output.exists() and any(map(output.samefile, inputs)):
            raise BadArgument(f"The rows would overwrite {output}. Give --csv another file.")
    return {name: str(file) for name, file in files.items()}


def write_table(result: BookResult, name: str, file: str) -> None:
    table = _TABLES[name]
    text = as_csv(table.rows(result), table.last_columns, printable if file == "-" else str)
    try:
        if file == "-":
            sys.stdout.buffer.write(text.encode())
            sys.stdout.flush()
        else:
            Path(file).write_bytes(text.encode("utf-8-sig"))  # without the mark, Excel reads a code page
    except OSError as error:
        raise BadArgument(f"Cannot write {file}: {error.strerror}.") from None
