"""The `requote` command."""

import argparse
import importlib
import os
import pkgutil
from collections.abc import Sequence

from service.cli import commands


def main(argv: Sequence[str] | None = None) -> int:
    # Before NumPy loads. The engine's matrices are small, and it scales by processes.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    parser = argparse.ArgumentParser(
        prog="requote", description="Monte Carlo pricing of exotic options, where each quote reuses the last."
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except KeyboardInterrupt:
        return 130
