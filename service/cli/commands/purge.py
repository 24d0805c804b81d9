"""`requote purge`: frees the store of ended jobs."""

import argparse
import re
from typing import TYPE_CHECKING

from requote.service.cli.commands import Subparsers

if TYPE_CHECKING:
    from requote.worker.settings import Settings

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def register(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "purge",
        help="remove ended jobs from the store",
        description="Remove every caller's ended jobs, with their idempotency keys. Unfinished jobs and anchors stay.",
    )
    parser.add_argument(
        "--older-than", required=True, type=_seconds, metavar="AGE", help="time since the end: 0s, 30m, 12h or 2d"
    )
    parser.add_argument("--data-dir", metavar="DIR", help="that of a running `requote serve` (default: .requote)")
    parser.add_argument("--redis-url", metavar="URL", help="your own Redis; or set REQUOTE_REDIS_URL")
    parser.set_defaults(run=_run)


def _seconds(age: str) -> float:
    if not (parts := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([smhd])", age)):
        raise argparse.ArgumentTypeError(f"{age!r} is no age. Give a number and s, m, h or d, such as 12h.")
    return float(parts[1]) * _UNIT_SECONDS[parts[2]]


def _run(args: argparse.Namespace) -> int:
    from requote.service.cli.settings import run_with_settings
    from requote.worker.purging import purge_ended_jobs

    def purge(settings: "Settings") -> int:
        print(f"Ended jobs removed: {purge_ended_jobs(settings.store_url, args.older_than):,}")
        return 0

    return run_with_settings("purge", args, purge)
