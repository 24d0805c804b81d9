"""Each module here adds subcommands in `register(subparsers)`, and sets `run(args) -> int` as a default on each.

All are imported for `--help`, so they import nothing heavy until they run.
"""

import argparse
from typing import TypeAlias

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
