"""Connections to Redis, and the Lua scripts through which every change to the store is made."""

import base64
import json
from importlib.resources import files
from typing import Any

import redis
import redis.asyncio
from redis.connection import parse_url

from worker.settings import StartupError

FORMAT = 1
"""The version of stored jobs and anchors."""

QUEUE = "requote:tasks"
TASK = "requote.work"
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


def script(name: str, *, when_full: bool = True) -> str:
    """The source of lua/NAME.lua. Only new work is refused by a full store: accepted work must be able to end."""
    folder = files("worker") / "lua"
    return "\n".join(
        [
            "#!lua flags=allow-oom" if when_full else "",
            f"local FORMAT, QUEUE, TASK_MESSAGE = {FORMAT}, '{QUEUE}', '{json.dumps(_TASK_MESSAGE)}'",
            (folder / "common.lua").read_text("utf-8"),
            (folder / f"{name}.lua").read_text("utf-8"),
        ]
    )


def connect(url: str) -> redis.Redis:
    return redis.Redis.from_url(url, socket_timeout=5 * TIMEOUT_SECONDS, **_OPTIONS)


def connect_async(url: str) -> redis.asyncio.Redis:
    """A client with no timeout of its own: the caller bounds each call, the wait for a free connection included."""
    pool = redis.asyncio.BlockingConnectionPool.from_url(url, max_connections=64, socket_timeout=None, **_OPTIONS)
    return redis.asyncio.Redis.from_pool(pool)


def check_server(url: str) -> None:
    """Refuse a server that could never keep our promises. One that is merely down may yet come up."""
    try:
        parse_url(url)  # type: ignore[no-untyped-call]
    except ValueError:
        raise StartupError(
            "The Redis URL must look like redis://host:6379/0, rediss://:password@host:6379/0 or unix:///path. "
            "Percent-encode any of / ? # @ in a password."
        ) from None
    try:
        with redis.Redis.from_url(url, socket_timeout=TIMEOUT_SECONDS, **_OPTIONS) as client:
            info: Any = client.info()
    except redis.AuthenticationError:
        raise StartupError("Redis refused the user name or password in the Redis URL.") from None
    except redis.RedisError:
        return
    if int(str(info["redis_version"]).partition(".")[0]) < 7:
        raise StartupError(f"Redis {info['redis_version']} is too old: use Redis 7 or later, or Valkey.")
    if info.get("maxmemory") and info.get("maxmemory_policy", "").startswith("allkeys"):
        raise StartupError(
            f"Redis has maxmemory-policy {info['maxmemory_policy']}, which would evict queued jobs: set noeviction."
        )
