"""`requote calibrate`."""

import argparse

from requote.service.cli.commands import Subparsers, add_table_flags
from requote.service.cli.terminal.files import read_file
from requote.service.documents.tables import MAX_TABLE_BYTES

_MODELS = ["local_volatility", "stochastic_local_volatility", "heston", "merton", "bates"]
_SUPPLIED = {
    "--spot": ("PRICE", "the asset's price at the time of the quotes"),
    "--as-of": ("DATE", "the date of the quotes; in a table of several, the one to fit"),
    "--rate": ("RATE", "continuously compounded: 0.04, 4%%, or a curve such as 1Y=4%%,5Y=3.5%%"),
    "--dividend-yield": ("RATE", "as --rate, and the foreign rate for FX; by default from put-call parity, or else 0"),
    "--dividends": ("LIST", "cash dividends by ex-date, such as 2027-05-14=0.25,2027-08-13=0.25"),
    "--expiry": ("DATE", "for a table of one expiry"),
    "--name": ("NAME", "the asset's name in the market; in a table of several, the one to fit"),
}
_BY_DELTA = {
    "--delta": ("spot|forward", "what the deltas are by"),
    "--premium-adjusted": ("yes|no", "yes if the premium is paid in the foreign currency, as for USDJPY"),
    "--atm": ("delta-neutral|forward", "the strike at the money"),
    "--butterfly": ("smile|market", "market for a broker's strangle"),
    "--forward-delta-after": ("TENOR", "such as 1Y: later expiries have forward deltas"),
    "--deltas-of": ("calls|puts", "for deltas that are plain numbers, such as 10 to 90"),
    "--volatilities-in": ("percent|fraction", "where their size can't tell"),
}


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "calibrate",
        help="fit a surface or a model to an option chain",
        description="Fit a model to an option chain, print the fit, and write a market for `requote price --market`.",
        epilog="Exit status: 0 when fitted, 1 when fitting or the server failed, 2 for bad input.",
    )
    parser.add_argument(
        "file",
        metavar="FILE",
        help="an exchange's or a vendor's table of options, a grid of volatilities or FX smiles by delta, as text or "
        "a workbook; or a request in JSON; - reads standard input",
    )
    parser.add_argument("--model", type=str.lower, choices=_MODELS, help="what to fit")
    parser.add_argument("-o", "--output", metavar="FILE", help="where the market goes; by default NAME.market.json")
    parser.add_argument("--url", help="fit on this server; its API key, if any, goes in REQUOTE_API_KEY")
    parser.add_argument("--json", action="store_true", help="print the result object alone")
    supplied = parser.add_argument_group("what the file lacks")
    for flag, (metavar, meaning) in _SUPPLIED.items():
        supplied.add_argument(flag, metavar=metavar, help=meaning)
    supplied.add_argument("--currency", metavar="CODE", help="that of the asset and the rate, such as EUR")
    supplied.add_argument(
        "--exercise", type=str.lower, choices=["european", "american"], help="by default the quotes tell"
    )
    supplied.add_argument("--prices-in", choices=["currency", "asset"], help="asset for prices in coins")
    supplied.add_argument("--use", choices=["bid-ask", "price", "volatility"], help="by default the first that it has")
    conventions = parser.add_argument_group("the conventions of a table by delta")
    for flag, (metavar, meaning) in _BY_DELTA.items():
        conventions.add_argument(flag, metavar=metavar, help=meaning)
    add_table_flags(parser, "strike=K,bid=Geld,ask=Brief")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    data = read_file(args.file, MAX_TABLE_BYTES)
    from requote.service.cli.terminal.calibrating import run

    names = {flag: flag.removeprefix("--").replace("-", "_") for flag in _SUPPLIED | _BY_DELTA}
    return run(
        args, data, {name: (text, flag) for flag, name in names.items() if (text := getattr(args, name)) is not None}
    )
