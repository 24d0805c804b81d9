"""Connections to Redis, and the Lua scripts through which every change to the store is made."""

import base64
import json
from importlib.resources import files
from typing import Any

import redis
import redis.asyncio
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

FORMAT = 3
"""The version of stored jobs. Earlier ones are still read: format 2 has no pieces, and format 1 deflates nothing."""

QUEUE = "requote:tasks"
TASK = "requote.work"
VALUED = "requote:valued"
"""The channel on which each valuation of a live book is announced."""
TIMEOUT_SECONDS = 2.0

_OPTIONS: dict[str, Any] = {"protocol": 2, "socket_connect_timeout": TIMEOUT_SECONDS}

# Celery's message protocol 2. Scripts push it themselves, so that a job and its task are stored in one atomic step.
_TASK_MESSAGE = {
    "body": base64.b64encode(b"[[], {}, {}]").decode(),
    "content-type": "application/json",
    "content-encoding": "utf-8",
    "headers": {"lang": "py", "task": TASK, "id": "@", "ignore_result": True},
    "properties": {
        "body_encoding": "base64",
        "delivery_tag": "@",
        "delivery_info": {"exchange": "", "routing_key": QUEUE},
    },
}


def pieces_key(caller: str) -> str:
    return f"requote:pieces:{caller}"


def script(*names: str, when_full: bool = True) -> str:
    """The source of lua/NAME.lua, after the three that all scripts share and any other files that it builds on.

    Only new work is refused by a full store: accepted work must be able to end.
    """
    folder = files("requote.worker") / "lua"
    return "\n".join(
        [
            "#!lua flags=allow-oom" if when_full else "",
            f"local FORMAT, QUEUE, TASK_MESSAGE = {FORMAT}, '{QUEUE}', '{json.dumps(_TASK_MESSAGE)}'",
            f"local VALUED = '{VALUED}'",
            *((folder / f"{name}.lua").read_text("utf-8") for name in ("pieces", "common", "feeds", *names)),
        ]
    )


def connect(url: str, timeout: float = 5 * TIMEOUT_SECONDS) -> redis.Redis:
    return redis.Redis.from_url(url, socket_timeout=timeout, **_OPTIONS)


def connect_async(url: str) -> redis.asyncio.Redis:
    """A client with no timeout of its own: the caller bounds each call, the wait for a free connection included."""
    # After a failover an open connection leads to a replica. It has refused the whole call, so a new one may repeat it.
    retry = Retry(NoBackoff(), 1, (redis.ReadOnlyError,))
    pool = redis.asyncio.BlockingConnectionPool.from_url(
        url, max_connections=64, socket_timeout=None, retry=retry, **_OPTIONS
    )
    return redis.asyncio.Redis.from_pool(pool)
