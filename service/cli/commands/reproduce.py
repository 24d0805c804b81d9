"""`requote reproduce`: the papers' tables, with our figure beside each printed one."""

import argparse
import json
import math
import sys
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from requote.service.cli.commands import Subparsers

if TYPE_CHECKING:
    from rich.console import RenderableType

    from requote.service.papers.table import Paper, Table, TableEntry

_LEGEND = (
    "Each cell is: printed | ours. Ours ends at its first uncertain digit. *N marks a printed figure that is wrong."
)
_PIPED_WIDTH = 120


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "reproduce",
        help="recompute the tables of the papers behind the engine",
        description="Recompute the papers' tables, and print our figure beside each of theirs. It takes a minute.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="a paper or a table, as in --list (default: all)")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--list", action="store_true", help="name the tables, and compute nothing")
    output.add_argument("--json", action="store_true", help="print JSON, with our standard errors")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from requote.service.papers import PAPERS
    from requote.worker.kernel_cache import USER_CACHE, choose_kernel_cache

    choose_kernel_cache(USER_CACHE)
    known = [name for paper in PAPERS for name in (paper.name, *(table.name for table in paper.tables))]
    if unknown := [name for name in args.names if name not in known]:
        print(
            f"requote reproduce: no paper or table is {unknown[0]!r}. There are: {', '.join(known)}.", file=sys.stderr
        )
        return 2
    wanted = set(args.names or known)
    chosen = [(paper, table) for paper in PAPERS for table in paper.tables if wanted & {paper.name, table.name}]
    if args.list:
        width = max(len(table.name) for _, table in chosen)
        print(*(f"{table.name:{width}}  {table.title}" for _, table in chosen), sep="\n")
    elif args.json:
        print(json.dumps([_document(paper, table) for paper, table in chosen], indent=1, allow_nan=False))
    else:
        _show(chosen)
    return 0


def _document(paper: "Paper", table: "Table") -> dict[str, object]:
    heading = {"name": table.name, "citation": paper.citation, "title": table.title, "note": table.note}
    return {**heading, "entries": [asdict(entry) for entry in table.compute()]}


def _show(chosen: Sequence[tuple["Paper", "Table"]]) -> None:
    from rich.console import Console

    console = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else _PIPED_WIDTH)
    console.print(_LEGEND)
    cited = None
    for paper, table in chosen:
        if paper is not cited:
            console.print(f"\n{paper.citation}", style="bold underline")
            cited = paper
        console.print(f"\n{table.title} ({table.name})", style="bold")
        console.print(table.note, style="dim")
        with console.status("Computing"):
            entries = list(table.compute())
        reasons = list(dict.fromkeys(entry.misprint for entry in entries if entry.misprint))
        console.print(_grid(entries, reasons))
        for number, reason in enumerate(reasons, 1):
            console.print(f"*{number} {reason}", style="yellow")


def _grid(entries: Sequence["TableEntry"], reasons: list[str]) -> "RenderableType":
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    cells = {}
    for entry in entries:
        cell = cells[entry.row, entry.column] = Text()
        if entry.printed is not None:
            mark = f"*{reasons.index(entry.misprint) + 1}" if entry.misprint else ""
            cell.append(f"{entry.printed:,.8f}".rstrip("0").rstrip(".") + mark, "yellow" if mark else "")
            cell.append(" | ", "dim")
        cell.append(_rounded(entry.ours, entry.std_error), "bold")
    columns = dict.fromkeys(entry.column for entry in entries)
    headings = (Column(name, justify="right", overflow="fold") for name in columns)
    grid = Table(Column(overflow="fold"), *headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for row in dict.fromkeys(entry.row for entry in entries):
        grid.add_row(row, *(cells.get((row, column), "") for column in columns))
    return grid


def _rounded(value: float, std_error: float | None) -> str:
    """To the first digit of its error, with two significant digits at least and five at most."""
    if not value:
        return "0"
    first = math.floor(math.log10(abs(value)))
    last = min(max(math.floor(math.log10(std_error)), first - 4), first - 1) if std_error else first - 3
    return f"{round(value, -last):,.{max(-last, 0)}f}"
