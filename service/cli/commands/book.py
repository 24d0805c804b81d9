"""`requote book`."""

import argparse

from requote.service.cli.commands import Subparsers, add_market_flag, add_table_flags
from requote.service.cli.terminal.files import read_file
from requote.service.documents.tables import MAX_TABLE_BYTES


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "book",
        help="value a portfolio, with its Greeks, scenarios and value at risk",
        description="Value a portfolio, with its Greeks, scenarios and value at risk, in this process or on a server.",
        epilog="Exit status: 0 when valued, 1 when a position, a scenario, the explanation or the server failed, "
        "2 for bad input.",
    )
    parser.add_argument("file", metavar="FILE", help="a book, as JSON; - reads standard input")
    add_market_flag(parser)
    parser.add_argument(
        "--since",
        metavar="FILE",
        action="append",
        default=[],
        help="explain the gain since this earlier market, given as for --market; with --url, also a stored version",
    )
    parser.add_argument(
        "--prices",
        metavar="FILE",
        action="append",
        default=[],
        help="daily closes, volatilities, rates and FX, whose moves take the place of its scenarios; may be repeated",
    )
    parser.add_argument("--days", type=int, metavar="N", help="use only the last N of those moves")
    parser.add_argument("--url", help="value it on this server; its API key, if any, goes in REQUOTE_API_KEY")
    parser.add_argument(
        "--live",
        metavar="NAME",
        help="with --url: store it as this live book, and its market under the same name, in place of any such",
    )
    parser.add_argument("--json", action="store_true", help="print the result object alone")
    parser.add_argument(
        "--csv", nargs="?", const="-", metavar="FILE", help="write a table there, or to standard output"
    )
    parser.add_argument(
        "--table",
        action="append",
        choices=["positions", "totals", "risks", "scenarios", "contributions", "explanation", "events"],
        help="what --csv writes, by default the positions; if repeated, each goes to a file that ends in its name",
    )
    add_table_flags(
        parser, "date=Tag,close=Kurs,name=Aktie, ACME=HEADING, ACME.volatility=VIX, USD.rate=SOFR or EURUSD=FX"
    )
    rulings = parser.add_argument_group("closes that look wrong; each flag may be repeated")
    for flag, metavar, meaning in (
        (
            "--split",
            "NAME:DATE=RATIO",
            "a split, such as ACME:2027-06-08=3-for-2; the date is the first at the new price",
        ),
        ("--stale", "NAME", "leave out the days on which its close is frozen"),
        ("--genuine", "NAME[:DATE]", "its closes are right as they stand, on that day or on all"),
        ("--percent", "NAME", "a volatility or a rate, such as USD.rate, is in percent"),
        ("--fraction", "NAME", "it is in fractions"),
    ):
        rulings.add_argument(flag, metavar=metavar, action="append", default=[], help=meaning)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    book, histories = read_file(args.file), {each: read_file(each, MAX_TABLE_BYTES) for each in args.prices}
    from requote.service.cli.terminal.booking import run

    return run(args, book, histories)
