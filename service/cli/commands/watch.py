"""`requote watch`."""

import argparse

from requote.service.cli.commands import Subparsers


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "watch",
        help="follow a live book on a server",
        description="Follow a live book on a server until Ctrl-C. Into a pipe it prints a line for each valuation.",
        epilog="Exit status: 0 after --count valuations, 1 when the server refuses, 2 for bad input.",
    )
    parser.add_argument("name", metavar="BOOK", help="its name in /v1/live-books")
    parser.add_argument(
        "--url", default="http://127.0.0.1:8000", help="the server; its API key, if any, goes in REQUOTE_API_KEY"
    )
    parser.add_argument("--json", action="store_true", help="print each valuation whole, as one line of JSON")
    parser.add_argument("--count", type=int, metavar="N", help="stop after so many valuations")
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from requote.service.cli.terminal.watching import run

    return run(args)
