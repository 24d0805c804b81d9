"""`requote book`."""

import argparse

from service.cli.commands import Subparsers
from service.cli.terminal.files import read_file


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
    parser.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 03/04/2027")
    parser.add_argument("--url", help="value it on this server; its API key, if any, goes in REQUOTE_API_KEY")
    parser.add_argument("--json", action="store_true", help="print the result object alone")
    parser.add_argument(
        "--csv", nargs="?", const="-", metavar="FILE", help="write a row for each position, there or to standard output"
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    book, closes = read_file(args.file), args.prices and read_file(args.prices)
    from service.cli.terminal.booking import run

    return run(args, book, closes)
