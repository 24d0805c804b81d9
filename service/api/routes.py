"""The routes of jobs and anchors."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.sse import EventSourceResponse, format_sse_event

from requote.service.api.openapi import problems
from requote.service.api.problems import refusal_document
from requote.service.api.sessions import Session, admit, read_body
from requote.service.documents import schedules, schemas, submissions
from requote.worker.link import Refused
from requote.worker.markets import Known
from requote.worker.store import StoredJob, Submission

router = APIRouter(prefix="/v1", responses=problems(401, 403, 422, 503))

Wait = Annotated[float, Query(ge=0, le=60, description="Seconds to wait for the job to end before answering.")]
JobId = Annotated[str, Path(description="The job's `id`.")]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        max_length=255,
        description="Any text of your own. A repeat of the request with the same key returns the first job.",
    ),
]

After = Annotated[str, Query(max_length=200, description="The `next` of the page before.")]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most on a page.")]

STREAM: dict[str, Any] = {
    "response_class": Response,
    "responses": {200: {"content": {"text/event-stream": {}}, "description": "The event stream."}, **problems(404)},
}
STREAM_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
_PROGRESS_SECONDS = 0.1
KEEP_ALIVE_SECONDS = 15
_LARGE_ANSWER_BYTES = 2**16
"""Inflating a larger one would hold the event loop for over a millisecond."""

_ACCEPTED: dict[int | str, Any] = {
    202: {"model": schemas.Job, "description": "The job has not ended yet. Read it at `Location`."}
}
_NEW_JOB: dict[str, Any] = {
    "response_model": schemas.Job,
    "response_description": "The job has ended.",
    "responses": {**_ACCEPTED, **problems(409, 413, 415, 429)},
    "tags": ["pricing"],
}
_REPLAY: dict[str, Any] = _NEW_JOB | {"responses": {**_ACCEPTED, **problems(404, 409, 429)}, "tags": ["jobs"]}
_ON_JOB: dict[str, Any] = {"response_model": schemas.Job, "responses": problems(404), "tags": ["jobs"]}


@router.post("/quotes", **_NEW_JOB)
async def create_quote(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Price one trade. If it has been priced before, that price is used to reach the target sooner."""
    return await _submit(request, partial(submissions.single, "quote"), wait, idempotency_key)


@router.post("/batches", **_NEW_JOB)
async def create_batch(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Price up to 10,000 trades, behind single quotes. One bad quote fails alone."""
    return await _submit(request, submissions.batch, wait, idempotency_key)


@router.post("/comparisons", **_NEW_JOB)
async def create_comparison(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Price one trade by several methods, and measure each against crude simulation."""
    return await _submit(request, partial(submissions.single, "comparison"), wait, idempotency_key)


@router.post("/partial-hedges", **_NEW_JOB)
async def create_partial_hedge(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """The cost, gain and default risk of hedging an option only on an event."""
    return await _submit(request, partial(submissions.single, "partial_hedge"), wait, idempotency_key)


@router.post("/calibrations", **_NEW_JOB)
async def create_calibration(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Fit a surface or a model to the quotes of options. A quote takes the result's market and model."""
    return await _submit(request, partial(submissions.single, "calibration"), wait, idempotency_key)


@router.post("/books", **_NEW_JOB)
async def create_book(request: Request, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Value up to 10,000 positions in one market, with their Greeks, scenarios and value at risk."""
    return await _submit(request, partial(submissions.single, "book"), wait, idempotency_key)


@router.post("/schedules", responses=problems(413, 415), response_model_exclude_defaults=True, tags=["pricing"])
async def expand_schedule(request: Request) -> schemas.ScheduleTimes:
    """The times of a stepped schedule, as a trade would have them. It answers at once, and makes no job."""
    session = admit(request)
    return await session.checker.check(session.caller, schedules.expand, await read_body(request))


@router.get("/caller", tags=["operations"])
async def read_caller(request: Request) -> schemas.Caller:
    """The name by which another API key can be made to stand for the same caller."""
    return schemas.Caller(caller=admit(request).caller)


@router.get("/jobs", tags=["jobs"])
async def list_jobs(request: Request, after: After = "", limit: Limit = 100) -> schemas.JobPage:
    """List the jobs that are kept, newest first."""
    session = admit(request)
    jobs, following = await session.store.jobs(session.caller, after, limit)
    return schemas.JobPage(jobs=list(map(schemas.JobSummary.model_validate, jobs)), next=following)


@router.get("/jobs/{id}/request", response_model=schemas.JobRequest, responses=problems(404), tags=["jobs"])
async def read_request(request: Request, id: JobId) -> Response:
    """What a job was asked."""
    session = admit(request)
    return Response(await session.store.request(session.caller, id), media_type="application/json")


@router.get("/jobs/{id}", **_ON_JOB)
async def read_job(request: Request, id: JobId, wait: Wait = 0) -> Response:
    """Read a job, or wait for it to end."""
    session = admit(request)
    return await _job_response(await session.store.read(session.caller, id, wait))


@router.delete("/jobs/{id}", **_ON_JOB)
async def cancel_job(request: Request, id: JobId) -> Response:
    """Cancel a job. One that has already ended is returned as it is."""
    session = admit(request)
    return await _job_response(await session.store.cancel(session.caller, id))


@router.get("/jobs/{id}/events", **STREAM, tags=["jobs"])
async def watch_job(request: Request, id: JobId) -> Response:
    """Server-sent events: `progress` with each new running estimate, then `job` with the ended job."""
    session = admit(request)
    events = _events(session, await session.store.read(session.caller, id))
    return EventSourceResponse(events, headers=STREAM_HEADERS)


@router.post("/jobs/{id}/replay", **_REPLAY)
async def replay_job(request: Request, id: JobId, wait: Wait = 10, idempotency_key: IdempotencyKey = None) -> Response:
    """Recompute a job that succeeded, from its recorded seed, anchors and stopping point. No anchor is written."""
    session = admit(request)
    original = await session.store.read(session.caller, id)
    if original.status != "succeeded":
        raise Refused("not-replayable", f"Only a job that succeeded can be replayed; this one is {original.status}.")
    job = await session.store.submit(
        session.caller, Submission.of(original.kind, original=original.id), idempotency_key, wait
    )
    return await _new_job_response(request, job)


@router.get("/anchors", tags=["anchors"])
async def list_anchors(request: Request, after: After = "", limit: Limit = 100) -> schemas.AnchorPage:
    """List the trades that have a stored price."""
    session = admit(request)
    trades, following = await session.store.anchors(session.caller, after, limit)
    tightest = [min(anchors, key=lambda anchor: anchor.std_error) for anchors in trades]
    return schemas.AnchorPage(anchors=[schemas.AnchorSummary.model_validate(a) for a in tightest], next=following)


@router.delete("/anchors/{id}", status_code=204, responses=problems(404), tags=["anchors"])
async def forget_anchor(request: Request, id: Annotated[str, Path(description="The anchor's `id`.")]) -> None:
    """Forget a trade's stored prices, so that its next quote runs cold."""
    session = admit(request)
    await session.store.forget_anchor(session.caller, id)


async def _submit(
    request: Request, prepare: Callable[[Known, bytes], Submission], wait: float, key: str | None
) -> Response:
    session = admit(request)
    submission = await session.check(prepare, await read_body(request))
    return await _new_job_response(request, await session.store.submit(session.caller, submission, key, wait))


async def _json(job: StoredJob) -> bytes:
    return await asyncio.to_thread(job.json) if len(job.answer) > _LARGE_ANSWER_BYTES else job.json()


async def _job_response(job: StoredJob) -> Response:
    return Response(await _json(job), media_type="application/json")


async def _new_job_response(request: Request, job: StoredJob) -> Response:
    location = f"{request.scope['root_path']}/v1/jobs/{job.id}"
    return Response(await _json(job), 200 if job.ended else 202, {"Location": location}, "application/json")


async def _events(session: Session, job: StoredJob) -> AsyncIterator[bytes]:
    sent, sent_at = b"", time.monotonic()
    while not job.ended:
        if job.progress != sent:
            sent, sent_at = job.progress, time.monotonic()
            yield format_sse_event(event="progress", data_str=sent.decode() or "null")
        elif time.monotonic() - sent_at > KEEP_ALIVE_SECONDS:
            sent_at = time.monotonic()
            yield format_sse_event(comment="still running")
        if session.link.closing:
            return
        try:
            job = await session.store.read(session.caller, job.id, _PROGRESS_SECONDS)
        except Refused as refused:
            if refused.code != "store-unavailable":
                yield format_sse_event(event="problem", data_str=refusal_document(refused).decode())
                return
            await asyncio.sleep(0.5)  # the job outlives an outage, and so does its stream
    yield format_sse_event(event="job", data_str=(await _json(job)).decode())
