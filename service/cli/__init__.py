"""The `requote` command."""

import argparse
import importlib
import os
import pkgutil
from collections.abc import Sequence

from requote.service.cli import commands
from requote.service.cli.terminal.files import BadArgument, fail


class _Version(argparse.Action):
    """Argparse's own action needs the version at every start, and it is slow to look up."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"requote {version('requote')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    # Before NumPy loads. The engine's matrices are small, and it scales by processes.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    parser = argparse.ArgumentParser(
        prog="requote", description="Monte Carlo pricing of exotic options, where each quote reuses the last."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version, and exit")
    subparsers = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subparsers)
    args = parser.parse_args(argv)
    try:
        return int(args.run(args))
    except BadArgument as error:
        return fail(args.command, 2, *error.args)
    except KeyboardInterrupt:
        return 130
