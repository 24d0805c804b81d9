"""The API's side of the store: submit, read, await and cancel jobs; list and forget anchors."""

import asyncio
import hashlib
import logging
import re
import secrets
from collections.abc import Awaitable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import redis

from engine.anchors import Anchor
from engine.errors import invalid
from worker.connection import FORMAT, TIMEOUT_SECONDS, connect_async, script
from worker.formats import draw_seed, unpack_anchors
from worker.settings import Settings

log = logging.getLogger("requote.api")
T = TypeVar("T")

POLL_SECONDS = 5.0
"""A waiter reads its job this often, in case the connection that brings news has died without a sign."""

_SILENT_TICKS = 8
_LONGEST_CALL_SECONDS = 30

_JOB_ID = re.compile("[0-9a-f]{32}")


class Refused(Exception):
    """The store cannot do as asked. `code` names the reason for programs, and the message explains it."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code


@dataclass(frozen=True)
class Submission:
    kind: str
    requests: Sequence[bytes] = ()
    """The JSON of one request, or of each quote in a batch."""
    trade: str = ""
    original: str = ""
    """The job to replay."""

    def fingerprint(self) -> str:
        return hashlib.sha256(b"\n".join([self.kind.encode(), self.original.encode(), *self.requests])).hexdigest()


@dataclass(frozen=True)
class Job:
    """`progress` and `answer` stay JSON as the worker wrote them, so a result's digits pass through untouched."""

    id: str
    kind: str
    status: str
    progress: bytes = b""
    answer: bytes = b""

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    def json(self) -> bytes:
        head = f'"id":"{self.id}","kind":"{self.kind}"'.encode()
        return b'{%b,"progress":%b,%b}' % (head, self.progress or b"null", _verdict(self.status.encode(), self.answer))


@dataclass(frozen=True)
class Status:
    workers: int
    unfinished_quotes: int
    waiting: dict[str, int]
    counts: dict[str, float]


def _verdict(status: bytes, answer: bytes) -> bytes:
    result, error = (b"null", answer) if status == b"failed" else (answer or b"null", b"null")
    return b'"status":"%b","result":%b,"error":%b' % (status, result, error)


def _no_such_job() -> Refused:
    return Refused("not-found", "There is no such job. It may have expired, or belong to another API key.")


class Store:
    """Every call raises `Refused` within about TIMEOUT_SECONDS when Redis is away."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._client = connect_async(settings.store_url)
        self._scripts = {
            name: self._client.register_script(script(name, when_full=name != "submit"))
            for name in ("submit", "read", "anchors", "status")
        }
        self._channel = f"requote:ended:{secrets.token_hex(8)}"
        self._waiters: dict[str, set[asyncio.Queue[bytes]]] = {}
        self._replies = 0
        self.closing = False

    async def submit(self, caller: str, submission: Submission, idempotency_key: str | None, wait: float) -> Job:
        """Accept a job and wait for it. Once it is accepted its id is returned, whatever then happens to Redis."""
        limit = self._settings.max_queued_quotes
        if len(submission.requests) > limit:
            raise invalid("quotes", f"This server queues at most {limit:,} quotes for a caller: send smaller batches.")
        job = Job(secrets.token_hex(16), submission.kind, "queued")
        with self._watch(job.id) as news:
            verdict, *known = await self._call(
                "submit",
                job.id,
                job.kind,
                caller,
                draw_seed(),
                self._settings.job_ttl_seconds,
                limit,
                self._channel,
                hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else "",
                submission.fingerprint() if idempotency_key else "",
                submission.original,
                submission.trade,
                *submission.requests,
            )
            if verdict == b"accepted":
                log.info("job accepted", extra={"job_id": job.id, "kind": job.kind})
                return await self._await(caller, job, news, wait, patient=True)
        if verdict == b"known":
            return await self.read(caller, known[0].decode(), wait)
        if verdict == b"mismatch":
            raise Refused("idempotency-conflict", "This Idempotency-Key was sent before with a different request.")
        if verdict == b"busy":
            raise Refused("too-much-queued", f"A caller may have {limit:,} unfinished quotes. Let some finish first.")
        raise _no_such_job()

    async def read(self, caller: str, job_id: str, wait: float = 0) -> Job:
        if not wait:
            return await self._read(caller, job_id)
        with self._watch(job_id) as news:
            return await self._await(caller, await self._read(caller, job_id, watch=True), news, wait, patient=False)

    async def cancel(self, caller: str, job_id: str) -> Job:
        return await self._read(caller, job_id, cancel=True)

    async def anchors(self, caller: str, after: str, limit: int) -> tuple[list[list[Anchor]], str | None]:
        """The anchors of up to `limit` trades whose ids follow `after`, and the id to go on from if there are more."""
        page = await self._call("anchors", caller, "list", after, limit + 1)
        trades = await asyncio.to_thread(lambda: [unpack_anchors(stored) for _, stored in page[:limit]])
        return [anchors for anchors in trades if anchors], page[limit - 1][0].decode() if len(page) > limit else None

    async def forget_anchor(self, caller: str, trade: str) -> None:
        if not await self._call("anchors", caller, "forget", trade):
            raise Refused("not-found", "There is no such anchor. It may have expired, or belong to another API key.")

    async def status(self) -> Status:
        workers, unfinished, waiting, counts = await self._call("status")
        return Status(
            workers,
            unfinished,
            dict(zip(("quotes", "batches", "refinement"), waiting, strict=True)),
            {name.decode(): float(count) for name, count in zip(counts[::2], counts[1::2], strict=True)},
        )

    async def listen(self) -> None:
        """Pass the news of ended jobs to their waiters, until cancelled."""
        while True:
            with suppress(redis.RedisError, OSError):
                async with self._client.pubsub() as subscriber:
                    await subscriber.subscribe(self._channel)
                    async for message in subscriber.listen():
                        if message["type"] == "message":
                            job_id, _, news = message["data"].partition(b" ")
                            self._tell(job_id.decode(), news)
                        else:  # subscribed anew, so news may have been missed
                            self._rouse_waiters()
            await asyncio.sleep(0.2)

    def release_waiters(self) -> None:
        """Answer every waiting request with its job as it stands, because this process is stopping."""
        self.closing = True
        self._rouse_waiters()

    async def close(self) -> None:
        await self._client.aclose()

    def _rouse_waiters(self) -> None:
        for job_id in self._waiters:
            self._tell(job_id, b"")

    def _tell(self, job_id: str, news: bytes) -> None:
        for waiter in self._waiters.get(job_id, ()):
            waiter.put_nowait(news)

    @contextmanager
    def _watch(self, job_id: str) -> Iterator[asyncio.Queue[bytes]]:
        waiter: asyncio.Queue[bytes] = asyncio.Queue()
        waiters = self._waiters.setdefault(job_id, set())
        waiters.add(waiter)
        try:
            yield waiter
        finally:
            waiters.remove(waiter)
            if not waiters:
                del self._waiters[job_id]

    async def _await(self, caller: str, job: Job, news: asyncio.Queue[bytes], wait: float, patient: bool) -> Job:
        clock = asyncio.get_running_loop().time
        deadline = clock() + wait
        while not job.ended and not self.closing and (left := deadline - clock()) > 0:
            heard = b""
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left, POLL_SECONDS)):
                    heard = await news.get()
            if heard and job.kind != "batch":
                status, _, answer = heard.partition(b" ")
                return replace(job, status=status.decode(), progress=b"", answer=answer)
            try:
                job = await self._read(caller, job.id)
            except Refused:
                if patient:
                    return job
                raise
        return job

    async def _read(self, caller: str, job_id: str, watch: bool = False, cancel: bool = False) -> Job:
        if not _JOB_ID.fullmatch(job_id):
            raise _no_such_job()
        reply = await self._call("read", job_id, caller, self._channel if watch else "", int(cancel))
        if reply is None:
            raise _no_such_job()
        version, kind, status, progress, answer, count, unfinished = reply
        if int(version) != FORMAT:
            raise Refused("unknown-format", f"The job is stored in format {int(version)}; this server reads {FORMAT}.")
        job = Job(job_id, kind.decode(), status.decode(), progress or b"", answer or b"")
        if job.kind != "batch":
            return job
        if job.ended:
            return replace(job, answer=await self._batch_result(job_id, int(count)))
        return replace(job, progress=b'{"done":%d,"total":%b}' % (int(count) - int(unfinished), count))

    async def _batch_result(self, job_id: str, count: int) -> bytes:
        quotes = []
        for first in range(0, count, 500):  # in pages, so that neither Redis nor this loop is held for long
            indices = [str(index) for index in range(first, min(first + 500, count))]
            page: Any = self._client.hmget(f"requote:job:{job_id}:results", indices)
            for entry in await self._bounded(page):
                status, _, answer = (entry or b"cancelled").partition(b" ")
                quotes.append(b"{%b}" % _verdict(status, answer))
        return b'{"quotes":[%b]}' % b",".join(quotes)

    async def _call(self, name: str, *arguments: bytes | str | int) -> Any:
        return await self._bounded(self._scripts[name](args=arguments))

    async def _bounded(self, call: Awaitable[T]) -> T:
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
            raise Refused(
                "store-full", "The store is full, so no new work is accepted. Queued jobs are safe."
            ) from None
        except (redis.RedisError, OSError) as error:
            log.warning("Redis call failed: %s", str(error) or "timed out")
            raise Refused("store-unavailable", "Redis is not answering. Try again shortly.") from None
        finally:
            timer.cancel()
        self._replies += 1
        return reply
