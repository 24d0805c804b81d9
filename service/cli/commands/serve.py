"""`requote serve`, and its two roles on their own: `requote api` and `requote worker`."""

import argparse
import pkgutil
from functools import partial
from typing import Any

from requote.service.cli.commands import Subparsers

_FLAGS: dict[str, dict[str, Any]] = {
    "--host": {"help": "address to listen on (default: 127.0.0.1)"},
    "--port": {"help": "port to listen on; 0 picks a free one (default: 8000)"},
    "--root-path": {"metavar": "PATH", "help": "the prefix under which a proxy serves the API, such as /pricing"},
    "--data-dir": {"metavar": "DIR", "help": "where the embedded store keeps its files (default: .requote)"},
    "--redis-url": {"metavar": "URL", "help": "a redis://, rediss:// or unix:// server, in place of the embedded one"},
    "--workers": {"metavar": "N", "help": "worker processes (default: one a core, as far as memory allows)"},
    "--api-keys-file": {"metavar": "FILE", "help": "API keys, one a line; REQUOTE_API_KEYS may list them too"},
    "--allow-anonymous": {"action": "store_true", "default": None, "help": "listen beyond loopback with no API keys"},
    "--log-level": {"metavar": "LEVEL", "help": "debug, info, warning or error (default: info)"},
}
_API_ONLY = {"--host", "--port", "--root-path", "--api-keys-file", "--allow-anonymous"}

_ROLES = {
    "serve": ("start the API, the workers and an embedded store", "service.supervising.supervisor:run_service", set()),
    "api": ("start the API alone", "service.api.server:run_api", {"--workers"}),
    "worker": ("start worker processes alone", "worker.app:run_worker", _API_ONLY),
}


def register(subparsers: Subparsers) -> None:
    for role, (summary, entry, left_out) in _ROLES.items():
        parser = subparsers.add_parser(
            role,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog="Each flag is also an environment variable: --data-dir is REQUOTE_DATA_DIR.",
        )
        for flag, options in _FLAGS.items():
            if flag not in left_out:
                parser.add_argument(flag, **options)
        parser.set_defaults(run=partial(_run, role, entry))


def _run(role: str, entry: str, args: argparse.Namespace) -> int:
    from requote.service.cli.settings import run_with_settings

    return run_with_settings(role, args, lambda settings: pkgutil.resolve_name(f"requote.{entry}")(settings))
