"""The API's side of the store: submit, list, read, await and cancel jobs; list and forget anchors."""

import asyncio
import hashlib
import logging
import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

from pydantic_core import to_json

from requote.engine.anchors.anchor import Anchor
from requote.engine.spec.errors import invalid
from requote.worker.connection import FORMAT
from requote.worker.formats import REFUSAL, draw_seed, inflate, read_anchors
from requote.worker.link import Link, Refused, refuse_if_no_room
from requote.worker.pieces import Packer

log = logging.getLogger("requote.api")

_TRADES_AT_ONCE = 25
_QUOTES_AT_ONCE = 500
"""Of a batch, so that neither Redis nor the event loop is held for long."""

_JOB_ID = re.compile("[0-9a-f]{32}")
_WHOLE_NUMBERS = re.compile(rb'\{"expiry":\d++(?=,"strike":[^,]*+,"volatility":)|,"strike":\d++(?=,"volatility":)')
"""Those in a surface's quotes. An anchor writes them with a point, and its surface must be the request's piece."""

_QUOTE_BYTES, _ECHOED_SHARE = 3000, 0.4
"""What is set aside for a job until it ends: so much for each quote, and this share of its request's text, since a
result or an anchor may repeat that."""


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
    markets: bytes = b""
    """The document that holds the versions of the stored markets that it names."""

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
    created_at: datetime | None = None
    ended_at: datetime | None = None

    @property
    def ended(self) -> bool:
        return self.status not in ("queued", "running")

    def json(self) -> bytes:
        head = to_json({name: getattr(self, name) for name in ("id", "kind", "created_at", "ended_at")})[1:-1]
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


def _instant(milliseconds: bytes | int | None) -> datetime | None:
    return None if milliseconds is None else datetime.fromtimestamp(int(milliseconds) / 1000, UTC)


class Store:
    """Jobs and anchors."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def submit(self, caller: str, submission: Submission, idempotency_key: str | None, wait: float) -> StoredJob:
        """Accept a job and wait for it. Once it is accepted its id is returned, whatever then happens to Redis."""
        settings, (callers, may_evict) = self._link.settings, self._link.room
        limit = settings.max_queued_quotes
        if len(submission.requests) > limit:
            raise invalid("quotes", f"This server queues at most {limit:,} quotes for a caller: send smaller batches.")
        job = StoredJob(secrets.token_hex(16), submission.kind, "queued")
        pieces: list[str | bytes] = [each for piece in submission.pieces.items() for each in piece]
        with self._link.news.watch(job.id) as news:
            verdict, *known = await self._link.call(
                "submit",
                job.id,
                job.kind,
                caller,
                callers,
                draw_seed(),
                settings.job_ttl_seconds,
                limit,
                may_evict,
                self._link.news.channel,
                hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else "",
                submission.fingerprint,
                submission.original,
                submission.trade,
                submission.work,
                submission.promised_bytes,
                submission.markets,
                len(submission.requests),
                *submission.requests,
                *pieces,
            )
            if verdict == b"accepted":
                log.info("job accepted", extra={"job_id": job.id, "kind": job.kind})
                job = replace(job, created_at=_instant(known[0]))
                return await self._await(caller, job, news, wait, patient=True)
        refuse_if_no_room(verdict)
        if verdict == b"known":
            return await self.read(caller, known[0].decode(), wait)
        if verdict == b"moved":
            raise Refused("store-unavailable", "The market's version was let go while the request was checked. Retry.")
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
        with self._link.news.watch(job_id) as news:
            return await self._await(caller, await self._read(caller, job_id, watch=True), news, wait, patient=False)

    async def cancel(self, caller: str, job_id: str) -> StoredJob:
        return await self._read(caller, job_id, cancel=True)

    async def jobs(self, caller: str, after: str, limit: int) -> tuple[list[StoredJob], str | None]:
        """Up to `limit` without their answers, newest first; and where to go on from if there are more."""
        page = await self._link.call("jobs", caller, after, limit + 1)
        jobs = [
            StoredJob(id.decode(), kind.decode(), status.decode(), b"", b"", _instant(created), _instant(ended))
            for _, id, ended, created, kind, status in page[:limit]
            if kind
        ]
        return jobs, page[limit - 1][0].decode() if len(page) > limit else None

    async def request(self, caller: str, job_id: str) -> bytes:
        """What a job was asked, as JSON. A batch's quote that could not be decoded is null."""
        if not _JOB_ID.fullmatch(job_id) or not (found := await self._link.call("read", job_id, caller, "", 0)):
            raise _no_such_job()
        kind, count, key = found[3], int(found[7]), f"requote:job:{job_id}"
        names = [f"request:{index}" for index in range(count)] if kind == b"batch" else ["request"]
        texts = []
        for first in range(0, len(names), _QUOTES_AT_ONCE):
            page: Any = self._link.client.hmget(key + ":quotes" * (kind == b"batch"), names[first:][:_QUOTES_AT_ONCE])
            texts += await self._link.texts(caller, [each or b"" for each in await self._link.bounded(page)])
        if not all(texts):
            raise _no_such_job()
        requests = b",".join(text if text and not text.startswith(REFUSAL) else b"null" for text in texts)
        return b'{"quotes":[%b]}' % requests if kind == b"batch" else requests

    async def anchors(self, caller: str, after: str, limit: int) -> tuple[list[list[Anchor]], str | None]:
        """The anchors of up to `limit` trades whose ids follow `after`, and the id to go on from if there are more.

        They come without their inputs, which for a page of trades on surfaces would take a hundred megabytes.
        """
        page = await self._link.call("anchors", caller, "list", after, limit + 1)

        def read(texts: list[bytes | None]) -> list[list[Anchor]]:
            return [
                [each.model_copy(update={"inputs": "", "measured_at": None}) for each in read_anchors(text)]
                for text in texts
            ]

        trades, stored = [], [anchors for _, anchors in page[:limit]]
        for first in range(0, len(stored), _TRADES_AT_ONCE):
            texts = await self._link.texts(caller, stored[first : first + _TRADES_AT_ONCE])
            trades += await asyncio.to_thread(read, texts)
        return [anchors for anchors in trades if anchors], page[limit - 1][0].decode() if len(page) > limit else None

    async def forget_anchor(self, caller: str, trade: str) -> None:
        if not await self._link.call("anchors", caller, "forget", trade):
            raise Refused("not-found", "There is no such anchor. It may have expired, or belong to another API key.")

    async def ready_workers(self) -> int:
        """The live worker processes. Raises `Refused` as the submission of a small quote would."""
        verdict, workers = await self._link.call("ready", *self._link.room)
        refuse_if_no_room(verdict)
        return int(workers)

    async def status(self) -> Status:
        workers, unfinished, waiting, counts, memory = await self._link.call("status")
        return Status(
            workers,
            unfinished,
            dict(zip(("quotes", "batches", "refinement"), waiting, strict=True)),
            {name.decode(): float(count) for name, count in zip(counts[::2], counts[1::2], strict=True)},
            memory,
        )

    async def _await(
        self, caller: str, job: StoredJob, news: asyncio.Queue[bytes], wait: float, patient: bool
    ) -> StoredJob:
        if job.ended:
            return job
        async for heard in self._link.hearing(news, wait):
            if heard and job.kind != "batch":
                status, ended_at, answer = heard.split(b" ", 2)
                return replace(job, status=status.decode(), progress=b"", answer=answer, ended_at=_instant(ended_at))
            try:
                job = await self._read(caller, job.id)
            except Refused:
                if patient:
                    return job
                raise
            if job.ended:
                break
        return job

    async def _read(self, caller: str, job_id: str, watch: bool = False, cancel: bool = False) -> StoredJob:
        if not _JOB_ID.fullmatch(job_id):
            raise _no_such_job()
        reply = await self._link.call("read", job_id, caller, self._link.news.channel if watch else "", int(cancel))
        if reply is None:
            raise _no_such_job()
        ended, created, version, kind, status, progress, answer, count, unfinished = reply
        if int(version) > FORMAT:
            raise Refused("unknown-format", f"The job is stored in format {int(version)}; this server reads {FORMAT}.")
        times = _instant(created), _instant(ended)
        job = StoredJob(job_id, kind.decode(), status.decode(), progress or b"", answer or b"", *times)
        if job.kind != "batch":
            return job
        if job.ended:
            return replace(job, answer=await self._batch_result(job_id, int(count)))
        return replace(job, progress=b'{"done":%d,"total":%b}' % (int(count) - int(unfinished), count))

    async def _batch_result(self, job_id: str, count: int) -> bytes:
        quotes = []
        for first in range(0, count, _QUOTES_AT_ONCE):
            indices = [str(index) for index in range(first, min(first + _QUOTES_AT_ONCE, count))]
            page: Any = self._link.client.hmget(f"requote:job:{job_id}:results", indices)
            for entry in await self._link.bounded(page):
                status, _, answer = (entry or b"cancelled").partition(b" ")
                quotes.append(b"{%b}" % _verdict(status, answer))
        if not await self._link.bounded(self._link.client.exists(f"requote:job:{job_id}")):
            raise _no_such_job()  # it was removed between two pages, and its missing quotes were not cancelled
        return b'{"quotes":[%b]}' % b",".join(quotes)
