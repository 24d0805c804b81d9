"""What is wrong with a Redis URL or its server, in words that say what to change and that hold no secret."""

import logging
import os
import re
import ssl
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import redis
from redis.connection import parse_url

from requote.worker.connection import QUEUE, TIMEOUT_SECONDS, connect
from requote.worker.settings import StartupError

log = logging.getLogger("requote.redis")

EVICTS_JOBS = "Redis has an allkeys-* maxmemory-policy, which would evict queued jobs: set noeviction."

# Redis before 7 cannot read these flags, and a Cluster node refuses the last. Neither needs INFO to be found out.
_PROBE = "#!lua flags=no-writes,allow-oom,no-cluster\nreturn 1"
_TLS_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")

# By a part of the server's message.
_LASTING = {
    "DB index is out of range": "Redis has no database of the number in the Redis URL. Use /0.",
    "cluster": "This is a Redis Cluster node, and Cluster is not supported. Use a server with one primary.",
    "unexpected symbol near '#'": "This Redis is too old: use Redis 7 or later, or Valkey.",
}
_PASSING = {
    "MISCONF": "Redis cannot write to its disk, which may be full. Free some space there; its own log has the cause.",
    "NOREPLICAS": "Redis refuses writes until it has enough replicas. Try again shortly.",
}


def lasting_fault(error: Exception) -> str | None:
    """The cause of an error, if it is one that no wait will cure."""
    if isinstance(error, redis.AuthenticationError):
        return "Redis refused the user name or password in the Redis URL."
    if isinstance(error, redis.exceptions.NoPermissionError):
        return "The Redis user lacks a permission. It needs `~requote:* &requote:* +@all -@dangerous +info`."
    cause = error.__context__
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLZeroReturnError):
        reason = getattr(cause, "verify_message", None) or getattr(cause, "reason", None) or cause
        return f"TLS with Redis failed ({reason}). Check the Redis URL's scheme, its host and its ssl_ options."
    if isinstance(error, redis.ResponseError):
        return next((fault for sign, fault in _LASTING.items() if sign in str(error)), None)
    return None


def explain(error: Exception) -> str:
    """The cause of any failed call."""
    if isinstance(error, redis.ReadOnlyError):
        return "Redis is a read-only replica. If no failover is under way, point the Redis URL at the primary."
    passing = (fault for sign, fault in _PASSING.items() if sign in str(error))
    return lasting_fault(error) or next(passing, "Redis is not answering. Try again shortly.")


def check_server(url: str) -> bool:
    """Refuse a server that could never keep our promises. Returns False for one that is down, and may yet come up."""
    _check_url(url)
    try:
        with connect(url, TIMEOUT_SECONDS) as client:
            client.eval(_PROBE, 0)
            client.exists(QUEUE)  # fails for a user who may not use our keys
            _check_policy(client)
    except (TypeError, ValueError) as error:
        named = re.search(r"keyword argument '([a-z_]+)'", str(error))
        fault = f"{named[1]}, which is unknown or does not go with its scheme" if named else "with an invalid value"
        raise StartupError(f"The Redis URL has an option {fault}.") from None
    except redis.RedisError as error:
        if type(error) is redis.RedisError:  # how redis-py refuses the value of a TLS option
            raise StartupError(f"The Redis URL has an invalid option. {error}") from None
        if lasting := lasting_fault(error):
            raise StartupError(lasting) from None
        _warn_once(f"waiting for Redis; if it is up, check the URL's address, and redis:// against rediss://: {error}")
        return False
    return True


def _check_url(url: str) -> None:
    try:
        options = parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        raise StartupError(
            "The Redis URL must look like redis://host:6379/0, rediss://:password@host:6379/0 or unix:///path. "
            "Percent-encode any of / ? # @ in a password."
        ) from None
    if "path" not in options and not re.fullmatch(r"/?\d*/?", urlsplit(url).path):
        raise StartupError("The database in the Redis URL must be a number, as in redis://host:6379/0.")
    for name in _TLS_FILES:
        if name in options and not os.access(options[name], os.R_OK):
            raise StartupError(f"The Redis URL's option {name} names {options[name]}, which cannot be read.")


def _check_policy(client: redis.Redis) -> None:
    try:
        info: Any = client.info("memory")
    except redis.ResponseError:
        _warn_once(
            "Redis denies INFO, so its memory and its maxmemory-policy cannot be watched, and no ended job can give "
            "way. Allow INFO, or make sure that the policy is noeviction."
        )
        return
    if info.get("maxmemory") and info.get("maxmemory_policy", "").startswith("allkeys"):
        raise StartupError(EVICTS_JOBS)


@cache
def _warn_once(message: str) -> None:
    log.warning(message)
