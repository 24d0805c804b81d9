"""An API process's connection to the store: calls that end in good time, and waits for news."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import redis

from requote.worker.connection import TIMEOUT_SECONDS, connect_async, pieces_key, script
from requote.worker.diagnosis import EVICTS_JOBS, check_server, explain
from requote.worker.news import News
from requote.worker.pieces import unpack
from requote.worker.settings import Settings, StartupError

log = logging.getLogger("requote.api")
T = TypeVar("T")

POLL_SECONDS = 5.0
"""A waiter reads its job this often even while news gets through."""
_DEAF_POLL_SHARE = 0.25
_DEAF_POLL_SECONDS = 0.01
"""While it does not, the pause is that share of the wait so far, and at least this."""

_SILENT_TICKS = 8
_LONGEST_CALL_SECONDS = 30

_REMEDIES = (
    "Queued jobs are safe. To make room, run `requote purge --older-than AGE`, set REQUOTE_EVICT_ENDED_JOBS=true, or "
    "raise REQUOTE_MAX_MEMORY_MB (or Redis's maxmemory)."
)
_FULL = f"The store is full, so no new work is accepted. {_REMEDIES}"
_OVER_SHARE = f"This API key has filled its share of the store, and the rest is kept for other keys. {_REMEDIES}"


class Refused(Exception):
    """The store cannot do as asked. `code` names the reason for programs, and the message explains it."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code


def refuse_if_no_room(verdict: bytes) -> None:
    if verdict == b"full":
        raise Refused("store-full", _FULL)
    if verdict == b"over-share":
        raise Refused("store-full", _OVER_SHARE)
    if verdict == b"evicts":
        raise Refused("store-unavailable", EVICTS_JOBS)


class Link:
    """Every call raises `Refused` within about TIMEOUT_SECONDS when Redis is away."""

    def __init__(self, settings: Settings, callers: Callable[[], Iterable[str]]) -> None:
        """Each of the `callers` has a share of the store."""
        self.settings, self._callers = settings, callers
        self.client = connect_async(settings.store_url)
        sources = {name: script("removing", name) for name in ("read", "anchors", "jobs")}
        sources |= {name: script("removing", "room", name) for name in ("status", "markets", "live_books")}
        sources |= {name: script("removing", "room", name, when_full=False) for name in ("submit", "ready")}
        self._scripts = {name: self.client.register_script(source) for name, source in sources.items()}
        self.news = News(self.client)
        self._replies = 0
        self.closing = False

    @property
    def room(self) -> tuple[str, int]:
        """For a script that admits work: who has a share, and whether ended jobs may give way."""
        return " ".join(self._callers()), int(self.settings.evict_ended_jobs)

    async def call(self, name: str, *arguments: bytes | str | int) -> Any:
        return await self.bounded(self._scripts[name](args=arguments))

    async def pieces(self, caller: str, digests: Sequence[str]) -> Any:
        pieces: Any = self.client.hmget(pieces_key(caller), list(digests))
        return await self.bounded(pieces)

    async def texts(self, caller: str, documents: Sequence[bytes]) -> list[bytes | None]:
        """Unpacked in a thread."""
        loop = asyncio.get_running_loop()

        def fetch(digests: list[str]) -> Any:
            return asyncio.run_coroutine_threadsafe(self.pieces(caller, digests), loop).result()

        return (await asyncio.to_thread(unpack, documents, fetch)).texts

    async def hearing(self, news: asyncio.Queue[bytes], wait: float) -> AsyncIterator[bytes]:
        """For so many seconds: each piece of news, and nothing whenever it is time to look for oneself."""
        clock = asyncio.get_running_loop().time
        started = clock()
        while not self.closing and (waited := clock() - started) < wait:
            pause = POLL_SECONDS if self.news.hearing else max(_DEAF_POLL_SHARE * waited, _DEAF_POLL_SECONDS)
            heard = b""
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait - waited, pause, POLL_SECONDS)):
                    heard = await news.get()
            yield heard

    async def listen(self) -> None:
        """Pass the news of ended jobs to their waiters, until cancelled."""
        await asyncio.gather(self.news.listen(), self._check_server_once_up())

    def release_waiters(self) -> None:
        """Answer every waiting request with its job as it stands, because this process is stopping."""
        self.closing = True
        self.news.rouse_waiters()

    async def close(self) -> None:
        await self.client.aclose()

    async def _check_server_once_up(self) -> None:
        try:
            while not await asyncio.to_thread(check_server, self.settings.store_url):
                await asyncio.sleep(1)
        except StartupError as error:
            log.error("%s", error)

    async def bounded(self, call: Awaitable[T]) -> T:
        """Give up once Redis has answered no call at all for TIMEOUT_SECONDS.

        That time is counted in ticks of this loop, so a burst of requests here is not mistaken for silence there.
        """
        loop, tick = asyncio.get_running_loop(), TIMEOUT_SECONDS / _SILENT_TICKS
        timer: asyncio.TimerHandle

        def check(replies: int, silent: int) -> None:
            nonlocal timer
            silent = silent + 1 if replies == self._replies else 0
            if silent < _SILENT_TICKS:
                timer = loop.call_later(tick, check, self._replies, silent)
            elif not timeout.expired():
                timeout.reschedule(0)

        timer = loop.call_later(tick, check, self._replies, 0)
        try:
            async with asyncio.timeout(_LONGEST_CALL_SECONDS) as timeout:
                reply = await call
        except redis.OutOfMemoryError:
            raise Refused("store-full", _FULL) from None
        except (redis.RedisError, OSError) as error:
            log.warning("Redis call failed: %s", str(error) or "timed out")
            raise Refused("store-unavailable", explain(error)) from None
        finally:
            timer.cancel()
        self._replies += 1
        return reply
