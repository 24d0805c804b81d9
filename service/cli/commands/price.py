"""`requote price` and `requote compare`."""

import argparse
import math
from contextlib import suppress
from functools import partial

from requote.service.cli.commands import Subparsers, add_market_flag
from requote.service.cli.terminal.files import read_file

_COMMANDS = {
    "price": ("price the request in a file", "a quote, batch, comparison or partial hedge"),
    "compare": ("price one trade by several methods", "a quote (for every method that applies) or a comparison"),
}


def register(subparsers: Subparsers) -> None:
    for name, (summary, requests) in _COMMANDS.items():
        parser = subparsers.add_parser(
            name,
            help=summary,
            description=f"{summary.capitalize()}, in this process or on a server.",
            epilog="Exit status: 0 when priced, 1 when pricing or the server failed, 2 for bad input.",
        )
        parser.add_argument("file", metavar="FILE", help=f"{requests}, as JSON; - reads standard input")
        add_market_flag(parser)
        parser.add_argument("--url", help="price on this server; its API key, if any, goes in REQUOTE_API_KEY")
        parser.add_argument("--json", action="store_true", help="print the result object alone")
        if name == "price":
            parser.add_argument(
                "--solve", metavar="TERM=PRICE", type=_solve, help="find the term that gives a price, as coupon=98.5"
            )
        parser.set_defaults(run=partial(_run, name), solve=None)


def _solve(text: str) -> dict[str, str | float]:
    term, _, price = text.partition("=")
    with suppress(ValueError):
        if math.isfinite(float(price)):
            return {"for": term.strip(), "price": float(price)}
    raise argparse.ArgumentTypeError(f"{text!r} is not a term and a price, such as coupon=98.5")


def _run(command: str, args: argparse.Namespace) -> int:
    content = read_file(args.file)
    from requote.service.cli.terminal.pricing import run

    return run(command, args.file, content, args.url, args.json, args.market, args.solve)
