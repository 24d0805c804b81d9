"""The API's side of the store: submit, read, await and cancel jobs; list and forget anchors."""

import asyncio
import hashlib
import logging
import re
import secrets
from collections.abc import Awaitable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import redis

from requote.engine.anchors.anchor import Anchor
from requote.engine.spec.errors import invalid
from requote.worker.connection import FORMAT, TIMEOUT_SECONDS, connect_async, pieces_key, script
from requote.worker.diagnosis import EVICTS_JOBS, check_server, explain
from requote.worker.formats import draw_seed, inflate, read_anchors
from requote.worker.news import News
from requote.worker.pieces import Packer, unpack
from requote.worker.settings import Settings, StartupError

log = logging.getLogger("requote.api")
T = TypeVar("T")

POLL_SECONDS = 5.0
"""A waiter reads its job this often even while news gets through."""
_DEAF_POLL_SHARE = 0.25
_DEAF_POLL_SECONDS = 0.01
"""While it does not, the pause is that share of the wait so far, and at least this."""

_TRADES_AT_ONCE = 25
_SILENT_TICKS = 8
_LONGEST_CALL_SECONDS = 30

_JOB_ID = re.compile("[0-9a-f]{32}")
_WHOLE_NUMBERS = re.compile(rb'\{"expiry":\d++(?=,"strike":[^,]*+,"volatility":)|,"strike":\d++(?=,"volatility":)')
"""Those in a surface's quotes. An anchor writes them with a point, and its surface must be the request's piece."""
_REMEDIES = (
    "Queued jobs are safe. To make room, run `requote purge --older-than AGE`, set REQUOTE_EVICT_ENDED_JOBS=true, or "
    "raise REQUOTE_MAX_MEMORY_MB (or Redis's maxmemory)."
)
_FULL = f"The store is full, so no new work is accepted. {_REMEDIES}"
_OVER_SHARE = f"This API key has filled its share of the store, and the rest is kept for other keys. {_REMEDIES}"

_QUOTE_BYTES, _ECHOED_SHARE = 3000, 0.4
"""What is set aside for a job until it ends: so much for each quote, and this share of its request's text, since a
result or an anchor may repeat that."""


class Refused(Exception):
    """The store cannot do as asked. `code` names the reason for programs, and the message explains it."""

    def __init__(self, code: str, detail: str) -> None:
        super().__init__(detail)
        self.code = code


@dataclass(frozen=True)
class Submission:
    """A new job, with all the costly work on its bytes done."""

    kind: str
    fingerprint: str
    """The same for a repeat of the request, and for no other."""
    requests: Sequence[bytes]
    """One request, or each quote of a batch, packed."""
    pieces: Mapping[str, bytes]
    trade: str
    original: str
    """The job to replay."""
    work: int
    """For a book, the quotes that it counts as."""
    promised_bytes: int

    @classmethod
    def of(
        cls,
        kind: str,
        requests: Sequence[bytes] = (),
        trade: str = "",
        original: str = "",
        positions: int = 0,
        work: int = 1,
    ) -> "Submission":
        fingerprint = hashlib.sha256(b"\n".join([kind.encode(), original.encode(), *requests])).hexdigest()
        promised = _QUOTE_BYTES * (positions or len(requests)) + round(_ECHOED_SHARE * sum(map(len, requests)))
        packer = Packer()
        packed = [packer.pack(_WHOLE_NUMBERS.sub(rb"\g<0>.0", request)) for request in requests]
        return cls(kind, fingerprint, packed, packer.pieces, trade, original, work, promised)


@dataclass(frozen=True)
class StoredJob:
    """`progress` and `answer` stay as the worker wrote them, so a result's digits pass through untouched."""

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
    memory: list[int]
    """The bytes in use, and those at which new work is refused (0 for no limit). Empty if Redis denies INFO."""


def _verdict(status: bytes, answer: bytes) -> bytes:
    answer = inflate(answer)
    result, error = (b"null", answer) if status == b"failed" else (answer or b"null", b"null")
    return b'"status":"%b","result":%b,"error":%b' % (status, result, error)


def _no_such_job() -> Refused:
    return Refused("not-found", "There is no such job. It may have expired, or belong to another API key.")


def _refuse_if_no_room(verdict: bytes) -> None:
    if verdict == b"full":
        raise Refused("store-full", _FULL)
    if verdict == b"over-share":
        raise Refused("store-full", _OVER_SHARE)
    if verdict == b"evicts":
        raise Refused("store-unavailable", EVICTS_JOBS)


class Store:
    """Every call raises `Refused` within about TIMEOUT_SECONDS when Redis is away."""

    def __init__(self, settings: Settings, callers: Iterable[str]) -> None:
        """Each of the `callers` has a share of the store."""
        self._settings, self._callers = settings, " ".join(callers)
        self._client = connect_async(settings.store_url)
        sources = {name: script("removing", name) for name in ("read", "anchors")}
        sources |= {"status": script("removing", "room", "status")}
        sources |= {name: script("removing", "room", name, when_full=False) for name in ("submit", "ready")}
        self._scripts = {name: self._client.register_script(source) for name, source in sources.items()}
        self._news = News(self._client)
        self._replies = 0
        self.closing = False

    async def submit(self, caller: str, submission: Submission, idempotency_key: str | None, wait: float) -> StoredJob:
        """Accept a job and wait for it. Once it is accepted its id is returned, whatever then happens to Redis."""
        limit = self._settings.max_queued_quotes
        if len(submission.requests) > limit:
            raise invalid("quotes", f"This server queues at most {limit:,} quotes for a caller: send smaller batches.")
        job = StoredJob(secrets.token_hex(16), submission.kind, "queued")
        pieces: list[str | bytes] = [each for piece in submission.pieces.items() for each in piece]
        with self._news.watch(job.id) as news:
            verdict, *known = await self._call(
                "submit",
                job.id,
                job.kind,
                caller,
                self._callers,
                draw_seed(),
                self._settings.job_ttl_seconds,
                limit,
                int(self._settings.evict_ended_jobs),
                self._news.channel,
                hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else "",
                submission.fingerprint,
                submission.original,
                submission.trade,
                submission.work,
                submission.promised_bytes,
                len(submission.requests),
                *submission.requests,
                *pieces,
            )
            if verdict == b"accepted":
                log.info("job accepted", extra={"job_id": job.id, "kind": job.kind})
                return await self._await(caller, job, news, wait, patient=True)
        _refuse_if_no_room(verdict)
        if verdict == b"known":
            return await self.read(caller, known[0].decode(), wait)
        if verdict == b"mismatch":
            raise Refused("idempotency-conflict", "This Idempotency-Key was sent before with a different request.")
        if verdict == b"busy":
            allowed = f"{limit:,} unfinished quotes, or books of as much work"
            raise Refused(
                "too-much-queued",
                f"A caller may have {allowed}. Let some finish first.",
            )
        raise _no_such_job()

    async def read(self, caller: str, job_id: str, wait: float = 0) -> StoredJob:
        if not wait:
            return await self._read(caller, job_id)
        with self._news.watch(job_id) as news:
            return await self._await(caller, await self._read(caller, job_id, watch=True), news, wait, patient=False)

    async def cancel(self, caller: str, job_id: str) -> StoredJob:
        return await self._read(caller, job_id, cancel=True)

    async def anchors(self, caller: str, after: str, limit: int) -> tuple[list[list[Anchor]], str | None]:
        """The anchors of up to `limit` trades whose ids follow `after`, and the id to go on from if there are more.

        They come without their inputs, which for a page of trades on surfaces would take a hundred megabytes.
        """
        page = await self._call("anchors", caller, "list", after, limit + 1)
        loop = asyncio.get_running_loop()

        async def fetch(digests: list[str]) -> Any:
            pieces: Any = self._client.hmget(pieces_key(caller), digests)
            return await self._bounded(pieces)

        def fetch_from_thread(digests: list[str]) -> Any:
            return asyncio.run_coroutine_threadsafe(fetch(digests), loop).result()

        def read(stored: list[bytes]) -> list[list[Anchor]]:
            texts = unpack(stored, fetch_from_thread).texts
            return [
                [each.model_copy(update={"inputs": "", "measured_at": None}) for each in read_anchors(text)]
                for text in texts
            ]

        trades, stored = [], [anchors for _, anchors in page[:limit]]
        for first in range(0, len(stored), _TRADES_AT_ONCE):
            trades += await asyncio.to_thread(read, stored[first : first + _TRADES_AT_ONCE])
        return [anchors for anchors in trades if anchors], page[limit - 1][0].decode() if len(page) > limit else None

    async def forget_anchor(self, caller: str, trade: str) -> None:
        if not await self._call("anchors", caller, "forget", trade):
            raise Refused("not-found", "There is no such anchor. It may have expired, or belong to another API key.")

    async def ready_workers(self) -> int:
        """The live worker processes. Raises `Refused` as the submission of a small quote would."""
        verdict, workers = await self._call("ready", self._callers, int(self._settings.evict_ended_jobs))
        _refuse_if_no_room(verdict)
        return int(workers)

    async def status(self) -> Status:
        workers, unfinished, waiting, counts, memory = await self._call("status")
        return Status(
            workers,
            unfinished,
            dict(zip(("quotes", "batches", "refinement"), waiting, strict=True)),
            {name.decode(): float(count) for name, count in zip(counts[::2], counts[1::2], strict=True)},
            memory,
        )

    async def listen(self) -> None:
        """Pass the news of ended jobs to their waiters, until cancelled."""
        await asyncio.gather(self._news.listen(), self._check_server_once_up())

    def release_waiters(self) -> None:
        """Answer every waiting request with its job as it stands, because this process is stopping."""
        self.closing = True
        self._news.rouse_waiters()

    async def close(self) -> None:
        await self._client.aclose()

    async def _check_server_once_up(self) -> None:
        try:
            while not await asyncio.to_thread(check_server, self._settings.store_url):
                await asyncio.sleep(1)
        except StartupError as error:
            log.error("%s", error)

    async def _await(
        self, caller: str, job: StoredJob, news: asyncio.Queue[bytes], wait: float, patient: bool
    ) -> StoredJob:
        clock = asyncio.get_running_loop().time
        started = clock()
        while not job.ended and not self.closing and (waited := clock() - started) < wait:
            pause = POLL_SECONDS if self._news.hearing else max(_DEAF_POLL_SHARE * waited, _DEAF_POLL_SECONDS)
            heard = b""
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait - waited, pause, POLL_SECONDS)):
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

    async def _read(self, caller: str, job_id: str, watch: bool = False, cancel: bool = False) -> StoredJob:
        if not _JOB_ID.fullmatch(job_id):
            raise _no_such_job()
        reply = await self._call("read", job_id, caller, self._news.channel if watch else "", int(cancel))
        if reply is None:
            raise _no_such_job()
        version, kind, status, progress, answer, count, unfinished = reply
        if int(version) > FORMAT:
            raise Refused("unknown-format", f"The job is stored in format {int(version)}; this server reads {FORMAT}.")
        job = StoredJob(job_id, kind.decode(), status.decode(), progress or b"", answer or b"")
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
        if not await self._bounded(self._client.exists(f"requote:job:{job_id}")):
            raise _no_such_job()  # it was removed between two pages, and its missing quotes were not cancelled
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
            raise Refused("store-full", _FULL) from None
        except (redis.RedisError, OSError) as error:
            log.warning("Redis call failed: %s", str(error) or "timed out")
            raise Refused("store-unavailable", explain(error)) from None
        finally:
            timer.cancel()
        self._replies += 1
        return reply
