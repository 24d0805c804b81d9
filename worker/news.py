"""How an API process hears of ended jobs and new valuations: one subscriber, which keeps proving that it hears."""

import asyncio
import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import redis
import redis.asyncio

from requote.worker.connection import TIMEOUT_SECONDS, VALUED

log = logging.getLogger("requote.api")

_ECHO = b"echo"
_ECHO_SECONDS = 0.5
_RETRY_SECONDS = 0.5


class News:
    """A waiter gets `STATUS TIME ANSWER` when its job ends, or nothing (b"") when it should read for itself."""

    def __init__(self, client: redis.asyncio.Redis) -> None:
        self._client = client
        self._waiters: dict[str, set[asyncio.Queue[bytes]]] = {}
        self._causes_told: set[str] = set()
        self.channel = f"requote:ended:{secrets.token_hex(8)}"
        self.hearing = False
        """Whether news gets through. While it does not, waiters must poll."""

    @contextmanager
    def watch(self, job_id: str) -> Iterator[asyncio.Queue[bytes]]:
        waiter: asyncio.Queue[bytes] = asyncio.Queue()
        waiters = self._waiters.setdefault(job_id, set())
        waiters.add(waiter)
        try:
            yield waiter
        finally:
            waiters.remove(waiter)
            if not waiters:
                del self._waiters[job_id]

    def rouse_waiters(self) -> None:
        for job_id in self._waiters:
            self._tell(job_id, b"")

    async def listen(self) -> None:
        """Pass the news on, until cancelled."""
        await asyncio.gather(self._stay_subscribed(), self._send_echoes())

    async def _send_echoes(self) -> None:
        """An echo takes the way that news takes. A ping would miss a denied channel, or a server that was demoted."""
        while True:
            with suppress(redis.RedisError, OSError):
                async with asyncio.timeout(TIMEOUT_SECONDS):
                    await self._client.publish(self.channel, _ECHO)
            await asyncio.sleep(_ECHO_SECONDS)

    async def _stay_subscribed(self) -> None:
        while True:
            try:
                await self._hear()
            except TimeoutError:
                self._go_deaf("its connection has gone silent")
                with suppress(redis.RedisError, OSError):  # whatever cut it off has cut off the idle connections too
                    await self._client.connection_pool.disconnect(inuse_connections=False)
            except redis.exceptions.NoPermissionError:
                self._go_deaf("the Redis user needs the channels `&requote:*`")
            except (redis.RedisError, OSError) as error:
                self._go_deaf(str(error))
            await asyncio.sleep(_RETRY_SECONDS)

    async def _hear(self) -> None:
        clock = asyncio.get_running_loop().time
        async with self._client.pubsub() as subscriber, asyncio.timeout(TIMEOUT_SECONDS) as silence:
            await subscriber.subscribe(self.channel, VALUED)
            async for message in subscriber.listen():
                if message["type"] != "message":  # subscribed anew, so news may have been missed
                    self.rouse_waiters()
                elif message["data"] != _ECHO:
                    job_id, _, news = message["data"].partition(b" ")
                    self._tell(job_id.decode(), news)
                elif not silence.expired():
                    silence.reschedule(clock() + TIMEOUT_SECONDS)
                    self.hearing = True
                    self._causes_told.clear()

    def _go_deaf(self, cause: str) -> None:
        if cause not in self._causes_told:
            self._causes_told.add(cause)
            log.warning("polling for ended jobs, because the subscriber hears nothing: %s", cause)
        if self.hearing:
            self.hearing = False
            self.rouse_waiters()

    def _tell(self, job_id: str, news: bytes) -> None:
        for waiter in self._waiters.get(job_id, ()):
            waiter.put_nowait(news)
