"""`requote book`."""

import argparse

from requote.service.cli.commands import Subparsers, add_table_flags
from requote.service.cli.terminal.files import read_file
from requote.service.documents.tables import MAX_TABLE_BYTES


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "book",
        help="value a portfolio, with its Greeks, scenarios and value at risk",
        description="Value a portfolio, with its Greeks, scenarios and value at risk, in this process or on a server.",
        epilog="Exit status: 0 when valued, 1 when a position, a scenario or the server failed, 2 for bad input.",
    )
    parser.add_argument("file", metavar="FILE", help="a book, as JSON; - reads standard input")
    parser.add_argument("--market", metavar="FILE", help="use the market and model that `calibrate` wrote there")
    parser.add_argument("--prices", metavar="FILE", help="daily closes, whose moves take the place of its scenarios")
    parser.add_argument("--days", type=int, metavar="N", help="use only the last N of those moves")
    parser.add_argument("--url", help="value it on this server; its API key, if any, goes in REQUOTE_API_KEY")
    parser.add_argument("--json", action="store_true", help="print the result object alone")
    parser.add_argument(
        "--csv", nargs="?", const="-", metavar="FILE", help="write a row for each position, there or to standard output"
    )
    add_table_flags(parser, "date=Tag,close=Kurs,name=Aktie, or ACME=HEADING")
    rulings = parser.add_argument_group("closes that look wrong; each flag may be repeated")
    for flag, metavar, meaning in (
        (
            "--split",
            "NAME:DATE=RATIO",
            "a split, such as ACME:2027-06-08=3-for-2; the date is the first at the new price",
        ),
        ("--stale", "NAME", "leave out the days on which its close is frozen"),
        ("--genuine", "NAME[:DATE]", "its closes are right as they stand, on that day or on all"),
    ):
        rulings.add_argument(flag, metavar=metavar, action="append", default=[], help=meaning)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    book, closes = read_file(args.file), args.prices and read_file(args.prices, MAX_TABLE_BYTES)
    from requote.service.cli.terminal.booking import run

    return run(args, book, closes)
