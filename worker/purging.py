"""Frees the store of ended jobs, for `requote purge`."""

import redis

from requote.worker.connection import connect, script
from requote.worker.diagnosis import explain
from requote.worker.settings import StartupError


def purge_ended_jobs(url: str, older_than_seconds: float) -> int:
    """Remove every caller's jobs that ended at least so long ago, a few at a time. Returns how many."""
    total, more = 0, True
    try:
        with connect(url) as client:
            upgrade, purge = (
                client.register_script(script("upgrade")),
                client.register_script(script("removing", "purge")),
            )
            while not upgrade():
                pass
            while more:
                removed, more = purge(args=[older_than_seconds])
                total += removed
    except redis.RedisError as error:
        raise StartupError(f"{explain(error)} {total:,} jobs had been removed.") from None
    return total
