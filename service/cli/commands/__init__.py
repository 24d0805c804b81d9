"""Each module here adds subcommands in `register(subparsers)`, and sets `run(args) -> int` as a default on each.

All are imported for `--help`, so they import nothing heavy until they run.
"""

import argparse
from typing import TypeAlias

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_market_flag(parser: argparse.ArgumentParser) -> None:
    meaning = "use the market and model that `calibrate` wrote there; several files make one market with the request's"
    parser.add_argument("--market", metavar="FILE", action="append", default=[], help=meaning)


def add_table_flags(parser: argparse.ArgumentParser, example: str) -> None:
    """Those of every command that reads a table. The example is one of `--columns`."""
    group = parser.add_argument_group("reading the table")
    group.add_argument("--columns", metavar="WHAT=HEADING,...", action="append", default=[], help=f"such as {example}")
    group.add_argument("--sheet", metavar="NAME", help="of a workbook that has several tables")
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 03/04/2027")
