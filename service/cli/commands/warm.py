"""`requote warm`: compiles the engine ahead of its first quote."""

import argparse
import os

from requote.service.cli.commands import Subparsers


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "warm",
        help="compile the engine now, so that no quote waits for it",
        description="Compile the engine for this processor, into NUMBA_CACHE_DIR or else beside the package.",
    )
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    from requote.worker.kernel_cache import USER_CACHE, choose_kernel_cache

    choose_kernel_cache(USER_CACHE)
    from requote.engine.jobs.warmup import MOST_COMPILERS, warm

    warm(min(os.cpu_count() or 1, MOST_COMPILERS))
    print("The engine is compiled.")
    return 0
