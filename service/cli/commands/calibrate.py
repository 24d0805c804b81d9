"""`requote calibrate`."""

import argparse

from service.cli.commands import Subparsers
from service.cli.terminal.files import read_file

_SUPPLIED = {
    "--spot": ("PRICE", "the asset's price at the time of the quotes"),
    "--as-of": ("DATE", "the date of the quotes"),
    "--rate": ("RATE", "continuously compounded: 0.04, 4%%, or a curve such as 1Y=4%%,5Y=3.5%%"),
    "--dividend-yield": ("RATE", "as --rate; by default from put-call parity, or else 0"),
    "--expiry": ("DATE", "for a table of one expiry"),
}


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "calibrate",
        help="fit a surface, Heston or Merton to an option chain",
        description="Fit a model to an option chain, print the fit, and write a market for `requote price --market`.",
        epilog="Exit status: 0 when fitted, 1 when fitting or the server failed, 2 for bad input.",
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        help="Cboe's export, a yfinance table, a table of expiry, strike and volatility or price, a grid of strikes by "
        "expiries, or a request in JSON; - reads standard input",
    )
    parser.add_argument("--model", type=str.lower, choices=["local_volatility", "heston", "merton"], help="what to fit")
    parser.add_argument("-o", "--output", metavar="FILE", help="where the market goes; by default NAME.market.json")
    parser.add_argument("--url", help="fit on this server; its API key, if any, goes in REQUOTE_API_KEY")
    parser.add_argument("--json", action="store_true", help="print the result object alone")
    supplied = parser.add_argument_group("what the file lacks")
    for flag, (metavar, meaning) in _SUPPLIED.items():
        supplied.add_argument(flag, metavar=metavar, help=meaning)
    supplied.add_argument("--name", help="the asset's name in the market")
    supplied.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 03/04/2027")
    supplied.add_argument("--use", choices=["bid-ask", "price", "volatility"], help="by default the first that it has")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    data = read_file(args.file)
    from service.cli.terminal.calibrating import run

    names = {flag: flag.removeprefix("--").replace("-", "_") for flag in _SUPPLIED}
    return run(
        args, data, {name: (text, flag) for flag, name in names.items() if (text := getattr(args, name)) is not None}
    )
